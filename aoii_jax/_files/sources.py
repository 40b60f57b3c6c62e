"""The stored format of a source."""

import re
from pathlib import Path
from typing import Any

from aoii_jax._files.files import PathLike, csv_text, json_text, write_atomically
from aoii_jax._model.chain import Chain, matrix_of
from aoii_jax._model.errors import InputError
from aoii_jax._model.source import Source, as_source

FORMAT = "aoii_jax.generator"
CHAIN_FORMAT = "aoii_jax.chain"
VERSION = 1


def write_source(path: PathLike, Q: Any) -> None:
    """Write a source or a `Chain` with its names: JSON for a name ending in .json, else CSV."""
    given = getattr(Q, "source", Q)
    source = given if isinstance(given, Chain) else as_source(Q)
    write_atomically(path, source_text(source, Path(path).suffix.lower() == ".json"))


def source_text(source: Source | Chain, as_json: bool) -> str:
    """The content that `write_source` writes."""
    is_chain, matrix = isinstance(source, Chain), matrix_of(source)
    if as_json:
        form = CHAIN_FORMAT if is_chain else FORMAT
        stamp = {"format": form, "version": VERSION}
        return json_text(stamp | source_fields(source)) + "\n"
    if source.unit and not re.fullmatch(r"[\w ./-]+", source.unit):
        raise InputError("a CSV file takes only a plain word as the unit; write .json")
    unit = f" unit {source.unit}" if source.unit else ""
    rows = [[name, *row] for name, row in zip(source.states, matrix.tolist(), strict=True)]
    table = csv_text([["state", *source.states], *rows])
    kind = "chain" if is_chain else "generator"
    return f"# aoii_jax {kind} version {VERSION}{unit}\n{table}"


def source_fields(source: Source | Chain) -> dict[str, Any]:
    """The source as entries of a JSON object."""
    if isinstance(source, Chain):
        return {"states": source.states, "probabilities": source.probabilities}
    return {"unit": source.unit, "states": source.states, "generator": source.generator}
