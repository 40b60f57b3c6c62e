"""Lists of numbers on the command line."""

from collections.abc import Sequence

import numpy as np

from aoii_jax._model.checks import positive, whole
from aoii_jax._model.limits import LIST


def number_list(name: str, words: Sequence[str], **allowed: bool) -> list[float]:
    """Numbers apart or joined by commas, and geometric ranges LOW:HIGH:COUNT."""
    values: list[float] = []
    for word in ",".join(words).split(","):
        if len(parts := word.split(":")) == 3:
            ends = positive(name, parts[0]), positive(name, parts[1])
            count = whole(f"the count of {name}", parts[2])
            LIST.check(len(values) + count)
            values += np.geomspace(*ends, count).tolist()
        else:
            values.append(positive(name, word, **allowed))
    return values
