"""What a ``DRTester`` learns from which sample. The rules are the host's.

Without a training sample, the validation sample is cross-fitted, and so here cross-bagged.

With one, no learner sees a validation row. The training sample is cross-bagged for its own doubly
robust outcomes. The validation rows are predicted by learners that were fitted on the whole
training sample. That has no folds to replace, so only the learners' seeds are averaged over.
"""

from typing import Any, NamedTuple

import numpy as np
from econml.utilities import check_input_arrays

from crossbag._settings import CrossBag, share_in_bag
from crossbag._types import Array, Floats, Indices, Output, Predictions
from crossbag.bags._sampler import BagSampler, labelled_strata
from crossbag.learners._bag import Bag
from crossbag.learners._nuisance import Nuisance
from crossbag.learners._steps import Fit, Step

#: The part that the training sample's nuisances belong to.
TRAINING = "training sample"


def _propensity(part: str = "") -> Output:
    return Output("model_propensity", part)


def _regression(level: int, part: str = "") -> Output:
    return Output("model_regression", part, f"treatment {level}")


class Sample(NamedTuple):
    X: Array
    D: Array
    y: Array

    @classmethod
    def checked(cls, arguments: dict[str, Any], suffix: str) -> "Sample":
        """The arguments of ``fit_nuisance`` that end in ``suffix``."""
        given = (arguments[name + suffix] for name in cls._fields)
        X, D, y = check_input_arrays(*given, force_all_finite=False)
        if X.ndim != 2 or not D.shape == y.shape == X.shape[:1]:
            raise ValueError(
                f"X{suffix} must be a table, and D{suffix} and y{suffix} vectors with one entry "
                f"for each of its rows. Their shapes are {X.shape}, {D.shape} and {y.shape}."
            )
        levels = np.unique(D)
        if D.dtype.kind not in "iu" or len(levels) < 2 or (levels != np.arange(len(levels))).any():
            raise ValueError(
                "EconML's DRTester needs the integers 0 for the control and 1, 2, ... for the "
                f"treatments, with none left out. D{suffix} has {levels[:6].tolist()}."
            )
        return cls(X, D, y)


class _FromWholeSample(Step):
    """Fits a learner on all its training rows, in a random order, to predict for other rows."""

    def __init__(self, fit: Fit, X: Array) -> None:
        self.fit = fit
        self.X = self.settings = X
        self.rows, self.shapes = np.arange(len(X)), fit.shapes
        self.parts = self.pooled = [fit]
        fit.has_own_target = False  # it was not observed on the rows that are predicted for

    def run(self, bag: Bag, train: Indices, test: Indices) -> Predictions:
        model = self.fit.train(bag, bag.shuffled(np.arange(len(self.fit.y))))
        return {self.fit.name: self.fit.predict(bag, model, test, X=self.X)}


class _SamplerOfTrainingRows(BagSampler):
    """The first ``n_held_out`` rows are left out of every bag. ``strata`` labels the others."""

    def __init__(self, n_held_out: int, rho: float, strata: dict[str, Any]) -> None:
        held_out = np.full(n_held_out, "validation sample", dtype=object)
        strata = {name: np.concatenate([held_out, labels]) for name, labels in strata.items()}
        super().__init__(len(strata["Treatment"]), rho, strata)
        self.n_held_out = n_held_out

    def share_at(self, rho: float) -> float:
        n_drawn = super().share_at(rho) * self.n_rows - self._size(rho, self.n_held_out)
        return n_drawn / (self.n_rows - self.n_held_out)

    def _plain(self, rng: np.random.Generator, seed: int, index: int) -> Bag:
        bag = super()._plain(rng, seed, index)
        bag.in_bag[: self.n_held_out], bag.out_of_bag[: self.n_held_out] = False, True
        return bag


class Samples:
    """The checked arguments of ``fit_nuisance``. The pool has the validation rows first."""

    def __init__(self, arguments: dict[str, Any]) -> None:
        self.validation, self.training = Sample.checked(arguments, "val"), None
        self.levels = range(int(self.validation.D.max()) + 1)
        if all(arguments.get(f"{name}train") is not None for name in Sample._fields):
            self.training = Sample.checked(arguments, "train")
            sizes = [(s.X.shape[1], int(s.D.max()) + 1) for s in (self.validation, self.training)]
            if sizes[0] != sizes[1]:
                raise ValueError(
                    "The validation sample has {} features and {} treatment levels, but the "
                    "training sample has {} and {}.".format(*sizes[0], *sizes[1])
                )

    def steps(self, model_regression: Any, model_propensity: Any) -> list[Step]:
        X, D, y = self.training or self.validation
        nuisances = {_propensity(): Nuisance(model_propensity, X, D, method="predict_proba")} | {
            _regression(k): Nuisance(model_regression, X, y, train=k == D, method="predict")
            for k in self.levels
        }
        if self.training is None:
            return [Fit(name, nuisance) for name, nuisance in nuisances.items()]
        rows, held_out = len(self.validation.y) + np.arange(len(y)), self.validation.X
        return [
            *(_FromWholeSample(Fit(k, v, rows), held_out) for k, v in nuisances.items()),
            *(Fit(k._replace(part=TRAINING), v, rows) for k, v in nuisances.items()),
        ]

    def sampler(self, settings: CrossBag) -> BagSampler:
        D, rho = (self.training or self.validation).D, share_in_bag(settings)
        strata = {"Treatment": D} | labelled_strata(settings, len(D))
        if self.training is None:
            return BagSampler(len(D), rho, strata)
        return _SamplerOfTrainingRows(len(self.validation.y), rho, strata)

    def predictions(self, pooled: Predictions, part: str = "") -> tuple[Floats, Floats]:
        """The outcomes and the propensities, each with a column for every treatment level."""
        outcomes = np.column_stack([pooled[_regression(k, part)] for k in self.levels])
        chances = pooled[_propensity(part)]
        return outcomes, chances if chances.ndim == 2 else np.column_stack([1 - chances, chances])
