"""Loops of data-dependent length that stay cheap under vmap and allow reverse mode."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

State = TypeVar("State")


@custom_vmap
def batch_any(flag: jax.Array) -> jax.Array:
    """`flag.any()`, taken over every enclosing vmap too.

    A batched predicate makes `cond` run both branches and `while_loop` copy its whole carry at
    every step. This one is never batched, so the caller masks the problems that are finished.
    """
    return jnp.any(flag)


@batch_any.def_vmap
def _batch_any_rule(size: int, batched: list[bool], flag: jax.Array) -> tuple[jax.Array, bool]:
    return batch_any(flag), False


@custom_vmap
def batch_max(count: jax.Array) -> jax.Array:
    """As `batch_any`, for the number of steps of a loop."""
    return jnp.max(count)


@batch_max.def_vmap
def _batch_max_rule(size: int, batched: list[bool], count: jax.Array) -> tuple[jax.Array, bool]:
    return batch_max(count), False


def select(flag: jax.Array, yes: State, no: State) -> State:
    """`where` on a scalar flag, for whole pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), yes, no)


def first_true(*cases: tuple[jax.Array | bool, Any]) -> jax.Array:
    """The whole number of the first case whose condition holds, or zero."""
    chosen = jnp.zeros((), int)
    for condition, number in reversed(cases):
        chosen = jnp.where(condition, int(number) if isinstance(number, int) else number, chosen)
    return chosen


def unstacked(tree: State) -> list[State]:
    """One pytree for each entry along the first axis of the leaves."""
    count = len(jax.tree.leaves(tree)[0])
    return [jax.tree.map(lambda leaf, k=k: leaf[k], tree) for k in range(count)]


def item(stack: jax.Array, k: jax.Array) -> jax.Array:
    """`stack[k]` for k that is not negative, which compiles to less."""
    return lax.dynamic_index_in_dim(stack, k, keepdims=False, allow_negative_indices=False)


def bounded_while(
    running: Callable[[State], jax.Array],
    step: Callable[[State], State],
    state: State,
    levels: tuple[int, ...],
) -> State:
    """A while loop of at most `prod(levels)` steps that differentiates in every mode.

    Reverse mode stores `sum(levels)` states and recomputes the rest. `step` is also run on
    finished rows and problems, and must leave them as they are.
    """
    if not levels:
        return step(state)

    @jax.checkpoint
    def block(state: State) -> State:
        return lax.cond(
            batch_any(running(state)),
            lambda s: bounded_while(running, step, s, levels[1:]),
            lambda s: s,
            state,
        )

    return lax.scan(lambda s, _: (block(s), None), state, length=levels[0])[0]


def loop(
    running: Callable[[State], jax.Array],
    step: Callable[[State, jax.Array], State],
    state: State,
    levels: tuple[int, ...] = (),
    differentiable: bool = False,
) -> State:
    """`bounded_while` if `differentiable`, and otherwise a faster loop that has no reverse mode.

    `step` is handed the value of `running`. Its own copy could round differently at a tie, and
    then it would do nothing while the loop went on for ever.
    """
    if differentiable:
        return bounded_while(running, lambda s: step(s, running(s)), state, levels)

    def turn(carry: tuple[State, jax.Array]) -> tuple[State, jax.Array]:
        state = step(*carry)
        return state, running(state)

    state, _ = lax.while_loop(lambda carry: batch_any(carry[1]), turn, (state, running(state)))
    return state


def closure(grown: Callable[[jax.Array], jax.Array], start: jax.Array) -> jax.Array:
    """Apply `grown` to an array of flags until they are all set, or no longer change."""

    def step(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        old, _ = carry
        new = grown(old)
        return new, (new != old).any() & ~new.all()

    flags, _ = lax.while_loop(lambda carry: carry[1], step, (start, ~start.all()))
    return flags


def while_in_blocks(
    running: Callable[[State], jax.Array], step: Callable[[State], State], state: State, block: int
) -> State:
    """`lax.while_loop`, which asks whether to go on only after each `block` of steps.

    A GPU waits for the host at each such question, but not within a loop of known length.
    """

    def steps(state: State) -> State:
        return lax.fori_loop(0, block, lambda _, old: select(running(old), step(old), old), state)

    return lax.while_loop(running, step if block == 1 else steps, state)


def map_lanes(function: Callable[..., Any], lanes: int, *arguments: Any) -> Any:
    """`vmap`, over up to `lanes` items at a time. Reverse mode keeps only their inputs."""
    size = len(jax.tree.leaves(arguments)[0])
    if lanes == 1 or size == 1:
        return lax.map(lambda item: jax.checkpoint(function)(*item), arguments)
    return map_chunks(jax.vmap(function), lanes, *arguments)


def map_chunks(function: Callable[..., Any], most: int, *arguments: Any) -> Any:
    """A function of whole stacks, applied to at `most` so many of their items at a time."""
    size = len(jax.tree.leaves(arguments)[0])
    if most >= size:
        return function(*arguments)
    # Equal chunks compile once; the last one repeats the last item.
    count = -(-size // most)
    rows = jnp.minimum(jnp.arange(count * -(-size // count)), size - 1).reshape(count, -1)
    chunks = jax.tree.map(lambda leaf: leaf[rows], arguments)
    stacked = lax.map(lambda chunk: jax.checkpoint(function)(*chunk), chunks)
    return jax.tree.map(lambda a: a.reshape(rows.size, *a.shape[2:])[:size], stacked)


def map_rows(function: Callable[[jax.Array], Any], size: int, memory: int = 2**20) -> Any:
    """`function(j)` for j < size, vmapped over as many size x size problems as fit `memory`."""
    return map_lanes(function, max(1, memory // size**2), jnp.arange(size))


def redo_rows(
    function: Callable[[jax.Array], State], redo: jax.Array, rows: State, axis: int = 0
) -> State:
    """Replace row j of every leaf by `function(j)` where `redo[j]`, at no cost for the others."""

    @jax.checkpoint
    def one(item: tuple[jax.Array, State]) -> State:
        j, old = item
        return lax.cond(batch_any(redo[j]), lambda: select(redo[j], function(j), old), lambda: old)

    def redone() -> State:
        first = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, axis, 0), rows)
        new = lax.map(one, (jnp.arange(redo.size), first))
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, axis), new)

    return lax.cond(batch_any(redo), redone, lambda: rows)
