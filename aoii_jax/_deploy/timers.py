"""Two thresholds as the timers of ESPHome and of Prometheus.

With two states the AoII is the time in the current state. Both tools report a change once it has
lasted a set time, one for each direction, and start again if it is undone before. That is the
policy itself on an instant channel, and on no other: a timer never learns that an update was late.
"""

import math
from typing import NamedTuple

from aoii_jax._deploy.c_header import NO_THRESHOLDS
from aoii_jax._model.channels import Channel, channel_of
from aoii_jax._model.errors import InputError, warn
from aoii_jax._model.kinds import kind_of
from aoii_jax._model.policies import SavedPolicy
from aoii_jax._model.text import quoted

_ON_NAMES = {"on", "true", "yes", "1", "active"}
_MS_PER_DAY = 86_400_000
_LONGEST_IN_ESPHOME = 2**32 - 2  # ms
_LONGEST_IN_PROMETHEUS = 2**63 // 10**6  # ms; it counts nanoseconds in 64 bits

# Prometheus misses the stays that fall between two evaluations, and so fires too often. With stays
# of a third of a timer, this many evaluations per timer keep the excess under 5%.
_EVALUATIONS_PER_TIMER = 60
_INTERVALS = 100, 200, 500, 1000, 2000, 5000, 10_000, 15_000, 30_000, 60_000  # ms


class Timers(NamedTuple):
    """The two states, and how many milliseconds each must last to be reported."""

    on: str
    off: str
    to_on: int
    to_off: int
    predicted_per_day: float  # reports


def check_continuous(saved: SavedPolicy) -> Channel:
    """Refuse a slotted policy, and return another's channel."""
    if (channel := channel_of(saved.mu)).slots:
        raise _refusal("it is for slotted time, and timers neither count slots nor send again")
    return channel


def timers(saved: SavedPolicy, milliseconds: float, on: str | None) -> Timers:
    """`on` is the state that counts as on or firing: by default one named so, or the second."""
    states, channel = saved.states, check_continuous(saved)
    rule = kind_of(saved.policy).rule(saved.policy, len(states))
    if rule.idle is not None:
        raise InputError(NO_THRESHOLDS)
    if len(states) != 2:
        raise _refusal(f"it has {len(states)} states, not 2")
    if rule.ladder is not None:
        raise _refusal(
            "they cannot hold a token bucket. Tuning with --burst inf gives thresholds that they "
            "can run, but the guarantee of the budget is then lost"
        )
    if rule.probability is not None:
        raise _refusal("it draws at random")
    if not channel.instant:
        raise _refusal(
            "it is for a channel with a delay, but timers know nothing of deliveries, "
            "and can send at up to twice its rate. Solve or tune with --mu inf"
        )
    if on is None:
        on = next((name for name in states if name.casefold() in _ON_NAMES), states[1])
    if on not in states:
        raise InputError(f"the policy has no state {quoted([on])}, only {quoted(states)}")
    i = states.index(on)
    waits = [float(rule.thresholds[pair]) * milliseconds for pair in ((i, 1 - i), (1 - i, i))]
    if math.inf in waits:
        raise _refusal("it never reports one state")
    to_on, to_off = (math.ceil(round(wait, 6)) for wait in waits)
    return Timers(on, states[1 - i], to_on, to_off, saved.rate * _MS_PER_DAY / milliseconds)


def esphome(found: Timers, name: str) -> str:
    """A binary sensor with the filter."""
    if max(found.to_on, found.to_off) > _LONGEST_IN_ESPHOME:
        raise InputError("a threshold is longer than the 49 days that ESPHome can wait")
    return f"""\
# ON is the state {_text(found.on)}, and OFF is {_text(found.off)}.
# Give this sensor a lambda, or move its filter to the sensor that reads the state.
{_rate_comment(found)}
binary_sensor:
  - platform: template
    name: {_text(name)}
    filters:
      - delayed_on_off:
          time_on: {found.to_on}ms
          time_off: {found.to_off}ms
"""


def prometheus(found: Timers, name: str, expression: str) -> str:
    """A file with one alerting rule."""
    if max(found.to_on, found.to_off) > _LONGEST_IN_PROMETHEUS:
        raise InputError("a threshold is longer than the 292 years that Prometheus can wait")
    interval = _evaluation_interval(found)
    warn(f"the rule keeps its rate only if the scrape interval is {interval} or less")
    label = found.on.replace("{{", '{{ "{{" }}')  # labels are templates
    return f"""\
# The expression must hold in the state {_text(found.on)}, and not in {_text(found.off)}.
# It needs Prometheus 2.42 or later, for keep_firing_for.
# Its series need a scrape_interval of {interval} or less. A stay that is shorter than the
# interval can go unseen, and the alert may then change more often than predicted.
{_rate_comment(found)}
groups:
  - name: {_text(name)}
    interval: {interval}
    rules:
      - alert: {_text(name)}
        expr: {_text(expression)}
        for: {found.to_on}ms
        keep_firing_for: {found.to_off}ms
        labels:
          state: {_text(label)}
"""


def _evaluation_interval(found: Timers) -> str:
    """The longest usual interval that suits the timers, as Prometheus writes it."""
    # A timer of zero has no length to go by, so the mean time between reports counts too.
    lengths: list[float] = [timer for timer in (found.to_on, found.to_off) if timer > 0]
    if found.predicted_per_day > 0:
        lengths.append(_MS_PER_DAY / found.predicted_per_day)
    needed = min(lengths, default=math.inf) / _EVALUATIONS_PER_TIMER
    if needed < _INTERVALS[0]:
        warn(
            f"the policy needs an evaluation every {needed:.2g} ms, and gets one every "
            f"{_INTERVALS[0]} ms, so the alert may change at a very different rate; use --to c"
        )
    interval = max((step for step in _INTERVALS if step <= needed), default=_INTERVALS[0])
    return f"{interval // 1000}s" if interval >= 1000 else f"{interval}ms"


def _refusal(reason: str) -> InputError:
    return InputError(
        f"the timers of ESPHome and Prometheus cannot run this policy: {reason}. --to c can run it"
    )


def _rate_comment(found: Timers) -> str:
    return (
        f"# Predicted: {found.predicted_per_day:.4g} changes a day. Timers hold no token bucket, "
        "so this is no guarantee."
    )


def _text(text: str) -> str:
    """A quoted YAML string on one line of ASCII."""
    escaped = (c if " " <= c <= "~" and c not in '"\\' else f"\\U{ord(c):08x}" for c in text)
    return '"' + "".join(escaped) + '"'
