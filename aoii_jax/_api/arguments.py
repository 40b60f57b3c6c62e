"""The caller's source, channel and penalty as arrays, checked as far as they are concrete."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from aoii_jax._api.channels import cost_of, given_of
from aoii_jax._model.chain import Chain, matrix_of
from aoii_jax._model.channels import Channel
from aoii_jax._model.checks import is_traced, positive
from aoii_jax._model.errors import InputError
from aoii_jax._model.kinds import as_policy, check_modelled, checked_policy, matched_policy
from aoii_jax._model.penalty import Penalty, checked_penalty
from aoii_jax._model.policies import Policy
from aoii_jax._model.source import Source, check_shape
from aoii_jax._model.text import numbered


def problem_arguments(Q: Any, channel: Channel, penalty: Any) -> tuple[Any, Any, Penalty | None]:
    """The arrays; the source, if it has names; and the penalty in the order of its states."""
    if is_traced(Q):
        source = channel.source(Q) if isinstance(Q, Source | Chain) else None
        matrix: Any = jnp.asarray(Q if source is None else matrix_of(source), float)
        check_shape(matrix.shape)
    else:
        source = channel.source(Q)
        matrix = matrix_of(source)
    penalty = checked_penalty(penalty, numbered(len(matrix)) if source is None else source.states)
    return given_of(matrix, channel, cost_of(penalty, len(matrix))), source, penalty


def policy_argument(given: Any, source: Source | Chain | None, size: int) -> Policy:
    """A policy that the model can judge, in the order of the source's states."""
    labels = (numbered(size), None) if source is None else (source.states, source.unit)
    if is_traced(given):
        policy = as_policy(given)
        check_modelled(policy)
        arrays = (None if part is None else jnp.asarray(part, float) for part in policy)
        return matched_policy(type(policy)._make(arrays), given, *labels)
    policy = checked_policy(given, *labels)
    check_modelled(policy)
    return policy


def scalar_argument(name: str, value: Any, **allowed: bool) -> Any:
    """One positive float64; a traced one is checked by the compiled code."""
    if not is_traced(value):
        return np.float64(positive(name, value, **allowed))
    if jnp.ndim(value):
        raise InputError(f"{name} must be a single number, not of shape {jnp.shape(value)}")
    return jnp.asarray(value, float)
