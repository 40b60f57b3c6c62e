"""Random true sequences of slots, in one of the forms in which people keep them."""

from itertools import pairwise, zip_longest
from random import Random
from typing import NamedTuple

import numpy as np
import pandas as pd

STATES = [["dry", "damp", "wet"], ["0", "1"], ["1", "2", "3", "4"], ["Wake", "N1", "N2", "REM"]]
SUBJECTS = ["user", "animal", "run", "Proband", "trial_no", "pacjent"]
STEPS = [("from", "to"), ("state", "next_state"), ("previous", "state"), ("x_t", "x_next")]


class Saved(NamedTuple):
    """The table, the options that its author would know to give, and the steps by their states."""

    table: pd.DataFrame
    options: dict
    counts: dict


def saved_slots(seed):
    rng = Random(seed)
    states, form = rng.choice(STATES), rng.choice([_long, _long, _long, _steps, _wide])
    count, length = rng.choice([(1, 200), (3, 80), (12, 20), (50, 6)][form is _wide :])
    paths = [_path(rng, states, rng.randint(length // 2, length)) for _ in range(count)]
    steps = pd.Series([step for path in paths for step in pairwise(path)])
    return Saved(*form(rng, paths), steps.value_counts().to_dict())


def _path(rng, states, length):
    path = [rng.choice(states)]
    while len(path) < length:
        path.append(path[-1] if rng.random() < 0.55 else rng.choice(states))
    return path


def _long(rng, paths):
    """A row for each slot. Nothing says what the column of the subjects is for."""
    table, options = pd.DataFrame({"state": [state for path in paths for state in path]}), {}
    if len(paths) > 1:
        form = rng.choice(["{}", "s{}", "{}.5", "elk-{}"])
        names = [form.format(k) for k in rng.sample(range(100, 200), len(paths))]
        table.insert(0, rng.choice(SUBJECTS), np.repeat(names, list(map(len, paths))))
    if rng.random() < 0.4:
        table["speed"] = [rng.choice([None, *[round(rng.random(), 3)] * 9]) for _ in table.index]
    if rng.random() < 0.2:
        table["site"] = "North"
    clock = rng.choice([None, None, "counter", "days"])
    if clock == "counter":
        table.insert(0, "k", range(len(table)))
    if clock == "days":  # working days are not evenly spaced, so they are to be ignored
        table["when"] = pd.bdate_range("2022-01-03", periods=len(table)).strftime("%d %b %Y")
        options["ignore"] = ["when"]
    return table[:: rng.choice([1, -1]) if clock else 1].reset_index(drop=True), options


def _steps(rng, paths):
    """A row for each step."""
    steps = [step for path in paths for step in pairwise(path)]
    steps = rng.choice([steps, steps[::-1], sorted(steps), rng.sample(steps, len(steps))])
    table = pd.DataFrame(steps, columns=rng.choice(STEPS))
    return table.iloc[:, :: rng.choice([1, 1, -1])], {}


def _wide(rng, paths):
    """A row for each sequence."""
    table = pd.DataFrame(list(zip_longest(*paths))).T.add_prefix(rng.choice(["t", "week ", "V"]))
    if rng.random() < 0.5:
        table.insert(0, rng.choice(SUBJECTS), [f"s{k}" for k in table.index])
    return table, {}
