import io
import json

import numpy as np
import openpyxl
import pytest
from scipy import io as scipy_io
from scipy import sparse

import aoii_jax as aoii
from tests.helpers import DATA, TERNARY, close, public, quiet, source

PLAIN = "-1.025,1,0.025\n0.05,-0.75,0.7\n0.4,0.01,-0.41\n"
NAMED = ",idle,büsy,off\nidle,-1.025,1,0.025\nbüsy,0.05,-0.75,0.7\noff,0.4,0.01,-0.41\n"
NAMES, NUMBERS = ("idle", "büsy", "off"), ("0", "1", "2")
EDGES = [(i, j, TERNARY[i, j].item()) for i in range(3) for j in range(3) if i != j]
EDGE_TEXT = "".join(f"{NAMES[i]},{NAMES[j]},{rate}\n" for i, j, rate in EDGES)
TRA = "3 6\n" + "".join(f"{i} {j} {rate}\n" for i, j, rate in EDGES)
DRN = "@type: CTMC\n@nr_states\n3\n@model\n" + "".join(
    f"state {s} !{-TERNARY[s, s]} init\n\taction 0\n"
    + "".join(f"\t\t{j} : {rate}\n" for i, j, rate in EDGES if i == s)
    for s in range(3)
)
TEXTS = {
    "plain": (PLAIN, NUMBERS),
    "tabs": (PLAIN.replace(",", "\t"), NUMBERS),
    "spaces": ("   " + PLAIN.replace(",", "   "), NUMBERS),
    "decimal commas": (NAMED.replace(",", ";").replace(".", ","), NAMES),
    "spaces and decimal commas": (PLAIN.replace(",", " ").replace(".", ","), NUMBERS),
    "named": (NAMED, NAMES),
    "header only": ("idle,büsy,off\n" + PLAIN, NAMES),
    "numbered header": ("1,2,3\n" + PLAIN, ("1", "2", "3")),
    "numbered both": (NAMED.replace("idle", "0").replace("büsy", "1").replace("off", "2"), NUMBERS),
    "R table": (NAMED[1:].replace(",", " ").replace("idle", '"idle"'), NAMES),
    "R numbers": (
        NAMED.replace("\nidle", "\n1").replace("\nbüsy", "\n2").replace("\noff", "\n3"),
        NAMES,
    ),
    "title and notes": ("Rates, 2024\n\n" + NAMED.replace("\n", "\n\n") + "# the end\n", NAMES),
    "trailing commas": (NAMED.replace("\n", ",,\n") + ",,,,,\n", NAMES),
    "blank diagonal": (",1,0.025\n0.05,,0.7\n0.4,0.01,\n", NUMBERS),
    "dash diagonal": ("-,1,0.025\n0.05,–,0.7\n0.4,0.01,-\n", NUMBERS),
    "typographic minus": (PLAIN.replace("-", "−"), NUMBERS),
    "columns reordered": (",off,idle,büsy\nidle,0.025,,1\nbüsy,0.7,0.05,\noff,,0.4,0.01\n", NAMES),
    "names last, with notes": (
        "idle,büsy,off,state,note\n-1.025,1,0.025,idle,new\n0.05,-0.75,0.7,büsy,\n"
        "0.4,0.01,-0.41,off,checked\n",
        NAMES,
    ),
    "edges, names last": (
        "rate,from,to\n" + "".join(f"{r},{NAMES[i]},{NAMES[j]}\n" for i, j, r in EDGES),
        NAMES,
    ),
    "edges": (EDGE_TEXT, NAMES),
    "edges, rate first": (
        "Rate,to,from\n" + "".join(f"{r},{j},{i}\n" for i, j, r in EDGES),
        NUMBERS,
    ),
    "numeric edges": (TRA[4:], NUMBERS),
    "JSON rows": (json.dumps(TERNARY.tolist()), NUMBERS),
    "JSON object": (json.dumps({"states": NAMES, "Q": TERNARY.tolist()}), NAMES),
    "JSON edges": (json.dumps([{"from": i, "to": j, "rate": r} for i, j, r in EDGES]), NUMBERS),
    "JSON mapping": (
        json.dumps({s: {j: r for i, j, r in EDGES if i == s} for s in range(3)}),
        NUMBERS,
    ),
    "tra": (TRA, NUMBERS),
    "drn": (DRN, NUMBERS),
}


def written(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


def workbook(*sheets):
    book = openpyxl.Workbook()
    for k, rows in enumerate(sheets):
        page = book.create_sheet(f"page {k}")
        for row in rows:
            page.append(row)
    return written(book.save)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("form", TEXTS)
def test_text_forms(read, form, encoding):
    text, states = TEXTS[form]
    for line_end in ("\n", "\r\n", "\r"):
        found = read(text.replace("\n", line_end).encode(encoding))
        close(found.generator, TERNARY, 1e-15)
        assert found.states == states


def test_accents_in_a_workbook_match_however_they_are_composed(read):
    rows = [["", "a", "bu\u0308sy"], ["a", -1, 1], ["büsy", 2, -2]]
    assert read(workbook(rows), "source.xlsx").states == ("a", "büsy")


def test_code_pages(read):
    with pytest.warns(aoii.AoIIWarning, match="encoding="):
        assert read(NAMED.encode("cp1252")).states == NAMES
    assert (
        read(NAMED.replace("büsy", "занят").encode("cp1251"), encoding="cp1251").states[1]
        == "занят"
    )


SHEET = [
    ["Rates"],
    [],
    [None, None, *NAMES],
    *([None, n, *row] for n, row in zip(NAMES, TERNARY.tolist(), strict=True)),
]
BINARY = {
    "npy": (written(lambda f: np.save(f, TERNARY)), NUMBERS),
    "npz": (written(lambda f: np.savez(f, Q=TERNARY, states=NAMES)), NAMES),
    "sparse npz": (written(lambda f: sparse.save_npz(f, sparse.csr_array(TERNARY))), NUMBERS),
    "mat": (
        written(
            lambda f: scipy_io.savemat(
                f, {"mu": 1, "Q": TERNARY, "states": np.array(NAMES, object)}
            )
        ),
        NAMES,
    ),
    "sparse mat": (
        written(lambda f: scipy_io.savemat(f, {"Q": sparse.csc_array(TERNARY)})),
        NUMBERS,
    ),
    "mtx": (written(lambda f: scipy_io.mmwrite(f, sparse.coo_array(TERNARY))), NUMBERS),
    "dense mtx": (written(lambda f: scipy_io.mmwrite(f, TERNARY)), NUMBERS),
    "xlsx": (workbook(SHEET), NAMES),
}


@pytest.mark.parametrize("form", BINARY)
def test_binary_forms_whole_and_cut_short(read, form):
    data, states = BINARY[form]
    found = read(data)
    close(found.generator, TERNARY, 1e-15)
    assert found.states == states
    with pytest.raises(aoii.InputError):
        read(data[: len(data) * 2 // 3])


AMBIGUOUS = [
    ("-1,500;1,500\n2,250;-2,250\n", {"decimal": ","}, "decimal=", 1.5),
    ("-1.500;1.500\n2.250;-2.250\n", {"decimal": ","}, "decimal=", 1500),
    (",1,2\n1,,3\n2,4,\n", {"layout": "named"}, "layout='named' or layout='matrix'", 3),
    ("-1,2\n1,-2\n", {"transpose": True}, "transpose=", 1),
    (written(lambda f: np.savez(f, A=TERNARY, B=2 * TERNARY)), {"select": "B"}, "select=", 2),
    (workbook(SHEET, [[-3, 3], [1, -1]]), {"select": "page 1"}, "select=", 3),
]


@pytest.mark.parametrize(
    ("content", "options", "message", "rate"), AMBIGUOUS, ids=range(len(AMBIGUOUS))
)
def test_ambiguity_names_the_option_that_settles_it(read, content, options, message, rate):
    with pytest.raises(aoii.InputError, match=message):
        read(content)
    assert read(content, **options).generator[0, 1] == rate


REFUSED = [
    ("", "empty"),
    (PLAIN.replace("0.7\n", "O.7\n"), "line 2, column 3: 'O.7' is not a number"),
    (PLAIN.replace(",0.7\n", "\n"), "not square: line 2"),
    (PLAIN + "1,2,3,4\n", "not square"),
    (NAMED.replace(",off\n", ",of\n"), "different states: 'of', 'off'"),
    ("x 1000\n" + PLAIN, "scale factor"),
    (EDGE_TEXT + "idle,off,3\n", "line 7: the edge .* is given twice"),
    (EDGE_TEXT.replace("1.0", "#DIV/0!"), "line 1"),
    ("from,to,rate\n" + EDGE_TEXT.replace("1.0", ""), "line 2"),
    (EDGE_TEXT.replace("0.01", "n/a"), "line 6"),
    ("a,a,0.5\na,b,0.5\nb,a,0.1\nb,b,0.9\n", "probability matrix"),
    (TRA.replace("3 6", "3 7"), "announces 7 transitions"),
    (DRN.replace("CTMC", "DTMC"), "a DTMC, which has probabilities and no rates"),
    (DRN.rsplit("\t\t", 1)[0], "not to its exit rate"),
    ('{"a": {"b": 1, "b": 2}, "b": {"a": 1}}', "occurs twice"),
    (NAMED.encode() + b"\xff", "UTF-8 except in line 5"),
    (written(lambda f: np.save(f, np.full((2, 2), None))), "allow_pickle"),
    (workbook([["=-B1", 1], [2, -2]]), "formula without a stored value"),
    ("%%MatrixMarket matrix coordinate real general\n99999 99999 1\n1 2 1\n", "limit is 2048"),
    ("99999999999 2\n0 1 1\n1 0 1\n", "limit is 2048"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_damage_is_named(read, content, message):
    with pytest.raises(aoii.InputError, match=message):
        read(content)


@quiet
@pytest.mark.parametrize("suffix", [".csv", ".json"])
@pytest.mark.parametrize(
    "names", [["=1+1", "'q", "a,b\nc"], ["3", "1", "-2"], ["#1", "state", "名"]]
)
def test_written_sources_read_back(tmp_path, suffix, names):
    path = tmp_path / f"Q{suffix}"
    aoii.write_source(path, aoii.Source(TERNARY / 7, names, "min"))
    found = aoii.read_source(path)
    assert (found.states, found.unit) == (tuple(names), "min")
    close(found.generator, TERNARY / 7, 1e-15)
    assert suffix == ".json" or "\n=" not in path.read_text()


@pytest.mark.parametrize("name", ["generator_v1.csv", "generator_v1.json"])
def test_stored_version_1_opens_and_a_newer_one_does_not(read, name):
    found = aoii.read_source(DATA / name)
    assert (found.states, found.unit) == (NAMES, "h")
    close(found.generator, TERNARY, 1e-15)
    newer = (
        (DATA / name)
        .read_text("utf-8")
        .replace("version 1", "version 2")
        .replace('"version": 1', '"version": 2')
    )
    with pytest.raises(aoii.FileFormatError, match="upgrade"):
        read(newer)


@pytest.mark.parametrize(
    ("name", "csv"), [("poll2.tra", "polling_12.csv"), ("cluster.sm.tra", "cluster_276.csv")]
)
def test_prism_exports_equal_their_csv(name, csv):
    close(aoii.read_source(public(f"originals/{name}")).generator, source(csv), 1e-12)


def test_the_storm_export_is_the_cluster_in_another_order():
    found = aoii.read_source(public("originals/cluster2.drn")).generator
    close(np.sort(found, None), np.sort(source("cluster_276.csv"), None), 1e-12)


def test_cells_with_a_percent_sign_are_refused_for_that(tmp_path):
    (path := tmp_path / "P.csv").write_text(",a,b\na,80%,20%\nb,50%,50%\n")
    with pytest.raises(aoii.FileFormatError, match="percentages"):
        aoii.read_source(path, slotted=True)
