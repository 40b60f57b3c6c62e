"""The working memory of one problem in slots, fitted to what XLA reports (benchmarks/gpu.py).

It is set by the matrices of a `span` where one is formed, and otherwise by N^3: the inverses of a
tail, and for coupled estimates the chances x too.
"""

import math

from aoii_jax._model.kinds import PAIR, SINGLE, Kind
from aoii_jax._slotted.forward import is_coupled
from aoii_jax._slotted.problem import Given
from aoii_jax._slotted.single import CAPACITY
from aoii_jax._slotted.span import shortest_span


def working_bytes(kind: Kind, given: Given, _: int) -> float:
    """Of a solve."""
    n, (entries, coupled) = given.size, _span_entries(kind, given)
    cubes = 2.4 if not coupled else 4.5 if given.cost is None else 9.5
    largest = max((12 if given.cost is None else 25) * entries, cubes * n**3)
    tried = 5 * CAPACITY * (n + 6) if kind is SINGLE else 0
    return 8 * (largest + 72 * n**2 + tried)


def tangent_bytes(kind: Kind, given: Given) -> float:
    """Of its gradient, for which the loops store some of their states."""
    n, (entries, coupled) = given.size, _span_entries(kind, given)
    states = (230 if coupled else 14) * n**3 + 900 * n**2
    return 8 * ((105 if given.cost is None else 220) * entries + states)


def _span_entries(kind: Kind, given: Given) -> tuple[int, bool]:
    """Of the largest span; and whether the estimates are coupled."""
    n = given.size
    coupled = is_coupled(given.channel.late, kind is PAIR, given.cost is not None)
    # Coupled pairs have one block. So has the improvement of coupled thresholds per estimate.
    blocks = [n] if not coupled or kind is SINGLE else [1] if kind is PAIR else [1, n]
    formed = [count for count in blocks if math.isfinite(shortest_span(n, count, coupled))]
    return max(formed, default=0) * n ** (4 if coupled else 2), coupled
