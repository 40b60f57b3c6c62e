"""Compiled replications, step by step, of a `watching` or a `blind` sender."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from aoii_jax._simulation import blind, watching
from aoii_jax._simulation.records import Stay, System, Totals

BLOCK = 31  # steps per draw of random numbers; a prime, so kept steps miss no phase of a cycle
KEPT = 128  # steps kept per replication for the quantiles


class Runs(NamedTuple):
    """Replications under way, along the last axis."""

    state: Any  # of the sender
    totals: Totals
    kept: jax.Array  # (KEPT, 3, replications) age, time out of sync and duration of some steps


def new_key(seed: jax.Array) -> jax.Array:
    """Philox is the fastest generator on a CPU, but older releases of JAX lack it."""
    seed -= jax.config.values["jax_random_seed_offset"]  # which would be compiled in, and stored
    try:
        return jax.random.key(seed, impl="philox4x32")
    except ValueError:
        return jax.random.key(seed, impl="threefry2x32")


def split_key(count: int, key: jax.Array) -> jax.Array:
    """The data of `count` independent keys."""
    return jax.random.key_data(jax.random.split(key, count))


def begin(system: System, sources: jax.Array) -> Runs:
    """Each replication in sync on its source state."""
    totals = Totals(*jnp.zeros((len(Totals._fields), sources.size)))
    state = jax.vmap(_sender(system).in_sync)(sources)
    state = state if system.timer is None else blind.staggered(system, state)
    return Runs(state, totals, jnp.zeros((KEPT, 3, sources.size)))


def advance(system: System, runs: Runs, key: jax.Array, span: jax.Array, kept: jax.Array) -> Runs:
    """Run the blocks from `span[0]` to `span[1]`. Steps are kept evenly over the span `kept`."""
    stay = jax.vmap(partial(_sender(system).step, system), (0, 1))

    def step(carry: tuple[Any, Totals], draws: jax.Array) -> tuple[tuple[Any, Totals], None]:
        state, totals = carry
        state, done = stay(state, draws)
        return (state, jax.tree.map(jnp.add, totals, done.totals(system))), None

    def block(k: jax.Array, runs: Runs) -> Runs:
        draws = _draws(system, jax.random.fold_in(key, k), (BLOCK, runs.state.age.size))
        _, first = stay(runs.state, draws[0])
        slot = jnp.maximum(k - kept[0], 0) * KEPT // (kept[1] - kept[0])
        stays = runs.kept.at[slot].set(jnp.stack([first.age, first.wrong, first.duration]))
        return Runs(*lax.scan(step, runs[:2], draws)[0], stays)

    return lax.fori_loop(span[0], span[1], block, runs)


def record(count: int, system: System, source: jax.Array, key: jax.Array) -> Stay:
    """Every step of one short run."""
    draws = _draws(system, key, (count, 1))[:, :, 0]
    sender = _sender(system)
    return lax.scan(partial(sender.step, system), sender.in_sync(source), draws)[1]


def _sender(system: System) -> Any:
    return watching if system.timer is None else blind


def _draws(system: System, key: jax.Array, shape: tuple[int, int]) -> jax.Array:
    """(steps, words, replications) random bits; a third word only where it is used."""
    users = system.probability, system.idle, system.delays, system.timer
    words = 2 if all(part is None for part in users) else 3
    return jax.random.bits(key, (shape[0], words, shape[1]), jnp.uint64)
