"""The entry point of the simulator."""

import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise, takewhile
from typing import Any

import jax
import numpy as np

from aoii_jax._model import limits
from aoii_jax._model.arrays import Integers
from aoii_jax._model.channels import channel_of
from aoii_jax._model.checks import is_traced, whole
from aoii_jax._model.errors import InputError, warn
from aoii_jax._model.kinds import check_modelled, checked_policy
from aoii_jax._model.penalty import Penalty, checked_penalty, penalty_of
from aoii_jax._model.policies import BlindPolicy
from aoii_jax._model.slots import slot_length
from aoii_jax._model.threads import in_threads, usable_cores
from aoii_jax._runtime.precision import float64
from aoii_jax._runtime.programs import run
from aoii_jax._simulation import kernel, paths, statistics
from aoii_jax._simulation.paths import SamplePath
from aoii_jax._simulation.system import (
    blind_system,
    moves_of,
    padded,
    period,
    silent_estimates,
    starts_of,
    steps_per_jump,
    system_of,
)

_GROUP = 512  # the most replications in one call on a CPU, where the calls run in threads
_DEVICE_GROUP = 2**18
_STAYS_PER_CALL = 2**22  # a fraction of a second, after which Ctrl-C takes effect
_QUANTILE_RUNS = 4096  # replications whose stays are kept


@dataclass(frozen=True, eq=False)
class Simulation:
    """Time averages with their standard errors.

    Attributes:
        in_sync: the share of time in which the monitor is right.
        mean_aoi: the mean Age of Information, the time since the monitor's sample was taken. It is
            infinite if the policy comes to an estimate that it never corrects.
        mean_peak: the mean AoII at the end of an error. Errors of no length do not count, and
            without any other it is zero.
        quantiles: of the AoII over time, by level.
        events: jumps, samples and deliveries that were simulated, warm-up included.
        warning: why the run was too short to trust, or None.
    """

    mean_aoii: float
    mean_aoii_error: float
    rate: float
    rate_error: float
    in_sync: float
    in_sync_error: float
    quantiles: dict[float, float]
    events: int
    warning: str | None
    path: SamplePath | None
    mean_penalty: float = math.nan
    mean_penalty_error: float = math.nan
    mean_aoi: float = math.nan
    mean_aoi_error: float = math.nan
    mean_peak: float = math.nan
    mean_peak_error: float = math.nan


def simulate(
    Q: Any,
    mu: Any,
    thresholds_or_policy: Any,
    seed: int = 0,
    *,
    jumps: int = 10_000,
    replications: int = 1024,
    quantiles: Sequence[float] = (0.5, 0.9, 0.99),
    path_jumps: int = 0,
    penalty: Penalty | None = None,
) -> Simulation:
    """Run the source, the channel and the monitor, event by event.

    Args:
        mu: the service rate, a `Delay` or `Slots`.
        thresholds_or_policy: what `evaluate` takes, a `PeriodicPolicy` or an `AgePolicy`. For the
            last two, `jumps` and `path_jumps` are met only roughly.
        jumps: jumps of the source per replication. A quarter as many come first, as warm-up. A
            slot in which the source stays is no jump.
        replications: independent runs; the standard errors come from their spread.
        quantiles: the levels at which to report the AoII.
        path_jumps: if positive, also record a sample path of this many jumps.
        penalty: the default is that of a solution or a saved policy, and otherwise the AoII.
    """
    if is_traced(Q, mu, thresholds_or_policy, seed, penalty):
        raise InputError("simulate needs concrete values; differentiate evaluate instead")
    channel = channel_of(mu).checked()
    source, slots = channel.source(Q), channel.slots
    penalty = checked_penalty(penalty_of(thresholds_or_policy, penalty), source.states)
    moves = moves_of(source, channel)
    if isinstance(thresholds_or_policy, BlindPolicy):
        system = blind_system(moves, channel, thresholds_or_policy, penalty)
    else:
        policy = checked_policy(thresholds_or_policy, source.states, source.unit)
        check_modelled(policy)
        system = system_of(moves, channel, policy, penalty)
    count, path_jumps = whole("replications", replications, 2), whole("path_jumps", path_jumps, 0)
    jumps = whole("jumps", jumps)
    limits.REPLICATIONS.check(count)
    limits.JUMPS.check(jumps)
    per_jump = steps_per_jump(system, moves)
    limits.ALL_JUMPS.check(count * jumps)
    limits.ALL_EVENTS.check(count * jumps * per_jump)
    limits.PATH_JUMPS.check(path_steps := math.ceil(path_jumps * per_jump))
    half = math.ceil(jumps * per_jump / (2 * kernel.BLOCK))
    blocks = np.array([-(-half // 2), half, half])
    if not all(0 < level < 1 for level in quantiles):
        raise InputError("the levels of quantiles must lie strictly between 0 and 1")

    rng = np.random.default_rng(whole("seed", seed, 0))
    starts = starts_of(system, moves, rng, count)
    with float64():
        key = run(kernel.new_key, (), rng.integers(2**62))
        totals, estimates, kept = _replicate(padded(system), starts, key, blocks)
        stays = path_steps and run(kernel.record, (path_steps,), padded(system), starts[0], key)
        path = paths.of(jax.device_get(stays), source, slots) if stays else None

    time, area, cost, wrong, samples, deliveries, aoi, peaks, errors = (x[:, 1:] for x in totals)
    ages, resolution = statistics.quantiles(kept.reshape(-1, 3), quantiles), 0.0
    if slots:  # the kernel counts in slots
        length = slot_length(slots)
        area, samples, aoi, peaks = area * length, samples / length, aoi * length, peaks * length
        cost = cost if penalty else area
        ages = {level: math.ceil(round(age, 9)) * length for level, age in ages.items()}
        # All runs of a periodic source may stop at the same point of a period.
        if (steps := period(moves, starts[0])) > 1:
            resolution = steps / jumps
    silent = silent_estimates(system)[estimates]
    evidence = time, deliveries, silent[:, 0], resolution
    warning = statistics.doubt(area, *evidence, "AoII") or statistics.doubt(
        cost, *evidence, "penalty"
    )
    if warning:
        warn(f"the run was too short to have mixed: {warning}; simulate more jumps")
    times = time.sum(1)
    mean_penalty, mean_penalty_error = statistics.ratio(cost.sum(1), times, resolution)
    mean_aoi, mean_aoi_error = statistics.ratio(aoi.sum(1), times, resolution)
    if silent[:, -1].any():
        mean_aoi, mean_aoi_error = math.inf, 0.0
    mean_peak, mean_peak_error = statistics.ratio(peaks.sum(1), errors.sum(1), resolution)
    steps = count * blocks.sum() * kernel.BLOCK
    return Simulation(
        *statistics.ratio(area.sum(1), times, resolution),
        *statistics.ratio(samples.sum(1), times, resolution),
        *statistics.ratio(times - wrong.sum(1), times, resolution),
        quantiles=ages,
        events=int(steps / per_jump + np.sum(totals.samples + totals.deliveries)),
        warning=warning,
        path=path,
        mean_penalty=mean_penalty,
        mean_penalty_error=mean_penalty_error,
        mean_aoi=mean_aoi,
        mean_aoi_error=mean_aoi_error,
        mean_peak=mean_peak,
        mean_peak_error=mean_peak_error,
    )


def _replicate(system: Any, starts: np.ndarray, key: jax.Array, blocks: Integers) -> Any:
    """Run in three phases of `blocks[k]` blocks.

    Returns (replications, 3) totals, the estimates at the end of each phase, and some stays of the
    last two phases.
    """
    (device,), generator = key.devices(), jax.random.key_impl(key)
    on_cpu = device.platform == "cpu"
    count = -(-len(starts) // (_GROUP if on_cpu else _DEVICE_GROUP))
    groups = np.resize(starts, (count, -(-len(starts) // count)))
    edges, keys = (
        np.append(0, np.cumsum(blocks)),
        np.asarray(run(kernel.split_key, (count,), key)),
    )
    stride = max(1, _STAYS_PER_CALL // (kernel.BLOCK * groups.shape[1]))
    stopped = threading.Event()

    def run_group(group: int) -> Any:
        with float64(), jax.default_device(device):  # the settings are per thread
            runs, phases = run(kernel.begin, (), system, groups[group]), []
            key = jax.random.wrap_key_data(keys[group], impl=generator)
            for start, end in pairwise(edges):
                runs = runs._replace(totals=jax.tree.map(np.zeros_like, runs.totals))
                for k in takewhile(lambda _: not stopped.is_set(), range(start, end, stride)):
                    span = np.array([k, min(k + stride, end)])
                    runs = jax.block_until_ready(
                        run(kernel.advance, (), system, runs, key, span, edges[1::2])
                    )
                phases.append(jax.device_get((runs.totals, runs.state.estimate)))
            wanted = max(0, _QUANTILE_RUNS - group * groups.shape[1])
            kept = np.moveaxis(np.asarray(runs.kept), -1, 0)[:wanted].copy()
            return *jax.tree.map(lambda *leaves: np.stack(leaves, 1), *phases), kept

    try:
        parts = list(in_threads(run_group, range(count), usable_cores() if on_cpu else 1))
    finally:
        stopped.set()
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(starts)], *parts)
