"""Users' text, in names and in messages."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache


def composed(text: str) -> str:
    """One spelling of each accented letter, so that names that look the same are equal."""
    return text if text.isascii() else unicodedata.normalize("NFC", text)


def words(name: str) -> list[str]:
    """The words of `from_state`, `FromState` or `From state`, in lower case."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def printable(text: object) -> str:
    """The text with control characters escaped, so that it cannot steer a terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def listed(items: Iterable[object], most: int = 6) -> str:
    """The first few items, and how many more there are."""
    texts = [printable(item) for item in items]
    more = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more


def quoted(items: Iterable[object], most: int = 6) -> str:
    """`listed`, with each item in quotes."""
    return listed((f"'{item}'" for item in items), most)


@lru_cache(64)
def numbered(count: int) -> tuple[str, ...]:
    """The names of states that have none."""
    return tuple(map(str, range(count)))


def in_unit(unit: str | None, per: bool = False) -> str:
    """The unit, to follow a time or a rate."""
    return f" {'per ' * per}{printable(unit)}" if unit else ""
