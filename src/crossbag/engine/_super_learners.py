"""Under cross-bagging, a super learner's candidates become nuisances of their own.

One inside a chain stays an ordinary learner, which finds its weights by folds within each bag: the
next learner of that bag needs its predictions before anything has been pooled.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline

from crossbag._types import Floats
from crossbag.bags._pool import Pool
from crossbag.bags._stacks import Stack
from crossbag.engine._problem import Problem
from crossbag.fast import last_step
from crossbag.learners._stacking import Stacking, convex_weights, for_outcomes
from crossbag.learners._steps import Fit, Step

# A candidate is retired if it trails by this many seed errors, measured on this many splits. The
# chance that it has weight in the limit is then 1 in 80,000, by Student's t.
_DECISIVE, _SPLITS = 6, 15
# The gap of a candidate with weight is 0 up to this share of the least error.
_ROUNDING = 1e-6


def super_learner_in(fit: Fit) -> Stacking | None:
    """A subclass may predict in any way, and so is an ordinary learner."""
    learner = last_step(fit.learner.template)
    is_ours = isinstance(learner, Stacking) and type(learner).__module__ == "crossbag"
    votes = fit.classes is None and hasattr(learner, "predict_proba")
    return learner if is_ours and not votes else None


def with_candidates(problem: Problem) -> Problem:
    steps: list[Step] = []
    stacks = list(problem.stacks)
    taken = {fit.name for stack in stacks for fit in stack.candidates.values()}
    for step in problem.steps:
        if isinstance(step, Fit) and step.name not in taken and (found := super_learner_in(step)):
            stacks.append(_stack(step, found))
            steps += stacks[-1].candidates.values()
        else:
            steps.append(step)
    return replace(problem, steps=steps, stacks=stacks)


def _stack(fit: Fit, learner: Stacking) -> Stack:
    tables, as_observed = None, None
    if fit.predict_on is not None:  # the weights need predictions at X as well
        tables = fit.features[1:] + [fit.X] * all(X is not fit.X for X in fit.features[1:])
        as_observed = np.full(len(fit.y), [X is fit.X for X in tables].index(True))
    y = fit.y.ravel() if fit.y.size == len(fit.y) else fit.y
    candidates = {
        label: fit.with_learner(
            f"{fit.name}, {label}",
            _in_its_place(fit.learner.template, for_outcomes(each, y)),
            y,
            tables,
        )
        for label, each in learner._candidates().items()
    }
    return Stack(fit, candidates, as_observed)


def _in_its_place(template: Any, candidate: Any) -> Any:
    """``candidate``, after any Pipeline's steps that came before the super learner."""
    if type(template) is not Pipeline:
        return candidate
    *before, (name, last) = template.steps
    settings = template.get_params(deep=False)
    return Pipeline(**(settings | {"steps": [*before, (name, _in_its_place(last, candidate))]}))


def out_of_the_running(pool: Pool) -> Iterator[str]:
    """The candidates whose weight will be 0 in the limit too, and which need no more fits.

    At the best weights w, candidate k has none if (Gw)_k > w'Gw: a little of it would raise the
    error. That gap must be many times its own seed error, and hold in each half of the pool.
    """
    stacks, mean = [stack for stack in pool.layout.stacks if stack.can_retire], pool.mean()
    if not stacks or pool.n_splits < _SPLITS:
        return

    def gaps(flat: Floats) -> Floats:
        products = [stack.errors(pool.layout.unpack(flat)) for stack in stacks]
        pairs = ((G, convex_weights(G)) for G in products)
        return np.concatenate(
            [(G @ w - w @ G @ w) / np.diag(G).min() - _ROUNDING for G, w in pairs]
        )

    halves = np.array([(gaps(a), gaps(b)) for a, b, _ in pool.halves(range(_SPLITS), mean)])
    seed_se = np.sqrt(np.mean((halves[:, 0] - halves[:, 1]) ** 2, axis=0)) / 2
    is_out = (gaps(mean) > _DECISIVE * seed_se) & (halves > 0).all(axis=(0, 1))
    fits = (fit for stack in stacks for fit in stack.candidates.values())
    yield from (fit.name for fit, out in zip(fits, is_out, strict=True) if out)


def with_super_learners(pool: Pool, models: dict[str, Any]) -> dict[str, Any]:
    """One bag's fitted learners, with each super learner put together at the pooled weights."""
    pooled = pool.layout.unpack(pool.mean())
    for stack in pool.layout.stacks:
        fit = stack.nuisance
        if stack.can_retire and (learner := super_learner_in(fit)):
            fitted = [models[each.name] for each in stack.candidates.values()]
            weights = stack.weights(stack.errors(pooled), pool.retired)
            models[fit.name] = learner._as_fitted(fitted, weights, fit.classes)
    return models
