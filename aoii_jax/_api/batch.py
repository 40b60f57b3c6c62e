"""The entry point for many problems at once."""

import math
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from aoii_jax._api.channels import cost_of, given_of, quality, with_quality
from aoii_jax._api.method import STEPS, Method, budget_or_price
from aoii_jax._api.outcome import solution_of, warn_if_unresolved
from aoii_jax._api.results import Solution
from aoii_jax._model.arrays import Floats
from aoii_jax._model.chain import Chain, matrix_of, source_for, takes_chain
from aoii_jax._model.errors import InputError, SourceError, warn
from aoii_jax._model.penalty import Penalty, checked_penalty, names_of, with_names
from aoii_jax._model.source import EXACT, Source, check_shape
from aoii_jax._model.states import state_order
from aoii_jax._model.text import numbered
from aoii_jax._runtime.chunks import Batch, solve_in_chunks
from aoii_jax._runtime.devices import Hardware
from aoii_jax._runtime.precision import float64
from aoii_jax._runtime.traced import solve_stack


def solve_batch(
    Qs: Any,
    mu: Any,
    budget: Any = None,
    policy: str = "estimate",
    *,
    price: Any = None,
    tolerance: float | None = None,
    max_panels: int | None = None,
    memory_limit: float = 2e9,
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
        Qs: (..., N, N) matrices, or one source, or a list of sources of one size.
        mu: rates, or `Slots` with success probabilities.
        memory_limit: bytes of working memory per device. One problem always runs.
        devices: the devices to shard over. The default is `jax.devices()`.
        progress: whether to show a bar on standard error. The default is on a terminal.
        penalty: one for all problems. Named weights need the states in one order.
    """
    amount, priced = budget_or_price(budget, price)
    how = Method(
        mu, policy, method, tolerance, max_panels, cost_tolerance, rate_tolerance, optimizer, steps
    )
    with float64(Qs, mu, amount, penalty) as traced:
        xp: Any = jnp if traced else np
        matrices, names = _matrices(Qs, mu, xp)
        size = matrices.shape[-1]
        penalty = _shared_penalty(penalty, {own or numbered(size) for own in names})
        source, qualities, amount = _broadcast(matrices.shape[:-2], quality(mu), amount, xp)
        mu = with_quality(mu, qualities.copy())
        how.check(size, mu, penalty)
        matrices = matrices.reshape(-1, size, size)
        matrices = matrices if traced else _repaired(matrices, mu)
        costs = jax.tree.map(
            lambda part: xp.broadcast_to(part, (len(matrices), *part.shape)), cost_of(penalty, size)
        )
        task = how.task(amount.ravel(), priced, size)
        given = given_of(matrices, with_quality(mu, qualities.ravel()), costs)
        batch = Batch(given._replace(mu=None), source.ravel(), given.mu, task)
        if traced:
            given, tasks = batch.rows(np.arange(source.size))
            rows = solve_stack(how.solver, given, tasks, priced, how.most_panels, memory_limit)
        else:
            hardware = Hardware.of(memory_limit, devices)
            rows = solve_in_chunks(how.solver, batch, how.most_panels, hardware, progress)
        best = jax.tree.map(lambda leaf: leaf.reshape(source.shape + leaf.shape[1:]), rows)
        named = Qs if isinstance(Qs, Source | Chain) else None
        result = solution_of(best, how, mu, amount.copy(), priced, named, penalty)
    if not traced:
        if failed := np.count_nonzero(result.status):
            warn(f"{failed} of {source.size} problems did not converge; see their status")
        warn_if_unresolved(result.mean_penalty, result.rate, mu, penalty)
    return result


def problems_at_once(
    size: int, mu: Any, policy: str, penalty: Any, memory: float, devices: Sequence[Any]
) -> int:
    """How many such problems the devices work on at a time, given enough of them."""
    with float64():
        given = given_of(np.zeros((size, size)), mu, cost_of(penalty, size))
    return Hardware(memory, devices).problems_at_once(Method(mu, policy).solver, given)


def _broadcast(sources: tuple[int, ...], mu: Any, amount: Any, xp: Any) -> tuple[Any, Any, Any]:
    """The number of each problem's source, its mu, and its budget or price."""
    try:
        mu, amount = xp.asarray(mu, float), xp.asarray(amount, float)
        shape = np.broadcast_shapes(sources, mu.shape, amount.shape)
    except (TypeError, ValueError) as error:
        raise InputError(f"the sources, mu and budget do not broadcast: {error}") from None
    if math.prod(shape) == 0:
        raise InputError(f"the batch is empty: its shape is {shape}")
    numbers = np.broadcast_to(np.arange(math.prod(sources)).reshape(sources), shape)
    return numbers, xp.broadcast_to(mu, shape), xp.broadcast_to(amount, shape)


def _shared_penalty(penalty: Any, names: set[tuple[str, ...]]) -> Penalty | None:
    """Named weights must come out in one order for all the sources."""
    own = names_of(penalty) if isinstance(penalty, Penalty) else None
    if own and len({tuple(state_order(own, states, "weights")) for states in names}) > 1:
        raise InputError(
            "the weights are matched by name, but the sources differ in the order of their "
            "states; give them all the same names in one order, or a batch each"
        )
    checked = checked_penalty(penalty, min(names))
    return with_names(checked, None) if checked and len(names) > 1 and not own else checked


def _matrices(Qs: Any, mu: Any, xp: Any) -> tuple[Any, set[tuple[str, ...] | None]]:
    """The stack, and each list of state names in it; None stands for a bare array."""
    names: set[tuple[str, ...] | None] = set()

    def plain(Q: Any) -> Any:
        if isinstance(Q, list | tuple) and Q and not np.isscalar(Q[0]):
            return [plain(part) for part in Q]
        if hasattr(Q, "shape") and len(Q.shape) >= 2:
            check_shape(tuple(Q.shape[-2:]))
        if isinstance(Q, Source | Chain) or hasattr(Q, "columns"):
            source = source_for(mu, Q)
            names.add(source.states)
            return matrix_of(source)
        names.add(None)
        return Q.toarray() if hasattr(Q, "toarray") else getattr(Q, "generator", Q)

    given = plain(Qs)
    try:
        matrices = xp.asarray(given)
        if xp.iscomplexobj(matrices):
            raise TypeError("they are complex")
        matrices = xp.asarray(matrices, float)
    except (TypeError, ValueError) as error:
        raise SourceError(f"the sources must be real matrices of one size: {error}") from None
    check_shape(matrices.shape[-2:])
    return matrices, names


def _repaired(Qs: Floats, mu: Any) -> Floats:
    """Give matrices that `solve` accepts with a notice the same treatment here."""
    with np.errstate(invalid="ignore"):
        total, negatives = (1, 0) if takes_chain(mu) else (0, 1)  # in a row
        odd = (np.abs(Qs.sum(2) - total) > EXACT * Qs.max(2)) | ((Qs < 0).sum(2) > negatives)
    doubtful = np.flatnonzero(odd.any(1))
    Qs, repaired = Qs.copy() if doubtful.size else Qs, 0
    for k in doubtful:
        # What cannot be repaired gets its status from the compiled screen.
        with warnings.catch_warnings(action="ignore"), suppress(SourceError):
            Qs[k] = matrix_of(source_for(mu, Qs[k]))
            repaired += 1
    if repaired:
        how = "rows were rescaled" if total else "diagonals were recomputed"
        warn(f"{repaired} sources were off by rounding; their {how}")
    return Qs
