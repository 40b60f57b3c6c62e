"""Programs compiled ahead of their call: side by side, and kept in memory and in the `store`."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from aoii_jax._model.checks import is_traced
from aoii_jax._model.progress import waiting
from aoii_jax._model.threads import started, usable_cores
from aoii_jax._runtime.effort import Effort, compiled
from aoii_jax._runtime.kept import kept, make_room
from aoii_jax._runtime.store import Entry, entry_for

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_COMPILING = "compiling"
_LOCK = threading.RLock()
# Most of a compilation runs on one core. One thread more keeps short ones from queueing.
_COMPILERS = threading.Semaphore(usable_cores() + 1)


class _Replaced(Exception):
    """A stored program failed, and may have used up its arguments. It is being compiled again."""


class Program:
    """One function for arguments of fixed shapes. It may still be compiling."""

    executable: Future[Any]
    result: Any  # the shapes of what it returns

    def __init__(
        self, function: Any, arguments: tuple, entry: Entry | None, options: dict[str, Any]
    ) -> None:
        self._function, self._arguments, self._entry = function, arguments, entry
        self._options = options
        stored = entry and entry.load()
        self._untried = stored is not None
        if stored is None:
            self._compile()
        else:
            self.executable, self.result = Future(), stored.out_info
            self.executable.set_result(stored)

    def __call__(self, *arguments: Any) -> Any:
        if not self.executable.done():
            with waiting(_COMPILING):
                self.executable.exception()
        if not self._untried:
            return self.executable.result()(*arguments)
        try:
            result = jax.block_until_ready(self.executable.result()(*arguments))
        except jax.errors.JaxRuntimeError:
            if self._entry:
                self._entry.drop()
            self._compile()
            raise _Replaced from None
        self._untried = False
        return result

    def _compile(self) -> None:
        with waiting(_COMPILING):
            lowered = self._function.lower(*self._arguments)

        def build() -> Any:
            with _COMPILERS:
                executable = compiled(lowered, self._options)
            if self._entry:
                self._entry.store(executable)
            return executable

        self.executable, self.result = started(build), lowered.out_info
        self._untried = False


def retried(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For code that calls programs: it starts again if a stored one had to be replaced."""

    @wraps(function)
    def until_done(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        while True:
            with suppress(_Replaced):
                return function(*arguments, **options)

    return until_done


def program(
    function: Callable[..., Any],
    static: tuple,
    *arguments: Any,
    donate: Any = (),
    effort: Effort = Effort.FULL,
) -> Program:
    """`function(*static, *arguments)`, which may be shapes. Those at `donate` get used up."""
    with _LOCK:
        return _program(function, static, *shapes_of(arguments), donate, effort, default_device())


@retried
def run(
    function: Callable[..., Any], static: tuple, *arguments: Any, effort: Effort = Effort.FULL
) -> Any:
    """Call `function(*static, *arguments)` as compiled code. The arguments may be traced."""
    if is_traced(arguments):
        return _traceable(function, static, shapes_of(arguments))(*arguments)
    return program(function, static, *arguments, effort=effort)(*arguments)


def shapes_of(tree: Any) -> tuple[Any, tuple]:
    """The structure of a pytree, and the shape and type of each leaf: a key for a cache."""
    leaves, structure = jax.tree.flatten(tree)
    arrays = (leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in leaves)
    return structure, tuple((array.shape, array.dtype) for array in arrays)


def placeholders(structure: Any, shapes: tuple) -> Any:
    """The pytree that `shapes_of` describes, for tracing."""
    return jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*shape) for shape in shapes])


def default_device() -> Any:
    """Where a new program runs."""
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def _name(function: Callable[..., Any]) -> str:
    return f"{function.__module__}.{function.__qualname__}"


def _jitted(function: Callable[..., Any], static: tuple, donate: Any) -> Any:
    def bound(*arguments: Any) -> Any:
        return function(*static, *arguments)

    # Profiles show this name.
    bound.__name__ = "_".join(_name(x) for x in (function, *static) if callable(x))
    return jax.jit(bound, donate_argnums=donate)


@kept
def _traceable(function: Callable[..., Any], static: tuple, shapes: tuple) -> Any:
    """JAX holds what it compiles for these shapes as long as this function lives."""
    make_room()
    return _jitted(function, static, ())


@kept
def _program(
    function: Callable[..., Any],
    static: tuple,
    tree: Any,
    shapes: tuple,
    donate: Any,
    effort: Effort,
    device: Any,
) -> Program:
    make_room()
    names, options = (
        [_name(x) if callable(x) else x for x in (function, *static)],
        effort.options(device),
    )
    entry = entry_for(f"{names} {tree} {shapes} {options}", device)
    return Program(_jitted(function, static, donate), placeholders(tree, shapes), entry, options)
