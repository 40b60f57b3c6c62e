"""The half of each channel that needs no JAX. `_api/channels.py` leads to the other half.

The caller's `mu` becomes a `Channel` once, by `channel_of`. All other code asks that object.
"""

import math
import random
import sys
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from aoii_jax._model.arrays import Value
from aoii_jax._model.chain import Chain, as_chain
from aoii_jax._model.checks import is_traced, positive
from aoii_jax._model.delay import Delay, unchecked_delay
from aoii_jax._model.errors import InputError
from aoii_jax._model.slots import Slots
from aoii_jax._model.source import Source, as_source
from aoii_jax._model.text import in_unit


@dataclass(frozen=True)
class Channel:
    """The base class, and also the paper's channel, whose `mu` is its service rate."""

    mu: Any  # as the caller gave it; in a batch, its arrays have leading axes

    axes: ClassVar[int] = 0  # the trailing axes of its arrays, which are not those of a batch
    scope: ClassVar[str] = ""  # ends a sentence on what it does not take, after "... is for"

    @property
    def family(self) -> str:
        """The name of its solvers."""
        return "continuous"

    @property
    def rate(self) -> Value:
        """The service rate, or None unless the delay is exponential."""
        return self.mu

    @property
    def law(self) -> tuple[Value, Value, Value]:
        """In continuous time: the means, shapes and weights of the delay as a gamma mixture."""
        with np.errstate(divide="ignore"):
            means = 1 / (self.mu if is_traced(self.mu) else np.asarray(self.mu, float))[..., None]
        return means, np.ones(means.shape), np.ones(means.shape)

    @property
    def slots(self) -> Slots | None:
        return None

    @property
    def instant(self) -> bool:
        return self.rate == math.inf

    @property
    def late(self) -> bool:
        """Whether stale updates are adopted, so that the estimate can change within a cycle."""
        return self.slots is not None and self.slots.timing == "late"

    @property
    def takes_chain(self) -> bool:
        """Whether its source is a probability matrix, and not a generator."""
        return self.slots is not None and self.slots.slot is None

    @property
    def stored(self) -> tuple[Any, int]:
        """Its record in a policy file, and the first version of the format that can hold it."""
        return self.mu, 2 if self.instant else 1

    @classmethod
    def stacked(cls, parts: Sequence["Channel"]) -> "Channel":
        """One channel with a new first axis."""
        return cls([part.mu for part in parts])

    def unstacked(self) -> Self:
        """One of a batch, without what `stacked` added to it."""
        return self

    def checked(self) -> Self:
        """One channel in plain numbers."""
        return replace(self, mu=positive("mu", self.mu, infinite=True))

    def source(self, given: Any) -> Source | Chain:
        """`given`, or the source of a fit, as the kind of source that the channel takes."""
        if isinstance(getattr(given, "source", None), Source | Chain):
            given = given.source
        return as_chain(given) if self.takes_chain else as_source(given)

    def units(self, unit: str | None) -> tuple[str, str]:
        """What follows a time, and what follows a rate, for a source in this unit."""
        if self.takes_chain:
            return " slots", " per slot"
        return in_unit(unit), in_unit(unit, per=True)

    def fields(self, index: tuple[int, ...] = ()) -> dict[str, Any]:
        """What a table of results says of it besides its rate, or of one of a batch."""
        return {}

    def summary(self, unit: str | None) -> list[list[str]]:
        """The same, as the lines of a terminal."""
        return []

    def refusal(self, what: str) -> InputError:
        """For a policy, a method or a penalty that it does not take."""
        return InputError(f"{what} is for {self.scope}")

    def start_dependence(self, kind: str, matrix: Value) -> str | None:
        """Why the optimum over a kind of policy may depend on the first estimate."""
        return None

    def draw(self, rng: random.Random) -> float:
        """The time of one transmission."""
        return 0.0 if self.instant else rng.expovariate(self.rate)


class Slotted(Channel):
    """Of `Slots`."""

    family, rate = "slotted", None
    scope = 'continuous time; Slots takes thresholds, which method "auto" finds without a table'

    @property
    def slots(self) -> Slots:
        return self.mu

    @property
    def stored(self) -> tuple[Any, int]:
        return asdict(self.mu), 3

    @classmethod
    def stacked(cls, parts: Sequence[Channel]) -> Channel:
        shared = {(part.mu.timing, part.mu.slot) for part in parts}
        if len(shared) > 1:
            raise InputError("the channels of a batch in slots may differ only in their success")
        return cls(Slots([part.mu.success for part in parts], *shared.pop()))

    def checked(self) -> Self:
        success = positive("the success probability", self.mu.success)
        return replace(self, mu=Slots(success, self.mu.timing, self.mu.slot))

    def fields(self, index: tuple[int, ...] = ()) -> dict[str, Any]:
        success = np.asarray(self.mu.success)[index]
        return {"success": success, "timing": self.mu.timing, "slot": self.mu.slot}

    def summary(self, unit: str | None) -> list[list[str]]:
        slots = "slots" if self.takes_chain else f"slots of {self.mu.slot:.6g}{in_unit(unit)}"
        own = np.unique(self.mu.success)
        success = f"{own[0]:.6g}" if own.size == 1 else "by source"
        return [["channel", f"{slots}, success {success}, timing {self.mu.timing}"]]

    def start_dependence(self, kind: str, matrix: Value) -> str | None:
        """If no cycle can end in a state, the monitor can rest on it only from the start."""
        always_stale = self.late and np.all(self.mu.success == 1) and kind != "pair"
        count = np.sum(np.diagonal(matrix) == 0)
        if not (count and (self.mu.timing == "preempt" or always_stale)):
            return None
        return (
            f"the source never stays for a second slot in {count} of its states, so no update of "
            "those arrives in time, and the optimum may depend on the first estimate; it is taken "
            "from the source's stationary distribution"
        )


class Delayed(Channel):
    """Of a `Delay`. One that is exponential has the solvers of its rate."""

    axes = 1  # the components of a mixture
    scope = "an exponential delay; with any other Delay, simulate takes every policy and penalty"

    @property
    def family(self) -> str:
        return "continuous" if self.mu._exponential else "delay"

    @property
    def rate(self) -> Value:
        with np.errstate(divide="ignore"):
            return 1 / self.mu.mean if self.mu._exponential else None

    @property
    def law(self) -> tuple[Value, Value, Value]:
        return self.mu._parts

    @property
    def stored(self) -> tuple[Any, int]:
        return {name: getattr(self.mu, name) for name in ("mean", "shape", "weights")}, 4

    @classmethod
    def stacked(cls, parts: Sequence[Channel]) -> Channel:
        """Components that are never drawn fill the shorter mixtures."""
        laws = [part.law for part in parts]
        xp = sys.modules["jax"].numpy if is_traced(laws) else np
        most = max(means.shape[-1] for means, _, _ in laws)

        def filled(part: Value, value: float) -> Value:
            widths = [(0, 0)] * (part.ndim - 1) + [(0, most - part.shape[-1])]
            return xp.pad(part, widths, constant_values=value)

        arrays = [xp.stack([filled(law[k], x) for law in laws]) for k, x in enumerate((0, 1, 0))]
        return cls(unchecked_delay(all(part.rate is not None for part in parts), arrays))

    def unstacked(self) -> Self:
        drawn = np.flatnonzero(self.law[2])
        if self.mu._exponential or not drawn.size:
            return self
        means, shapes, weights = (part[: drawn[-1] + 1] for part in self.law)
        exponential = means.size == 1 and bool(shapes[0] == 1 or means[0] == 0)
        return replace(self, mu=unchecked_delay(exponential, (means, shapes, weights)))

    def checked(self) -> Self:
        if np.ndim(self.law[0]) > 1:
            raise InputError("mu must be a single channel; only a batch or a fleet takes several")
        return replace(self, mu=Delay(*self.law))

    def fields(self, index: tuple[int, ...] = ()) -> dict[str, Any]:
        means, shapes, weights = (np.asarray(part)[index] for part in self.law)
        shape = shapes[weights > 0][0] if np.count_nonzero(weights) == 1 else None
        with np.errstate(divide="ignore"):
            rate = {"mu": 1 / (means @ weights)} if shape == 1 else {}
        return {**rate, "delay": means @ weights, "delay_shape": shape}

    def summary(self, unit: str | None) -> list[list[str]]:
        means, shapes, weights = self.law
        if means.ndim > 1:
            return [["delay", "by source"]]
        law = {1: "exponential", np.inf: "fixed"}.get(shapes[0], f"gamma of shape {shapes[0]:.6g}")
        law = law if len(means) == 1 else f"a mixture of {len(means)}"
        return [["delay", f"{law}, with the mean {means @ weights:.6g}{in_unit(unit)}"]]

    def draw(self, rng: random.Random) -> float:
        if self.rate is not None:
            return super().draw(rng)
        ((mean, shape),) = rng.choices(self._components, cum_weights=self._cumulative)
        return mean if shape == math.inf else mean * rng.gammavariate(shape, 1 / shape)

    @cached_property
    def _components(self) -> list[list[float]]:
        return np.stack(self.law[:2], 1).tolist()

    @cached_property
    def _cumulative(self) -> list[float]:
        return np.cumsum(self.law[2]).tolist()


_KINDS: dict[type, type[Channel]] = {Slots: Slotted, Delay: Delayed}


def channel_of(mu: Any) -> Channel:
    """Of a rate, a `Slots`, a `Delay` or a list of these. It is not checked, and may be traced."""
    if isinstance(mu, Channel):
        return mu
    if isinstance(mu, list | tuple) and mu:
        parts = [channel_of(one) for one in mu]
        if len({part.slots is None for part in parts}) > 1:
            raise InputError("the channels of a batch must be all in slots or none")
        kind = next((type(part) for part in parts if type(part) is not Channel), Channel)
        return kind.stacked(parts)
    return next((kind for held, kind in _KINDS.items() if isinstance(mu, held)), Channel)(mu)
