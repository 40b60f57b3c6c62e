"""The most that is accepted. Past a limit, work is refused before it starts."""

from typing import NamedTuple

from aoii_jax._model.errors import LimitError


class Limit(NamedTuple):
    """A greatest amount, and what it is an amount of."""

    most: int
    what: str

    def check(self, amount: float) -> None:
        if amount > self.most:
            raise LimitError(f"too many {self.what}: the limit is {self.most:,}")


MAX_STATES = 2048

# The largest source fits these in every layout, as an edge list with long names too.
FILE_BYTES = Limit(400_000_000, "bytes for a source, a policy or a JSON file")
SOURCE_LINES = Limit(5_000_000, f"lines for a source of up to {MAX_STATES} states")
CELLS = Limit(30_000_000, "cells in one table")
LINE_LENGTH = Limit(1_000_000, "characters in one line")
JSON_DEPTH = Limit(32, "levels of nesting in JSON")
SHEET_ROWS = Limit(2**20, "rows in a sheet")  # as in Excel
UNPACKED_BYTES = Limit(1_000_000_000, "unpacked bytes in a workbook or an archive")
LOG_BYTES = Limit(2_000_000_000, "bytes for a log")
LOG_ROWS = Limit(50_000_000, "rows in a log")

LIST = Limit(1_000_000, "values in one list or range")
DELAYS = Limit(100_000, "components of a delay; round the times, and give their counts as weights")
PROBLEMS = Limit(5_000_000, "problems for one command")
RESULTS = Limit(200_000_000, "thresholds in the results of one call")
REPLICATIONS = Limit(10_000_000, "replications")
JUMPS = Limit(10**10, "jumps in one replication")
ALL_JUMPS = Limit(10**12, "jumps over all replications")
ALL_EVENTS = Limit(10**12, "samples and deliveries over all replications")
PATH_JUMPS = Limit(10_000_000, "jumps in a sample path")
PATH_SAMPLES = Limit(10_000_000, "samples in a sample path")
REPLAYED = Limit(10**9, "stays over all runs of a replay")
TUNED_STATES = Limit(128, "states to tune for; merge some, or cut readings into bins")
