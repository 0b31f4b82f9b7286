"""What an EconML estimator learns, found by running its own code with placeholders for learners.

The host's nuisance model is run once with a ``Placeholder`` in place of each learner, which notes
the data that the learner would be trained on and asked about. That defines what to fit in each bag.
Later the placeholders hand the pooled predictions to the same code, so residuals, clipping and
pseudo-outcomes are all formed after pooling.
"""

import copy
from typing import Any

import numpy as np

from crossbag._types import Array, Indices, Output, Predictions
from crossbag.adjustments._observed import table_as_observed
from crossbag.adjustments._stacks import Blend
from crossbag.econml._driv import COVARIANCE, PRELIMINARY, Covariance, PreliminaryEffect
from crossbag.econml._host import (
    CovarianceStage,
    NoEffect,
    Nuisances,
    as_list,
    fit_with_groups,
    leaves,
    preliminary_estimator,
)
from crossbag.econml._inputs import Inputs
from crossbag.econml._selection import Selection
from crossbag.econml._stand_ins import ClassifierPlaceholder, Placeholder
from crossbag.fast import last_step
from crossbag.learners._learner import weight_argument
from crossbag.learners._nuisance import Nuisance
from crossbag.learners._steps import Fit, Step
from crossbag.patching._drop_in import Refusal


class GroupedFit(Fit):
    """A learner with folds of its own, such as a stack: the host keeps groups whole in them."""

    groups: Array

    def _fit(self, model: Any, X: Any, y: Array, weights: Any, rows: Indices) -> None:
        given = {} if weights is None else {self.weight_name or weight_argument(model): weights}
        # The host's folds follow the groups' labels. Relabel at random, since the labels may only
        # reflect the order of the rows.
        codes = np.unique(self.groups[rows], return_inverse=True)[1]
        fit_with_groups(model, X, y, groups=np.random.permutation(len(rows))[codes], **given)


class FirstStage:
    """The fits for each bag (``steps``), and the way from their predictions to nuisances."""

    def __init__(self, selection: Selection, inputs: Inputs) -> None:
        self.inputs, self.keywords = inputs, inputs.keywords()
        if inputs.X is None and inputs.W is None:
            # Otherwise the host would ask for one prediction, and copy it to every row.
            self.keywords["W"] = np.empty((len(inputs.Y), 0))
        chosen = dict(leaves(selection.stages))
        self.placeholders = {
            name: ClassifierPlaceholder() if hasattr(fitted, "predict_proba") else Placeholder()
            for name, fitted in selection.fitted.items()
        }
        swaps: dict[int, Any] = {id(chosen[name]): item for name, item in self.placeholders.items()}
        if (preliminary := preliminary_estimator(selection.stages)) is not None:
            swaps[id(preliminary)] = NoEffect()
        # As deepcopy's memo, swaps puts the placeholders wherever the selectors were.
        self.stages = copy.deepcopy(as_list(selection.stages), swaps)
        self._record(selection)

        # A panel's learners have one row for each unit, which its first period stands for.
        rows = np.sort(np.unique(inputs.groups, return_index=True)[1]) if inputs.is_panel else None
        fits = {name: self._fit(name, name, leaf.best_model, rows) for name, leaf in chosen.items()}
        steps: dict[Output, Step] = dict(fits)
        self.covariance: Covariance | None = None
        if len(self.stages) > 1 and Covariance.is_needed(stage := CovarianceStage(self.stages[1])):
            steps[COVARIANCE] = self.covariance = Covariance(stage, fits, inputs)
        if preliminary is not None:
            steps[PRELIMINARY] = PreliminaryEffect(preliminary, inputs)
        self.steps = list(steps.values())
        self.blends: list[Blend] = []
        for name, runners_up in selection.runners_up.items():
            if runners_up and steps[name] is fits[name]:
                self._blend(fits[name], runners_up)
        for placeholder in self.placeholders.values():
            placeholder.predicted_at = []

    def _record(self, selection: Selection) -> None:
        """Train the stages, and check that they learn nothing except through the placeholders.

        Placeholders predict constants, so the output must not depend on the training rows.
        """
        for position, stage in enumerate(self.stages):
            args = (*(selection.nuisances[:-1] if position else ()), self.inputs.Y, self.inputs.T)
            results = []
            for rows in (selection.some_rows, slice(None)):
                keywords = {name: values[rows] for name, values in self.keywords.items()}
                stage.train(False, None, *(values[rows] for values in args), **keywords)
                results.append(stage.predict(*args, **self.keywords))
            pairs = zip(*results, strict=True)
            if not all(np.allclose(a, b, rtol=1e-9, atol=0, equal_nan=True) for a, b in pairs):
                raise Refusal(
                    f"{type(stage).__name__} learns from the data in a way that crossbag cannot "
                    "reach, so its predictions would not be out of bag. Give it scikit-learn "
                    "learners, or state the nuisances with crossbag.cross_bag."
                )

    def _fit(self, name: Output, role: Output, learner: Any, rows: Indices | None) -> Fit:
        """A step called ``name``, which fits ``learner`` to what the placeholder ``role`` saw."""
        seen = self.placeholders[role]
        X, predicted_at = seen.X, seen.predicted_at
        at_X = (
            len(predicted_at) == 1
            and isinstance(X, np.ndarray)
            and np.array_equal(X, predicted_at[0])
        )
        nuisance = Nuisance(
            learner,
            X,
            seen.y,
            predict_on=[X] if at_X else predicted_at,
            method="predict_proba" if isinstance(seen, ClassifierPlaceholder) else "predict",
            sample_weight=seen.sample_weight,
        )
        if seen.groups is None or not hasattr(learner, "cv"):
            fit = Fit(name, nuisance, rows)
        else:
            fit = grouped = GroupedFit(name, nuisance, rows)
            grouped.groups = seen.groups
        fit.weight_name = "sample_weight"
        return fit

    def _blend(self, best: Fit, runners_up: list[Any]) -> None:
        """Bag the runners-up too, and use a weighted mean of all the candidates' predictions.

        The weights come from out-of-bag errors, so each row needs a prediction at its observed
        features. Where the host asks for none, the best candidate is used alone.
        """
        if ((as_observed := table_as_observed(best)) >= 0).all():
            others = [
                self._fit(
                    best.name._replace(candidate=f"candidate {i}"), best.name, learner, best.rows
                )
                for i, learner in enumerate(runners_up, 2)
            ]
            self.steps += others
            names = [type(last_step(fit.learner.template)).__name__ for fit in (best, *others)]
            labels = [f"{n} {i}" if names.count(n) > 1 else n for i, n in enumerate(names, 1)]
            candidates = dict(zip(labels, (best, *others), strict=True))
            self.blends.append(Blend(best, candidates, as_observed))

    def nuisances(self, pooled: Predictions) -> Nuisances:
        """The host's tuple of nuisances, had its learners made the pooled predictions."""
        for name, placeholder in self.placeholders.items():
            placeholder.predictions = iter(np.moveaxis(pooled[name], -1, 0))
        result: Nuisances = ()
        for stage in self.stages:
            if result and self.covariance:
                matched = self.covariance.matched(pooled, *result[2:4])
                self.placeholders[COVARIANCE].predictions = iter(np.moveaxis(matched, -1, 0))
            result += stage.predict(*result, self.inputs.Y, self.inputs.T, **self.keywords)
        if PRELIMINARY in pooled:
            result = (pooled[PRELIMINARY], *result[1:])
        return result
