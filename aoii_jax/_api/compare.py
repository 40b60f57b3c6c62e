"""The entry point that sets all policies side by side."""

import math
import warnings
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from aoii_jax._api.channels import check_applies
from aoii_jax._api.results import Solution
from aoii_jax._api.simulate import Simulation, simulate
from aoii_jax._api.solve import solve
from aoii_jax._model.channels import Channel, channel_of
from aoii_jax._model.checks import is_traced, positive
from aoii_jax._model.errors import AoIIWarning, InputError, LimitError, warn
from aoii_jax._model.kinds import KINDS
from aoii_jax._model.penalty import Penalty, checked_penalty
from aoii_jax._model.progress import working
from aoii_jax._simulation import rivals
from aoii_jax._simulation.system import change_rate

RIVALS = {"periodic": rivals.periodic, "aoi": rivals.least_aoi}
_FIGURES = "mean_aoii", "mean_penalty", "rate", "mean_aoi"
_ERROR = 0.005  # the relative standard error at which a simulation stops
_REPLICATIONS, _FEWEST_JUMPS, _FEWEST_SAMPLES = 256, 400, 50  # the last two in each
_MOST_EVENTS = 1e8  # of one simulation
_SELDOM = 1e-4  # samples per jump; so long a simulation would not pay for a mean AoI alone


class Row(NamedTuple):
    """One policy at one budget."""

    policy: str
    budget: float
    rate: float
    exact: Solution | None  # of a policy that has a solver
    run: Simulation | None

    def record(self) -> dict[str, Any]:
        """A figure that is exact has a standard error of zero."""
        run, exact = vars(self.run) if self.run else {}, {"rate": self.rate}
        if self.exact:
            exact |= {"mean_aoii": self.exact.mean_aoii, "mean_penalty": self.exact.mean_penalty}
        errors = {
            f"{x}_error": 0.0 if x in exact else run.get(f"{x}_error", math.nan) for x in _FIGURES
        }
        return {
            "policy": self.policy,
            "budget": self.budget,
            **{name: float(exact.get(name, run.get(name, math.nan))) for name in _FIGURES},
            **errors,
            "simulated": self.exact is None,
            "converged": self.exact.converged if self.exact else not run["warning"],
        }


def compare(Q: Any, mu: Any, budgets: Any, penalty: Penalty | None = None, *, seed: int = 0) -> Any:
    """A pandas data frame with a row for each budget and each policy that the channel allows.

    The policies are the four of `solve`; "periodic", which samples at fixed times; and "aoi", the
    threshold on the Age of Information that is best for the AoI itself. The means of the last two
    are `simulated`, and so is every `mean_aoi`. Each figure has a column with its standard error,
    which is zero if it is exact. A simulation goes on until that is under 1%, or warns.
    An optimal policy that sends too rarely for a run to settle has NaN for its `mean_aoi`.

    Args:
        Q, mu, penalty: as `solve` takes them.
        budgets: one or several.
    """
    if is_traced(Q, mu, budgets, penalty):
        raise InputError("compare simulates, and so needs concrete values")
    channel = channel_of(mu).checked()
    source = channel.source(Q)
    return table_of(compared(source, channel, budgets, penalty, seed), source, channel)


def table_of(rows: list[Row], source: Any, channel: Channel) -> Any:
    """The data frame, with the unit that `plots.frontiers` shows."""
    import pandas as pd

    table = pd.DataFrame(row.record() for row in rows)
    table.attrs.update(unit="slot" if channel.takes_chain else source.unit)
    return table


def compared(
    source: Any, channel: Channel, budgets: Any, penalty: Any, seed: int, with_aoi: bool = True
) -> list[Row]:
    """By policy, and then by budget. Each warning names the two.

    Optimal policies are simulated only `with_aoi`, which takes most of the time.
    """
    budgets = [positive("the budget", one, infinite=True) for one in np.ravel(budgets)]
    if not budgets:
        raise InputError("compare needs at least one budget")
    penalty, rows = checked_penalty(penalty, source.states), []
    check_applies(channel, "single", len(source), penalty)
    for name, budget in product([*KINDS, *RIVALS], budgets):
        with (
            working(f"comparing policy {name}", logged=False),
            warnings.catch_warnings(record=True, action="always") as notices,
        ):
            if name in RIVALS:
                row = _rival(source, channel, name, budget, penalty, seed)
            elif (row := _solved(source, channel, name, budget, penalty)) and with_aoi:
                row = _with_run(source, channel, row, seed)
        for notice in notices:
            warn(f"policy {name} at the budget {budget:g}: {notice.message}")
        rows += [row] if row else []
    return rows


def _solved(source: Any, channel: Channel, kind: str, budget: float, penalty: Any) -> Row | None:
    try:
        best = solve(source, channel, budget, kind, penalty=penalty)
    except InputError as error:
        if kind == "estimate":
            raise
        if isinstance(error, LimitError):  # otherwise the channel or the penalty does not allow it
            warn(f"it is left out, since {error}")
        return None
    return Row(kind, budget, best.rate, best, None)


def _with_run(source: Any, channel: Channel, row: Row, seed: int) -> Row:
    seldom = 0 < row.rate < _SELDOM * change_rate(source, channel)
    run = None if seldom else _simulated(source, channel, row.exact, row.rate, None, seed)
    return row._replace(run=None if run and run.warning else run)


def _rival(
    source: Any, channel: Channel, name: str, budget: float, penalty: Any, seed: int
) -> Row | None:
    policy, rate = RIVALS[name](channel, budget)
    if (run := _simulated(source, channel, policy, rate, penalty, seed)) is None:
        warn("it is left out, since it samples too often to be simulated")
    elif run.warning:
        warn(f"the simulation is in doubt: {run.warning}")
    return Row(name, budget, rate, None, run) if run else None


def _simulated(
    source: Any, channel: Channel, policy: Any, rate: float, penalty: Any, seed: int
) -> Simulation | None:
    """Runs of growing length, until one is accurate or the next would take too long."""
    per_jump = rate / change_rate(source, channel)
    longest = _MOST_EVENTS / _REPLICATIONS / (1 + 2 * per_jump)
    jumps, run = max(_FEWEST_JUMPS, min(_FEWEST_SAMPLES / (per_jump or math.inf), longest)), None
    wanted = (
        ["mean_aoi"] if isinstance(policy, Solution) else ["mean_aoii", "mean_penalty", "mean_aoi"]
    )
    while jumps <= longest:
        size: Any = {"jumps": int(jumps), "replications": _REPLICATIONS, "quantiles": ()}
        with warnings.catch_warnings(action="ignore", category=AoIIWarning):
            run = simulate(source, channel, policy, seed, penalty=penalty, **size)
        figures = vars(run)
        excess = max(figures[f"{x}_error"] / (_ERROR * figures[x] or 1.0) for x in wanted)
        if excess <= 1 and not run.warning:
            return run
        if jumps == longest:
            break
        jumps = min(jumps * max(1.5 * excess**2, 4), longest)
    if run and not run.warning and excess > 2:
        return replace(run, warning=f"a standard error is {excess * _ERROR:.1%} of its mean")
    return run
