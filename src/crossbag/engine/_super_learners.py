"""Under cross-bagging, a super learner's candidates become nuisances of their own.

One inside a chain stays an ordinary learner, which finds its weights by folds within each bag: the
next learner of that bag needs its predictions before anything has been pooled.
"""

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import validate_data

from crossbag._types import Array
from crossbag.adjustments._adjustment import Adjustments
from crossbag.adjustments._stacks import Stack
from crossbag.bags._job import Job
from crossbag.bags._pool import Layout
from crossbag.engine._problem import Problem
from crossbag.fast import flattened, last_step
from crossbag.learners._learner import weight_argument
from crossbag.learners._stacking import Stacking, for_outcomes
from crossbag.learners._steps import Fit, Step


def super_learner_in(fit: Fit) -> Stacking | None:
    """A subclass may predict in any way, and so is an ordinary learner."""
    learner = last_step(fit.learner.template)
    is_ours = isinstance(learner, Stacking) and type(learner).__module__ == "crossbag"
    votes = fit.classes is None and hasattr(learner, "predict_proba")
    return learner if is_ours and not votes and not fit.params else None


def with_candidates(problem: Problem) -> Problem:
    steps: list[Step] = []
    stacks = list(problem.combinations)
    taken = {fit.name for stack in stacks for fit in stack.candidates.values()}
    for step in problem.steps:
        if isinstance(step, Fit) and step.name not in taken and super_learner_in(step):
            stacks.append(_stack(step))
            steps += stacks[-1].candidates.values()
        else:
            steps.append(step)
    return replace(problem, steps=steps, combinations=stacks)


def _stack(fit: Fit) -> Stack:
    tables, as_observed = None, None
    if fit.predict_on is not None:  # the weights need predictions at X as well
        tables = fit.features[1:] + [fit.X] * all(X is not fit.X for X in fit.features[1:])
        as_observed = np.full(len(fit.y), [X is fit.X for X in tables].index(True))
    y = flattened(fit.y)
    candidates = {
        label: fit.with_learner(
            fit.name._replace(candidate=label), _in_its_place(fit.learner.template, each), y, tables
        )
        for label, each in _candidates_of(fit, y).items()
    }
    return Stack(fit, candidates, as_observed)


def _candidates_of(fit: Fit, y: Array) -> dict[str, Any]:
    given = last_step(fit.learner.template)._candidates()
    return {label: for_outcomes(each, y) for label, each in given.items()}


def _in_its_place(template: Any, candidate: Any) -> Any:
    """``candidate``, after any Pipeline's steps that came before the super learner."""
    if type(template) is not Pipeline:
        return candidate
    *before, (name, last) = template.steps
    settings = template.get_params(deep=False)
    return Pipeline(**(settings | {"steps": [*before, (name, _in_its_place(last, candidate))]}))


class _EveryCandidate(BaseEstimator):
    """Fits a super learner's candidates on the same features, and finds no weights."""

    def __init__(self, candidates: list[Any]) -> None:
        self.candidates = candidates

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "_EveryCandidate":
        validate_data(self, X, skip_check_array=True)
        self.models_ = [clone(each, safe=False) for each in self.candidates]
        for model in self.models_:
            weights = {} if sample_weight is None else {weight_argument(model): sample_weight}
            model.fit(X, y, **weights)
        if hasattr(self.models_[0], "classes_"):
            self.classes_ = self.models_[0].classes_
        return self

    def predict(self, X: Any) -> Any:
        return self.models_[0].predict(X)

    def predict_proba(self, X: Any) -> Any:
        return self.models_[0].predict_proba(X)


def fitted_models(job: Job, adjustments: Adjustments, n_bags: int) -> list[dict[Any, Any]]:
    """The user's own learners fitted on the first bags, each super learner at the pooled weights.

    Its candidates are fitted together here, behind one copy of any Pipeline's earlier steps.
    """
    pairs = zip(adjustments.combinations, adjustments.weights(adjustments.pool.mean()), strict=True)
    stacks = [(stack, weights) for stack, weights in pairs if isinstance(stack, Stack)]
    steps = list(job.steps)
    for stack, _ in stacks:
        fit, candidates = stack.nuisance, list(stack.candidates.values())
        every = _EveryCandidate(list(_candidates_of(fit, candidates[0].y).values()))
        learner = _in_its_place(fit.learner.template, every)
        together = fit.with_learner(fit.name, learner, candidates[0].y, fit.predict_on)
        together.rare_sets = candidates[0].rare_sets
        steps = [step for step in steps if step not in candidates] + [together]
    job = replace(job, steps=steps, layout=Layout(steps, job.layout.n_rows))
    bags = job.fitted_models(n_bags)
    for models, (stack, weights) in product(bags, stacks):
        fit = stack.nuisance
        # A bag with one class has a constant in the learner's place.
        if isinstance(every := last_step(models[fit.name]), _EveryCandidate):
            fitted = last_step(fit.learner.template)._as_fitted(every.models_, weights, fit.classes)
            vars(fitted).update({k: v for k, v in vars(every).items() if k.endswith("_in_")})
            losses = stack.losses(adjustments.pool.layout.unpack(adjustments.pool.mean()))
            fitted.losses_ = dict(zip(stack.candidates, losses.tolist(), strict=True))
            models[fit.name] = _in_its_place(models[fit.name], fitted)
    return bags
