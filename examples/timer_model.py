"""A decision process of one's own for the search: see docs/extending.md.

A sensor's timer can only wait for 0, 1/2, 1, 2 or 4. The model lists the cycles of each wait once,
and improves by trying them all.
"""

import jax
import jax.numpy as jnp
import numpy as np

import aoii_jax as aoii
from aoii_jax._smdp import search
from aoii_jax._smdp.evaluation import Evaluation
from aoii_jax._smdp.goal import Goal
from aoii_jax._smdp.history import Record
from aoii_jax._smdp.mixture import best_policies
from aoii_jax._smdp.model import Improvement, Model
from aoii_jax._smdp.optimum import judged, optimum_of
from aoii_jax._smdp.verification import verified

jax.config.update("jax_enable_x64", True)
Q, states = aoii.examples.ternary(), np.arange(3)
each = [aoii.cycles(Q, 1.0, wait) for wait in (0, 0.5, 1, 2, 4)]
table = jax.tree.map(lambda *parts: jnp.stack(parts), *each)  # [wait, state]


def evaluate(policy: jax.Array, state: None) -> tuple[aoii.Cycles, None]:
    """The action is the number of a wait."""
    return jax.tree.map(lambda part: part[policy.astype(int), states], table), state


def improve(
    policy: jax.Array, evaluation: Evaluation, multiplier: jax.Array, state: None
) -> tuple[Improvement, None]:
    ahead = (table.transitions * evaluation.differences[:, None]).sum(-1)
    of_area = table.area - evaluation.mean * table.length + ahead[0]
    of_samples = table.samples - evaluation.rate * table.length + ahead[1]
    advantage = of_area + multiplier * of_samples
    best = advantage.argmin(0)
    greedy = Improvement(
        policy=best.astype(float),
        advantage=advantage[best, states],
        sample_advantage=of_samples[best, states],
        residual=(-advantage / table.length).max(),
        tolerance=1e-12 * evaluation.cost(multiplier),
        changed=(best != policy).any(),
    )
    return greedy, state


goal = Goal(amount=0.2, priced=False)
typical = jnp.ones(())  # a multiplier of about the right size
cycles, _ = evaluate(jnp.zeros(3), None)
first = search.start(jnp.zeros(3), goal.price, typical, None, Record.empty(50), cycles)
last = search.run(Model(evaluate, improve, max_iterations=50, discrete=True), goal, first)
found = verified(best_policies(last), goal, last.final_multiplier)
best = judged(optimum_of(last, goal, found), goal, tolerance=1e-8)
print(aoii.Status(int(best.status)).name, f"{best.answer.rate:.4f}")
print(f"the timer costs {best.answer.mean - aoii.solve(Q, 1, 0.2).mean_aoii:.3f} in the mean")
