"""Compiled programs on disk, so that a later run need neither trace nor compile them."""

import hashlib
import os
import pickle
import platform
import zlib
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import serialize_executable

from aoii_jax._files.cache import Cache
from aoii_jax._model.checks import positive
from aoii_jax._model.errors import warn

_MOST_BYTES = 5e8
_SETTINGS = "jax_disable_most_optimizations", "jax_optimization_level", "jax_threefry_partitionable"
_chosen: list[Cache | None] = []  # by `cache_programs`, if that was called
_reported: set[Path] = set()  # as not private


def cache_programs(folder: Any = True, most_bytes: float = _MOST_BYTES) -> None:
    """Choose where compiled programs are kept, so that later runs need not compile them.

    Without a call they are kept as with `True`, unless `AOII_NO_CACHE` is set.

    Args:
        folder: a path; True for `AOII_CACHE_DIR` or else the user's cache folder; False to stop.
            One that others can write to is not used, and a warning says so.
        most_bytes: past this, the programs that were used least recently are dropped.
    """
    folder = _usual_folder() if folder is True else folder
    _chosen[:] = [
        Cache(Path(folder).expanduser(), positive("most_bytes", most_bytes)) if folder else None
    ]


class Entry(NamedTuple):
    """The place of one program. No method raises."""

    cache: Cache
    key: str
    device: Any

    def load(self) -> Any:
        """The executable, or None."""
        with suppress(Exception):  # whatever JAX cannot load is compiled again
            if stored := self.cache.load(self.key):
                load: Any = serialize_executable.deserialize_and_load
                return load(
                    *pickle.loads(zlib.decompress(stored)), self.device.client, [self.device]
                )
        return None

    def store(self, executable: Any) -> None:
        # An executable that came out of JAX's own cache serialises without its object code, and
        # nothing tells it from a fresh one. JAX's cache then does the job.
        if jax.config.values["jax_compilation_cache_dir"]:
            return
        with suppress(Exception):  # not every device can store its programs
            parts = serialize_executable.serialize(executable)
            self.cache.store(self.key, zlib.compress(pickle.dumps(parts), 1))

    def drop(self) -> None:
        self.cache.drop(self.key)


def entry_for(description: str, device: Any) -> Entry | None:
    """None if programs are not kept, or if this one cannot be recognised in another run."""
    if _chosen:
        (folder,) = _chosen
    else:
        usual = None if os.environ.get("AOII_NO_CACHE") else _usual_folder()
        folder = Cache(usual, _MOST_BYTES) if usual else None
    # An object that is known only by its address, such as a user's optimiser, has no lasting name.
    if folder is None or " at 0x" in description:
        return None
    if folder.is_shared() and folder.folder not in _reported:
        _reported.add(folder.folder)
        warn(
            f"compiled programs are not kept in {folder.folder}, since others can write to it; "
            "make it private (chmod 700), or set AOII_CACHE_DIR to a folder that is"
        )
    return Entry(folder, f"{description} {_surroundings(device)}", device)


def _usual_folder() -> Path | None:
    """None for a user without a home."""
    from platformdirs import user_cache_dir

    with suppress(RuntimeError, KeyError):
        folder = os.environ.get("AOII_CACHE_DIR") or user_cache_dir("aoii_jax", appauthor=False)
        return Path(folder).expanduser()
    return None


def _surroundings(device: Any) -> str:
    """All that a program depends on besides its arguments."""
    settings = [jax.config.values.get(name) for name in _SETTINGS], os.environ.get("XLA_FLAGS")
    versions = jax.__version__, jax.lib.__version__, platform.python_version(), np.__version__
    place = device, device.device_kind, device.client.platform_version, jax.device_count()
    return f"{_CODE_AND_PROCESSOR} {versions} {settings} {place}"


def _code_and_processor() -> str:
    """A home folder may be shared by machines whose processors have different instructions."""
    digest = hashlib.sha256(f"{platform.machine()} {version('optax')}".encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    try:
        with open("/proc/cpuinfo", "rb") as lines:
            digest.update(next((x for x in lines if x.startswith((b"flags", b"Features"))), b""))
    except OSError:
        digest.update(platform.node().encode())
    return digest.hexdigest()


# Taken as the code is loaded, since its files may change before the first program is compiled.
_CODE_AND_PROCESSOR = _code_and_processor()
