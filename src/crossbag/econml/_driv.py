"""The two nuisances of the DRIV classes that are built on other fits. Both stay inside the bag."""

from typing import Any

import numpy as np

from crossbag._types import Floats, Indices, Output, Predictions
from crossbag.econml._host import CovarianceStage, Inside
from crossbag.econml._inputs import Inputs
from crossbag.econml._selection import preliminary_treatment_and_instrument
from crossbag.fast import recording
from crossbag.learners._bag import Bag
from crossbag.learners._inner_folds import cross_fit, deal
from crossbag.learners._learner import Learner
from crossbag.learners._steps import Fit, Step, finite

PRELIMINARY, COVARIANCE = Output("prel_model_effect"), Output("model_tz_xw")
_INNER_TARGET = Output("target of model_tz_xw")


class PreliminaryEffect(Step):
    """The host's own preliminary estimator, fitted on the bag."""

    def __init__(self, estimator: Any, inputs: Inputs) -> None:
        self.shapes, self.parts, self.pooled = {PRELIMINARY: ()}, [], []
        T, Z = preliminary_treatment_and_instrument(estimator, inputs)
        self.data = inputs.keywords() | {"Y": inputs.Y, "T": T, "Z": Z}
        # Selection has left it fitted on all rows. Only its settings go to the bags.
        plain = Inside(estimator).unfitted()
        public = {k: v for k, v in vars(plain).items() if not k.startswith("_") and k[-1] != "_"}
        self.settings = {k: v for k, v in public.items() if not k.endswith("transformer")}
        first_stage = [
            name for name in public if name.startswith("model_") and name != "model_final"
        ]
        self.learner = Learner(plain, first_stage)

    @property
    def learners(self) -> dict[Output, Learner]:
        return {PRELIMINARY: self.learner}

    def run(self, bag: Bag, train: Indices, test: Indices) -> Predictions:
        with bag.blaming(PRELIMINARY, self.learner.template), recording(bag.records[PRELIMINARY]):
            model = self.learner.fresh(bag.seed(), 0, bag.one_thread, bag.quick)
            model.fit(**{name: values[train] for name, values in self.data.items()}, inference=None)
            X = self.data["X"][test] if "X" in self.data else None
            effects = finite(np.ravel(model.effect(X)))
        return {PRELIMINARY: effects}


class Covariance(Step):
    """``model_tz_xw``, trained on residuals that are cross-fitted inside the bag."""

    @staticmethod
    def is_needed(stage: CovarianceStage) -> bool:
        """False if the target is just treatment times instrument, for which a plain fit will do."""
        return stage.projects or stage.is_direct

    def __init__(self, stage: CovarianceStage, fits: dict[Output, Fit], inputs: Inputs) -> None:
        self.stage, final = stage, fits[COVARIANCE]
        # Each bag makes its own target. The one that the placeholder saw came from the folds of
        # model selection, and must not enter a checkpoint's digest of the data.
        final.y, final.has_own_target = np.zeros_like(final.y), False
        instrument = fits[Output("model_t_xwz" if stage.projects else "model_z_xw")]
        self.parts, self.pooled = [final, fits[Output("model_t_xw")], instrument], [final]
        self.shapes, self.settings = dict(final.shapes), (stage.projects, stage.is_direct)
        self.shapes[_INNER_TARGET] = ()
        self.T, self.Z, self.groups = inputs.T, inputs.Z, inputs.groups
        self.weights, self.cell = inputs.sample_weight, inputs.sampler(0.5).cell

    def run(self, bag: Bag, train: Indices, test: Indices) -> Predictions:
        final, *feeding = self.parts
        folds = deal(bag.rng, train, self.groups, self.cell, 2)
        t_hat, z_hat = (cross_fit(bag, fit, train, folds, test) for fit in feeding)
        target = np.zeros_like(final.y)
        target.reshape(-1)[train] = self._target(train, t_hat[0], z_hat[0])
        results = {final.name: final.predict(bag, final.train(bag, train, y=target), test)}
        by_fold = [self._target(test, *pair) for pair in zip(t_hat[1], z_hat[1], strict=True)]
        results[_INNER_TARGET] = np.mean(by_fold, axis=0)
        return results

    def _target(self, rows: Indices, t_hat: Floats, z_hat: Floats) -> Floats:
        T, Z, t_hat, z_hat = self.T[rows], self.Z[rows], t_hat.ravel(), z_hat.ravel()
        Z_res = z_hat - t_hat if self.stage.projects else Z.ravel() - z_hat
        return self.stage.target(T.ravel() - t_hat, Z_res, T, Z)

    def matched(self, pooled: Predictions, T_res: Floats, Z_res: Floats) -> Floats:
        """The learned covariance, corrected to the level that the pooled residuals have.

        Inside a bag, residuals come from learners that saw half of the bag. They are noisier than
        the pooled residuals that this covariance is to divide, which inflates a square and shifts a
        product. With ``wanted`` the mean target from the pooled residuals, and ``found`` that from
        the bags' own, the result is::

            learned * wanted / found    if the target is a square
            learned + wanted - found    otherwise
        """
        learned = pooled[self.parts[0].name]
        wanted = np.average(self.stage.target(T_res, Z_res, self.T, self.Z), weights=self.weights)
        found = np.average(pooled[_INNER_TARGET], weights=self.weights)
        if self.stage.projects and self.stage.is_direct and found > 0:
            return np.asarray(learned * wanted / found)
        return np.asarray(learned + wanted - found)
