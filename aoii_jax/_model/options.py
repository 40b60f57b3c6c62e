"""How a message names an option: as a keyword argument in Python, and as a flag in a command."""

import shlex
from collections.abc import Iterator
from contextlib import contextmanager

from aoii_jax._model.text import printable

_in_command = False  # not a context variable, which a command's threads would not inherit


@contextmanager
def as_flags() -> Iterator[None]:
    """Meanwhile, messages are for the user of a command."""
    global _in_command
    before, _in_command = _in_command, True
    try:
        yield
    finally:
        _in_command = before


def flag(name: str, *values: object) -> str:
    """The option as it is typed after a command. It is repeated for each value."""
    word = f"--{name.replace('_', '-')}"
    texts = [shlex.quote(printable(value)) for value in values if value is not True]
    return " ".join(f"{word} {text}" for text in texts) or word


def option(name: str, *values: object) -> str:
    """The option as the reader of a message would give it: `time_unit='h'` or `--time-unit h`."""
    keyword = f"{name}={list(values)!r}" if values[1:] else f"{name}={''.join(map(repr, values))}"
    return either(keyword, flag(name, *values))


def either(in_python: str, in_command: str) -> str:
    """The words for a remedy that is no option of the same name in both."""
    return in_command if _in_command else in_python
