"""The entry point for many problems at once."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from aoii_jax._api.channels import broadcast, cost_of, given_of, mapped, shape_of
from aoii_jax._api.method import STEPS, Method, budget_or_price
from aoii_jax._api.outcome import solution_of, warn_if_mostly_unweighted, warn_if_unresolved
from aoii_jax._api.results import Solution
from aoii_jax._api.settling import out_of_reach
from aoii_jax._api.stacks import Stacks
from aoii_jax._model.arrays import Integers
from aoii_jax._model.channels import Channel, channel_of
from aoii_jax._model.errors import InputError, Status, warn
from aoii_jax._model.penalty import Penalty, checked_penalty, names_of, with_names
from aoii_jax._model.states import state_order
from aoii_jax._runtime.chunks import Batch, solve_in_chunks
from aoii_jax._runtime.devices import Hardware
from aoii_jax._runtime.precision import float64
from aoii_jax._runtime.traced import solve_stack
from aoii_jax._smdp.optimum import Answer, Optimum


def solve_batch(
    Qs: Any,
    mu: Any,
    budget: Any = None,
    policy: str = "estimate",
    *,
    price: Any = None,
    tolerance: float | None = None,
    max_panels: int | None = None,
    memory_limit: float | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
    penalty: Penalty | None = None,
    method: str = "auto",
    cost_tolerance: float = 0.01,
    rate_tolerance: float = 0.01,
    optimizer: Any = None,
    steps: int = STEPS,
) -> Solution:
    """`solve` for every combination that the leading axes of the arguments broadcast to.

    A bad problem gets a `status` and NaN, and the others are unharmed. After
    `jax.distributed.initialize`, call it with the same arguments in every process; each gets all
    the results. No `history` is kept. The arguments that are not listed are those of `solve`.

    Args:
        Qs: (..., N, N) matrices, or one source, or a list of sources. Their sizes may differ.
        mu: rates, or `Slots` with success probabilities.
        memory_limit: bytes of working memory per device. The default is 2e9 on a CPU, and three
            quarters of an accelerator's free memory. One problem always runs.
        devices: the devices to shard over. The default is `jax.devices()`.
        progress: whether to show a bar on standard error. The default is on a terminal.
        penalty: one for all problems. Named weights need the states in one order.
    """
    from tqdm import tqdm

    amount, priced = budget_or_price(budget, price)
    options = tolerance, max_panels, cost_tolerance, rate_tolerance, optimizer, steps
    how = Method(channel_of(mu), policy, method, *options)
    with float64(Qs, mu, amount, penalty) as traced:
        xp: Any = jnp if traced else np
        stacks = Stacks.of(Qs, how.channel, xp)
        source, channel, amount = _broadcast(stacks.shape, how.channel, amount, xp)
        labels = set(stacks.labels)
        penalty = _shared_penalty(penalty, {states for states, _ in labels})
        for _, matrices in stacks.by_size:
            how.check(matrices.shape[-1], penalty)

        def batch_of(numbers: Integers, matrices: Any, rows: Integers) -> Batch:
            """The problems `rows`, whose sources have these numbers and matrices."""
            count, size, _ = matrices.shape
            costs = jax.tree.map(
                lambda part: xp.broadcast_to(part, (count, *part.shape)), cost_of(penalty, size)
            )
            own = mapped(lambda part: part.reshape(-1, *part.shape[source.ndim :])[rows], channel)
            given = given_of(matrices, own, costs)
            places = np.searchsorted(numbers, source.ravel()[rows])
            task = how.task(amount.ravel()[rows], priced, size)
            return Batch(given._replace(channel=None), places, given.channel, task)

        groups = [np.flatnonzero(np.isin(source, numbers)) for numbers, _ in stacks.by_size]
        batches = [
            batch_of(*stack, rows) for stack, rows in zip(stacks.by_size, groups, strict=True)
        ]
        if traced:
            parts = [
                solve_stack(
                    how.solver,
                    *batch.rows(np.arange(len(batch.source))),
                    priced,
                    how.most_panels,
                    memory_limit,
                )
                for batch in batches
            ]
        else:
            hardware, hidden = (
                Hardware.of(memory_limit, devices),
                None if progress is None else not progress,
            )
            with tqdm(
                total=source.size, unit="problem", disable=hidden, delay=0 if progress else 1
            ) as bar:
                parts = [
                    solve_in_chunks(how.solver, batch, how.most_panels, hardware, bar.update)
                    for batch in batches
                ]
        rows = _joined(parts, np.concatenate(groups), xp)
        best = jax.tree.map(lambda leaf: leaf.reshape(source.shape + leaf.shape[1:]), rows)
        result = solution_of(best, how, channel, amount.copy(), priced, None, penalty)
        own = tuple(stacks.labels) if len(labels) > 1 else ()
        states, unit = (None, None) if own else labels.pop()
        result = replace(result, states=states, unit=unit, source=source.copy(), _sources=own)
    if not traced:
        _warn_of_rows(parts, batches)
        warn_if_unresolved(result.mean_penalty, result.rate, channel, penalty)
        warn_if_mostly_unweighted(result)
    return result


def _warn_of_rows(parts: list[Optimum], batches: list[Batch]) -> None:
    """One warning for all."""
    status, unsettled = np.concatenate([best.status for best in parts]), 0
    for best, batch in zip(parts, batches, strict=True):
        generators = batch.sources._replace(channel=batch.channels).generator
        unsettled += int((out_of_reach(best.settling_time, generators, batch.source) > 0).sum())
    notices, total = [], f"of {status.size} problems"
    if failed := np.count_nonzero(status):
        refused = np.count_nonzero(status >= Status.INVALID_SOURCE)
        invalid = f" ({refused} of them invalid or past a limit)" * bool(refused)
        notices.append(f"{failed} {total} did not converge; see their status{invalid}")
    if unsettled:
        notices.append(
            f"the averages of {unsettled} {total} rest on a rare event or depend on the first "
            "estimate; evaluate says more about a row"
        )
    if notices:
        warn("; and ".join(notices))


def problems_at_once(
    size: int, mu: Any, policy: str, penalty: Any, memory: float | None, devices: Sequence[Any]
) -> int:
    """How many such problems the devices work on at a time, given enough of them."""
    how = Method(channel_of(mu), policy)
    with float64():
        given = given_of(np.zeros((size, size)), how.channel, cost_of(penalty, size))
    return Hardware.of(memory, devices).problems_at_once(how.solver, given)


def _broadcast(
    sources: tuple[int, ...], channel: Channel, amount: Any, xp: Any
) -> tuple[Any, Channel, Any]:
    """The number of each problem's source, its channel, and its budget or price."""
    try:
        channel, amount = (
            mapped(partial(xp.asarray, dtype=float), channel),
            xp.asarray(amount, float),
        )
        shape = np.broadcast_shapes(sources, shape_of(channel), amount.shape)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"the sources, mu and budget do not broadcast ({error}); for every source at every "
            "budget, give the budgets as a column, such as [[0.1], [0.2]]"
        ) from None
    if math.prod(shape) == 0:
        raise InputError(f"the batch is empty: its shape is {shape}")
    numbers = np.broadcast_to(np.arange(math.prod(sources)).reshape(sources), shape)
    return numbers, broadcast(channel, shape), xp.broadcast_to(amount, shape)


def _shared_penalty(penalty: Any, names: set[tuple[str, ...]]) -> Penalty | None:
    """Named weights must come out in one order for all the sources."""
    for states in {len(states): states for states in names}.values():
        checked_penalty(penalty, states)  # weights fit one size only
    own = names_of(penalty) if isinstance(penalty, Penalty) else None
    if own and len({tuple(state_order(own, states, "weights")) for states in names}) > 1:
        raise InputError(
            "the weights are matched by name, but the sources differ in the order of their "
            "states; give them all the same names in one order, or a batch each"
        )
    checked = checked_penalty(penalty, min(names))
    return with_names(checked, None) if checked and len(names) > 1 and not own else checked


def _joined(parts: list[Optimum], rows: Integers, xp: Any) -> Optimum:
    """The optima of each size, from the smallest on, as one. Together they hold these `rows`."""
    if len(parts) == 1:
        return parts[0]
    size = parts[-1].answer.probability.shape[-1]

    def filled(part: Any) -> Any:
        widths = [(0, 0), *((0, size - n) for n in part.shape[1:])]
        return xp.pad(part, widths, constant_values=np.nan)

    parts = [best._replace(answer=Answer._make(map(filled, best.answer))) for best in parts]
    return jax.tree.map(lambda *leaves: xp.concatenate(leaves)[np.argsort(rows)], *parts)
