"""The channel on the command line."""

from argparse import Namespace
from typing import Any

import numpy as np

from aoii_jax._cli.numbers import number_list
from aoii_jax._model.channels import Channel, channel_of
from aoii_jax._model.delay import Delay
from aoii_jax._model.errors import InputError
from aoii_jax._model.slots import Slots


def given_channel(args: Namespace, saved: Channel | None = None) -> Channel:
    """The one channel of a command. The flags change that of a saved policy, if there is one."""
    found, *others = given_channels(args, saved)
    if others:
        raise InputError("give one --delay, or --delay-weights to make a mixture of several")
    if saved and saved.takes_chain != found.takes_chain:
        counts = "in slots" if saved.takes_chain else "in a generator's unit of time"
        remedy = "give neither --mu nor --slot" if saved.takes_chain else "give --slot too"
        raise InputError(f"the saved policy counts its ages {counts}; {remedy}")
    return found


def given_channels(args: Namespace, saved: Channel | None = None) -> list[Channel]:
    """One for each value of --mu, --delay or --success."""
    slots, delays = saved.slots if saved else None, _delays(args, saved)
    if args.success is not None:
        chances = _values("the success probability", args.success)
        return [_slots(args, success, slots or Slots()) for success in chances]
    found = delays or ([] if args.mu is None else _values("mu", args.mu, infinite=True))
    if slots and not found:
        return [_slots(args, slots.success, slots)]
    if not (found := found or [saved] * bool(saved)):
        raise InputError("give the channel: its rate with --mu, --delay, or in slots --success")
    for flag in ("timing", "slot"):
        if getattr(args, flag) is not None:
            raise InputError(f"--{flag} is for slotted time; give --success in place of --mu")
    return [channel_of(mu) for mu in found]


def _values(name: str, given: Any, **allowed: bool) -> list[float]:
    return number_list(name, given if isinstance(given, list) else [str(given)], **allowed)


def _delays(args: Namespace, saved: Channel | None) -> list[Any]:
    """One mixture, or a delay for each mean. A saved shape stays unless another is given."""
    if args.delay is None:
        if args.delay_shape or args.delay_weights:
            raise InputError("--delay-shape and --delay-weights need --delay")
        return []
    means = number_list("the mean of a delay", args.delay, zero=True)
    shapes = np.unique(saved.law[1]).tolist() if saved and not saved.slots else [1.0]
    if args.delay_shape or len(shapes) > 1:
        shapes = number_list("the shape of a delay", args.delay_shape or ["1"], infinite=True)
    if args.delay_weights == ["equal"]:
        return [Delay(means, shapes)]
    if args.delay_weights:
        return [Delay(means, shapes, number_list("a weight", args.delay_weights, zero=True))]
    if len(shapes) > 1:
        raise InputError("give one --delay-shape, or --delay-weights to make a mixture")
    return [Delay(mean, shapes) for mean in means]


def _slots(args: Namespace, success: Any, usual: Slots) -> Channel:
    if getattr(args, "max_panels", None) is not None:
        raise InputError("--max-panels is for continuous time; in slots the solver has no table")
    slot = usual.slot if args.slot is None else args.slot
    return channel_of(Slots(success, args.timing or usual.timing, slot))
