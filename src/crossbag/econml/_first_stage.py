"""What an EconML estimator learns, found by running the host's own code with recorders.

Raw predictions are pooled and then replayed through that same code, so residuals, clipping and
pseudo-outcomes are all formed after pooling.
"""

import copy
from typing import Any

import numpy as np
from econml.iv.dr._dr import _DummyCATE
from econml.sklearn_extensions.model_selection import _fit_with_groups

from crossbag._types import Array, Indices, Predictions
from crossbag.econml._driv import PRELIMINARY, Covariance, PreliminaryEffect
from crossbag.econml._inputs import Inputs
from crossbag.econml._selection import Selection, leaves, stages
from crossbag.econml._stand_ins import Average, ProbabilityRecorder, Recorder
from crossbag.learners._nuisance import Nuisance
from crossbag.learners._steps import Fit, Step


class GroupedFit(Fit):
    """A learner with folds of its own, such as a stack: the host keeps groups whole in them."""

    groups: Array

    def _fit(self, model: Any, X: Any, y: Array, rows: Indices) -> None:
        weights = {} if self.weights is None else {"sample_weight": self.weights[rows]}
        _fit_with_groups(model, X, y, groups=self.groups[rows], **weights)


class FirstStage:
    def __init__(self, selection: Selection, inputs: Inputs) -> None:
        self.inputs, self.keywords = inputs, inputs.keywords()
        if inputs.X is None and inputs.W is None:
            # Otherwise the host would ask for one prediction, and copy it to every row.
            self.keywords["W"] = np.empty((len(inputs.Y), 0))
        chosen = dict(leaves(selection.selectors))
        self.recorders = {
            name: ProbabilityRecorder() if hasattr(leaf.best_model, "predict_proba") else Recorder()
            for name, leaf in chosen.items()
        }
        swaps: dict[int, Any] = {id(chosen[name]): item for name, item in self.recorders.items()}
        first = stages(selection.selectors)[0]
        preliminary = getattr(first, "_prel_model_effect", None)
        if preliminary is not None:
            swaps[id(preliminary)] = _DummyCATE()
        self.stages = copy.deepcopy(stages(selection.selectors), swaps)
        for position, stage in enumerate(self.stages):
            earlier = selection.nuisances[:-1] if position else ()
            stage.train(False, None, *earlier, inputs.Y, inputs.T, **self.keywords)
            stage.predict(*earlier, inputs.Y, inputs.T, **self.keywords)

        # A panel's learners have one row for each unit, which its first period stands for.
        is_panel = hasattr(first, "n_periods")
        rows = np.sort(np.unique(inputs.groups, return_index=True)[1]) if is_panel else None
        fits = {name: self._fit(name, leaf.best_model, rows) for name, leaf in chosen.items()}
        steps: dict[str, Step] = dict(fits)
        if len(self.stages) > 1 and Covariance.is_needed(self.stages[1]):
            steps["model_tz_xw"] = Covariance(self.stages[1], fits, inputs)
        if preliminary is not None:
            steps[PRELIMINARY] = PreliminaryEffect(preliminary, inputs)
        self.steps = list(steps.values())

    def _fit(self, name: str, learner: Any, rows: Indices | None) -> Fit:
        seen = self.recorders[name]
        X, asked = seen.X, seen.asked
        at_X = len(asked) == 1 and isinstance(X, np.ndarray) and np.array_equal(X, asked[0])
        nuisance = Nuisance(
            learner,
            X,
            seen.y,
            predict_on=[X] if at_X else asked,
            method="predict_proba" if isinstance(seen, ProbabilityRecorder) else "predict",
            sample_weight=seen.sample_weight,
        )
        seen.asked = []
        if seen.groups is None or not hasattr(learner, "cv"):
            return Fit(name, nuisance, rows)
        fit = GroupedFit(name, nuisance, rows)
        fit.groups = seen.groups
        return fit

    def nuisances(self, pooled: Predictions) -> tuple[Any, ...]:
        """The host's tuple of nuisances, had its learners made the pooled predictions."""
        for name, recorder in self.recorders.items():
            recorder.answers = iter(np.moveaxis(pooled[name], -1, 0))
        result: tuple[Any, ...] = ()
        for stage in self.stages:
            result += stage.predict(*result, self.inputs.Y, self.inputs.T, **self.keywords)
        if PRELIMINARY in pooled:
            result = (pooled[PRELIMINARY], *result[1:])
        return result


def with_mean_predictions(models: list[Any]) -> Any:
    """One doubly robust nuisance model that averages the raw predictions of ``models``."""
    merged = copy.copy(models[0])
    for name, _ in leaves(merged):
        setattr(merged, f"_{name}", Average([getattr(model, f"_{name}") for model in models]))
    return merged
