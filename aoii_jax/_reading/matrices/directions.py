"""What a header, a corner cell or a title says about which way round a square table is."""

import re
from collections.abc import Sequence
from itertools import groupby

from aoii_jax._model.axes import Axes
from aoii_jax._model.errors import warn
from aoii_jax._model.text import words
from aoii_jax._reading.matrices.captions import SIZE, Caption, is_about_table, unknown_words

_ROW = re.compile(r"rows?|i|zeilen?|lignes?|filas?|righe|riga|linhas?|rij|行")
_COLUMN = re.compile(r"col(umn)?s?|j|spalten?|colonn[ae]s?|columnas?|colunas?|kolom|列")
_AS_USUAL = {frozenset({"row", "from"}), frozenset({"column", "to"})}
_TURNED = {frozenset({"row", "to"}), frozenset({"column", "from"})}
_BRIEF = 8  # words; in a longer sentence, "column" and "from" may meet by chance
_LABEL = 4  # words; a longer comment may tell the history of the table, and not its form
_INDICES = re.compile(r"(?<![^\W_])([ij])[ ,;]{0,2}([ij])\b")
_TRANSPOSED = re.compile(r"(?i)tran?spo(s[eéta]|ni|st)\w*|转置|\bQ(\^?T|')(?!\w)|.*= ?Q[ *·]?p\b")
_NOT_TRANSPOSED = re.compile(r"(?i)\b(not |un|non-?)transposed|transposed?\W+(false|no)\b")
_OUTFLOW = re.compile(r"(?i)\b(sums?|adds?|out of)\b")


def is_turned(corner: Caption, titles: Sequence[Caption], axes: Axes) -> bool | None:
    """Whether the file says that rows and columns are the other way round; None if it is silent."""
    if (said := _corner_says(corner.text, axes)) is not None:
        if said and len(words(corner.text)) == 1 and corner.text.isalpha():
            warn(f"{corner} was taken to name the rows; if it names the columns, make it blank")
        return said
    for title in titles:
        if (said := _title_says(title.text, axes)) is not None:
            unknown = unknown_words(_INDICES.sub(" ", title.text))
            if said and not all(_term(word, axes) for word in unknown):
                warn(f"{title} was taken to say that the table is transposed; if not, remove it")
            return said
    return None


def _corner_says(text: str, axes: Axes) -> bool | None:
    """A corner names the rows first, unless an arrow beside a word points along its axis."""
    axes = axes.for_names(text)
    for word, arrow in re.findall(r"(\w[\w ]*?)\s*(→|-?>|↓)(?=\s*(?:$|[\\/|]|[\w ]+[→↓]))", text):
        if (axis := axes.of(word)) is not None:
            return axis != (arrow != "↓")
    if word_after := re.fullmatch(r"(?:→|->)([\w ]+)|([\w ]+)\(col\w*\)", text):
        axis = axes.of(word_after[1] or word_after[2])
        return None if axis is None else axis == 0
    for place, side in enumerate(sides := re.split(r"[\\/|]", text)):
        if len(sides) == 2 and (axis := axes.of(side)) is not None:
            return axis != place
    return bool(axes.of(text)) if axes.is_bare(text) else None


def _title_says(text: str, axes: Axes) -> bool | None:
    """Reads "rows are the from-states", "from column to row" and "entry (i, j) is j -> i"."""
    if re.fullmatch(r"(?i)\W*from( states?)?\W*|\W*transposed?[:=] ?true", text):
        return True  # a line above the header names the columns
    indices = _INDICES.search(text)
    text = re.sub(r"(?i)\b(sums?|adds?( up)?) to\b", "", _INDICES.sub(" ", text))
    said = words(re.sub("→|-+>|=>", " to ", re.sub("←|<-+", " from ", text)))
    terms = [term for term, _ in groupby(filter(None, (_term(word, axes) for word in said)))]
    if not (indices or len(terms) > 2 or len(said) <= _BRIEF):
        return None
    if len(terms) == 2 and not _is_statement(text, said, axes):
        return None
    if len(terms) == 3 and terms[1] in ("from", "to"):  # as in "row to column"
        terms = terms[1:]
    pairs = {frozenset(terms[k : k + 2]) for k in range(0, len(terms), 2)}
    for turned, meaning in ((False, _AS_USUAL), (True, _TURNED)):
        if pairs and pairs <= meaning:
            return turned != bool(indices and indices[1] == "j")
    return None


def _is_statement(text: str, said: list[str], axes: Axes) -> bool:
    """Whether an axis and a direction are said of each other, unlike in "rows after cleaning"."""
    places = [k for k, word in enumerate(said) if _term(word, axes)]
    between = [word for word in said[places[0] : places[-1]] if not _term(word, axes)]
    is_short = any(len(said[k]) <= 4 and _term(said[k], axes) in ("from", "to") for k in places)
    first, last = (re.escape(said[k]) for k in (places[0], places[-1]))
    has_sign = re.search(rf"(?i){first}\W*[=:]\W*{last}", text)
    # What follows "columns are from" is a remark; what follows "old columns" is the sentence.
    may_go_on = (has_sign or between) and _term(said[places[0]], axes) in ("row", "column")
    others = between + ([] if may_go_on else said[places[-1] + 1 :])
    if (is_short or others != between) and unknown_words(" ".join(others)):
        return False
    is_bare = {"from", "to"} & set(said) and len(said) == 2
    return bool(has_sign or is_bare or set(between) - {"of"} or {"state", "states"} & set(said))


def _term(word: str, axes: Axes) -> str | None:
    """Which of "row", "column", "from" and "to" the word means."""
    if _ROW.fullmatch(word) or _COLUMN.fullmatch(word):
        return "row" if _ROW.fullmatch(word) else "column"
    return {0: "from", 1: "to", None: None}[axes.of(word)]


def axis_words(text: str, axes: Axes) -> set[str]:
    """The words in it for rows, columns and directions."""
    return {word for word in words(text) if _term(word, axes) or _TRANSPOSED.match(word)}


def says_transposed(title: Caption, axes: Axes) -> bool:
    """Whether a title speaks against the usual direction, without saying which one holds."""
    if title.is_comment and len(words(title.text)) > _LABEL:
        return False
    if axes.is_bare(title.text):  # above the header, "true state" would name the columns
        said = words(title.text)
        return axes.of(title.text) == 0 and len(said) > 1 and said[-1] in ("state", "states")
    text = SIZE.sub("", _NOT_TRANSPOSED.sub("", title.text))
    rest = _OUTFLOW.sub("", _TRANSPOSED.sub("", text))
    lines = {_term(word, axes) for word in words(text) if len(word) > 1} & {"row", "column"}
    rest = " ".join(word for word in words(rest) if not _term(word, axes))
    says = _TRANSPOSED.search(text) or (lines == {"column"} and _OUTFLOW.search(text))
    return bool(says) and is_about_table(rest)


def is_harmless(caption: Caption, state_words: set[str], axes: Axes) -> bool:
    """Whether the text is known to say nothing against the usual direction."""
    unknown = unknown_words(caption.text) - state_words
    names_columns = axes.is_bare(caption.text) and axes.of(caption.text) == 1
    return names_columns or not (unknown or re.search("[←→↓]|<-|->", caption.text))
