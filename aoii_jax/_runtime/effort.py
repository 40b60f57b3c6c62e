"""How hard the compiler should try. On a small problem, optimising takes longer than it saves.

The choice follows from the call alone, so that the same call always gives the same bits.
"""

import enum
import os
from typing import Any

_LEAST_UP_TO, _FULL_FROM = 16, 64  # states


class Effort(enum.IntEnum):
    """The value is LLVM's level of optimisation, except that `FULL` sets no option at all."""

    LEAST = 0  # a third of FULL's time to compile, for code that is up to five times as slow
    SOME = 1  # half of FULL's time, for code that is nearly as fast
    FULL = 2

    @staticmethod
    def of(size: int, repeated: bool = False, heavy: bool = False) -> "Effort":
        """For a program on `size` states. It may have a `repeated` step, which may be `heavy`."""
        if size >= _FULL_FROM:
            return Effort.FULL
        return Effort.SOME if heavy or (repeated and size > _LEAST_UP_TO) else Effort.LEAST

    def options(self, device: Any) -> dict[str, Any]:
        """They were measured on a CPU only. What the user has set in `XLA_FLAGS` stays."""
        if self is Effort.FULL or device.platform != "cpu":
            return {}
        wanted = {"xla_backend_optimization_level": int(self), "xla_cpu_use_fusion_emitters": False}
        return {
            name: x for name, x in wanted.items() if name not in os.environ.get("XLA_FLAGS", "")
        }


def compiled(lowered: Any, options: dict[str, Any]) -> Any:
    """JAX promises none of the options, so they are dropped from the last while it rejects them."""
    try:
        return lowered.compile(options or None)
    except Exception:
        if not options:
            raise
    return compiled(lowered, dict(list(options.items())[:-1]))
