"""What the name of a column suggests. It only decides what the cells leave open."""

import re
from functools import lru_cache

from aoii_jax._model import units
from aoii_jax._model.axes import EARLIER
from aoii_jax._model.errors import InputError
from aoii_jax._model.text import quoted, words

_BRACKETS = re.compile(r"\(.*\)|\[.*\]")
_TIME = re.compile(
    r"time|timestamp|datetime|ts|date|t|zeit|uhrzeit|zeitstempel|zeitpunkt|datum|heure|horodatage|"
    r"fecha|hora|ora|tijd|时间|日期|日時|時刻|время|дата"
)
_ABOUT_TIME = {"at", "utc", "local", "changed"}
_BEFORE_ROW = {*EARLIER, "prior", "from", "before", "last", "lag", "lagged"}
_FILLERS = {"in", "id", "name", "no", "nr", "number"}
# By the last word that says more than that this is a time, or a name.
_ROLES = {
    "start": r"t?(start|beg[iu]n)(s|n|ed|time|date|zeit|datum)?|onset|from|since|opened|von|anfang|"
    r"d[ée]but|in[ií][cz]io|desde|开始\w*|開始\w*|начало",
    "end": r"t?(end|stop)(s|e|ed|ped|time|date|zeit|datum)?|finish(ed)?|until|resolved|closed|to|"
    r"bis|fine?|fim|hasta|einde?|结束\w*|終了\w*|конец",
    "duration": r"dur|dwell|sojourn|dura(tion|ci[oó]n|ção|ta)|\w*dauer|dur[ée]e|duur|时长|"
    r"длительность",
    "state": r"state|status|\w*zustand|[ée]tat|statut|estado|stato|toestand|状[态態]|состояние",
    "mode": r"mod(e|us|o)|stage|phase|activity|condition|value|event|betrieb",  # perhaps the state
    "device": r"entity|device|dev|host|hostname|asset|machine|sensor|node|server|instance|serial|"
    r"station|equipment|subject|patient|vehicle|topic|monitor|tag|friendly|gerät|maschine|anlage|"
    r"appareil|dispositivo|equipo|m[aá]quina|macchina|设备",
}


def subject(name: str) -> list[str]:
    """The words that say what the column is about."""
    said = words(_BRACKETS.sub("", name))
    about_time = [w for w in said if _TIME.fullmatch(w) or w in _ABOUT_TIME or units.in_word(w)]
    return [word for word in said if word not in about_time and word not in _FILLERS]


@lru_cache(4096)
def hint(name: str) -> str:
    """A role, or "". For `timestamp` it is "time", and for `received_at` "time of" something."""
    said, about = words(_BRACKETS.sub("", name)), subject(name)
    role = next((r for r, form in _ROLES.items() if about and re.fullmatch(form, about[-1])), "")
    if any(_TIME.fullmatch(word) or word in _ABOUT_TIME for word in said):
        plain = not about and not re.search(r"\d", _BRACKETS.sub("", name))
        return role if role in ("start", "end", "duration") else "time" if plain else "time of"
    if role == "state" and said[-1] != about[-1]:
        return "mode"  # as state_id, which may stand beside a plain "state"
    return "device" if said in (["id"], ["name"], ["unit", "id"]) else role


def unit_in(name: str) -> str | None:
    """The unit in a name such as `time_ms`, `Duration (min)` or `t [30 s]`."""
    if clock := re.search(r"\b(h+|m+):(mm|ss)", name.lower()):
        return "h" if clock[1][0] == "h" else "min"
    said = words(name)
    if not said or "of" in said or not (unit := units.in_word(said[-1])):
        return None
    multiple = re.search(r"[(\[](\d+(?:\.\d+)?) ?\w+[)\]]", name)
    return None if len(name.strip()) == 1 else f"{multiple[1] if multiple else ''}{unit}"


def is_earlier(name: str) -> bool:
    """Whether it says that the column holds what was before the row."""
    return not _BEFORE_ROW.isdisjoint(words(name))


def matches(name: str | None, names: list[str]) -> list[int]:
    """The columns of this name, or else of this number."""
    if name is None:
        return []
    found = [k for k, own in enumerate(names) if own == name]
    found = found or [k for k, own in enumerate(names) if _folded(own) == _folded(name)]
    return found or [k for k in range(len(names)) if name == str(k + 1)]


def place(name: str, names: list[str]) -> int:
    """The one column that matches."""
    if len(found := matches(name, names)) != 1:
        problem = "more than one column" if found else "no column"
        raise InputError(
            f"there is {problem} {quoted([name])}; the columns are {quoted(names, 25)}"
        )
    return found[0]


def _folded(name: str) -> str:
    return name.strip().casefold()
