"""The explicit formats of PRISM, MRMC (.tra) and Storm (.drn). States keep their numbers."""

import math
import re
from typing import Any

from aoii_jax._model.errors import FileFormatError
from aoii_jax._model.source import check_shape
from aoii_jax._model.text import quoted
from aoii_jax._reading import numbers
from aoii_jax._reading.matrices.drafts import Draft
from aoii_jax._reading.matrices.edges import Edge, from_edges

_OTHER_MODELS = re.compile(r"\b(MDP|POMDP|MA|Markov Automaton)\b", re.IGNORECASE)
_ROW_FORM = re.compile(r"(?m)^\d+ \d+\n0( [\d.eE+-]+:\d+(:\w+)?)+ *$")
# PRISM's combined export has sections on states, labels and rewards too.
_OTHER_SECTION = re.compile(
    r"(?ms)^# (?:States|Labels|Observations|Reward structure[^\n]*|\w+ rewards) *$.*?"
    r"(?=^# Transitions|\Z)"
)


def looks_like_tra(start: str) -> bool:
    """R writes a table of two numbered states in the same shape, but with negative entries."""
    declared = re.search(
        r"(?m)^# Transitions \(|\A(?i:STATES \d+\s+TRANSITIONS|[cd]tmc\n\d)", start
    )
    counted = re.match(r"\d+ \d+\n\d+ \d+ \S+( [^\W\d]\w*)?\n\d+ \d+ ", start)
    return bool(declared or _ROW_FORM.search(start) or (counted and " -" not in start))


def read_tra(text: str) -> Draft:
    """A header with the numbers of states and transitions, then `from to rate [action]`."""
    if _ROW_FORM.search(text[:2000]):
        raise FileFormatError("PRISM's row form is not read; export without the option rows")
    text = _OTHER_SECTION.sub(lambda section: "\n" * section[0].count("\n"), text)
    text, mrmc = re.subn(r"(?i)\A(\s*)STATES +(\d+)\s*\nTRANSITIONS +(\d+)", r"\1\2 \3\n", text)
    declaration = text.lstrip().split("\n", 1)[0]
    _check_type(declaration)
    lines = [(where, line.split(" #")[0].split()) for where, line in _lines(text, "#")]
    header = lines[0][1] if lines else []
    counted = len(header) == 2 and all(word.isdecimal() and len(word) < 20 for word in header)
    if not counted and [word.lower() for word in header] not in (["ctmc"], ["dtmc"]):
        raise FileFormatError(
            "a CTMC's .tra file starts with its numbers of states and transitions"
        )
    first = int(mrmc and all(words[0] != "0" for _, words in lines[1:]))
    states = _states(header[0], first) if counted else None
    edges = []
    for where, words in lines[1:]:
        if len(words) not in (3, 4) or (len(words) == 4 and numbers.is_number(words[3])):
            raise FileFormatError(f"{where}: expected a from-state, a to-state and a rate")
        edges.append(Edge(words[0], words[1], numbers.parse(words[2], ".", where), where))
    if counted and len(edges) != int(header[1]):
        raise FileFormatError(
            f"the header announces {header[1]} transitions, but there are {len(edges)}"
        )
    return from_edges(edges, states, add=True)._replace(**_declared(declaration))


def read_drn(text: str) -> Draft:
    """Blocks of `state i !exit_rate`, each followed by its `j : rate` lines."""
    kind = re.search(r"@type\s*:(.*)", text)
    size = re.search(r"@nr_states\s+(\d{1,20})", text)
    if not kind or not size or "@model" not in text:
        raise FileFormatError("a .drn file needs @type, @nr_states and @model")
    _check_type(kind[1])
    states = _states(size[1])
    blocks: list[tuple[str, str, str | None, list[Edge]]] = []
    in_model = False
    for where, line in _lines(text, "//"):
        if match := re.match(r"state\s+(\d+)(?:.*?!(\S+))?", line):
            blocks.append((where, match[1], match[2], []))
        elif blocks and (match := re.fullmatch(r"(\d+)\s*:\s*(.+)", line)):
            rate = numbers.parse(match[2], ".", where)
            blocks[-1][3].append(Edge(blocks[-1][1], match[1], rate, where))
        elif in_model and not line.startswith("action"):
            raise FileFormatError(f"{where}: expected a state, an action or a transition")
        in_model = in_model or line.startswith("@model")
    if sorted(block[1] for block in blocks) != sorted(states):
        raise FileFormatError(
            f"@nr_states announces {len(states)} states, but {len(blocks)} follow"
        )
    edges = []
    for where, state, written, own in blocks:
        total = sum(edge.value for edge in own)
        exit_rate = numbers.parse(written, ".", where) if written else total
        if math.isclose(total, exit_rate, rel_tol=1e-4):
            edges += own
        elif math.isclose(total, 1, rel_tol=1e-4):  # older exports hold probabilities
            edges += [edge._replace(value=edge.value * exit_rate) for edge in own]
        else:
            raise FileFormatError(
                f"{where}: the rates of state {state} add up to {total:g}, not to its exit "
                f"rate {written}"
            )
    return from_edges(edges, states, add=True)._replace(
        **_declared(kind[1] if "dtmc" in kind[1].lower() else "ctmc")
    )


def _lines(text: str, comment: str) -> list[tuple[str, str]]:
    lines = ((k, line.strip()) for k, line in enumerate(text.split("\n"), 1))
    return [(f"line {k}", line) for k, line in lines if line and not line.startswith(comment)]


def _states(count: str, first: int = 0) -> list[str]:
    check_shape((int(count), int(count)))
    return [str(first + i) for i in range(int(count))]


def _declared(declaration: str) -> dict[str, Any]:
    return {"is_ctmc": "ctmc" in declaration.lower(), "is_dtmc": "dtmc" in declaration.lower()}


def _check_type(declaration: str) -> None:
    if other := _OTHER_MODELS.search(declaration):
        raise FileFormatError(f"the model is a {quoted([other[0]])}, and neither a CTMC nor a DTMC")
