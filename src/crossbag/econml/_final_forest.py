"""A forest as the final stage: its noise is read from its own trees, and falls as it is grown."""

import time
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from econml.dml import DML, CausalForestDML, NonParamDML
from econml.iv.dml import DMLIV

from crossbag._results import Scores
from crossbag._types import Indices, Predictions
from crossbag.econml._effects import Effects, FixedSplits
from crossbag.econml._final_stage import Draw, FinalFitter, FixedFinalStage
from crossbag.econml._first_stage import FirstStage
from crossbag.econml._host import Inside, Nuisances
from crossbag.econml._kept_forests import fitted_forests, only_these_trees
from crossbag.econml._selection import learners_of
from crossbag.econml._targets import CallableTargets, Targets, constant_effect
from crossbag.learners._global_state import isolated
from crossbag.learners._learner import are_alike
from crossbag.stability._growth import Growable

#: A final forest is grown to at most this many trees, since each later prediction visits them all.
MAX_TREES = 50_000
#: The forests that are refitted to measure the bags' noise are this small, since there are dozens.
PROBE_TREES = 32
# The forest whose splits are held fixed. Fewer trees give rougher weights, and so more noise.
_FIXED_TREES = 32
# The host's whole fit and the reading of the targets take this many times as long as the trees.
_WHOLE_FIT = 1.25
#: A tree's memory grows with the rows, so on large data the cap is this number over the rows.
MAX_TREES_TIMES_ROWS = 200_000_000
# To show through the forest's own noise, two halves of the bags are moved as far apart as halves of
# this many bags would lie. Fewer bags mean a longer step. An effect is nearly linear in residuals
# and allows that, but it divides by propensities, and those need a shorter one.
_STEP_FOR_RESIDUALS, _STEP_FOR_PROPENSITIES = 8, 16


class FinalForest(FixedFinalStage, Growable):
    """Describes a final forest to the stopping rule, which decides how far to grow it."""

    def __init__(self, final: FinalFitter, other_draws: Any, first: FirstStage) -> None:
        super().__init__(final, other_draws)
        self._first = first
        forest = final.forest
        assert forest is not None
        self.size = int(forest.n_estimators)
        # A block is a set of trees that is independent of the others: one tree, a subforest that
        # shares a half sample of the rows, or two subforests on complementary halves.
        self.subforest = forest.subforest_size if getattr(forest, "inference", False) else 1
        self.block = self.subforest * (2 if final.style == "Balanced" else 1)
        uses_residuals = isinstance(final.staged.est, CausalForestDML | NonParamDML)
        self.bags_of_a_step = _STEP_FOR_RESIDUALS if uses_residuals else _STEP_FOR_PROPENSITIES
        cap = min(MAX_TREES, MAX_TREES_TIMES_ROWS // len(final.inputs.Y))
        self.cap = max(self.size, cap - cap % self.block)
        self.probe_size = self.least_probe_size = self.block * max(1, PROBE_TREES // self.block)
        # DML and DMLIV subtract the whole forest's prediction at zero, so that their effect is not
        # the average of the effects of its blocks.
        self.is_average = final.targets.is_average and not isinstance(final.staged.est, DML | DMLIV)
        # Growth averages away the forest's own seed, but no other seed in the final stage.
        self.is_reseeded = final.has_noise_beside_its_forest(4 * self.subforest)
        est = final.staged.est
        first_stage = {*learners_of(est), "resampling", "stability_"}
        public = {k: v for k, v in vars(est).items() if k[0] != "_" and k[-1] != "_"}
        self.settings = {k: v for k, v in public.items() if k not in first_stage}, final.inputs.X
        if other_draws is None:
            self.advice = (
                "More trees do not reduce a random featurizer's noise: use a less random one"
            )
        self.has_own_errors = isinstance(final.targets, CallableTargets | Effects)
        # Fixed splits show neither the noise of random features nor an effect that is no average.
        is_effect = type(final.targets) is Targets or isinstance(final.targets, Effects)
        self.is_smooth = is_effect and self.is_average and not self.is_reseeded
        self.advice_at_cap = f"Raise n_estimators above {self.cap:,}"
        self._last_grown: tuple[Any, tuple[Inside, Nuisances]] | None = None

    @cached_property
    def _fixed(self) -> tuple[FixedSplits, Scores]:
        """The splits of a small forest, and its targets. They depend on neither pool nor seed."""
        final, size = self._final, self.block * max(1, _FIXED_TREES // self.block)
        nuisances, points = final.selection.nuisances, getattr(final.targets, "points", None)
        with isolated():
            fitted = final.alone(nuisances, Draw(0, size, style="Large"))
            splits = FixedSplits.of(fitted, final.data["X"], points)
            return splits, self._read(fitted, nuisances, True)

    def scores(self, nuisances: Nuisances, seed: int) -> Scores:
        if not self.is_smooth:
            return super().scores(nuisances, seed)
        final, (splits, example) = self._final, self._fixed
        everywhere, at_points = splits.effects(final.staged, final.data, nuisances)
        scale = constant_effect(final.staged, final.data, nuisances).se
        average = Scores(everywhere.mean(axis=0), None, scale)
        if not isinstance(final.targets, Effects):
            return average
        # These errors only show that there are some. The rule takes them from larger forests.
        errors = None if example.scale is None else example.scale[len(example.scale) // 2 :]
        return final.targets.beside(average, at_points, errors)

    def describe(self, size: int) -> str:
        return (
            f"The final forest was grown from {self.size:,} to {size:,} trees "
            f"(the cap is {self.cap:,})."
        )

    def with_errors(
        self, pooled: Predictions, seed: int, size: int, blocks: Indices | None = None
    ) -> Scores:
        if blocks is not None:
            return next(self.from_blocks(pooled, seed, size, [blocks], with_scale=True))
        return self._read(*self._grow(pooled, seed, size), with_scale=True)

    def _read(self, fitted: Inside, nuisances: Nuisances, with_scale: bool) -> Scores:
        final, targets = self._final, self._final.targets
        if with_scale and isinstance(targets, Effects):
            return targets.yardsticks(fitted, final.data, nuisances)
        return targets.scores(fitted, final.data, nuisances, with_scale)

    def _grow(self, pooled: Predictions, seed: int, size: int) -> tuple[Inside, Nuisances]:
        if self._last_grown is None or not are_alike(self._last_grown[0], (seed, size, pooled)):
            final, nuisances, self._last_grown = self._final, self._first.nuisances(pooled), None
            at_hand, began = final.trees_at_hand(nuisances, seed), time.monotonic()
            self._last_grown = (seed, size, pooled), (final.grown(nuisances, seed, size), nuisances)
            if size - at_hand > size / 2:
                self.seconds_per_member = _WHOLE_FIT * (time.monotonic() - began) / (size - at_hand)
            self.n_grown = final.trees_at_hand(nuisances, seed)
        return self._last_grown[1]

    def from_blocks(
        self,
        pooled: Predictions,
        seed: int,
        size: int,
        subsets: Sequence[Indices],
        with_scale: bool = False,
    ) -> Iterator[Scores]:
        fitted, nuisances = self._grow(pooled, seed, size)
        forests = list(fitted_forests(fitted.final))
        for blocks in subsets:
            trees = (self.block * np.asarray(blocks)[:, None] + np.arange(self.block)).ravel()
            with only_these_trees(forests, trees, self.subforest):
                scores = self._read(fitted, nuisances, with_scale)
            yield scores
