"""The layering, the public surface and the examples in the manual."""

import ast
import re
import runpy
import shlex
from graphlib import TopologicalSorter

import pytest

import aoii_jax as aoii
from aoii_jax._cli.main import main
from tests.helpers import ROOT, quiet

# A module may import from its own part, and from the parts before it.
LAYERS = [
    "_model",
    "examples",
    "_deploy",
    "_files",
    "_reading",
    "_logs",
    "_numerics",
    "_smdp",
    "_problem",
    "_continuous",
    "_delay",
    "_slotted",
    "_simulation",
    "_tuning",
    "_runtime",
    "_api",
    "plots",
    "_cli",
]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_imports_point_one_way():
    package = ROOT / "aoii_jax"
    for path in package.rglob("*.py"):
        part = path.relative_to(package).parts[0].removesuffix(".py")
        if part.startswith("__"):
            continue
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("aoii_jax"):
                for name in node.names:
                    used = f"{node.module}.{name.name}".split(".")[1]
                    assert used == "__version__" or LAYERS.index(used) <= LAYERS.index(part), path


def imported(path):
    """The modules of the package that a file imports, also within functions and for types."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("aoii_jax."):
            yield from (node.module, *(f"{node.module}.{name.name}" for name in node.names))


def test_no_imports_form_a_circle():
    files = (ROOT / "aoii_jax").rglob("*.py")
    graph = {".".join(f.relative_to(ROOT).with_suffix("").parts): set(imported(f)) for f in files}
    assert "aoii_jax._model.states" in TopologicalSorter(graph).static_order()


def test_the_decision_process_knows_no_source_penalty_or_policy():
    used = {name for path in (ROOT / "aoii_jax/_smdp").glob("*.py") for name in imported(path)}
    nouns = {name.split(".")[2] for name in used if name.startswith("aoii_jax._model.")}
    assert nouns == {"arrays", "endings", "errors"}


def test_the_runtime_knows_no_model():
    used = {name for path in (ROOT / "aoii_jax/_runtime").glob("*.py") for name in imported(path)}
    parts = {name.split(".")[1] for name in used}
    assert parts == {"_model", "_files", "_numerics", "_smdp", "_runtime"}


def test_every_public_name_loads_and_is_in_the_manual():
    manual = (ROOT / "docs/api.md").read_text("utf-8")
    for name in aoii.__all__:
        assert getattr(aoii, name).__doc__
        assert re.search(rf"`{name}\b", manual), name


def test_links_resolve():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), (page.name, target)


def blocks(page):
    return re.findall(r"```(python|console)\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@quiet
@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_examples_run_and_print_what_they_show(page, tmp_path, monkeypatch, capsys, x64):
    """`# prints:` comments and the lines under a command must be in the output."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    namespace = {}
    for language, block in blocks(page):
        if language == "python":
            exec(block, namespace)
            shown = re.findall(r"# prints: (.*)", block)
        else:
            lines = block.replace("\\\n", "").splitlines()
            for command in (line for line in lines if line.startswith("$ aoii ")):
                assert main(shlex.split(command)[2:]) == 0
            # The gap is rounding, and differs between machines.
            shown = [re.sub(r" \(gap .*", "", line) for line in lines if not line.startswith("$")]
        printed = capsys.readouterr().out
        for line in shown:
            assert re.search(rf"(?<![\w.-]){re.escape(line)}(?![\w.]\w|\w)", printed), line


@pytest.mark.slow
def test_the_example_of_a_model_finds_a_little_more_than_free_thresholds(x64):
    best = runpy.run_path(str(ROOT / "examples/timer_model.py"))["best"]
    assert (best.status, best.answer.rate) == (aoii.Status.OK, pytest.approx(0.2))
    assert 0 < best.answer.mean - aoii.solve(aoii.examples.ternary(), 1, 0.2).mean_aoii < 0.02


def test_the_citation_has_the_version():
    assert f"\nversion: {aoii.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
