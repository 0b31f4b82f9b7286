"""What the engine hands back to an adapter."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from crossbag._types import Predictions
from crossbag._warnings import Notice, warn
from crossbag.adjustments._adjustment import Adjustments
from crossbag.bags._job import Job
from crossbag.engine._super_learners import fitted_models
from crossbag.reporting._report import StabilityReport
from crossbag.stability._final_stage import statistic_seed

# Fewer bags than this would give predictions so far off that no statistic is linear in them. Not
# tuned: it is the longest step that the check of a final forest takes too.
_FEW_BAGS = 8


@dataclass(frozen=True)
class Run:
    predictions: Predictions
    report: StabilityReport
    job: Job
    adjustments: Adjustments
    warnings: list[Notice]

    def warn(self) -> None:
        """Call last, so that a filter that turns warnings into errors loses no result."""
        for message, category in self.warnings:
            warn(message, category)

    def fitted_models(self, n_bags: int) -> list[dict[str, Any]]:
        """The user's own learners, at their full size, fitted on the first few bags."""
        return fitted_models(self.job, self.adjustments, n_bags) if n_bags else []

    def under_other_seeds(self, count: int, noisier: float) -> Iterator[tuple[Predictions, int]]:
        """Predictions as far from this run's as another's would be, each with such a run's seed.

        That run has ``noisier`` times this one's variance, but no more than a few bags would give.
        """
        pool = self.adjustments.pool
        noisier = min(noisier, max(1, pool.n_bags / _FEW_BAGS))
        halves = pool.halves(range(min(count, pool.n_splits)), pool.mean(), math.sqrt(1 + noisier))
        for index, (flat, _, _) in enumerate(halves, 1):
            yield self.adjustments.nuisances(flat), statistic_seed(self.report.seed, index)
