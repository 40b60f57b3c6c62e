"""Files that invite a misreading, and files past the limits."""

import gzip
import io
import re
import zipfile

import numpy as np
import openpyxl
import pytest
from scipy import io as scipy_io
from scipy.linalg import expm, logm

import aoii_jax as aoii
from aoii_jax._reading.matrices import formats
from tests.files.test_read_source import PLAIN, workbook, written
from tests.helpers import DATA, FAULTS, TERNARY, close, generator, quiet

PAIR = [[-1, 1], [2, -2]]
RING = [[-1, 1, 0], [0, -1, 1], [1, 0, -1]]
AS_PAIR = (
    "to_from.csv corner.csv prism.pexp mrmc.tra na_diagonal.csv title.txt markdown.md "
    "estimate_se.csv numpy_print.txt matlab_literal.txt r_print.txt"
)
RIGHT = dict.fromkeys(AS_PAIR.split(), PAIR) | {
    "last_edge_comment.txt": [[-1, 1, 0], [4, -6, 2], [3, 0, -3]],
    "r_row_names.txt": [[-0.25, 0.25], [0.5, -0.5]],
    "octave.txt": RING,
}


@pytest.mark.parametrize("name", RIGHT)
def test_read_right(name):
    found = aoii.read_source(FAULTS / "matrices" / name)
    close(found.generator, RIGHT[name], 0)
    assert name != "octave.txt" or found.states == ("0", "1", "2")


@pytest.mark.parametrize(
    ("name", "matrix", "message"),
    [("logm_noise.csv", RING, "set to zero"), ("self_loops.tra", [[-0.5, 0.5], [1, -1]], "itself")],
)
def test_read_with_a_warning(name, matrix, message):
    with pytest.warns(aoii.AoIIWarning, match=message):
        close(aoii.read_source(FAULTS / "matrices" / name).generator, matrix, 1e-15)


@pytest.mark.parametrize(
    ("name", "message"),
    {
        "last_edge_no_rate.csv": "line 4",
        "other_delimiter.csv": "line 4",
        "extra_cell.csv": "line 2: '5' is in no named column",
        "mean_time.csv": "'mean time' does not hold rates",
        "probabilities.json": "probabilit",
        "dtmc.txt": "probabilit",
    }.items(),
)
def test_refused(name, message):
    with pytest.raises(aoii.InputError, match=message):
        aoii.read_source(FAULTS / "matrices" / name)


@quiet
def test_matrix_logarithms_are_accepted():
    rng = np.random.default_rng(0)
    for _ in range(200):
        Q = generator(rng.random((6, 6)) * (rng.random((6, 6)) < 0.3) + np.roll(np.eye(6), 1, 1))
        close(aoii.Source(logm(expm(0.3 * Q)) / 0.3).generator, Q, 0, 1e-12)


def zipped(files):
    def write(buffer):
        with zipfile.ZipFile(buffer, "w") as archive:
            for name, content in files.items():
                archive.writestr(name, content)

    return written(write)


def test_compressed_sources(read):
    for data in (gzip.compress(PLAIN.encode()), zipped({"Q.csv": PLAIN})):
        close(read(data).generator, TERNARY, 1e-15)


def npy_header(descr, shape):
    header = {"descr": descr, "fortran_order": False, "shape": shape}
    return written(lambda file: np.lib.format.write_array_header_1_0(file, header))


def with_sheet(data, change):
    archive = zipfile.ZipFile(io.BytesIO(data))
    return zipped(
        {
            n: change(archive.read(n)) if "sheets/" in n else archive.read(n)
            for n in archive.namelist()
        }
    )


UNREAD = {
    r"\.ods": zipped(
        {"mimetype": "application/vnd.oasis.opendocument.spreadsheet", "content.xml": ""}
    ),
    "PAML": "0.5\n0.6 0.7\n0.1 0.2 0.3\n0.4 0.5 0.6 0.7\n1 1 1 1 1\n\n.2 .2 .2 .2 .1 .1\n",
    "row form": "2 2\n0 1:1\n1 2:0\n",
    "struct": written(lambda file: scipy_io.savemat(file, {"model": {"Q": TERNARY}})),
    "cells in one table": "%%MatrixMarket matrix coordinate real general\n3 3 10000000000\n1 2 1\n",
    "too many bytes": npy_header("<U100000", (2000, 2000)),
    "too many cells": zipped(
        {
            "Q.npy": written(lambda f: np.save(f, TERNARY)),
            "states.npy": npy_header("<U4", (10**10,)),
        }
    ),
    "formula without": with_sheet(
        workbook([[None, 1, 1], [1, None, "=1+1"], [1, 1, None]]),
        lambda xml: re.sub(rb'<dimension ref="[^"]*"', b'<dimension ref="A1"', xml),
    ),
}


@pytest.mark.parametrize("message", UNREAD)
def test_what_is_not_read_is_named(read, message):
    with pytest.raises(aoii.InputError, match=message):
        read(UNREAD[message])


def test_a_formatted_cell_in_the_far_corner_is_blank(read):
    book = openpyxl.Workbook()
    for row in PAIR:
        book.active.append(row)
    book.active["XFD1048576"].number_format = "0.00"
    close(read(written(book.save)).generator, PAIR, 0)


def test_only_a_formula_without_a_value_on_the_chosen_sheet_is_refused(read):
    data = workbook([['=""', 1], [2, None], ["=A1"]], PAIR)
    close(read(data, select="page 1").generator, PAIR, 0)
    with pytest.raises(aoii.FileFormatError, match="cell A3"):
        blank = with_sheet(data, lambda xml: xml.replace(b'r="A1"><f', b'r="A1" t="str"><f'))
        read(blank, select="page 0")


def test_a_long_table_is_refused_at_its_start(read):
    with pytest.raises(aoii.LimitError, match="2048"):
        read("".join(f"{k},{k + 1},1\n" for k in range(30_000)))


def test_compression_does_not_hide_a_size(read, monkeypatch):
    monkeypatch.setattr(formats, "FILE_BYTES", formats.FILE_BYTES._replace(most=1000))
    with pytest.raises(aoii.LimitError, match="the limit is 1,000"):
        read(gzip.compress(PLAIN.encode() + b" " * 2000))


def test_a_deeply_nested_policy_is_refused(tmp_path):
    text = (DATA / "policy_v1.json").read_text().replace('"inf"', "[" * 900 + "]" * 900)
    (tmp_path / "p.json").write_text(text)
    with pytest.raises(aoii.InputError, match="nesting|recursion"):
        aoii.load_policy(tmp_path / "p.json")
