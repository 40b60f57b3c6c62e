"""From parsed arguments to sources, numbers, policies and a running JAX."""

import os
import re
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

import aoii_jax as aoii
from aoii_jax._cli.channels import given_channel
from aoii_jax._cli.numbers import number_list
from aoii_jax._files.files import check_writable
from aoii_jax._model.chain import Chain
from aoii_jax._model.channels import Channel, channel_of
from aoii_jax._model.errors import AoIIWarning, FileFormatError, InputError, LimitError, SourceError
from aoii_jax._model.options import option
from aoii_jax._model.penalty import Penalty
from aoii_jax._model.source import Source
from aoii_jax._model.text import printable, quoted
from aoii_jax._reading.matrices.binary import read_stack

_FILE_OPTIONS = ("layout", "select", "decimal", "encoding")


def source(args: Namespace, name: str, channel: Channel) -> Source | Chain:
    """A file if there is one of that name, or else an example, as the channel takes it."""
    if name != "-" and not os.path.exists(name) and re.fullmatch(r"[\w-]+(:[^/\\]*)?", name):
        try:
            example = aoii.examples.named(name)
        except (LimitError, SourceError):
            raise
        except InputError as error:
            raise InputError(f"there is no file {quoted([name])}, and {error}") from None
        return channel.source(example.generator.T if args.transpose else example)
    read = partial(aoii.read_source, name, transpose=args.transpose, slotted=channel.takes_chain)
    try:
        return read(**{key: getattr(args, key) for key in _FILE_OPTIONS})
    except FileFormatError:
        # The options may be meant for the weights, or for another source.
        if name == "-" or not (args.weights or (isinstance(args.source, list) and args.source[1:])):
            raise
        return _read_as_needed(read, args)


def _read_as_needed(read: Callable[..., Any], args: Namespace) -> Any:
    """Read a file with only those of the command's options that its reader asks for."""
    given = {key: value for key in _FILE_OPTIONS if (value := getattr(args, key, None))}
    chosen: dict[str, str] = {}
    while True:
        try:
            with warnings.catch_warnings():
                if "encoding" in given:
                    warnings.filterwarnings("error", f".*{option('encoding')}", AoIIWarning)
                return read(**chosen)
        except (InputError, AoIIWarning) as error:
            if not (asked := [key for key in given if option(key) in str(error)]):
                raise
            chosen |= {key: given.pop(key) for key in asked}


def sources(
    args: Namespace, name: str, channel: Channel
) -> Iterator[tuple[str, Source | Chain | SourceError]]:
    """One source or those of a stack, each with a label, or with why it is not a source."""
    stack = read_stack(name)
    for k in [None] if stack is None else range(len(stack)):
        label = name if k is None else f"{name}[{k}]"
        try:
            if stack is None:
                yield label, source(args, name, channel)
            else:
                yield label, channel.source(stack[k].T if args.transpose else stack[k])
        except SourceError as error:
            yield label, error


def goals(args: Namespace) -> tuple[str, list[float]]:
    """Whether a list is of budgets or of prices, and the list."""
    if args.price is None:
        return "budget", number_list("the budget", args.budget, infinite=True)
    return "price", number_list("the price", args.price, zero=True)


def penalty(args: Namespace) -> Penalty | None:
    """The penalty on the command line, if any."""
    given = {n: getattr(args, n) for n in ("power", "grace", "cap") if getattr(args, n) is not None}
    if args.weights is None:
        return Penalty(**given) if given else None
    return Penalty(_read_as_needed(partial(aoii.read_weights, args.weights), args), **given)


def given_problem(args: Namespace) -> tuple[Source | Chain, Channel, Any]:
    """The source, the channel and the policy on the command line, if there is one."""
    saved = aoii.load_policy(args.policy_file) if args.policy_file else None
    channel = given_channel(args, channel_of(saved.mu) if saved else None)
    found = source(args, args.source, channel)
    return found, channel, saved or _given_policy(args, len(found))


def _given_policy(args: Namespace, size: int) -> Any:
    if args.intensity is not None:
        return aoii.PoissonPolicy(args.intensity)
    if not args.thresholds:
        return None
    ages = np.array(number_list("a threshold", args.thresholds, zero=True, infinite=True))
    shapes = {1: (), size: (size,), size**2: (size, size)}
    if ages.size not in shapes:
        raise InputError(f"give 1, {size} or {size**2} thresholds, not {ages.size}")
    return ages.reshape(shapes[ages.size])


def check_outputs(args: Namespace, *inputs: str) -> None:
    """Refuse, before the work, outputs that cannot be written or would replace an input."""
    plot = getattr(args, "plot", None)
    weights = getattr(args, "weights", None) or []
    inputs += tuple([weights] if isinstance(weights, str) else weights)
    for path in (getattr(args, "output", None), plot):
        if path and path != "-":
            check_writable(path)
            if any(Path(path).resolve() == Path(other).resolve() for other in inputs):
                raise InputError(f"{printable(path)} is an input, and would be overwritten")
    if plot and Path(plot).suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError("the file of --plot must end in .png, .svg or .pdf")
    if plot and find_spec("matplotlib") is None:
        raise InputError('--plot needs matplotlib: install the extra "plot"')


def start_jax(args: Namespace) -> None:
    """Pick the device, and keep compiled programs for the next run."""
    fresh = "jax" not in sys.modules
    import jax

    if fresh and args.device == "cpu":
        jax.config.update("jax_platforms", "cpu")  # so that a broken GPU plugin is not started
    try:
        device = jax.devices(args.device)[0]
    except RuntimeError as error:
        advice = (
            'for an NVIDIA GPU, install the extra "cuda13", or "cuda12" for a V100 or an old driver'
            if args.device == "gpu"
            else "try --device cpu"
        )
        raise InputError(f"JAX finds no {args.device or 'device'}: {error}; {advice}") from None
    if args.device:
        jax.config.update("jax_default_device", device)
    aoii.cache_programs(not (args.no_cache or os.environ.get("AOII_NO_CACHE")))
