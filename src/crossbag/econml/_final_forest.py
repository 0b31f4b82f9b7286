"""A forest as the final stage: its noise is read from its own trees, and falls as it is grown."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from crossbag._types import Indices, Predictions
from crossbag.econml._final_stage import Final, Plain, final_forest
from crossbag.econml._host import GeneralizedForest, Inside, Nuisances, innermost
from crossbag.econml._selection import learners_of
from crossbag.engine._final_stage import Growable, Scores
from crossbag.learners._seeds import Seeds

#: A final forest is grown to at most this many trees. The bags' noise is measured on fewer.
MAX_TREES, PROBE_TREES = 50_000, 100
#: A tree's memory grows with the rows, so on large data the cap is this number over the rows.
MAX_TREES_TIMES_ROWS = 200_000_000

#: Takes pooled predictions, a seed and a size, and gives the whole fit with its nuisances.
Grow = Callable[[Predictions, int, int], tuple[Inside, Nuisances]]


class FinalForest(Plain, Growable):
    def __init__(self, final: Final, other_draws: Any, grow: Grow) -> None:
        super().__init__(final, other_draws)
        self._final, self._grow = final, grow
        forest = final_forest(final.example)
        assert forest is not None
        self.size = int(forest.n_estimators)
        self.block = forest.subforest_size if getattr(forest, "inference", False) else 1
        self.probe_size = min(self.size, self.block * max(2, PROBE_TREES // self.block))
        cap = min(MAX_TREES, MAX_TREES_TIMES_ROWS // len(final.inputs.Y))
        self.cap = max(self.size, cap - cap % self.block)
        self.is_average = final.targets.is_average and isinstance(forest, GeneralizedForest)
        self.is_random = final.has_random_features or len(Seeds(innermost(final.example)).slots) > 1
        if other_draws is None:
            self.advice = "More trees do not calm a random featurizer: choose one that draws less"
        self.advice_at_cap = f"Raise n_estimators above {self.cap:,}"
        est = final.staged.est
        first_stage = {*learners_of(est), "resampling", "stability_"}
        public = {k: v for k, v in vars(est).items() if k[0] != "_" and k[-1] != "_"}
        self.settings = {k: v for k, v in public.items() if k not in first_stage}, final.inputs.X

    def from_blocks(
        self, pooled: Predictions, seed: int, size: int, subsets: Sequence[Indices]
    ) -> list[Scores]:
        fitted, nuisances = self._grow(pooled, seed, size)
        forests, final, results = list(fitted_forests(fitted.final)), self._final, []
        for blocks in subsets:
            trees = (self.block * np.asarray(blocks)[:, None] + np.arange(self.block)).ravel()
            with _only(forests, trees, self.block):
                results.append(final.targets.scores(fitted, final.data, nuisances, False))
        return results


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
def _only(forests: list[Any], trees: Indices, block: int) -> Iterator[None]:
    """Meanwhile each forest consists of these of its trees."""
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
