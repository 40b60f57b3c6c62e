"""The caches of compiled code in this process, and their bound.

Each kernel of a program is a mapping of memory, and Linux ends a process that asks for more than
`vm.max_map_count` of those: by default 65,530, which some twenty sizes of a solver can reach.
"""

import gc
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeVar

import jax

Function = TypeVar("Function", bound=Callable[..., Any])

_MOST_ENTRIES = 256  # of each cache
_MOST_MAPPED = 0.6  # of the limit; the rest is for the programs that are being compiled
_caches: list[Any] = []


def kept(function: Function) -> Function:
    """Cache a function that makes programs. `jax.clear_caches` empties that cache too."""
    cached: Any = lru_cache(_MOST_ENTRIES)(function)
    _caches.append(cached)
    with suppress(ImportError):  # JAX has no public name for this
        from jax._src.util import register_cache

        register_cache(cached, function.__qualname__)
    return cached


def make_room() -> None:
    """Before a new program: drop ours if mappings run short, and then JAX's if they still do."""
    for drop in (_drop_ours, jax.clear_caches):
        if _mapped_share() < _MOST_MAPPED:
            return
        drop()
        gc.collect()


def _drop_ours() -> None:
    for cached in _caches:
        cached.cache_clear()


def _mapped_share() -> float:
    try:
        most = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / most
    except (OSError, ValueError):
        return 0.0
