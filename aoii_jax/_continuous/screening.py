"""A problem as the caller gave it, and its checks inside compiled code."""

import jax
import jax.numpy as jnp
import numpy as np

from aoii_jax._continuous.problem import Problem
from aoii_jax._model.arrays import Index, Matrix
from aoii_jax._numerics.loops import select
from aoii_jax._numerics.m_matrix import off_diagonal
from aoii_jax._problem.given import Arrays, real_states
from aoii_jax._problem.screening import is_generator, status_of


class Given(Arrays):
    """The matrix is a generator, and the channel its rate mu."""

    def problem(self, valid: jax.Array) -> Problem:
        """If they are not `valid`, a harmless one. No derivative flows through the diagonal."""
        Q, mu, cost, real_size = self
        uniform = off_diagonal(jnp.ones_like(Q) * real_states(len(Q), real_size)) / len(Q)
        harmless = uniform, jnp.ones(()), cost and cost.harmless()
        rates, mu, cost = select(valid, (off_diagonal(Q), mu, cost), harmless)
        return Problem(rates, 1 / mu, cost, real_size)

    def checked_problem(self) -> Problem:
        """From NumPy arrays that are known to be valid."""
        rates = np.array(self.matrix)
        np.fill_diagonal(rates, 0.0)
        return Problem(rates, 1 / self.channel, self.cost, self.real_size)  # type: ignore[arg-type]

    @property
    def generator(self) -> Matrix:
        return self.matrix

    def copied_state(self) -> int:
        """The fastest, which is soon left and so makes no cycle longer."""
        return int(np.argmin(np.diagonal(self.matrix)))


def screen(given: Given, valid: jax.Array) -> Index:
    """The status of a problem, where `valid` is the verdict on the other arguments."""
    return status_of(given, is_generator, valid & (given.channel > 0))


def screen_one_piece(given: Given, valid: jax.Array) -> Index:
    """`screen`, for formulas that allow neither a grace nor a cap."""
    if given.cost is not None:
        valid &= (given.cost.grace == 0) & jnp.isinf(given.cost.cap)
    return screen(given, valid)
