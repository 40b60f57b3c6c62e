"""Work in threads that Ctrl-C does not wait for. Compiled code cannot be interrupted."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, wait
from functools import partial
from itertools import islice
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_NAME = "aoii_jax"
_POLL_SECONDS = 0.1


def usable_cores() -> int:
    """Those of this process, which under a job scheduler are fewer than the machine's."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def started(function: Callable[[], Result]) -> Future[Result]:
    """Call it in a thread of its own. A pool would refuse once the main thread has ended."""
    future: Future[Result] = Future()

    def run() -> None:
        try:
            future.set_result(function())
        except BaseException as error:
            future.set_exception(error)

    try:
        threading.Thread(target=run, name=_NAME).start()
    except RuntimeError:  # by then, some versions of Python start no thread at all
        run()
    return future


def in_threads(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int
) -> Iterator[Result]:
    """`map`, with up to `threads` calls under way. None starts after an error or Ctrl-C."""
    waiting, slots = iter(items), threading.Semaphore(threads)
    stopped = threading.Event()

    def call(item: Item) -> Any:
        with slots:
            return None if stopped.is_set() else function(item)

    def start(item: Item) -> Future[Result]:
        return started(partial(call, item))

    # As many again wait for a slot, so that one slow call leaves no core idle.
    ahead = [start(item) for item in islice(waiting, 2 * threads)]
    try:
        while ahead:
            while not wait(ahead[:1], _POLL_SECONDS).done:
                pass
            result = ahead.pop(0).result()
            ahead += map(start, islice(waiting, 1))
            yield result
    finally:
        stopped.set()


def any_running() -> bool:
    """Whether a call is still under way."""
    return any(thread.name == _NAME for thread in threading.enumerate())
