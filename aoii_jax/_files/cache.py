"""A bounded, private folder of entries that may be lost at any time without harm."""

import hashlib
import os
import stat
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

_SUFFIX = ".program"
_DIGEST = hashlib.sha256().digest_size


class Cache(NamedTuple):
    """No method raises: what cannot be read or written is simply not cached."""

    folder: Path
    most_bytes: float

    def load(self, key: str) -> bytes | None:
        """The entry, if it is whole."""
        with suppress(OSError):
            if not self.is_shared():
                data = self._path(key).read_bytes()
                if data[:_DIGEST] == _digest(key, data[_DIGEST:]):
                    with suppress(OSError):
                        self._path(key).touch()
                    return data[_DIGEST:]
        return None

    def store(self, key: str, data: bytes) -> None:
        """Add an entry, and drop those that were used least recently until all fit."""
        with suppress(OSError):
            self.folder.mkdir(0o700, parents=True, exist_ok=True)
            if self.is_shared():
                return
            # Another run sees the whole entry or none. What a crash leaves is dropped in its turn.
            handle, name = tempfile.mkstemp(_SUFFIX, ".", self.folder)
            try:
                with open(handle, "wb") as file:
                    file.write(_digest(key, data) + data)
                os.replace(name, self._path(key))
            finally:
                Path(name).unlink(missing_ok=True)
            self._trim()

    def drop(self, key: str) -> None:
        """Remove an entry."""
        with suppress(OSError):
            self._path(key).unlink()

    def is_shared(self) -> bool:
        """Whether others can write to the folder. Entries are code, so it is then not used."""
        try:
            about = self.folder.stat()
        except OSError:
            return False
        if not hasattr(os, "getuid"):
            return False
        return about.st_uid != os.getuid() or bool(about.st_mode & (stat.S_IWGRP | stat.S_IWOTH))

    def _trim(self) -> None:
        entries = []
        for path in self.folder.glob(f"*{_SUFFIX}"):
            with suppress(OSError):
                entries.append((path.stat().st_mtime, path.stat().st_size, path))
        total = 0
        for _, size, path in sorted(entries, reverse=True):
            if (total := total + size) > self.most_bytes:
                path.unlink(missing_ok=True)

    def _path(self, key: str) -> Path:
        return self.folder / (hashlib.sha256(key.encode()).hexdigest() + _SUFFIX)


def _digest(key: str, data: bytes) -> bytes:
    return hashlib.sha256(key.encode() + data).digest()
