"""From a source, a channel and a policy to what the kernel runs, and where it starts."""

from typing import Any

import jax
import numpy as np
from scipy.linalg import expm
from scipy.sparse.csgraph import connected_components, shortest_path

from aoii_jax._model.arrays import Floats
from aoii_jax._model.chain import Chain
from aoii_jax._model.channels import Channel
from aoii_jax._model.errors import InputError
from aoii_jax._model.kinds import ESTIMATE, kind_of
from aoii_jax._model.penalty import Penalty, parts_of
from aoii_jax._model.policies import AgePolicy, BlindPolicy, Policy, ThresholdPolicy
from aoii_jax._model.slots import first_slot_from, slot_length
from aoii_jax._model.source import Source
from aoii_jax._numerics.padding import padded_size
from aoii_jax._simulation.delays import Delays
from aoii_jax._simulation.draws import cumulative_of
from aoii_jax._simulation.records import System, Timer
from aoii_jax._simulation.slots import Clock

_SIZES = (4, 8, 16, 32, 64)  # each doubling adds a step to the search for the next state
_RARE = 1e-6  # a step this unlikely does not break the rhythm of a run


def moves_of(source: Source | Chain, channel: Channel) -> Floats:
    """The rates, or the probabilities per slot, of moving to another state."""
    if isinstance(source, Chain):
        matrix = source.probabilities
    elif channel.slots:
        matrix = np.maximum(expm(slot_length(channel.slots) * source.generator), 0.0)
    else:
        matrix = source.generator
    moves = matrix - np.diag(np.diag(matrix))
    if not (np.isfinite(moves).all() and moves.any(1).all()):
        raise InputError("the slot is too far from the source's time scale to be simulated")
    return moves


def system_of(moves: Floats, channel: Channel, policy: Policy, penalty: Penalty | None) -> System:
    """In slots, its thresholds are the numbers of the first wrong slots to send in."""
    n, kind = len(moves), kind_of(policy)
    rule: Any = kind.rule(policy, n)
    shared: Any = {"cumulative": cumulative_of(moves), "probability": rule.probability}
    shared |= {"idle": rule.idle, "penalty": penalty and parts_of(penalty, n), "timer": None}
    if not (slots := channel.slots):
        means, _, weights = channel.law
        return System(
            holding=1 / moves.sum(1),
            service=means @ weights,
            thresholds=rule.thresholds,
            alternative=rule.alternative,
            clock=None,
            delays=Delays.of(*channel.law) if channel.rate is None else None,
            **shared,
        )
    if rule.idle is not None:
        raise InputError("a Poisson policy is for continuous time; in slots, give thresholds")
    length = slot_length(slots)
    clock = Clock._make(
        (
            np.float64(length),
            np.float64(slots.timing != "instant"),
            np.bool_(channel.late),
            np.bool_(kind is ESTIMATE),
        )
    )
    first, second = (None if part is None else first_slot_from(part, length) for part in rule[:2])
    counts: Any = {"holding": _scale(moves.sum(1)), "service": _scale(slots.success)}
    counts |= {"thresholds": first, "alternative": second}
    return System(clock=clock, delays=None, **counts, **shared)


def blind_system(
    moves: Floats, channel: Channel, policy: BlindPolicy, penalty: Penalty | None
) -> System:
    """Of a sender that does not watch the source."""
    # Its thresholds of zero are never read, except to tell that no estimate is silent.
    system = system_of(moves, channel, ThresholdPolicy(np.zeros(())), penalty)
    waits = isinstance(policy, AgePolicy)
    interval = policy.threshold if isinstance(policy, AgePolicy) else policy.period
    if system.clock is not None:
        interval = round(interval / float(system.clock.length), 9)
        if interval < 1 and not waits:
            raise InputError(f"the period must be at least one slot, but it is {interval:g} of one")
        clock = system.clock._replace(adopts_stale=np.True_)  # type: ignore[arg-type]
        system, interval = system._replace(clock=clock), max(interval, 1.0)
    elif interval == 0 and system.service == 0:
        raise InputError("on an instant channel, a threshold of zero would send without end")
    elif not waits and interval < (least := _shortest_delay(channel)):
        raise InputError(
            f"the period {interval:g} is under the shortest delay, {least:g}, so each sample would "
            "be replaced before it arrives"
        )
    return system._replace(timer=Timer._make((np.float64(interval), np.bool_(waits))))


def _shortest_delay(channel: Channel) -> float:
    means, shapes, weights = channel.law
    return np.where(np.isinf(shapes), means, 0.0)[weights > 0].min()


def change_rate(source: Source | Chain, channel: Channel) -> float:
    """The jumps of the source that a sensor sees per unit time."""
    length = slot_length(channel.slots) if channel.slots else 1.0
    return 1 / (length * _mean_stay(moves_of(source, channel)))


def _mean_stay(moves: Floats) -> float:
    return float(_at_jumps(moves) @ (1 / moves.sum(1)))


def steps_per_jump(system: System, moves: Floats) -> float:
    """The steps for each jump of the source, roughly. A blind sender adds two per sample."""
    if system.timer is None:
        return 1.0
    interval, service = float(system.timer.interval), float(system.service)
    if system.clock is None:
        rate = 1 / max(interval, service * bool(system.timer.waits))
    else:
        rate = (1 + service) / (interval + service) if system.timer.waits else 1 / interval
    return 1 + 2 * rate * _mean_stay(moves)


def padded(system: System) -> System:
    """With a power of two of states if it has few. No run comes to the added ones."""
    size = padded_size(len(system.holding), _SIZES)

    def pad(part: Floats) -> Floats:
        return np.pad(part, [(0, max(size - n, 0)) for n in part.shape], "edge")

    by_state = system._replace(delays=None)
    by_state = jax.tree.map(lambda part: pad(part) if np.ndim(part) else part, by_state)
    return by_state._replace(delays=system.delays)


def _scale(chance: Floats) -> Floats:
    """The mean of the exponential time whose whole part counts the failures before a success."""
    with np.errstate(divide="ignore"):
        return -1 / np.log1p(-np.where(chance > 1 - 1e-14, 1.0, chance))


def silent_estimates(system: System) -> np.ndarray:
    """Those that are never corrected."""
    links, clock = _sent(system), system.clock
    if clock is not None and clock.lag and not clock.adopts_stale:
        links &= np.asarray(system.holding) > 0  # or the source always moves on first
    return np.count_nonzero(links, axis=1) == 0


def starts_of(system: System, moves: Floats, rng: np.random.Generator, count: int) -> np.ndarray:
    """Stationary source states.

    Runs have a fixed number of jumps, so the distribution at a jump is the unbiased start. The one
    in time is for policies whose averages may depend on the start, to match `evaluate`.
    """
    at_jump = system.timer is None and _forgets_its_start(system)
    weights = _at_jumps(moves) / (1 if at_jump else moves.sum(1))
    return rng.choice(len(moves), count, p=weights / weights.sum()).astype(np.int32)


def _at_jumps(moves: Floats) -> Floats:
    """The stationary distribution of the state that a jump leads to."""
    identity = np.eye(len(moves))
    balance = (moves / moves.sum(1)[:, None] - identity).T
    balance[0] = 1.0
    return np.abs(np.linalg.solve(balance, identity[0]))


def period(moves: Floats, start: int) -> int:
    """Of a slotted source: the greatest common divisor of the lengths of its cycles."""
    if (moves.sum(1) < 1 - _RARE).any():
        return 1
    links = moves > _RARE
    steps = shortest_path(links, unweighted=True, indices=start)
    i, j = np.nonzero(links & np.isfinite(steps)[:, None])
    return int(np.gcd.reduce((steps[i] + 1 - steps[j]).astype(int)))


def _sent(system: System) -> np.ndarray:
    """[estimate, state]: whether the policy ever sends that state."""
    finite = np.isfinite(system.thresholds)
    if system.alternative is not None:
        chance = np.asarray(system.probability)
        finite = finite & (chance < 1) | np.isfinite(system.alternative) & (chance > 0)
    return finite.T & ~np.eye(len(finite), dtype=bool)


def _forgets_its_start(system: System) -> bool:
    """Whether all estimates lead into one group. A state that never stays may never be sent."""
    links = _sent(system) & (np.asarray(system.holding) > 0)
    count, group = connected_components(links, connection="strong")
    leaving = (links & (group[:, None] != group)).any(1)
    return count - np.unique(group[leaving]).size == 1
