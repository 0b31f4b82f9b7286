"""EconML's forests, changed for a final stage that has to be grown large."""

from typing import Any

import numpy as np
from econml import grf

from crossbag.econml._host import SUBSAMPLE_SEED, BatchedForest, QuickToPlant, innermost


class _InPairs(np.random.RandomState):
    """Gives the forest, as every second half of the rows, the complement of the one before."""

    _n_rows: int | None = None
    _rest: Any = None

    def choice(self, a: Any, size: Any = None, replace: Any = True, p: Any = None) -> Any:  # type: ignore[override]
        self._n_rows = self._n_rows or a
        if a != self._n_rows:  # one tree's share of a half
            return super().choice(a, size, replace, p)
        if self._rest is None:
            order = self.permutation(a)
            half, self._rest = order[:size], order[size : 2 * size]
        else:
            half, self._rest = self._rest, None
        return half


class _Balanced:
    """Its subforests come in pairs on complementary halves.

    Each tree has its usual distribution, and the halves' noise cancels in an average effect.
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
        (*added, QuickToPlant, host),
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
    variant = CLASSES.get(f"_{style}{type(forest).__name__}")
    if variant is not None and variant.__bases__[-1] is type(forest):
        # The host's inference already holds this very object, so a new one would not do.
        forest.__class__ = variant


def style_of(final: Any) -> str:
    forest = innermost(final)
    if isinstance(forest, BatchedForest):
        return "Balanced" if isinstance(forest, _Balanced) else "Large"
    return ""
