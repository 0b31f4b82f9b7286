"""Forests that have been grown as a final stage: finding them, and using a part of their trees."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from crossbag._types import Indices

#: A final forest is grown to at most this many trees, since each later prediction visits them all.
MAX_TREES = 50_000
#: The forests that are refitted to measure the bags' noise are this small, since there are dozens.
PROBE_TREES = 32
#: A tree's memory grows with the rows, so on large data the cap is this number over the rows.
MAX_TREES_TIMES_ROWS = 200_000_000


def probe_size_and_cap(size: int, block: int, n_rows: int) -> tuple[int, int]:
    """The trees in a probe and the most in the real forest, which is never below its ``size``."""
    cap = min(MAX_TREES, MAX_TREES_TIMES_ROWS // n_rows)
    return block * max(1, PROBE_TREES // block), max(size, cap - cap % block)


def fitted_forests(item: Any, seen: set[int] | None = None) -> Iterator[Any]:
    """The grown forests inside a final stage: one for each outcome or treatment."""
    seen = set() if seen is None else seen
    if id(item) in seen:
        return
    seen.add(id(item))
    if hasattr(item, "n_estimators") and "estimators_" in vars(item):
        yield item
    elif isinstance(item, list | tuple) or (hasattr(item, "fit") and hasattr(item, "__dict__")):
        for part in item if isinstance(item, list | tuple) else vars(item).values():
            yield from fitted_forests(part, seen)


@contextmanager
def only_these_trees(forests: list[Any], trees: Indices, block: int) -> Iterator[None]:
    """In a ``with`` statement, each forest has only these trees, in subforests of ``block``."""
    before = [dict(vars(forest)) for forest in forests]
    for forest in forests:
        forest.estimators_ = [forest.estimators_[tree] for tree in trees]
        forest.n_estimators, forest.n_jobs = len(trees), 1
        forest.slices_ = list(np.arange(len(trees)).reshape(-1, block))
    try:
        yield
    finally:
        for forest, state in zip(forests, before, strict=True):
            vars(forest).clear()
            vars(forest).update(state)
