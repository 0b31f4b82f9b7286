"""A forest as the final stage: its noise is read from its own trees, and falls as it is grown."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from econml.dml import DML, CausalForestDML, NonParamDML
from econml.iv.dml import DMLIV

from crossbag._results import Scores
from crossbag._types import Floats, Indices, Predictions
from crossbag.econml._effects import Effects, FixedSplits
from crossbag.econml._final_stage import Draw, FinalFitter, FixedFinalStage
from crossbag.econml._first_stage import FirstStage
from crossbag.econml._host import Inside, Nuisances
from crossbag.econml._kept_forests import fitted_forests, only_these_trees
from crossbag.econml._selection import learners_of
from crossbag.econml._targets import CallableTargets, Targets
from crossbag.stability._growth import Growable

#: A final forest is grown to at most this many trees, since each later prediction visits them all.
MAX_TREES = 50_000
#: The forests that are refitted to measure the bags' noise are this small, since there are dozens.
PROBE_TREES = 32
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
        #: Fixed splits show neither the noise of random features nor an effect that is no average.
        self._fixes_splits = (
            isinstance(final.targets, Effects) and self.is_average and not self.is_reseeded
        )
        self._splits: FixedSplits | None = None
        self._errors: Floats | None = None
        self.advice_at_cap = f"Raise n_estimators above {self.cap:,}"

    def scores(self, nuisances: Nuisances, seed: int) -> Scores:
        final, targets = self._final, self._final.targets
        if not (self._fixes_splits and isinstance(targets, Effects)):
            return super().scores(nuisances, seed)
        if self._splits is None:
            fitted = final.alone(nuisances, Draw(seed, self.least_probe_size))
            # These errors only show that there are some. The rule takes them from larger forests.
            scale = targets.scores(fitted, final.data, nuisances).scale
            self._errors = None if scale is None else scale[len(scale) // 2 :]
            self._splits = FixedSplits.of(fitted, final.data["X"])
        fitted = final.probe(nuisances, seed, self.probe_size)
        effects = self._splits.effects(fitted, final.data, nuisances)[targets.rows]
        return targets.beside(
            Targets().scores(fitted, final.data, nuisances), effects, self._errors
        )

    def forget_predictions(self) -> None:
        self._splits = None

    def describe(self, size: int) -> str:
        return (
            f"The final forest was grown from {self.size:,} to {size:,} trees "
            f"(the cap is {self.cap:,})."
        )

    def from_blocks(
        self, pooled: Predictions, seed: int, size: int, subsets: Sequence[Indices]
    ) -> list[Scores]:
        return list(self._of_subsets(pooled, seed, size, subsets, with_scale=False))

    def with_errors(
        self, pooled: Predictions, seed: int, size: int, blocks: Indices | None = None
    ) -> Scores:
        if blocks is not None:
            return next(self._of_subsets(pooled, seed, size, [blocks], with_scale=True))
        fitted, nuisances = self._grow(pooled, seed, size)
        return self._final.targets.scores(fitted, self._final.data, nuisances)

    def _grow(self, pooled: Predictions, seed: int, size: int) -> tuple[Inside, Nuisances]:
        nuisances = self._first.nuisances(pooled)
        return self._final.kept(nuisances, seed, size), nuisances

    def _of_subsets(
        self,
        pooled: Predictions,
        seed: int,
        size: int,
        subsets: Sequence[Indices],
        with_scale: bool,
    ) -> Iterator[Scores]:
        fitted, nuisances = self._grow(pooled, seed, size)
        forests, final = list(fitted_forests(fitted.final)), self._final
        for blocks in subsets:
            trees = (self.block * np.asarray(blocks)[:, None] + np.arange(self.block)).ravel()
            with only_these_trees(forests, trees, self.subforest):
                scores = final.targets.scores(fitted, final.data, nuisances, with_scale)
            yield scores
