"""The command `batch`."""

import hashlib
import math
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

import aoii_jax as aoii
from aoii_jax._api.records import Record, failed_record, records
from aoii_jax._cli import inputs
from aoii_jax._cli.channels import given_channels
from aoii_jax._cli.records import write_records
from aoii_jax._cli.solving import method_options
from aoii_jax._files.checkpoints import Checkpoints
from aoii_jax._files.files import json_text, plain
from aoii_jax._files.policies import stored_penalty
from aoii_jax._model.chain import matrix_of
from aoii_jax._model.channels import Channel
from aoii_jax._model.checks import positive, whole
from aoii_jax._model.errors import AoIIWarning, SourceError, Status, warn
from aoii_jax._model.kinds import KINDS
from aoii_jax._model.limits import PROBLEMS, RESULTS
from aoii_jax._model.penalty import Penalty, checked_penalty, with_names
from aoii_jax._model.text import quoted


class _Entry(NamedTuple):
    """A source, or why it is not one."""

    name: str
    matrix: Any
    error: SourceError | None
    penalty: Penalty | None = None  # by position, as the bare matrix is


def batch(args: Namespace) -> int:
    inputs.check_outputs(args, *args.source)
    channels, (goal, amounts) = given_channels(args), inputs.goals(args)
    penalty = inputs.penalty(args)
    entries = [
        entry for name in args.source for entry in _entries(args, name, channels[0], penalty)
    ]
    shape = len(entries), len(channels), len(amounts)
    total = math.prod(shape)
    PROBLEMS.check(total)
    largest = max(len(entry.matrix) for entry in entries)
    RESULTS.check(total * largest ** KINDS[args.policy].axes)
    memory = None if args.memory_limit is None else positive("--memory-limit", args.memory_limit)
    inputs.start_jax(args)
    chunk_size = (
        _chunk_size(args, channels[0], penalty, max(largest, 2), memory)
        if args.chunk_size is None
        else whole("--chunk-size", args.chunk_size)
    )

    saved = None
    if args.output and args.output != "-":
        links = [channel.stored[0] for channel in channels]
        settings = [links, goal, amounts, args.policy, args.tolerance, args.max_panels]
        # The default method adds nothing, so that the batches of earlier releases resume.
        settings += [] if args.method == "auto" else [method_options(args)]
        saved = Checkpoints(
            Path(f"{args.output}.parts"), _fingerprint(entries, settings), chunk_size
        )
        chunk_size = saved.chunk_size

    rows: list[Record] = []
    resumed = 0
    with tqdm(total=total, unit="problem", disable=None) as bar:
        for number, start in enumerate(range(0, total, chunk_size)):
            chunk = saved.load(number) if saved else None
            resumed += len(chunk or ())
            if chunk is None:
                places = zip(
                    *np.unravel_index(range(start, min(start + chunk_size, total)), shape),
                    strict=True,
                )
                problems = [(entries[s], channels[m], amounts[b]) for s, m, b in places]
                chunk = plain(list(_solve(args, goal, problems)))
                # Without a penalty, chunks stay as every release can resume them.
                for row in () if penalty or not args.mu else chunk:
                    del row["mean_penalty"]
                if saved:
                    saved.save(number, chunk)
            rows += (
                row | {"mean_penalty": row.get("mean_penalty", row["mean_aoii"])} for row in chunk
            )
            bar.update(len(chunk))

    status = write_records(args, rows)
    if saved:
        saved.remove()
        print(
            f"aoii: {total} problems, {resumed} of them resumed from an earlier run",
            file=sys.stderr,
        )
    if status:
        warn(
            f"{sum(not row['converged'] for row in rows)} of {total} problems did not "
            "converge; see their status"
        )
    return status


def _chunk_size(
    args: Namespace, channel: Channel, penalty: Any, size: int, memory: float | None
) -> int:
    """Enough to fill every device, and a few seconds of work where that is more."""
    import jax

    from aoii_jax._api.batch import problems_at_once

    quick = 1 if args.policy == "pair" and size > 32 else min(1024, 2**18 // size**2)
    devices = jax.devices(args.device)
    return max(quick, problems_at_once(size, channel, args.policy, penalty, memory, devices))


def _entries(
    args: Namespace, name: str, channel: Channel, penalty: Penalty | None
) -> Iterator[_Entry]:
    for label, source in inputs.sources(args, name, channel):
        if isinstance(source, SourceError):
            yield _Entry(label, np.zeros(0), source)
        else:
            ordered = checked_penalty(penalty, source.states)
            yield _Entry(label, matrix_of(source), None, ordered and with_names(ordered, None))


def _fingerprint(entries: list[_Entry], settings: Any) -> str:
    digest = hashlib.sha256(json_text(settings).encode())
    for entry in entries:
        digest.update(json_text([entry.name, len(entry.matrix)]).encode() + entry.matrix.tobytes())
        if entry.penalty:
            digest.update(json_text(stored_penalty(entry.penalty)).encode())
    return digest.hexdigest()


@contextmanager
def _warnings_about(sources: Iterable[str]) -> Iterator[None]:
    """A call counts only its own problems, so its warning names their sources.

    Those that did not converge are left out, and counted once for the whole command.
    """
    with warnings.catch_warnings(record=True, action="always", category=AoIIWarning) as said:
        yield
    for notice in (part for one in said for part in str(one.message).split("; and ")):
        if "problems did not converge" not in notice:
            warn(f"for {quoted(sources, 3)}, {notice}")


def _solve(
    args: Namespace, goal: str, problems: list[tuple[_Entry, Any, float]]
) -> Iterator[Record]:
    """Neighbours of one size and penalty go to the solver together."""
    import jax

    options = method_options(args) | {"memory_limit": args.memory_limit}
    for (size, penalty), group in groupby(problems, lambda p: (len(p[0].matrix), p[0].penalty)):
        entries, channels, amounts = zip(*group, strict=True)
        if size == 0:
            rows = [
                failed_record(
                    args.policy, Status.INVALID_SOURCE, str(entry.error), channel, **{goal: amount}
                )
                for entry, channel, amount in zip(entries, channels, amounts, strict=True)
            ]
        else:
            Qs = np.stack([entry.matrix for entry in entries])
            with _warnings_about(dict.fromkeys(entry.name for entry in entries)):
                solved = aoii.solve_batch(
                    Qs,
                    channels,
                    **{goal: amounts},
                    **options,
                    devices=jax.devices(args.device),
                    progress=False,
                    penalty=penalty,
                )
            rows = records(solved)
        for entry, row in zip(entries, rows, strict=True):
            yield {"source": None, "size": size or None} | row | {"source": entry.name}
