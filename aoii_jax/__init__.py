"""When should a sensor send, so that a monitor's Age of Incorrect Information is least?

Names load on first use, so that the command's help, the file readers and `Sampler` need no JAX.
Every module whose name starts with an underscore is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from aoii_jax import examples, plots
    from aoii_jax._api.allocate import Fleet, allocate
    from aoii_jax._api.batch import solve_batch
    from aoii_jax._api.compare import compare
    from aoii_jax._api.evaluate import cycles, evaluate, relative_values
    from aoii_jax._api.results import Averages, History, RelativeValues, Solution
    from aoii_jax._api.simulate import Simulation, simulate
    from aoii_jax._api.solve import frontier, refine, solve
    from aoii_jax._api.tune import Tuned, tune
    from aoii_jax._deploy.sampler import Action, Sampler
    from aoii_jax._files.policies import load_policy, save_policy
    from aoii_jax._files.sources import write_source
    from aoii_jax._logs.fit import Fit, fit
    from aoii_jax._logs.replay import Replay, replay
    from aoii_jax._model.chain import Chain
    from aoii_jax._model.delay import Delay
    from aoii_jax._model.errors import (
        AoIIError,
        AoIIWarning,
        FileFormatError,
        InputError,
        LimitError,
        LogError,
        PrecisionError,
        SourceError,
        Status,
    )
    from aoii_jax._model.penalty import Penalty
    from aoii_jax._model.policies import (
        AgePolicy,
        PacedPolicy,
        PeriodicPolicy,
        PoissonPolicy,
        SavedPolicy,
        ThresholdPolicy,
    )
    from aoii_jax._model.slots import Slots
    from aoii_jax._model.source import Source
    from aoii_jax._reading.logs.log import StateLog, read_log
    from aoii_jax._reading.sources import read_source, read_weights
    from aoii_jax._runtime.store import cache_programs
    from aoii_jax._simulation.paths import SamplePath
    from aoii_jax._smdp.cycles import Cycles

__version__ = "0.1.0"

_HOMES = {
    "_api.allocate": ["Fleet", "allocate"],
    "_api.batch": ["solve_batch"],
    "_runtime.store": ["cache_programs"],
    "_api.tune": ["Tuned", "tune"],
    "_smdp.cycles": ["Cycles"],
    "_model.errors": [
        "AoIIError",
        "AoIIWarning",
        "FileFormatError",
        "InputError",
        "LimitError",
        "LogError",
        "PrecisionError",
        "SourceError",
        "Status",
    ],
    "_api.compare": ["compare"],
    "_api.evaluate": ["cycles", "evaluate", "relative_values"],
    "_files.policies": ["load_policy", "save_policy"],
    "_files.sources": ["write_source"],
    "_reading.sources": ["read_source", "read_weights"],
    "_logs.fit": ["Fit", "fit"],
    "_reading.logs.log": ["StateLog", "read_log"],
    "_logs.replay": ["Replay", "replay"],
    "_model.penalty": ["Penalty"],
    "_model.policies": [
        "AgePolicy",
        "PeriodicPolicy",
        "PacedPolicy",
        "PoissonPolicy",
        "SavedPolicy",
        "ThresholdPolicy",
    ],
    "_api.results": ["Averages", "History", "RelativeValues", "Solution"],
    "_deploy.sampler": ["Action", "Sampler"],
    "_api.simulate": ["Simulation", "simulate"],
    "_simulation.paths": ["SamplePath"],
    "_api.solve": ["frontier", "refine", "solve"],
    "_model.source": ["Source"],
    "_model.chain": ["Chain"],
    "_model.delay": ["Delay"],
    "_model.slots": ["Slots"],
}
__all__ = sorted(name for names in _HOMES.values() for name in names)


def __getattr__(name: str) -> Any:
    if name in ("examples", "plots"):
        return import_module(f"{__name__}.{name}")
    for module, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(import_module(f"{__name__}.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "examples", "plots"]
