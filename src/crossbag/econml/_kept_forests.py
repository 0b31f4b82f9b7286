"""EconML's forests, changed for a final stage that has to be grown large. There are two styles.

A "Large" forest gives the same numbers as EconML's, with less memory. A "Balanced" one
also uses antithetic sampling. For inference, EconML grows each subforest on a random half of the
rows, and here every second subforest gets the complement of the half before it. Each tree has its
usual distribution, but the two halves' errors largely cancel in an average effect, so that fewer
trees meet the tolerance.

On ``CausalForestDML`` with the NHEFS data, the paired halves saved 40% of the time: the final
forest needed 5,796 trees with them and 14,772 without.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral
from typing import Any

import numpy as np
from econml import grf

from crossbag._types import Indices
from crossbag.econml._host import SUBSAMPLE_SEED, BatchedForest, innermost


class _InPairs(np.random.RandomState):
    """A generator for which every second half sample is the complement of the one before."""

    _n_rows: int | None = None
    _rest: Any = None

    def choice(self, a: Any, size: Any = None, replace: Any = True, p: Any = None) -> Any:  # type: ignore[override]
        self._n_rows = self._n_rows or a
        if a != self._n_rows:  # a tree's subsample, drawn from within a half sample
            return super().choice(a, size, replace, p)
        if self._rest is None:
            order = self.permutation(a)
            half, self._rest = order[:size], order[size : 2 * size]
        else:
            half, self._rest = self._rest, None
        return half


class _Balanced:
    """Makes a forest's subforests come in pairs on complementary halves of the rows.

    The forest builds its generator from the attribute ``SUBSAMPLE_SEED``. The property below
    returns an ``_InPairs`` there, which the forest then uses as it is.
    """


def _seed(forest: Any) -> Any:
    return _InPairs(forest.halves_seed_)


def _set_seed(forest: Any, seed: int) -> None:
    forest.halves_seed_ = seed


setattr(_Balanced, SUBSAMPLE_SEED, property(_seed, _set_seed))

#: Stored estimators name these classes, so ``crossbag.econml`` has them under their keys.
CLASSES = {
    name: type(
        host.__name__,
        (*added, host),
        {"__module__": "crossbag.econml", "__qualname__": name},
    )
    for host in (grf.CausalForest, grf.CausalIVForest, grf.RegressionForest)
    for name, added in (
        (f"_Large{host.__name__}", (BatchedForest,)),
        (f"_Balanced{host.__name__}", (_Balanced, BatchedForest)),
    )
}


def restyle(forest: Any, style: str) -> None:
    """Make an unfitted forest "Large" or "Balanced", if it is one of EconML's own."""
    if style and has_styles(forest):
        # The host's inference already holds this very object, so a new one would not do.
        forest.__class__ = CLASSES[f"_{style}{type(forest).__name__}"]


def has_styles(forest: Any) -> bool:
    return any(variant.__bases__[-1] is type(forest) for variant in CLASSES.values())


def style_for_refit(forest: Any, fitted_final: Any) -> str:
    """The style of the fitted final stage, as far as it suits the unfitted ``forest``."""
    before = innermost(fitted_final)
    if not isinstance(before, BatchedForest):
        return ""
    # Only a forest with inference draws half samples, which is what "Balanced" pairs.
    draws_halves = getattr(forest, "inference", False)
    return "Balanced" if isinstance(before, _Balanced) and draws_halves else "Large"


def size_for_refit(forest: Any, given: int, grown: int | None) -> int | None:
    """The size that ``fit`` grew a forest of ``given`` trees to, in whole subforests of ``forest``.

    None leaves ``forest`` its own size: the user has changed that, or EconML is to refuse it.
    """
    subforest = forest.subforest_size if getattr(forest, "inference", False) else 1
    is_valid = isinstance(subforest, Integral) and int(subforest) > 0 and not given % int(subforest)
    if grown is None or getattr(forest, "n_estimators", 0) != given or not is_valid:
        return None
    return grown + -grown % int(subforest)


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
