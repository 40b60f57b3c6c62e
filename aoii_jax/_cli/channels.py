"""The channel on the command line, and in what the commands print."""

from argparse import Namespace
from typing import Any

from aoii_jax._cli.terminal import in_unit, number
from aoii_jax._model.chain import takes_chain
from aoii_jax._model.checks import positive
from aoii_jax._model.errors import InputError
from aoii_jax._model.slots import Slots


def channel(args: Namespace, saved: Any = None) -> float | Slots:
    """The one channel of a command. The flags change that of a saved policy, if there is one."""
    if saved is None and args.mu is None and args.success is None:
        raise InputError("give the channel: its rate with --mu, or in slots --success")
    if args.mu is not None or args.success is not None or not isinstance(saved, Slots):
        value = next(x for x in (args.mu, args.success, saved) if x is not None)
        found = channel_at(args, value, saved)
    else:
        found = _slots(args, saved.success, saved)
    if saved is not None and takes_chain(saved) != takes_chain(found):
        counts = "in slots" if takes_chain(saved) else "in a generator's unit of time"
        remedy = "give neither --mu nor --slot" if takes_chain(saved) else "give --slot too"
        raise InputError(f"the saved policy counts its ages {counts}; {remedy}")
    return found


def channel_at(args: Namespace, value: Any, saved: Any = None) -> float | Slots:
    """The channel with one of the values of --mu or of --success."""
    if args.success is not None:
        return _slots(args, value, saved)
    for flag in ("timing", "slot"):
        if getattr(args, flag) is not None:
            raise InputError(f"--{flag} is for slotted time; give --success in place of --mu")
    return positive("mu", value, infinite=True)


def _slots(args: Namespace, success: Any, saved: Any) -> Slots:
    if getattr(args, "max_panels", None) is not None:
        raise InputError("--max-panels is for continuous time; in slots the solver has no table")
    usual = saved if isinstance(saved, Slots) else Slots()
    return Slots(
        success, args.timing or usual.timing, usual.slot if args.slot is None else args.slot
    )


def channel_rows(mu: Any, unit: str | None, shared: bool = True) -> list[list[str]]:
    """The line that a summary adds for a slotted channel, whose success a fleet may not share."""
    if not isinstance(mu, Slots):
        return []
    slots = "slots" if mu.slot is None else f"slots of {number(mu.slot)}{in_unit(unit)}"
    success = number(mu.success) if shared else "by source"
    return [["channel", f"{slots}, success {success}, timing {mu.timing}"]]


def units(mu: Any, unit: str | None) -> tuple[str, str]:
    """What follows a time, and what follows a rate."""
    return (" slots", " per slot") if takes_chain(mu) else (in_unit(unit), in_unit(unit, per=True))
