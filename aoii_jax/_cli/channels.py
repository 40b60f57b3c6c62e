"""The channel on the command line."""

from argparse import Namespace
from typing import Any

from aoii_jax._model.channels import Channel, channel_of
from aoii_jax._model.errors import InputError
from aoii_jax._model.slots import Slots


def given_channel(args: Namespace, saved: Channel | None = None) -> Channel:
    """The one channel of a command. The flags change that of a saved policy, if there is one."""
    value = args.success if args.mu is None else args.mu
    slots = saved.slots if saved else None
    if value is not None:
        found = channel_at(args, value, slots)
    elif saved is None:
        raise InputError("give the channel: its rate with --mu, or in slots --success")
    else:
        found = _slots(args, slots.success, slots) if slots else channel_at(args, saved.mu)
    if saved and saved.takes_chain != found.takes_chain:
        counts = "in slots" if saved.takes_chain else "in a generator's unit of time"
        remedy = "give neither --mu nor --slot" if saved.takes_chain else "give --slot too"
        raise InputError(f"the saved policy counts its ages {counts}; {remedy}")
    return found


def channel_at(args: Namespace, value: Any, saved: Slots | None = None) -> Channel:
    """The channel with one of the values of --mu or of --success."""
    if args.success is not None:
        return _slots(args, value, saved or Slots())
    for flag in ("timing", "slot"):
        if getattr(args, flag) is not None:
            raise InputError(f"--{flag} is for slotted time; give --success in place of --mu")
    return channel_of(value).checked()


def _slots(args: Namespace, success: Any, usual: Slots) -> Channel:
    if getattr(args, "max_panels", None) is not None:
        raise InputError("--max-panels is for continuous time; in slots the solver has no table")
    slot = usual.slot if args.slot is None else args.slot
    return channel_of(Slots(success, args.timing or usual.timing, slot))
