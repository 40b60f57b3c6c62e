"""The command `export`."""

import re
import sys
from argparse import Namespace

from aoii_jax._cli import inputs
from aoii_jax._deploy import timers
from aoii_jax._deploy.c_header import c_header
from aoii_jax._files.files import json_text, write_atomically
from aoii_jax._files.policies import load_policy
from aoii_jax._model import units
from aoii_jax._model.channels import channel_of
from aoii_jax._model.errors import InputError
from aoii_jax._model.policies import SavedPolicy
from aoii_jax._model.text import quoted


def export(args: Namespace) -> int:
    inputs.check_outputs(args, args.policy_file)
    saved = load_policy(args.policy_file)
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", args.name):
        raise InputError("--name must be a letter, followed by letters, digits or _")
    if args.to == "c":
        counts_slots = channel_of(saved.mu).slots and args.unit == "slot"
        text = c_header(saved, None if counts_slots else _milliseconds(saved, args.unit), args.name)
    else:
        timers.check_continuous(saved)
        found = timers.timers(saved, _milliseconds(saved, args.unit), args.on)
        if args.to == "esphome":
            text = timers.esphome(found, args.name)
        else:
            text = timers.prometheus(found, args.name, args.expr)
        if args.on is None:
            meaning = "turns the sensor on" if args.to == "esphome" else "fires the alert"
            note = f"the state {quoted([found.on])} {meaning}; --on can name the other"
            print(f"aoii: {note}", file=sys.stderr)
    if to_file := args.output and args.output != "-":
        write_atomically(args.output, text)
    if args.json:
        print(json_text({"to": args.to, "text": text}))
    elif not to_file:
        print(text, end="")
    return 0


def _milliseconds(saved: SavedPolicy, given: str | None) -> float:
    """In one unit of the policy's time."""
    known = saved.unit if saved.unit and units.is_known(saved.unit) else None
    if not (unit := known or given):
        slotted = channel_of(saved.mu).slots
        raise InputError(
            "the policy does not say how long its unit of time is; give --unit"
            + (", or --unit slot for a header whose clock counts slots" if slotted else "")
        )
    if given and units.factor(unit, given) != 1:
        raise InputError(f"the policy is in {quoted([unit])}, not {quoted([given])}")
    return units.factor(unit, "ms")
