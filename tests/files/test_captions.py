"""Text beside a square table is understood, is harmless, or stops the reading."""

import warnings

import numpy as np
import pytest

import aoii_jax as aoii
from aoii_jax._cli import inputs
from aoii_jax._cli.arguments import parser
from aoii_jax._cli.channels import given_channel
from aoii_jax._model.penalty import checked_penalty
from tests.helpers import close

RATES = [[-0.5, 0.5], [2, -2]]
AS_USUAL, TURNED = ",up,down\nup,,0.5\ndown,2,\n", ",up,down\nup,,2\ndown,0.5,\n"
WEIGHTS = [[0, 1], [10, 0]]
FULL = ",up,down\nup,-0.5,0.5\ndown,2,-2\n"
any_scale = pytest.mark.filterwarnings("ignore:.*if it gives a scale factor")


@pytest.mark.parametrize(
    "text",
    [
        *(corner + AS_USUAL for corner in ("From ↓ To →", "von/nach", "from->to", "to (columns)")),
        *(corner + TURNED for corner in ("From →", "to ← from", "vers\\de", "j\\i")),
        *(f"{title}\n{AS_USUAL}" for title in ("Rows sum to zero", "Unit 3", "tolerance = 1e-8")),
        *(f"{title}\n{TURNED}" for title in ("rows = to, columns = from", "column -> row")),
        ",up,down,all\nup,,0.5,0.5\ndown,2,,2\nall,2,0.5,2.5\n",
        ">>> Q\narray([[-0.5,  0.5],\n       [ 2. , -2. ]])\n",
        "from,to,rate\nup,down,0.5\ndown,up,2\nTotal,,2.5\n",
        "x,a,b\n0.5,up,down\n2,down,up\n",
    ],
)
def test_understood(read, text):
    close(read(text).generator, RATES, 0)


@any_scale
@pytest.mark.parametrize("title", ["Columns sum to zero", "# transposed", "dp/dt = Q p"])
def test_a_title_that_may_turn_the_table_is_quoted(read, title):
    with pytest.raises(aoii.FileFormatError, match=f"line 1: '{title}'.*transpose="):
        read(f"{title}\n{TURNED}")
    close(read(f"{title}\n{TURNED}", transpose=True).generator, RATES, 0)
    close(read(f"{title}\nfrom\\to{AS_USUAL}").generator, RATES, 0)
    close(read(f"{title}\n,up,down\nup,-0.5,0.5\ndown,2,-2\n").generator, RATES, 0)


@pytest.mark.parametrize("title", ["Werte mal 1000", "(1E-03)", "in thousandths", "per 100 h"])
def test_a_title_that_may_scale_the_table_is_quoted(read, title):
    with pytest.raises(aoii.FileFormatError, match="line 1: .* scale factor"):
        read(f"{title}\n{AS_USUAL}")


@pytest.mark.parametrize("title", ["Model 1000", "n = 1000"])
def test_a_number_that_names_something_is_no_factor(read, title):
    close(read(f"{title}\nfrom\\to{AS_USUAL}").generator, RATES, 0)


@pytest.mark.parametrize(
    "title",
    [
        "# in thousandths",
        "# scaled by 60",
        "10^6 samples",
        "Press (1000 t)",
        "Batch 3/100",
        "Sampled at 1000/s",
        "Pump X1000 at 1e-6",
        "Rates (% a day)",
        "Motor with power factor 0.85",
        "Cable 3 x 1000 m",
        "Units: 4 pumps",
        "Rates x 60",
        "w tysiącach",
        "#up,down,9",
    ],
)
def test_a_comment_or_a_possible_factor_is_quoted_and_not_applied(read, title):
    with pytest.warns(aoii.AoIIWarning, match="line 1: .* scale factor"):
        close(read(f"{title}\nfrom\\to{AS_USUAL}").generator, RATES, 0)


@pytest.mark.parametrize("factor", ["Q =\n\n   1.0e-03 *\n", "Q = 2×2\n10^-3 ×", "10^(-3) *"])
def test_the_factor_that_matlab_prints_is_applied(read, factor):
    close(read(f"{factor}\n -500 500\n 2000 -2000\n").generator, RATES, 1e-15)


@pytest.mark.parametrize("title", ["x 1000", "per 1000", "1.0e-03 *\n1.0e+02 *"])
def test_a_factor_is_no_header(read, title):
    with pytest.raises(aoii.FileFormatError, match="line 1: .* scale factor"):
        read(f"{title}\n-500 500\n2000 -2000\n")


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (f"{FULL}\nAIC,28.7\nBIC,30.1\nn,100\n", "AIC 28.7"),
        ("Q = [-0.5 0.5; 2 -2];  % divide by 60\n", "divide by 60"),
        ('{"Q": [[-0.5, 0.5], [2, -2]], "meta": {"gain": 60}}', "gain"),
        ("from,to,rate,gain\nup,down,0.5,60\ndown,up,2,1\n", "column 'gain'"),
        (",up,down,unit\nup,-0.5,0.5,1/h\ndown,2,-2,1/s\n", "column 'unit'"),
        (f"# aoii_jax generator version 1\ntimes 60\nstate{FULL}", "times 60"),
        ("mal 60\n-0.5 0.5\n2 -2\n", "mal 60"),
    ],
)
def test_text_in_any_place_is_quoted(read, text, said):
    with pytest.warns(aoii.AoIIWarning, match=said):
        close(read(text).generator, RATES, 0)


@pytest.mark.parametrize(
    "text",
    [
        ",pred_bad,pred_ok\ntrue_ok,1,0\ntrue_bad,0,10\n",
        ",true_ok,true_bad\npred_ok,0,10\npred_bad,1,0\n",
        ",ok (estimate),bad (estimate)\nok,0,1\nbad,10,0\n",
    ],
)
def test_names_may_say_their_axis(tmp_path, text):
    (tmp_path / "w").write_text(text)
    weights = aoii.read_weights(tmp_path / "w")
    assert list(weights) == ["ok", "bad"]
    close(weights.to_numpy(), WEIGHTS, 0)


@any_scale
@pytest.mark.parametrize(
    "text",
    [
        f"origin on top\n{TURNED}",
        f"{TURNED}\n# herkomst bovenaan\n",
        f"起点在上方\n{TURNED}",
        f"kam/odkud{TURNED}",
        "destination first\ndown,up,0.5\nup,down,2\n",
        "kam,odkud,x\ndown,up,0.5\nup,down,2\n",
        '{"up": {"up": 0, "down": 2}, "down": {"up": 0.5, "down": 0}}',
    ],
)
def test_what_may_turn_the_table_is_quoted_if_the_numbers_cannot_tell(read, text):
    with pytest.warns(aoii.AoIIWarning, match="(not understood|pandas).*transpose="):
        read(text)
    found = read(text, transpose=True)
    order = [found.states.index(state) for state in ("up", "down")]
    close(found.generator[np.ix_(order, order)], RATES, 0)


@pytest.mark.parametrize(
    "title",
    [
        "Rows correspond to states",
        "Zeilen sortiert nach Name",
        "Columns taken from Excel",
        "Distillation column A",
        "not transposed",
        "Old columns removed",
        "Source",
        "Rows after cleaning",
        "Columns from the 2020 survey",
        "Spalte von Hand ergänzt",
        "Start column",
        "Transponder model",
        "Based on counts",
        "Waiting time analysis",
        "Column A adds heat",
        "# transposed from the table in the paper",
    ],
)
def test_a_word_for_an_axis_in_another_sense_turns_nothing(read, title):
    with pytest.warns(aoii.AoIIWarning, match=title):
        close(read(f"{title}\n{AS_USUAL}").generator, RATES, 0)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*scale factor")
        close(read(f"{title}\n{FULL}").generator, RATES, 0)


@any_scale
@pytest.mark.parametrize(
    ("text", "remedy"),
    [
        ("{}\ntruth along the top\n0 10\n1 0\n", "# rows: estimate"),
        ("{}\nguess,ok,bad\nok,0,10\nbad,1,0\n", "# rows: estimate"),
        ('{{"note": "by guess", "weights": [[0, 10], [1, 0]]{}}}', '"rows": "estimate"'),
    ],
)
def test_the_remedy_for_turned_weights_needs_no_option(tmp_path, text, remedy):
    (path := tmp_path / "w").write_text(text.format(""))
    with pytest.warns(aoii.AoIIWarning, match=f"not understood.*{remedy}"):
        aoii.read_weights(path)
    path.write_text(text.format(remedy if remedy[0] == "#" else f", {remedy}"))
    close(np.asarray(aoii.read_weights(path)), WEIGHTS, 0)


def test_a_printed_frame_names_its_columns_in_the_corner(tmp_path):
    (tmp_path / "w").write_text("real   ok  bad\nshown\nok      0   10\nbad     1    0\n")
    close(aoii.read_weights(tmp_path / "w").to_numpy(), WEIGHTS, 0)


@pytest.mark.parametrize(
    "text", [f"odkud\\kam{AS_USUAL}", "odkud,kamkoli,x\nup,down,.5\ndown,up,2"]
)
def test_unknown_words_for_the_axes_are_quoted(read, text):
    with pytest.warns(aoii.AoIIWarning, match="odkud.*transpose="):
        close(read(text).generator, RATES, 0)


@pytest.mark.parametrize("text", ["Q = 1e-3 * [-1 1; 2 -2];", "array([[-1, 1], [2, -2]]) / 60"])
def test_a_factor_in_code_is_the_cause(read, text):
    with pytest.raises(aoii.FileFormatError, match="scale factor"):
        read(text)


def test_the_names_that_r_gives_are_those_of_its_rows(read):
    assert read("     [,1] [,2]\n[1,] -0.5  0.5\n[2,]  2.0 -2.0\n").states == ("[1,]", "[2,]")


def test_a_printed_header_of_a_word_and_a_number_is_no_factor(read):
    assert read("     low  100\nlow -0.5  0.5\n100  2.0 -2.0\n").states == ("low", "100")


def test_select_is_never_ignored(read):
    with pytest.raises(aoii.FileFormatError, match="no sheet or key 'Q'"):
        read(AS_USUAL, select="Q")


def test_weights_keep_their_names(tmp_path):
    (tmp_path / "w.csv").write_text("predicted/actual,bad,ok\nok,10,0\nbad,0,1\n")
    penalty = aoii.Penalty(weights=aoii.read_weights(tmp_path / "w.csv"))
    close(checked_penalty(penalty, ("ok", "bad")).weights, WEIGHTS, 0)
    close(checked_penalty(penalty, ("bad", "ok")).weights, np.transpose(WEIGHTS), 0)


@pytest.mark.parametrize(
    ("source", "weights", "flags"),
    [
        (AS_USUAL, "0;1,000\n10,000;0\n", "--decimal ,"),
        ("-0,500;0,500\n2,000;-2,000\n", "0,1.0\n10.0,0\n", "--decimal ,"),
        (AS_USUAL, '{"a": [[0, 1], [10, 0]], "b": [[0, 2], [2, 0]]}', "--select a"),
        (TURNED, "0,1\n10,0\n", "--transpose"),
    ],
)
def test_a_command_gives_each_file_the_options_that_it_needs(tmp_path, source, weights, flags):
    paths = tmp_path / "Q.txt", tmp_path / "w.txt"
    for path, text in zip(paths, (source, weights), strict=True):
        path.write_text(text)
    command = ["solve", str(paths[0]), "--weights", str(paths[1]), "--mu", "1", "--budget", "1"]
    args = parser().parse_args(command + flags.split())
    close(inputs.source(args, args.source, given_channel(args)).generator, RATES, 0)
    close(inputs.penalty(args).weights, WEIGHTS, 0)
