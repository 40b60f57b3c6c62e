"""Where calls enter JAX: in 64 bits, whatever the caller's settings are."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, TypeVar

import jax
import numpy as np

from aoii_jax._model.chain import register_chain
from aoii_jax._model.checks import is_traced
from aoii_jax._model.delay import register_delay
from aoii_jax._model.errors import PrecisionError, warn
from aoii_jax._model.penalty import register_penalty
from aoii_jax._model.slots import register_slots
from aoii_jax._model.source import register_source
from aoii_jax._numerics.settings import enable_x64, exact
from aoii_jax._runtime.programs import default_device

register_source()
register_chain()
register_penalty()
register_slots()
register_delay()

Tree = TypeVar("Tree")

_PLATFORMS = ("cpu", "gpu", "cuda", "rocm")  # TPUs and Metal lack float64


@contextmanager
def float64(*arguments: Any) -> Iterator[bool]:
    """Work in float64, and yield whether the call is traced."""
    if not is_traced(*arguments):
        # Leaving any enclosing trace keeps concrete calls concrete inside a user's jit.
        with (
            enable_x64(),
            exact(),
            jax.core.eval_context(),
            _without_mesh(),
            _without_checks(),
            _on_float64_device(),
        ):
            yield False
    elif jax.config.read("jax_enable_x64"):
        with exact():
            yield True
    else:
        raise PrecisionError(
            "under jit, grad or vmap, aoii_jax needs 64-bit JAX. Call "
            'jax.config.update("jax_enable_x64", True) at start-up, or set JAX_ENABLE_X64=1'
        )


@contextmanager
def _without_checks() -> Iterator[None]:
    """A user's debugging is not for this code, in which NaN, infinity and transfers are meant."""
    with (
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.disable_jit(False),
        jax.transfer_guard("allow"),
    ):
        yield


def with_float64(devices: Sequence[Any]) -> Sequence[Any]:
    """Those that have float64, or else the CPU. Others are passed over, with a notice."""
    usable = [device for device in devices if device.platform in _PLATFORMS]
    if others := [device for device in devices if device not in usable]:
        instead = "it is passed over" if usable else "the CPU is used in its place"
        warn(f"the {others[0].platform} device has no float64, so {instead}")
    return usable or jax.local_devices(backend="cpu")[:1]


def _on_float64_device() -> Any:
    default = default_device()
    (device,) = with_float64([default])
    return nullcontext() if device is default else jax.default_device(device)


def _without_mesh() -> Any:
    """Concrete calls place their own work, also inside a user's `jax.set_mesh`."""
    if jax.sharding.get_abstract_mesh().empty:
        return nullcontext()
    return jax.set_mesh(jax.sharding.Mesh(np.empty((), object), ()))


def to_numpy(tree: Tree) -> Tree:
    """NumPy arrays and scalars, which stay float64 whatever JAX's flag is."""
    return jax.tree.map(lambda leaf: np.array(leaf)[()], tree)


def stacked(trees: Sequence[Tree]) -> Tree:
    """NumPy arrays with a new first axis."""
    return jax.tree.map(lambda *leaves: np.array(leaves), *trees)
