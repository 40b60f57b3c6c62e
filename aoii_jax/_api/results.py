"""What the entry points return: immutable pytrees."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from aoii_jax._api.records import frame, records
from aoii_jax._model.arrays import Value
from aoii_jax._model.channels import channel_of
from aoii_jax._model.checks import is_traced
from aoii_jax._model.endings import message_of
from aoii_jax._model.errors import InputError, Status
from aoii_jax._model.penalty import Penalty
from aoii_jax._model.policies import (
    PoissonPolicy,
    Policy,
    ThresholdPolicy,
    check_one_problem,
    with_states,
)
from aoii_jax._numerics.padding import unpadded_array

Labels = tuple[Any, str | None]  # the states of a source, and its unit


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Averages:
    """The long-run mean AoII, sampling rate and mean penalty of a policy, and a `Status` code."""

    mean_aoii: Value
    rate: Value
    status: Value
    mean_penalty: Value = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class RelativeValues:
    """The result of value determination.

    Attributes:
        average_cost: `mean_penalty + multiplier * rate`, the paper's eta.
        values: (N,) the paper's v, zero at the estimate that is held longest.
        distribution: (N,) the share of cycles on each estimate, the paper's pi.
    """

    mean_aoii: Value
    rate: Value
    average_cost: Value
    values: Value
    distribution: Value
    mean_penalty: Value = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class History:
    """One entry for each iteration: the policy that it evaluated, and the best bound so far.

    Under a transformation, and in the rows of a frontier, NaN follows the last iteration.
    """

    mean_aoii: Value
    rate: Value
    multiplier: Value
    mean_penalty: Value = None
    lower_bound: Value = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Solution:
    """A policy with its averages and certificate. In a batch, every array has leading axes.

    Attributes:
        policy: what `evaluate`, `simulate` and `replay` take. It carries a mixture too, and the
            names of the states.
        mean_penalty: what was minimised. Without a penalty it is `mean_aoii`.
        multiplier: the price of one sample; minus the slope of the mean penalty in the budget.
        lower_bound: no policy of this kind within the budget has a lower mean penalty. At a price,
            the budget is the rate attained. The two baselines have no certificate and give 0.
        status: a `Status` code.
        history: of the search. A batch and a fleet keep none.
        ending: the code of the test that ended it, which `message` puts in words.
        mu, budget, price, states, unit, penalty: the problem; one of `budget` and `price` is None.
        source: in a batch, the number of each problem's source. If the sources differ in size,
            NaN fills the policies up to the largest. If they differ in size, names or unit,
            `states` and `unit` are None, and `row` gives each problem its own.
    """

    policy: Policy
    mean_aoii: Value
    rate: Value
    multiplier: Value
    lower_bound: Value
    status: Value
    iterations: Value
    mu: Value
    budget: Value
    price: Value
    history: History | None = None
    states: tuple[str, ...] | None = field(default=None, metadata={"static": True})
    unit: str | None = field(default=None, metadata={"static": True})
    mean_penalty: Value = None
    penalty: Penalty | None = None
    ending: Value = 0
    source: Value = None
    _sources: tuple[Labels, ...] = field(default=(), repr=False, metadata={"static": True})

    def __post_init__(self) -> None:
        object.__setattr__(self, "policy", with_states(self.policy, self.states))

    @property
    def thresholds(self) -> Value:
        """A scalar, (N,) or (N, N) [state, estimate]; None for Poisson sampling.

        Of a mixture, these are the thresholds that stay under the budget.
        """
        return self.policy.thresholds if isinstance(self.policy, ThresholdPolicy) else None

    @property
    def intensity(self) -> Value:
        """The rate of Poisson sampling; None for the other policies."""
        return self.policy.intensity if isinstance(self.policy, PoissonPolicy) else None

    @property
    def mixed(self) -> Value:
        """Whether the policy draws between two thresholds."""
        probability = getattr(self.policy, "probability", None)
        if probability is None:
            return np.zeros(np.shape(self.status), bool)[()]
        return (probability > 0).any(-1)

    @property
    def converged(self) -> Value:
        """Whether the policy is within budget and its gap within the tolerance."""
        converged = self.status == int(Status.OK)
        return bool(converged) if isinstance(converged, np.bool_) else converged

    @property
    def gap(self) -> Value:
        """The share of the mean penalty that a better policy could save at most."""
        mean = self.mean_aoii if self.mean_penalty is None else self.mean_penalty
        return 1 - (self.lower_bound + (mean == 0)) / (mean + (mean == 0))

    @property
    def message(self) -> str:
        """The status of a single problem in words, and the test that ended its search."""
        check_one_problem(self)
        return message_of(self.status, self.ending)

    def row(self, *index: Any) -> "Solution":
        """One problem of a frontier or a batch, by its index on each leading axis."""
        index = index[0] if len(index) == 1 and isinstance(index[0], tuple) else index
        if len(index) != np.ndim(self.status):
            raise InputError(f"give one index per axis of the shape {np.shape(self.status)}")
        # A penalty has leading axes only where `vmap` gave it some.
        shared = self.penalty is not None and np.ndim(self.penalty.grace) == 0
        row = jax.tree.map(
            lambda leaf: leaf[index], replace(self, penalty=None) if shared else self
        )
        if row.history is not None and isinstance(row.iterations, np.generic):
            row = replace(row, history=jax.tree.map(lambda x: x[: row.iterations], row.history))
        if self._sources and not is_traced(row.source):
            states, unit = self._labels(row.source)
            policy = jax.tree.map(lambda part: unpadded_array(part, len(states)), row.policy)
            row = replace(row, policy=policy, states=states, unit=unit, _sources=())
        if not is_traced(row.mu):
            row = replace(row, mu=channel_of(row.mu).unstacked().mu)
        return replace(row, penalty=self.penalty) if shared else row

    def to_frame(self) -> Any:
        """A pandas data frame with a row for each problem, and the columns of the commands' CSV."""
        return frame(records(self))

    def _labels(self, source: Value) -> Labels:
        return self._sources[source] if self._sources else (self.states, self.unit)
