"""Backward induction on the equation of `values`: the best of all sending rules for one cycle.

It starts from the `terminal` values at an old age, and goes back slot by slot. Where the set of
pairs to send stays the same for long, it skips slots by a span. At age one,

    advantage_j = beta . U(1) - eta / (1 - P[j, j]).

A margin that only grows with the age has one zero: the threshold. Under `late` it can have several,
and then no threshold gives the best rule. Two are on offer: the last zero, and the age with the
largest sum of the margins from it on, each *weighted* by a rough chance that a cycle lasts so long.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from aoii_jax._model.arrays import Index, Matrix, Scalar, Vector
from aoii_jax._numerics.loops import select, while_in_blocks
from aoii_jax._slotted.forward import MOST_STEPS
from aoii_jax._slotted.span import break_even
from aoii_jax._slotted.terminal import Terminal
from aoii_jax._slotted.values import Equation

_MOST_GROWTH, _LEAST_CUT = 16.0, 0.75  # of a skip that was possible, and of one that was too long


class Sweep(NamedTuple):
    """At `age`, with all that was found from there on."""

    age: Scalar
    values: jax.Array
    sending: jax.Array
    thresholds: Matrix  # at the last zero
    weighted: Matrix
    loss: Matrix  # the sum of margins at that threshold, less that at this age
    steps: Index


class _Skipping(NamedTuple):
    sweep: Sweep
    slots: Scalar  # that the next skip tries to go back


def sweep_back(
    equation: Equation, terminal: Terminal, oldest: Scalar, unsent: Matrix, ending: Vector
) -> Sweep:
    """From the `oldest` age. It has failed if it ends at an age above one.

    Args:
        unsent: the thresholds of pairs that are sent at no age of the sweep.
        ending: the rough chance that a wrong slot of each estimate is its cycle's last.
    """
    shortest, ending = equation.shortest_span, ending[:, None]
    if (skips := math.isfinite(shortest)) and equation.problem.late:
        # The weighted thresholds depend on where the sweep skips, so padding must not move that.
        size = equation.problem.real.sum()
        shortest = break_even(size, 1, size**2)
    margin = equation.choice(terminal.values, oldest).margin
    thresholds = jnp.where(terminal.sending & equation.problem.late, oldest + 1, unsent)
    first = Sweep(
        age=oldest + 1,
        values=terminal.values,
        sending=terminal.sending,
        thresholds=thresholds,
        weighted=thresholds,
        loss=jnp.where(terminal.sending, 0.0, jnp.maximum(-margin, 0.0) / ending),
        steps=jnp.zeros((), int),
    )

    def going(sweep: Sweep) -> jax.Array:
        return (sweep.age > 1) & (sweep.steps < MOST_STEPS)

    def slots_then_skips(old: Sweep) -> Sweep:
        """A skip is tried once the slots since the last have cost as much as it does."""
        new = while_in_blocks(
            lambda sweep: going(sweep) & (sweep.age > old.age - shortest),
            partial(_one_slot, equation, ending),
            old,
            equation.problem.channel.block,
        )
        if not skips:
            return new
        start = _Skipping(new, _within_piece(equation, new, _MOST_GROWTH * shortest))
        skip = partial(_skip, equation, ending)
        return lax.while_loop(lambda state: state.slots >= shortest, skip, start).sweep

    return lax.while_loop(going, slots_then_skips, first)


def _one_slot(equation: Equation, ending: Matrix, old: Sweep) -> Sweep:
    choice = equation.choice(old.values, old.age - 1)
    sending = choice.sending(old.sending)
    values = equation.one_back(sending, old.values, old.age - 1)
    return _moved(equation, ending, old, values, sending, choice.margin, 1.0)


def _skip(equation: Equation, ending: Matrix, state: _Skipping) -> _Skipping:
    """Go back `count` slots if no margin can change its sign in them, and choose the next count."""
    old, count = state
    values = equation.many_back(old.sending, old.values, old.age, count)
    older = equation.choice(old.values, old.age - 1)
    younger = equation.choice(values, old.age - count)
    least = older._replace(keep=younger.keep).margin
    most = older._replace(deliver=younger.deliver).margin
    # How far each margin is on its own side of zero: now, and at worst.
    now = jnp.where(old.sending, older.margin, -older.margin) + older.rounding
    worst = jnp.where(old.sending, least, -most) + older.rounding
    reach = count * jnp.where(worst < now, now / (now - worst), jnp.inf).min()
    possible = reach >= count
    moved = _moved(equation, ending, old, values, old.sending, younger.margin, count)
    new = select(possible, moved, old._replace(steps=moved.steps))
    further = jnp.minimum(reach - count, _MOST_GROWTH * count)
    count = jnp.where(possible, further, jnp.minimum(reach, _LEAST_CUT * count))
    return _Skipping(new, _within_piece(equation, new, count))


def _within_piece(equation: Equation, sweep: Sweep, count: Scalar | float) -> Scalar:
    left = sweep.age - equation.problem.piece_start(sweep.age - 1)
    return jnp.floor(jnp.minimum(count, left)) * (sweep.steps < MOST_STEPS)


def _moved(
    equation: Equation,
    ending: Matrix,
    old: Sweep,
    values: jax.Array,
    sending: jax.Array,
    margin: Matrix,
    count: Scalar | float,
) -> Sweep:
    """Back by `count` slots, in which these pairs are sent with about this margin."""
    age = old.age - count
    unbroken = sending & (old.thresholds == old.age) if equation.problem.late else sending
    thresholds = jnp.where(unbroken, age, old.thresholds)
    new = old._replace(
        age=age, values=values, sending=sending, thresholds=thresholds, steps=old.steps + 1
    )
    if not equation.problem.late:
        return new
    lasts = (1 - ending) ** count
    loss = jnp.maximum(lasts * old.loss - margin * (1 - lasts) / ending, 0.0)
    best = sending & ((loss == 0) | (old.loss == 0))
    return new._replace(
        weighted=jnp.where(best, age, old.weighted),
        loss=jnp.where(best, 0.0, loss),
    )
