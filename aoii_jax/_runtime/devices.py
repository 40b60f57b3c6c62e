"""How a batch is laid out on the devices, so that it fits their memory and fills their width."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils

from aoii_jax._model.checks import positive
from aoii_jax._model.errors import InputError
from aoii_jax._model.threads import usable_cores
from aoii_jax._runtime.precision import with_float64
from aoii_jax._runtime.programs import default_device
from aoii_jax._runtime.rounds import lanes_within
from aoii_jax._smdp.solver import Solver

_USUAL_MEMORY = 2e9  # bytes, where a device does not tell
_FREE_SHARE = 0.75  # the rest is for inputs, results and gaps between them
_MOST_LANES = 2**14
# Problems in one call on a CPU share its overhead, up to so many, and so many entries of Q.
_CPU_CHUNK, _CPU_CHUNK_ENTRIES = 32, 2**16
_MANY = 512  # problems of one size, from which a CPU compiles a program for their chunks


def side_by_side(device: Any) -> bool:
    """A CPU has no idle width to pay for lanes with, and takes problems one after another."""
    return device.platform != "cpu"


def checked_memory(limit: float | None, devices: Sequence[Any]) -> float:
    """The bytes for each device. Without a limit, most of what an accelerator has free."""
    if limit is not None:
        return positive("memory_limit", limit)
    local = [device for device in devices if device.process_index == jax.process_index()]
    stats = [device.memory_stats() or {} for device in local if side_by_side(device)]
    free = [
        own["bytes_limit"] - own.get("bytes_in_use", 0) for own in stats if "bytes_limit" in own
    ]
    memory = _FREE_SHARE * min(free) if free else _USUAL_MEMORY
    if free and len(local) < len(devices):  # all hosts must run the same program
        memory = multihost_utils.process_allgather(np.float64(memory)).min()
    return float(memory)


def traced_lanes(solver: Solver, given: Any, capacity: int, limit: float | None) -> tuple[int, int]:
    """For a batch under a transformation: those of the solve, and those of its derivative."""
    memory = checked_memory(limit, [default_device()])
    if not side_by_side(default_device()):
        return 1, 1
    lanes = lanes_within(memory, solver, given, capacity, len(given.matrix))
    return lanes, max(1, int(memory // solver.tangent_bytes(given)))


class Layout(NamedTuple):
    """Sizes are powers of two, so that few batches need a compilation of their own."""

    lanes: int  # problems side by side on a device, under vmap
    chunk: int  # problems per call, over all devices
    threads: int  # calls under way at once


class Hardware(NamedTuple):
    """What a batch may use."""

    memory: float  # bytes on each device
    devices: Sequence[Any]

    @staticmethod
    def of(memory_limit: float | None, devices: Sequence[Any] | None) -> "Hardware":
        devices = jax.devices() if devices is None else devices
        if len(devices) == 0:
            raise InputError("the list of devices is empty")
        devices = with_float64(devices)
        return Hardware(checked_memory(memory_limit, devices), devices)

    @property
    def side_by_side(self) -> bool:
        return side_by_side(self.devices[0])

    def solves_singly(self, count: int) -> bool:
        """Whether so many problems are better served by the programs of a single solve."""
        return count < _MANY and len(self.devices) == 1 and not self.side_by_side

    def layout(self, solver: Solver, given: Any, capacity: int, count: int) -> Layout:
        """For `count` problems like those `given`."""
        devices = len(self.devices)
        if self.side_by_side:
            needed = min(_power_of_two(2 * math.ceil(count / devices) - 1), _MOST_LANES)
            lanes = lanes_within(self.memory, solver, given, capacity, needed)
            return Layout(lanes, lanes * devices, 1)
        chunk = min(_CPU_CHUNK, _power_of_two(_CPU_CHUNK_ENTRIES / given.size**2))
        fitting = _power_of_two(self.memory / solver.working_bytes(given, capacity))
        return Layout(1, devices * chunk, min(fitting, usable_cores()) if devices == 1 else 1)

    def problems_at_once(self, solver: Solver, given: Any) -> int:
        """How many problems the devices work on at a time, given enough of them."""
        layout = self.layout(
            solver, given, solver.tables.usual(given), _MOST_LANES * len(self.devices)
        )
        return layout.chunk * layout.threads


def _power_of_two(most: float) -> int:
    return 1 << max(int(most), 1).bit_length() - 1
