"""Running a command, and turning its outcome into an exit status."""

import io
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from importlib import import_module

from aoii_jax._cli.arguments import parser
from aoii_jax._model.errors import AoIIError, AoIIWarning
from aoii_jax._model.options import as_flags
from aoii_jax._model.text import printable
from aoii_jax._model.threads import any_running, in_threads


def main(argv: Sequence[str] | None = None) -> int:
    """Exit with 0 on success, 1 if a solve did not converge, and 2 on bad input."""
    args = parser().parse_args(argv)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings(), as_flags():
        warnings.simplefilter("always", AoIIWarning)
        warnings.showwarning = lambda message, *_, **__: _tell("warning", message)
        try:
            # The main thread only waits, so that it hears Ctrl-C during compiled code.
            (status,) = in_threads(_run, [args], 1)
            sys.stdout.flush()
        except AoIIError as error:
            _tell("error", error)
            return 2
        except MemoryError:
            _tell("error", "there is not enough memory for this")
            return 2
        except KeyboardInterrupt:
            _tell("error", "interrupted")
            if argv is None and any_running():
                os._exit(130)
            return 130
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
    return status


def _run(args: Namespace) -> int:
    module, name = args.run.split(":")
    try:
        return int(getattr(import_module(f"aoii_jax._cli.{module}"), name)(args))
    except RuntimeError as error:
        if "RESOURCE_EXHAUSTED" in str(error):
            raise MemoryError from error
        raise


def _tell(kind: str, message: object) -> None:
    clear = "\r\x1b[K" if sys.stderr.isatty() else ""  # a progress line may be showing
    print(f"{clear}aoii: {kind}: {printable(message)}", file=sys.stderr)
