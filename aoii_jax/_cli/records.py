"""Records as tidy CSV or JSON."""

import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from aoii_jax._api.records import Record
from aoii_jax._files.files import csv_text, json_text, plain, write_atomically
from aoii_jax._model.text import printable


def write_records(args: Namespace, rows: list[Record], **context: Any) -> int:
    """Write to --output, or else print. Returns the exit status."""
    rows = plain(rows)
    document = {"format": "aoii_jax.results", "version": 1, **context, "results": rows}
    to_file = args.output and args.output != "-"

    def text(as_json: bool) -> str:
        if as_json:
            return json_text(document) + "\n"
        cells = ([json_text(x) if isinstance(x, list) else x for x in row.values()] for row in rows)
        table = [list(rows[0]), *cells]
        if not to_file and sys.stdout.isatty():
            table = [[printable(x) if isinstance(x, str) else x for x in row] for row in table]
        return csv_text(table)

    if to_file:
        write_atomically(args.output, text(Path(args.output).suffix.lower() == ".json"))
    if args.json or not to_file:
        print(text(args.json), end="")
    return 0 if all(row["converged"] for row in rows) else 1
