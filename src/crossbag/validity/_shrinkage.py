"""How far the learners' shrinkage moves the estimate, which recalibration reveals."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from crossbag._types import Output, Predictions
from crossbag.adjustments._adjustment import applied
from crossbag.adjustments._recalibration import Recalibration
from crossbag.learners._steps import Fit
from crossbag.learners._tables import n_features
from crossbag.validity._constant_learners import ON_FOLDS
from crossbag.validity._shift import Estimator, Shift
from crossbag.validity._wording import learner_of, listed

#: In standard errors. A bias of this size takes a 95% interval's coverage down by 3 points.
LARGE_SHIFT = 0.5
# A learner is named if its slope exceeds 1 by this share of the largest excess.
_WORTH_NAMING = 1 / 3


class Shrinkage:
    """The calibration slopes of one pool's nuisances, before any recalibration."""

    def __init__(
        self, recalibrations: Sequence[Recalibration], pooled: Predictions, rho: float
    ) -> None:
        self._recalibrations, self._pooled, self._rho = recalibrations, pooled, rho
        self._slopes = [each.fitted(pooled) for each in recalibrations]
        self._changed = applied(recalibrations, pooled, self._slopes) if self._steep() else {}

    @property
    def slopes(self) -> dict[str, Any]:
        """By nuisance: a number, or a tuple with one for each outcome."""
        return {
            str(each.nuisance.name): slopes.item() if slopes.size == 1 else tuple(slopes.tolist())
            for each, slopes in zip(self._recalibrations, self._slopes, strict=True)
        }

    def _steep(self) -> list[tuple[float, Recalibration]]:
        """The nuisances with a slope above 1, steepest first."""
        pairs = zip(self._slopes, self._recalibrations, strict=True)
        found = [(float(np.nan_to_num(slopes).max()), each) for slopes, each in pairs]
        return sorted((pair for pair in found if pair[0] > 1), key=lambda pair: -pair[0])

    def shift(self, estimator: Estimator) -> Shift:
        return estimator.shift(self._pooled, self._changed)

    def _learners(self) -> str:
        steep = self._steep()
        least = 1 + _WORTH_NAMING * (steep[0][0] - 1)
        return listed(
            f"{each.nuisance.name!r} ({learner_of(each.nuisance)}, slope {slope:.2f})"
            for slope, each in steep
            if slope >= least
        )

    def _lacks_rows(self) -> bool:
        """With under two rows per feature, a smaller bag loses signal that no slope restores."""
        fits = (each.nuisance for _, each in self._steep())
        return self._rho < ON_FOLDS and any(
            self._rho * len(fit.training_rows) < 2 * n_features(fit.X) for fit in fits
        )

    def doubt(self, shift: Shift) -> str:
        """The warning for a large shift that was not applied."""
        more_rows = f", rho={ON_FOLDS}" * self._lacks_rows()
        return (
            f"The interval may miss the truth: the pooled predictions of {self._learners()} are "
            f"shrunk towards their mean, and undoing that moves {shift}. Use "
            f"CrossBag(recalibrate=True{more_rows}), or learners that shrink less."
        )

    def notes(self, shift: Shift | None, left_alone: Mapping[Output, str]) -> Iterator[str]:
        """What a run with ``recalibrate=True`` has to tell."""
        if shift is not None:
            more_rows = f" A bag has few rows for so many features, so use rho={ON_FOLDS} too."
            yield (
                f"Recalibration moved {shift}, so the learners for {self._learners()} are weak on "
                "these data. It undoes their shrinkage, but cannot supply what they missed."
                + more_rows
                * self._lacks_rows()
            )
        if held := [each for slope, each in self._steep() if slope > each.steepest]:
            slopes = listed(f"{each.steepest:.1f} for {each.nuisance.name!r}" for each in held)
            yield f"Some predictions are nearly constant, so the slope was held to {slopes}."
        for reason in dict.fromkeys(left_alone.values()):
            names = listed(repr(name) for name, its in left_alone.items() if its == reason)
            yield f"Not recalibrated: {names} ({reason})."


def in_chains(fits: Sequence[Fit], outputs: Sequence[Fit]) -> dict[Output, str]:
    """The learners that are not among the plain ``outputs``, with that as the reason."""
    plain = {fit.name for fit in outputs}
    reason = "part of a chain of learners inside each bag"
    return {fit.name: reason for fit in fits if fit.name not in plain}
