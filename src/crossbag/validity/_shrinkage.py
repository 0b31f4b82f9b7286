"""How far the learners' shrinkage or level moves the estimate, which recalibration reveals."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from crossbag._types import Output, Predictions
from crossbag.adjustments._adjustment import applied
from crossbag.adjustments._recalibration import Recalibration
from crossbag.validity._doubt import Doubt, learner_of, listed
from crossbag.validity._shift import Estimator, Shift

# In standard errors. A bias of this size takes a 95% interval's coverage down by 3 points.
_LARGE_SHIFT = 0.5
# A learner is named if recalibration changes it by this share of the largest change.
_WORTH_NAMING = 1 / 3
# Predictions fall as their own target rises if they correlate with it below this, and below so many
# standard errors of a correlation.
_FALLING, _BEYOND_CHANCE = -0.2, -3


def large_move(shift: Shift) -> str:
    """Any move beyond half a standard error s0, and beyond twice its own noise, in words.

    Where the standard error falls to s1, a sound estimate moves by about sqrt(s0^2 - s1^2).
    """
    noise = np.sqrt(np.maximum(0, 1 - (shift.se_after / shift.se_before) ** 2))
    return shift.beyond(np.fmax(_LARGE_SHIFT, 2 * noise))


class Shrinkage:
    """The calibration slopes of one pool's nuisances, before any recalibration."""

    def __init__(self, measurable: Sequence[Recalibration], pooled: Predictions) -> None:
        self._pooled = pooled
        self._slopes = {each: each.fitted(pooled) for each in measurable}
        self._changed: Predictions = {}

    @property
    def slopes(self) -> dict[str, Any]:
        """By nuisance: a number, or a tuple with one for each outcome."""
        return {
            str(each.nuisance.name): slopes.item() if slopes.size == 1 else tuple(slopes.tolist())
            for each, slopes in self._slopes.items()
        }

    def shift(self, estimator: Estimator, learned: Sequence[Recalibration]) -> Shift:
        numbers = [self._slopes[each] for each in learned]
        self._changed = self._changed or applied(learned, self._pooled, numbers)
        return estimator.shift(self._pooled, self._changed)

    def _fault(self) -> str:
        """The learners that recalibration changes most for their errors, and in what way."""
        found = []
        for each in (each for each in self._slopes if each.nuisance.name in self._changed):
            before, after = map(each.on_training_rows, (self._pooled, self._changed))
            errors = ((each.observed - after) ** 2).sum() / len(after)
            change, level = after - before, (after - before).mean(axis=0)
            what = f"slope {np.nan_to_num(self._slopes[each]).max():.2f}"
            if is_level := 2 * level @ level > (change**2).sum() / len(change):
                what = f"mean {before[:, -1].mean():.3g} for {after[:, -1].mean():.3g}"
            name = f"{each.nuisance.name!r} ({learner_of(each.nuisance)}, {what})"
            found.append((np.sqrt((change**2).sum() / errors), name, is_level))
        found.sort(key=lambda item: -item[0])
        names = listed(name for size, name, _ in found if not size < _WORTH_NAMING * found[0][0])
        fault = "miss the mean of their target" if found[0][2] else "are shrunk towards their mean"
        return f"the pooled predictions of {names} {fault}"

    def doubt(self, move: str, further_setting: str) -> Doubt:
        """For a large move that was not applied."""
        settings = ", ".join(filter(None, ["recalibrate=True", further_setting]))
        return Doubt(
            f"Use CrossBag({settings}), or learners that are better calibrated.",
            f"The interval may miss the truth: {self._fault()}, and undoing that moves {move}.",
        )

    def notes(self, move: str, left_alone: Mapping[Output, str]) -> Iterator[str]:
        """What a run with ``recalibrate=True`` has to tell."""
        if move:
            yield (
                f"Recalibration moved {move}, since {self._fault()}. So those learners are weak on "
                "these data, and recalibration cannot supply what they missed."
            )
        if held := [
            each for each, slopes in self._slopes.items() if (slopes > each.steepest).any()
        ]:
            slopes = listed(f"{each.steepest:.1f} for {each.nuisance.name!r}" for each in held)
            yield f"Some predictions are nearly constant, so the slope was held to {slopes}."
        for reason in dict.fromkeys(left_alone.values()):
            names = listed(repr(name) for name, its in left_alone.items() if its == reason)
            yield f"Not recalibrated: {names} ({reason})."


def falling_predictions(learned: Sequence[Recalibration], pooled: Predictions) -> Iterator[str]:
    """A note on learners whose predictions vary mostly by leaving the row's own target out."""
    names = []
    for each in learned:
        p, y = (v - v.mean(axis=0) for v in (each.on_training_rows(pooled), each.observed))
        correlation = (p * y).sum(axis=0) / np.sqrt((p**2).sum(axis=0) * (y**2).sum(axis=0))
        if (correlation < min(_FALLING, _BEYOND_CHANCE / np.sqrt(len(p)))).any():
            names.append(repr(each.nuisance.name))
    if names:
        yield (
            f"The predictions of {listed(names)} are nearly constant, and fall as a row's own "
            "target rises, because that row was left out. That does not harm the estimate. But do "
            "not group or rank rows by those predictions, which would show false heterogeneity."
        )
