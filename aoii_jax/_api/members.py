"""The sources of a fleet with their channels and penalties, checked so that a bad one is named."""

import warnings
from collections.abc import Mapping
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from aoii_jax._api.channels import check_applies, cost_of, mapped, shape_of
from aoii_jax._model.chain import Chain, matrix_of
from aoii_jax._model.channels import Channel, channel_of
from aoii_jax._model.checks import is_traced
from aoii_jax._model.errors import InputError, warn
from aoii_jax._model.penalty import Penalty, checked_penalty
from aoii_jax._model.source import Source
from aoii_jax._model.text import quoted


class Member(NamedTuple):
    """One source. Without a name of its own, it has its number."""

    name: str
    source: Source | Chain
    channel: Channel
    penalty: Penalty | None

    @property
    def label(self) -> str:
        return _label(self.name)

    @property
    def arrays(self) -> tuple[Any, Any, Any]:
        """The matrix, the channel as it was given, and the cost."""
        return matrix_of(self.source), self.channel.mu, cost_of(self.penalty, len(self.source))


def members(sources: Any, mu: Any, penalty: Any, kind: str) -> list[Member]:
    """The arguments of `allocate`, source by source."""
    if not isinstance(sources, Mapping):
        if not isinstance(sources, list | tuple) and len(getattr(sources, "shape", ())) != 3:
            raise InputError("the sources must be a list, a dictionary or a stack of matrices")
        sources = dict(enumerate(sources))
    if not sources:
        raise InputError("there are no sources")
    if is_traced(list(sources.values()), mu, penalty):
        raise InputError("allocate does not work under jit, grad or vmap")
    rows = zip(
        _each("mu", _unstacked(mu), sources), _each("penalty", penalty, sources), strict=True
    )
    fleet, repaired = [], []
    with warnings.catch_warnings(record=True, action="always") as notices:
        for (key, Q), (own_mu, own_penalty) in zip(sources.items(), rows, strict=True):
            try:
                channel = channel_of(own_mu).checked()
                source = channel.source(Q)
                own_penalty = checked_penalty(own_penalty, source.states)
                check_applies(channel, kind, len(source), own_penalty)
            except InputError as error:
                raise type(error)(f"{_label(str(key))}: {error}") from None
            fleet.append(Member(str(key), source, channel, own_penalty))
            repaired += [f"{fleet[-1].label}: {notice.message}" for notice in notices[:1]]
            notices.clear()
    if repaired:
        warn(repaired[0] + f"; {len(repaired) - 1} more sources were mended" * (len(repaired) > 1))
    _check_one_unit(fleet)
    return fleet


def _check_one_unit(fleet: list[Member]) -> None:
    units = {quoted([m.source.unit]): m for m in fleet if m.source.unit}
    if len({isinstance(m.source, Chain) for m in fleet}) > 1:
        units = {"slots" if isinstance(m.source, Chain) else "its rates' unit": m for m in fleet}
    if len(units) > 1:
        listed = " and ".join(f"{m.label} is in {unit}" for unit, m in units.items())
        raise InputError(f"one budget needs one unit of time, but {listed}")


def _label(name: str) -> str:
    return f"source {name if name.isdigit() else quoted([name])}"


def _unstacked(mu: Any) -> Any:
    """A channel with a leading axis becomes a list."""
    if mu is None or isinstance(mu, Mapping | list | tuple) or not shape_of(channel_of(mu)):
        return mu
    channel = mapped(np.asarray, channel_of(mu))
    return [mapped(itemgetter(k), channel) for k in range(shape_of(channel)[0])]


def _each(what: str, given: Any, sources: Mapping[Any, Any]) -> list[Any]:
    if isinstance(given, Mapping):
        if odd := given.keys() ^ sources.keys():
            raise InputError(f"{what} and the sources differ in {quoted(sorted(map(str, odd)))}")
        return [given[key] for key in sources]
    if not isinstance(given, list | tuple) and np.ndim(given) == 0:
        return [given] * len(sources)
    if len(given) != len(sources):
        raise InputError(
            f"give one {what}, or one for each of the {len(sources)} sources, not {len(given)}"
        )
    return list(given)
