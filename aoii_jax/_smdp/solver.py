"""A solver in the form that `_runtime` can compile, batch and resume.

It is a sequence of stages. Each carries a *progress*: a pytree with all that is needed to go on.
A stage may read a *table*, a large working array that depends on no policy. The table is
no part of the progress, so that it can be shared by several goals, or dropped and built again.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax

from aoii_jax._model.arrays import Index, Scalar, Value
from aoii_jax._numerics.padding import SIZES, padded_size
from aoii_jax._smdp.goal import Goal
from aoii_jax._smdp.optimum import Answer, Optimum

UNLIMITED = 2**62  # iterations


class Task(NamedTuple):
    """What is asked of a solver about one problem."""

    goal: Goal
    tolerance: Value  # the relative gap that counts as converged
    options: Any = None  # of the method

    @property
    def valid(self) -> jax.Array:
        """For values that were traced, and so could not be checked before."""
        return self.goal.valid & getattr(self.options, "valid", True)

    def finite(self) -> "Task":
        return self._replace(goal=self.goal.finite())


class Progress(Protocol):
    """What `_runtime` reads of a progress."""

    @property
    def running(self) -> jax.Array: ...

    @property
    def iterations(self) -> Index: ...

    @property
    def status(self) -> Index:
        """A `Status`, which is not OK if the stage had to give up."""


class Stage(NamedTuple):
    """`begin` once, then `grow` and `iterate` in turn while the progress is running.

    Attributes:
        begin: (problem, task, the last progress of the stage before) -> progress.
        grow: (table, goal, progress) -> (table, progress). None if the stage reads no table.
        iterate: (the table or else the problem, goal, progress, limit) -> progress. It returns
            when the table must grow, and once the progress counts `limit` iterations.
        per_round: the iterations after which a batch gives the lanes of finished problems away.
        heavy: even on a small source it computes for so long that its code should be optimised.
    """

    begin: Callable[[Any, Task, Any], Progress]
    grow: Callable[[Any, Goal, Any], tuple[Any, Progress]] | None
    iterate: Callable[[Any, Goal, Any, Index], Progress]
    per_round: int = 6
    heavy: bool = False


@dataclass(frozen=True)
class Tables:
    """How a solver makes its table. As it stands, this class is for a solver without one.

    A table's *capacity* is fixed when a program is compiled. A problem that fills its table ends
    as `TABLE_FULL`, and may be solved again with the next capacity.
    """

    def empty(self, problem: Any, budget: Scalar, capacity: int) -> Any:
        """A named tuple, with the fields `problem` and `memory` among others."""

    def memory(self, size: int, capacity: int) -> Any:
        """The large arrays of a table, which can serve one problem after another."""

    def capacities(self, size: int, most: int | None, least: float = 0) -> list[int]:
        """Those to try in turn, for a source of `size` states."""
        return [1]

    def likely(self, problem: Any, budget: float) -> float:
        """The capacity that one problem in NumPy arrays should start with."""
        return 1

    def usual(self, given: Any) -> int:
        """The capacity that a batch of such problems should start with."""
        return 1

    def ample(self, size: int, most: int | None) -> int:
        """The capacity to take where there is no second try, as under `jit`."""
        return 1


@dataclass(frozen=True, eq=False, repr=False)
class Solver:
    """One method for one class of policies.

    Attributes:
        name: tells its programs from those of other solvers in the cache, so it must be unique.
        screen: (the caller's arrays, whether the task is valid) -> status.
        finish: (problem, goal, the last progress) -> optimum.
        tangent: (whether a price was given, problem, goal, answer, change of the problem, change of
            the amount) -> change of the answer. A part of the problem that stays changes by None.
        working_bytes: (the caller's arrays, capacity) -> the memory that one problem needs.
        tangent_bytes: the caller's arrays -> the same for its gradient.
        sizes: the caller's arrays -> the numbers of states that they may be padded to.
        tolerance: the default for a task.
        has_bound: its optimum has a lower bound.
        mixes: its optimum may be a mixture.
    """

    name: str
    screen: Callable[[Any, jax.Array], Index]
    stages: tuple[Stage, ...]
    finish: Callable[[Any, Goal, Any], Optimum]
    tangent: Callable[..., Answer]
    working_bytes: Callable[[Any, int], float]
    tangent_bytes: Callable[[Any], float]
    tables: Tables = Tables()
    sizes: Callable[[Any], Sequence[int]] = lambda given: SIZES
    tolerance: float = 1e-8
    has_bound: bool = True
    mixes: bool = True

    def __repr__(self) -> str:
        return self.name

    def padded_problem(self, given: Any) -> Any:
        """One problem in NumPy arrays, at the size of a program that serves other sizes too."""
        sizes = self.sizes(given)
        return given if given.size > sizes[-1] else given.padded(padded_size(given.size, sizes))

    def padded(self, given: Any, task: Task) -> tuple[Any, Task]:
        """The same with its task, unless the method's options cannot be padded."""
        padded = self.padded_problem(given)
        if not hasattr(task.options, "padded"):
            return padded, task
        options = task.options.padded(padded.size)
        return (padded, task._replace(options=options)) if options else (given, task)

    @property
    def has_table(self) -> bool:
        return any(stage.grow for stage in self.stages)
