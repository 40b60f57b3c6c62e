import numpy as np
import pytest

import aoii_jax as aoii
from tests.helpers import close

P = [[0.9, 0.1, 0], [0.2, 0.5, 0.3], [1, 0, 0]]
EDGES = "0 0 0.9\n0 1 0.1\n1 0 0.2\n1 1 0.5\n1 2 0.3\n2 0 1\n"
FORMS = {
    "bare.csv": "0.9,0.1,0\n0.2,0.5,0.3\n1,0,0\n",
    "titled.csv": "Transition probabilities\n,a,b,c\na,.9,.1,0\nb,.2,.5,.3\nc,1,0,0\n",
    "totals.csv": ",a,b,c,Total\na,.9,.1,0,1\nb,.2,.5,.3,1\nc,1,0,0,1\n",
    "turned.csv": "to\\from,a,b,c\na,.9,.2,1\nb,.1,.5,0\nc,0,.3,0\n",
    "edges.txt": "from to probability\n" + EDGES,
    "counted.txt": "from to probability count\n" + EDGES.replace("\n", " 7\n"),
    "prism.tra": "# Transitions (DTMC)\n3 6\n" + EDGES,
    "storm.drn": "@type: DTMC\n@nr_states\n3\n@model\nstate 0\n0 : 0.9\n1 : 0.1\n"
    "state 1\n0 : 0.2\n1 : 0.5\n2 : 0.3\nstate 2\n0 : 1\n",
    "keyed.json": f'{{"P": {P}}}',
}


def read(folder, name, text, **options):
    (folder / name).write_text(text)
    return aoii.read_source(folder / name, **{"slotted": True} | options)


@pytest.mark.parametrize("name", FORMS)
def test_every_form_is_a_chain_and_no_generator(tmp_path, name):
    close(read(tmp_path, name, FORMS[name]).probabilities, P, 1e-15)
    with pytest.raises(aoii.InputError, match=r"slotted=True|could be the rate"):
        read(tmp_path, name, FORMS[name], slotted=False)


@pytest.mark.parametrize("name", ["chain.csv", "chain.json"])
@pytest.mark.parametrize("matrix", [P, np.roll(np.eye(3), 1, 1)], ids=["lazy", "ring"])
def test_a_written_chain_reads_back_only_as_one(tmp_path, name, matrix):
    aoii.write_source(tmp_path / name, aoii.Chain(matrix, ["1", "=x", "a b"]))
    chain = aoii.read_source(tmp_path / name, slotted=True)
    assert chain.states == ("1", "=x", "a b")
    close(chain.probabilities, matrix, 1e-15)
    with pytest.raises(aoii.InputError, match="slotted=True"):
        aoii.read_source(tmp_path / name)


@pytest.mark.parametrize("text", ["a,b,0.1\nb,a,0.2\n", ",a,b\na,-,0.1\nb,0.2,-\n"])
def test_an_open_diagonal_gets_the_rest(tmp_path, text):
    with pytest.warns(aoii.AoIIWarning, match="no probability of staying"):
        close(read(tmp_path, "P.csv", text).probabilities, [[0.9, 0.1], [0.2, 0.8]], 1e-15)


def test_unknown_text_is_quoted_if_the_sums_fit_both_ways(tmp_path):
    with pytest.warns(aoii.AoIIWarning, match="origin on top"):
        read(tmp_path, "P.csv", "origin on top\n,a,b,c\na,.5,.5,0\nb,0,.5,.5\nc,.5,0,.5\n")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("-1,1\n2,-2\n", "this is a generator"),
        ("from,to,rate\na,b,0.1\nb,a,0.2\n", "numbers are rates.*slot=0.1"),
        ("ctmc\n0 1 1\n1 0 1\n", "declares a CTMC"),
        ("0.9,0.3\n0.1,0.7\n", "transposed"),
        ("a,a,0.9\nb,a,0.1\na,b,1\n", "transposed"),
        ("90,10\n30,70\n", "counts or percentages"),
        ("1,0\n0.5,0.5\n", "absorbing"),
    ],
)
def test_what_is_no_probability_matrix(tmp_path, text, cause):
    with pytest.raises(aoii.InputError, match=cause):
        read(tmp_path, "P.csv", text)
