"""The recipe for the logistic partially linear model."""

from typing import Any

import numpy as np
from scipy.special import logit

from crossbag._types import Array, Floats, Indices, Named, Output, Predictions
from crossbag.doubleml._chains import PRELIMINARY
from crossbag.doubleml._host import Elements, Inside
from crossbag.doubleml._recipe import Recipe
from crossbag.learners._bag import Bag
from crossbag.learners._inner_folds import cross_fit, deal
from crossbag.learners._steps import Fit, Step, finite
from crossbag.patching._drop_in import Refusal

# DoubleML clips probabilities at this value before it takes log odds.
_SMALLEST_PROBABILITY = 1e-8


class LogOddsChain(Step):
    """``ml_t`` learns log odds that are cross-fitted inside the bag.

    With W those log odds, and r the treatment's residual from ``ml_a``, the bag's preliminary
    estimate is the slope sum(r * W) / sum(r^2).
    """

    def __init__(
        self, fits: dict[str, Fit], d: Floats, units: Array | None, n_folds: int, part: str
    ) -> None:
        self.fits, self.d, self.units, self.n_folds = fits, d, units, n_folds
        self.parts = list(fits.values())
        self.pooled = [fit for name, fit in fits.items() if name in ("ml_t", "ml_m")]
        self.preliminary = Output(PRELIMINARY, part)
        self.shapes = {fit.name: () for fit in self.parts} | {self.preliminary: ()}
        self.settings = n_folds

    def run(self, bag: Bag, train: Indices, test: Indices) -> Predictions:
        outcome, treatment = self.fits["ml_M"], self.fits["ml_a"]
        folds = deal(bag.rng, train, self.units, outcome.y, self.n_folds)
        chance = np.full(len(self.d), 0.5)
        chance[train], chances = cross_fit(bag, outcome, train, folds, test)
        expected, treatments = cross_fit(bag, treatment, train, folds, test)
        results = {outcome.name: chances.mean(axis=0), treatment.name: treatments.mean(axis=0)}
        log_odds = logit(np.clip(chance, _SMALLEST_PROBABILITY, 1 - _SMALLEST_PROBABILITY))
        residual = self.d[train] - expected
        with bag.blaming(treatment.name, treatment.learner.template):
            results[self.preliminary] = finite(residual @ log_odds[train] / (residual @ residual))
        changes: dict[str, Any] = {
            "ml_t": {"y": log_odds},
            "ml_m": {"weights": chance * (1 - chance)},
        }
        for name, fit in self.fits.items():
            if name in changes:
                results[fit.name] = fit.predict(bag, fit.train(bag, train, **changes[name]), test)
        return results


class LPLR(Recipe):
    host_scores_predictions = False

    def declare(self) -> None:
        if tied := sorted(set(self.external) - {"ml_m", "ml_t"}):
            raise Refusal(
                f"External predictions for {', '.join(tied)} belong to particular folds. A "
                "cross-bagged DoubleMLLPLR takes them for ml_m and ml_t only."
            )
        self.inside.check_inner_folds()
        y, d = self.y, self.d
        fits = {
            "ml_M": self.fit("ml_M", "ml_M", y, x=np.column_stack((self.data.d, self.x))),
            "ml_a": self.fit("ml_a", "ml_a", d),
        }
        if "ml_t" not in self.external:
            fits["ml_t"] = self.fit("ml_t", "ml_t", y)
            del self.targets["ml_t"]  # it changes from bag to bag
        if self.model.score == "nuisance_space":
            self.learn("ml_m", "ml_m", d, y == 0)
            self.targets["ml_m"] = d  # the host measures its loss on all rows
        elif "ml_m" not in self.external:
            fits["ml_m"] = self.fit("ml_m", "ml_m", d)
        self.steps.append(LogOddsChain(fits, d, self.units, self.model.n_folds_inner, self.part))

    def strata(self) -> dict[str, Any]:
        return {}

    def prepare(self, inside: Inside, p: Named) -> None:
        inside.start_search_at(float(p[PRELIMINARY].mean()))

    def elements(self, p: Named) -> Elements:
        rest = p["ml_t"] - p[PRELIMINARY] * p["ml_a"]
        return dict(self.inside.score_elements(self.y, self.d, rest, p["ml_m"]))
