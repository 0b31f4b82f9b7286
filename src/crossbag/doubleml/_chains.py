"""Steps in which one learner trains on another's output. The whole chain runs inside each bag."""

from typing import Any, NamedTuple

import numpy as np
from sklearn.model_selection import train_test_split

from crossbag._types import Array, Floats, Indices, Output, Predictions
from crossbag.learners._bag import Bag
from crossbag.learners._inner_folds import cross_fit, deal
from crossbag.learners._steps import Fit, Step, finite

#: The output that pools a chain's preliminary estimate.
PRELIMINARY = "preliminary"


def halve(bag: Bag, train: Indices, strata: Array) -> tuple[Indices, Indices]:
    """The host's nested split of a training set.

    The host fixes its seed, so the rows are shuffled first: otherwise the limit would depend on
    their order. All steps of a bag get the same split.
    """
    if "order" not in bag.shared:
        bag.shared["order"] = train[np.argsort(bag.rng.random(len(train)))]
    rows = bag.shared["order"]
    labels = merge_lone(strata[rows])
    first, second = train_test_split(rows, test_size=0.5, random_state=42, stratify=labels)
    return first, second


def merge_lone(labels: Array) -> Array:
    """Count a level with one row as the commonest, since it cannot be split."""
    levels, codes, counts = np.unique(labels, return_inverse=True, return_counts=True)
    return np.where(counts[codes] < 2, levels[counts.argmax()], labels)


class Regression(NamedTuple):
    """A variable, with either the fit that predicts it or the user's own predictions."""

    observed: Any
    fit: Any
    given: Floats | None
    #: If not None, each unit's predictions are shifted to have this mean.
    level: Floats | None

    @staticmethod
    def recentre(values: Floats, level: Floats, unit: Indices) -> Floats:
        """Shift each unit's values so that their mean is ``level``."""
        return values + level - (np.bincount(unit, values) / np.bincount(unit))[unit]


class ResidualChain(Step):
    """``ml_g`` of the IV-type scores, which needs a preliminary effect.

    It learns y - theta * d, where theta comes from the residuals of the outcome y, the treatment d
    and the instrument z, which without an instrument is d itself::

        theta = sum(z_res * y_res) / sum(z_res * d_res)

    Each bag cross-fits its own theta on all rows, as the host does: a ratio from the bag's rows
    alone has tails too heavy to average. ``roles`` names the regressions of y, d and z.
    """

    def __init__(
        self,
        final: Fit,
        regressions: dict[str, Regression],
        roles: tuple[str, str, str],
        units: Array | None,
        part: str,
    ) -> None:
        self.final, self.regressions, self.roles, self.units = final, regressions, roles, units
        self.learned = {name: r.fit for name, r in regressions.items() if r.given is None}
        self.parts, self.pooled = [final, *self.learned.values()], [final]
        self.preliminary = Output(PRELIMINARY, part)
        self.shapes = final.shapes | {self.preliminary: ()}
        self.settings = [(r.given, r.level) for r in regressions.values()]

    def run(self, bag: Bag, train: Indices, test: Indices) -> Predictions:
        rows = bag.shuffled(np.arange(len(self.final.y)))
        folds, residuals = deal(bag.rng, rows, self.units, None, 2), {}
        for name, (observed, fit, given, level) in self.regressions.items():
            values = cross_fit(bag, fit, rows, folds)[0] if given is None else given[rows]
            if level is not None and self.units is not None:
                unit = np.unique(self.units[rows], return_inverse=True)[1]
                values = Regression.recentre(values, level[rows], unit)
            residuals[name] = observed[rows] - values
        outcome, treatment, instrument = (residuals[role] for role in self.roles)
        final = self.final
        with bag.blaming(final.name, final.learner.template):
            theta = finite((instrument @ outcome) / (instrument @ treatment))
        d = self.regressions[self.roles[1]].observed
        model = final.train(bag, train, y=final.y - theta * d)
        return {final.name: final.predict(bag, model, test), self.preliminary: theta}


class SmoothingChain(Step):
    """PLIV partialling out X and Z: the second fit learns the first one's fitted values."""

    def __init__(self, first: Fit, second: Fit) -> None:
        self.parts, self.pooled = [first, second], [second]
        self.shapes = first.shapes | second.shapes
        # Both predict the treatment in the end, and the score needs them treated as ml_l is.
        self.nuisances = self.parts

    def run(self, bag: Bag, train: Indices, test: Indices) -> Predictions:
        first, second = self.parts
        fitted = first.predict(bag, first.train(bag, train, feeds=True), np.arange(len(first.y)))
        model = second.train(bag, train, y=fitted)
        return {first.name: fitted[test], second.name: second.predict(bag, model, test)}


class SelectionChain(Step):
    """Nonignorable selection: one half of the bag learns a feature for the other half."""

    def __init__(self, selection: Fit, others: list[Fit], strata: Array) -> None:
        self.parts, self.pooled, self.strata = [selection, *others], others, strata
        self.shapes = {fit.name: () for fit in self.parts}

    def run(self, bag: Bag, train: Indices, test: Indices) -> Predictions:
        first, second = halve(bag, train, self.strata)
        selection = self.parts[0]
        model = selection.train(bag, first, feeds=True, within=train)
        selected = selection.predict(bag, model, np.arange(len(selection.y)))
        X = np.column_stack((self.pooled[0].X, selected))
        return {selection.name: selected[test]} | {
            fit.name: fit.predict(bag, fit.train(bag, second, X=X, within=train), test, X=X)
            for fit in self.pooled
        }
