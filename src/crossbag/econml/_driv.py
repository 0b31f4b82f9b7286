"""The two nuisances of the DRIV classes that are built on other fits. Both stay inside the bag."""

import copy
from typing import Any

import numpy as np

from crossbag._types import Indices, Predictions
from crossbag.econml._inputs import Inputs
from crossbag.econml._selection import preliminary_treatment_and_instrument
from crossbag.learners._forest import find_forest, with_quick_forest
from crossbag.learners._learner import Learner
from crossbag.learners._steps import Bag, Fit, Step, cross_fit_within, finite

PRELIMINARY = "prel_model_effect"


class PreliminaryEffect(Step):
    """The host's own preliminary estimator, fitted on the bag."""

    def __init__(self, estimator: Any, inputs: Inputs) -> None:
        self.shapes, self.parts, self.pooled = {PRELIMINARY: ()}, [], []
        T, Z = preliminary_treatment_and_instrument(estimator, inputs)
        self.data = inputs.keywords() | {"Y": inputs.Y, "T": T, "Z": Z}
        # Selection has left it fitted on all rows. Only its settings go to the bags.
        plain = copy.copy(estimator)
        for name in ("_models_nuisance", "_ortho_learner_model_nuisance", "_inference"):
            delattr(plain, name)
        del plain._ortho_learner_model_final
        public = {k: v for k, v in vars(plain).items() if not k.startswith("_") and k[-1] != "_"}
        self.settings = {k: v for k, v in public.items() if not k.endswith("transformer")}
        quick = copy.copy(plain)
        for name, learner in public.items():
            if name != "model_final" and (forest := find_forest(learner)) is not None:
                setattr(quick, name, with_quick_forest(learner, forest.n_estimators))
        self.plain, self.quick = Learner(plain), Learner(quick)

    def run(self, bag: Bag, train: Indices, test: Indices) -> Predictions:
        learner = self.plain if bag.trees is None else self.quick
        with bag.blaming(PRELIMINARY, learner.template):
            model = learner.fresh(bag.seed(), one_thread=bag.one_thread)
            model.fit(**{name: values[train] for name, values in self.data.items()}, inference=None)
            X = self.data["X"][test] if "X" in self.data else None
            return {PRELIMINARY: finite(np.ravel(model.effect(X)))}


class Covariance(Step):
    """``model_tz_xw``, trained on residuals that are cross-fitted inside the bag."""

    @staticmethod
    def is_needed(stage: Any) -> bool:
        """Otherwise the target is treatment times instrument, and a plain fit will do."""
        return bool(stage._projection or stage._fit_cov_directly)

    def __init__(self, stage: Any, fits: dict[str, Fit], inputs: Inputs) -> None:
        self.stage = copy.copy(stage)
        self.stage._model_tz_xw = None
        final = fits["model_tz_xw"]
        # The recorded target came from the selection's folds, and must not enter a fingerprint.
        final.y = np.zeros_like(final.y)
        instrument = fits["model_t_xwz" if stage._projection else "model_z_xw"]
        self.parts, self.pooled = [final, fits["model_t_xw"], instrument], [final]
        self.shapes, self.settings = final.shapes, (stage._projection, stage._fit_cov_directly)
        self.T, self.Z, self.groups = inputs.T, inputs.Z, inputs.groups
        self.cell = inputs.sampler(0.5).cell

    def run(self, bag: Bag, train: Indices, test: Indices) -> Predictions:
        final, *feeding = self.parts
        t_hat, z_hat = map(np.ravel, cross_fit_within(bag, feeding, train, self.groups, self.cell))
        T, Z = self.T[train], self.Z[train]
        Z_res = z_hat - t_hat if self.stage._projection else Z.ravel() - z_hat
        target = np.zeros_like(final.y)
        target.reshape(-1)[train] = self.stage._get_target(T.ravel() - t_hat, Z_res, T, Z)
        return {final.name: final.predict(bag, final.train(bag, train, y=target), test)}
