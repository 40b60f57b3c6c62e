"""Named errors, the warning class, and the status of a problem."""

import enum
import os
import sys
import warnings


class AoIIError(Exception):
    """Base of every error that this package raises on purpose."""


class InputError(AoIIError, ValueError):
    """An argument has a value that makes no sense."""


class SourceError(InputError):
    """The matrix is not the generator of an irreducible chain."""


class FileFormatError(InputError):
    """A file cannot be read, or can be read in more than one way."""


class LogError(InputError):
    """A state log is contradictory, or too poor to fit."""


class LimitError(InputError):
    """The problem is valid, but past a stated limit of size or stiffness."""


class PrecisionError(AoIIError, RuntimeError):
    """A function was traced while JAX works in 32 bits."""


class AoIIWarning(UserWarning):
    """Something that the caller should know about a result."""


def warn(message: str) -> None:
    """Warn at the first caller outside the package."""
    package, level, frame = os.path.dirname(os.path.dirname(__file__)), 1, sys._getframe()
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, AoIIWarning, stacklevel=level)


class Status(enum.IntEnum):
    """How one problem ended. From `INVALID_SOURCE` on, its numbers are NaN."""

    OK = 0
    GAP_TOO_LARGE = 1
    OVER_BUDGET = 2
    TABLE_FULL = 3
    INVALID_SOURCE = 10
    REDUCIBLE_SOURCE = 11
    INVALID_PARAMETER = 12
    TOO_STIFF = 13
    START_DEPENDENT = 14
    NEARLY_REDUCIBLE = 15
    TOO_MANY_SLOTS = 16
    DELAY_TOO_LONG = 17

    @property
    def message(self) -> str:
        """What happened, and what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "converged",
    Status.GAP_TOO_LARGE: "the policy is within budget, but the gap to the lower bound exceeds "
    "the tolerance",
    Status.OVER_BUDGET: "the policy spends more than the budget, or none was found",
    Status.TABLE_FULL: "the table of time panels is full, so longer thresholds were not tried; "
    "raise max_panels",
    Status.INVALID_SOURCE: "the matrix is no source for this channel; solve it alone to see why",
    Status.REDUCIBLE_SOURCE: "some state of the source cannot reach some other state",
    Status.INVALID_PARAMETER: "the channel, the budget, price, penalty or policy is out of range; "
    "no budget under 1e-40 of the fastest rate can be resolved, nor a price that calls for one",
    Status.TOO_STIFF: "the thresholds are too long for the fastest rate: with this many states, "
    'pair thresholds would take hours; use policy "estimate", which has no such limit',
    Status.START_DEPENDENT: "infinite thresholds split the estimates into groups that never reach "
    "each other, so the averages depend on the first estimate",
    Status.NEARLY_REDUCIBLE: "the rates span too many decades: some states take over 1e88 changes "
    "to reach the others, which is past what floats resolve; solve each group of states by itself",
    Status.TOO_MANY_SLOTS: "a cycle lasts too many slots to follow: a stay, threshold, grace or "
    'cap is too long (use a longer slot, or infinity for "never"), or late updates chase the '
    "source for ever, so that the mean AoII is infinite",
    Status.DELAY_TOO_LONG: "the delay is too long for anything to get through: in every state, the "
    "chance that the source stays until a transmission ends is under 1e-30",
}
