"""The one place where bytes are read, decoded and written."""

import codecs
import csv
import dataclasses
import io
import json
import math
import os
import re
import sys
import uuid
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import IO, Any

import numpy as np

from aoii_jax._model.errors import AoIIError, FileFormatError, InputError, LimitError, warn
from aoii_jax._model.limits import CELLS, FILE_BYTES, JSON_DEPTH, Limit
from aoii_jax._model.options import option
from aoii_jax._model.text import composed, printable, quoted

PathLike = str | os.PathLike[str]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")


def read_limited(file: IO[bytes], limit: Limit) -> bytes:
    """All of a stream, which is left unread once it has passed the limit."""
    buffer = io.BytesIO()
    while block := file.read(2**24):
        buffer.write(block)
        limit.check(buffer.tell())
    return buffer.getvalue()


@contextmanager
def reading(path: PathLike, limit: Limit = FILE_BYTES) -> Iterator[bytes]:
    """The bytes of a file, or of standard input for "-". Errors meanwhile get the file's name."""
    name = "standard input" if path == "-" else printable(os.fspath(path))
    try:
        try:
            with nullcontext(sys.stdin.buffer) if path == "-" else open(path, "rb") as file:
                limit.check(0 if path == "-" else os.path.getsize(path))
                data = read_limited(file, limit)
        except OSError as error:
            raise FileFormatError(f"cannot read {name}: {error.strerror}") from None
        if not data or data.isspace():
            raise FileFormatError("the file is empty")
        yield data
    except MemoryError:
        raise LimitError(f"{name}: there is not enough memory to read it") from None
    except AoIIError as error:
        raise type(error)(
            str(error) if f"read {name}:" in str(error) else f"{name}: {error}"
        ) from None


@contextmanager
def foreign_errors(what: str) -> Iterator[None]:
    """Report the failure of another library's reader, which can be of any type, as damage."""
    try:
        yield
    except (AoIIError, MemoryError):
        raise
    except Exception as error:
        raise FileFormatError(f"not a readable {what}: {printable(error)[:300]}") from None


def decode(data: bytes, encoding: str | None = None) -> str:
    """Text with Unix line ends and no byte-order mark."""
    try:
        text = data.decode(encoding or _marked_encoding(data))
    except LookupError:
        raise InputError(f"unknown encoding {quoted([encoding])}") from None
    except UnicodeError as error:
        if encoding or _marked_encoding(data) != "utf-8":
            raise FileFormatError(f"cannot decode the text: {error}") from None
        lenient = data.decode("utf-8", "replace")
        if (
            len(re.findall("[^\0-\x7f]", lenient)) > 2 * lenient.count("\ufffd")
            and b"\0" not in data
        ):
            line = lenient.count("\n", 0, lenient.index("\ufffd")) + 1
            raise FileFormatError(
                f"the text is UTF-8 except in line {line}; mend that line, or give "
                + option("encoding")
            ) from None
        text = data.decode("cp1252", "replace")
        if "\0" not in text:
            warn(
                "the text is not UTF-8 and was read as Windows-1252; if names look wrong, give "
                + option("encoding")
            )
    if "\0" in text.rstrip("\0"):
        raise FileFormatError("this is binary data in no known format")
    text = composed(text).lstrip("\ufeff").rstrip("\0\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _marked_encoding(data: bytes) -> str:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    head = data[:400]
    for name, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > len(head) // 4 and head.count(0) < 1.2 * high_bytes.count(0):
            return name
    return "utf-8"


def parse_json(text: str) -> Any:
    """JSON in which no object has a key twice."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(content := dict(pairs)) < len(pairs):
            twice = [key for key, count in Counter(key for key, _ in pairs).items() if count > 1]
            raise FileFormatError(f"the key {quoted(twice)} occurs twice in one object")
        return content

    FILE_BYTES.check(len(text))
    CELLS.check(text.count(","))
    with foreign_errors("JSON file"):
        content = json.loads(text, object_pairs_hook=unique)
    level, depth = [content], 0
    while level := [item for item in level if isinstance(item, list | dict)]:
        JSON_DEPTH.check(depth := depth + 1)
        level = [x for item in level for x in (item.values() if isinstance(item, dict) else item)]
    return content


def check_version(version: Any, newest: int) -> None:
    """Refuse a stored format that this release does not know."""
    if type(version) is not int or version < 1:
        raise FileFormatError("the file is damaged: it has no valid format version")
    if version > newest:
        raise FileFormatError(
            f"the file has format version {version}, newer than the {newest} that this release "
            "reads; upgrade aoii_jax"
        )


def plain(value: Any) -> Any:
    """Values that strict JSON can hold: infinity becomes "inf", and NaN becomes null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if dataclasses.is_dataclass(value):
        fields = (f.name for f in dataclasses.fields(value) if not f.metadata.get("bulky"))
        value = {name: getattr(value, name) for name in fields}
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def json_text(value: Any, indent: int | None = None) -> str:
    """Strict JSON in ASCII."""
    return json.dumps(plain(value), allow_nan=False, indent=indent)


def csv_text(rows: Iterable[Sequence[Any]]) -> str:
    """CSV in which text that a spreadsheet would run as a formula gets a leading apostrophe."""
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(
        ["'" + c if isinstance(c, str) and c.startswith(_FORMULA_STARTS) else c for c in row]
        for row in rows
    )
    return buffer.getvalue()


def check_writable(path: PathLike) -> None:
    """Fail before long work rather than after it."""
    target = Path(path)
    if target.is_dir() or not target.parent.is_dir():
        problem = "it is a folder" if target.is_dir() else "its folder does not exist"
        raise InputError(f"cannot write {printable(path)}: {problem}")


def write_atomically(path: PathLike, content: str | bytes) -> None:
    """Leave either the old file or the whole new one, whenever the process dies."""
    data = content.encode() if isinstance(content, str) else content
    check_writable(path)
    target = Path(path).resolve()
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        if Path(path).exists() and not Path(path).is_file():
            Path(path).write_bytes(data)  # a pipe or a device, which must not be replaced
            return
        with temporary.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            temporary.chmod(target.stat().st_mode)
        temporary.replace(target)
    except OSError as error:
        raise InputError(f"cannot write {printable(path)}: {error.strerror}") from None
    finally:
        temporary.unlink(missing_ok=True)
