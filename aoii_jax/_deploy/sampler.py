"""The object that a sensor runs. It needs NumPy and nothing else."""

import math
import random
from typing import Any, NamedTuple

from aoii_jax._deploy.pacing import Bucket
from aoii_jax._deploy.slotted import goes_by_agreed_state, rule_in_slots, slots_of
from aoii_jax._model.errors import InputError, warn
from aoii_jax._model.kinds import checked_policy, kind_of, policy_size
from aoii_jax._model.policies import by_name_if_known
from aoii_jax._model.slots import Slots, slot_length
from aoii_jax._model.text import numbered, quoted

_FORMAT = "aoii_jax.sampler"
_VERSIONS = 1, 2  # the second adds slots, and is written only for them
_NAMES, _FLAGS = ("state", "estimate", "in_flight"), ("alternative",)
_TIMES = "now", "since", "entered", "wake_at"


class Action(NamedTuple):
    """What the sensor must do now.

    Attributes:
        abort: stop the transmission that is under way.
        send: start to transmit the current state, after aborting if that is asked too.
        wake_at: call `tick` at this time if nothing happens before; infinite if there is no need.
    """

    abort: bool
    send: bool
    wake_at: float


class Sampler:
    """Says when to send and when to abort, given state changes and deliveries.

    Times are in the policy's unit and never go back. It starts in sync on `state`.
    Under a paced policy it starts at most `burst + budget * T` transmissions in any time T.

    In slotted time, call `observe` once per slot, at most a fifth of a slot early or late, and
    transmit if it says `send`. If the update gets through, call `delivered` before the next
    `observe`. A lost one needs no call. For a probability matrix, times are in slots.

    Args:
        policy: a tuned or saved policy, a solution, a policy or thresholds. Without names,
            states are 0, 1, ..., or anything at all for one threshold and for Poisson sampling.
        seed: for the draws of a mixture or of Poisson sampling.
        slots: the channel, if bare thresholds or a bare policy are for slotted time. A solution
            or a saved policy brings its own.
    """

    def __init__(
        self,
        policy: Any,
        state: Any,
        time: float = 0.0,
        seed: int | None = None,
        *,
        slots: Slots | None = None,
    ) -> None:
        policy = by_name_if_known(policy, [str(state)])
        names = getattr(policy, "states", None) or numbered(policy_size(policy))
        self._index = {name: i for i, name in enumerate(names)}
        self._fallback: float | None = getattr(policy, "fallback", None)
        self._slots = slots_of(policy, slots)
        self._slot = slot_length(self._slots) if self._slots else 0.0
        policy = checked_policy(policy, names)
        self._rule = kind_of(policy).rule(policy, max(len(names), 1))
        if self._slots:
            self._rule = rule_in_slots(self._rule, self._slots, self._fallback)
        self._by_agreed = goes_by_agreed_state(policy, self._slots)
        self._bucket: Bucket | None = None
        if (ladder := self._rule.ladder) is not None:
            self._bucket = Bucket(ladder.budget, ladder.burst, len(ladder.holds))
        self._random = random.Random(seed)
        self._now = -math.inf
        self._state = self._estimate = self._agreed = self._name(state)
        self._advance(time)
        self._in_flight: str | None = None
        self._since = self._entered = self._now
        self._wake_at = math.inf
        self._alternative = False
        self._slot_at = self._now - self._slot  # the time of the last slot that was observed
        self._arrived = False  # the update of that slot got through, and is yet to be adopted

    @property
    def state(self) -> str:
        """The source's state."""
        return self._state

    @property
    def estimate(self) -> str:
        """What the monitor believes."""
        return self._estimate

    def aoii(self, time: float) -> float:
        """The AoII at `time`, if nothing has happened since the last call.

        In slotted time it is that of the nearest slot, and one slot in the first wrong one.
        """
        if self._state == self._estimate or (self._arrived and self._passed(self._slot_at, time)):
            return 0.0
        if self._slots:
            return (1 + self._passed(self._since, time)) * self._slot
        return time - self._since

    def observe(self, time: float, state: Any) -> Action:
        """The source is in `state`. It need not have changed, so a polling loop can call this."""
        name = self._name(state)
        self._advance(time)
        if self._slots:
            return self._observe_slot(name, self._slots.timing)
        if name == self._state:
            return self._act(abort=False)
        abort, self._in_flight = self._in_flight is not None, None
        self._entered = self._now
        self._move(name, self._estimate)
        return self._act(abort)

    def tick(self, time: float) -> Action:
        """Time has passed, and the source has not changed."""
        return self.observe(time, self._state)

    def delivered(self, time: float, state: Any = None) -> Action:
        """The monitor has received the update under way.

        Name the `state` that it received if an aborted update can still arrive. In slotted time
        the estimate changes when the timing says so, and the action never asks to send.
        """
        name = self._in_flight if state is None else self._name(state)
        if name is None:
            raise InputError("no update is under way; say which state was delivered")
        self._advance(time)
        if name == self._in_flight and self._slots and self._slots.timing != "instant":
            self._arrived = True
        else:
            if name == self._in_flight:
                self._in_flight = None
            self._move(self._state, name)
        if self._slots:  # whose next send depends on a state that is yet to be observed
            return Action(False, False, max(self._wake_at, self._slot_at + self._slot))
        return self._act(abort=False)

    def snapshot(self) -> dict[str, Any]:
        """All that it remembers, for `restore`. Strict JSON can hold it."""
        saved = {name: getattr(self, f"_{name}") for name in _NAMES + _TIMES + _FLAGS}
        saved["full_at"] = self._bucket.full_at if self._bucket else -math.inf
        saved |= {name: None for name in (*_TIMES, "full_at") if math.isinf(saved[name])}
        draws = self._rule.probability is not None or self._rule.idle is not None
        saved["random"] = list(self._random.getstate()[1]) if draws else None
        if slots := self._slots:
            saved |= {"timing": slots.timing, "slot": slots.slot, "slot_at": self._slot_at}
            saved |= {"agreed": self._agreed, "arrived": self._arrived}
        return {"format": _FORMAT, "version": 2 if slots else 1} | saved

    @classmethod
    def restore(cls, policy: Any, snapshot: Any, time: float | None = None) -> "Sampler":
        """The sampler of a `snapshot`, with its bucket no fuller than it was.

        Args:
            time: after a restart, what the clock shows now. No time is taken to have passed, and
                an update that was under way is sent again. Without it, the old clock goes on.
                In slotted time it is the time of the next slot.
        """
        stamp = snapshot if isinstance(snapshot, dict) else {}
        if stamp.get("format") != _FORMAT or stamp.get("version") not in _VERSIONS:
            raise InputError(
                "this is not a sampler's snapshot of a version that this release reads"
            )
        try:
            now, slots = float(snapshot["now"]), None
            if snapshot["version"] == 2:
                slots = Slots(timing=snapshot["timing"], slot=snapshot["slot"])
            self = cls(policy, snapshot["state"], now if time is None else time, slots=slots)
            if self._slots and not slots:
                raise ValueError("it is of continuous time, but the policy is for slots")
            slot_at = float(snapshot["slot_at"]) if slots else now
            shift = 0.0 if time is None else time - (slot_at + self._slot)
            self._slot_at = slot_at + shift
            if slots:
                self._agreed, self._arrived = self._name(snapshot["agreed"]), snapshot["arrived"]
            self._estimate, self._alternative = (
                self._name(snapshot["estimate"]),
                snapshot["alternative"],
            )
            self._since, self._entered = (float(snapshot[k]) + shift for k in ("since", "entered"))
            wake_at, full_at = snapshot["wake_at"], snapshot["full_at"]
            self._wake_at = math.inf if wake_at is None else wake_at + shift
            if self._bucket and full_at is not None:
                self._bucket.full_at = full_at + shift
            if snapshot["random"]:
                self._random.setstate((3, tuple(snapshot["random"]), None))
            if math.isnan(self._since + self._entered + slot_at + (full_at or 0) + (wake_at or 0)):
                raise ValueError("a time is not a number")
            if time is None or slots:  # the next slot settles its update, as it always does
                self._in_flight = snapshot["in_flight"]
            if self._bucket or snapshot["in_flight"] is not None:
                self._plan(starts=False)
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"the snapshot is damaged, or of another policy: {error}") from None
        return self

    def _resume(self, time: float, state: str, seed: int) -> None:
        """Be in sync again after a gap in a log. The bucket stays as it is."""
        self._random.seed(seed)
        self._now, self._wake_at, self._in_flight = time, math.inf, None
        self._state = self._estimate = self._name(state)

    def _name(self, state: Any) -> str:
        name = str(state)
        if self._index and name not in self._index and self._fallback is None:
            raise InputError(
                f"the policy has no state {quoted([name])}, only {quoted(self._index)}"
            )
        return name

    def _advance(self, time: float) -> None:
        if not self._now <= time < math.inf or time == -math.inf:
            raise InputError(
                f"time must be finite and never go back, but {time} follows {self._now}"
            )
        self._now = float(time)

    def _passed(self, start: float, end: float) -> int:
        """The nearest whole number of slots, so that neither rounding nor jitter counts."""
        return math.floor((end - start) / self._slot + 0.5)

    def _observe_slot(self, name: str, timing: str) -> Action:
        """Settle the last slot's update, and decide on this one's."""
        passed, moved = self._passed(self._slot_at, self._now), name != self._state
        sent, arrived = self._in_flight is not None, self._arrived
        if moved and not passed:
            warn(
                f"the state changed within a slot of length {self._slot:g}; the policy keeps its "
                "predictions only if observe is called once per slot"
            )
        if sent and not passed:
            return Action(False, False, self._wake_at)
        self._slot_at, self._in_flight, self._arrived = self._now, None, False
        if arrived and passed > 1:  # the source stayed for a slot between, so the two agreed
            self._move(self._state, self._state)
        abort = sent and moved and passed == 1 and timing == "preempt"
        self._move(name, self._state if arrived and not abort else self._estimate)
        return self._act(abort)

    def _move(self, state: str, estimate: str) -> None:
        starts = self._state == self._estimate
        if starts:
            self._since = self._slot_at if self._slots else self._now
            self._agreed = self._state
        self._state, self._estimate = state, estimate
        self._plan(starts)

    def _plan(self, starts: bool) -> None:
        rule, names = self._rule, (self._state, self._estimate)
        i, j = self._index.get(names[0], 0), self._index.get(names[1], 0)
        if self._in_flight is not None:
            self._wake_at = self._slot_at + self._slot if self._slots else math.inf
            return
        if names[0] == names[1]:
            self._wake_at = math.inf
            return
        agreed = self._index.get(self._agreed, 0) if self._slots else j
        if starts and rule.probability is not None:
            self._alternative = bool(self._random.random() < rule.probability[agreed])
        if self._fallback is not None and not all(name in self._index for name in names):
            wish = self._since + self._fallback
            self._wake_at = self._bucket.earliest([wish]) if self._bucket else wish
        elif self._bucket and rule.ladder:
            waits = zip(
                rule.ladder.thresholds[:, i, j].tolist(), rule.ladder.holds.tolist(), strict=True
            )
            wishes = [max(self._since + age, self._entered + hold) for age, hold in waits]
            self._wake_at = self._bucket.earliest(wishes)
        elif rule.idle is not None:
            self._wake_at = self._now + self._random.expovariate(1.0) * float(rule.idle)
        else:
            thresholds: Any = rule.alternative if self._alternative else rule.thresholds
            self._wake_at = self._since + float(thresholds[i, agreed if self._by_agreed else j])

    def _act(self, abort: bool) -> Action:
        send = self._wake_at <= self._now + self._slot / 2
        if send:
            self._in_flight = self._state
            self._plan(starts=False)
            if self._bucket:
                self._bucket.take(self._now)
        return Action(abort, send, self._wake_at)
