"""The cross-bagged fit of a DoubleML model, whether single or composite."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from crossbag._results import Scores
from crossbag._settings import CrossBag, has_own_targets, share_in_bag
from crossbag._types import Floats, Predictions
from crossbag.bags._sampler import BagSampler, TwoWaySampler, labelled_strata
from crossbag.doubleml._few_clusters import degrees_of_freedom
from crossbag.doubleml._host import Inside
from crossbag.doubleml._quantiles import share_weightings
from crossbag.doubleml._recipe import Recipe
from crossbag.engine._callables import call_target
from crossbag.engine._finished import Finished
from crossbag.engine._loop import solve
from crossbag.engine._problem import Host, Problem
from crossbag.learners._learner import are_alike
from crossbag.learners._steps import Fit, Step
from crossbag.reporting._report import StabilityReport
from crossbag.stability._statistic import FinalStage, Statistic
from crossbag.validity._doubt import Doubt

#: With ``store_models=True``, the learners of this many bags are kept, as for DoubleML's 5 folds.
KEPT_BAGS = 5
#: A callable target needs a whole host fit per half sample, so it gets fewer splits.
_SPLITS_FOR_A_CALLABLE = 63
_TUNED = (
    "Parameters that were set or tuned are taken as given: DoubleML tunes on its own folds, and "
    "another seed may choose other values."
)
JOINT_BANDS = (
    "Joint confidence bands come from a bootstrap, whose own draws are outside the promise. Raise "
    "n_rep_boot to steady them."
)
_EXTERNAL = (
    "The external predictions of {} are taken as given: any seed that made them is outside the "
    "promise."
)
_TWO_WAY = (
    "With two-way clusters, the standard errors are corrected for the smaller number of clusters, "
    "and intervals and p-values use Student's t on {df:.0f} degrees of freedom."
)

#: For each recipe or target, the estimate and each row's influence on it.
Solved = list[tuple[float, Floats]]


@dataclass(frozen=True)
class FitPlan:
    """What one fit is to learn and report."""

    #: For the model itself, or for each of its children in turn: one recipe per treatment.
    recipes: list[list[Recipe]]
    names: list[str]
    #: Turns each recipe's estimate and influence into each target's.
    combine: Callable[[Solved], Solved] = list

    @property
    def flat(self) -> list[Recipe]:
        return [recipe for recipes in self.recipes for recipe in recipes]


def fit_on_bags(
    model: Any, plan: FitPlan, settings: CrossBag, arguments: dict[str, Any]
) -> tuple[Inside, Finished]:
    """A fitted working copy of ``model``, which itself is not changed."""
    n_jobs = settings.n_jobs or arguments.get("n_jobs_cv") or arguments.get("n_jobs_models")
    # 1. Pool the recipes' predictions until the estimate from their scores is stable.
    finished = solve(_problem(model, plan, settings), replace(settings, n_jobs=n_jobs))
    # 2. Let DoubleML fit a working copy on those predictions, so that all its inference is its own.
    keep = min(KEPT_BAGS, finished.report.n_bags) if arguments.get("store_models") else 0
    stores = {name: value for name, value in arguments.items() if name.startswith("store_")}
    fitted = _fitted_copy(model, plan, finished.predictions, finished.fitted_models(keep), stores)
    # 3. Stability was measured on the recipes' scores, so they must agree with the host's.
    if not has_own_targets(settings):
        _check_host_agrees(fitted.model, finished.report)
    elif np.isfinite((report := finished.report).standard_error).sum() > 1:
        finished = replace(finished, report=replace(report, notes=(*report.notes, JOINT_BANDS)))
    return fitted, finished


def _problem(model: Any, plan: FitPlan, settings: CrossBag) -> Problem:
    """State the fit for the engine: what to learn, how to draw bags, and the statistic.

    With h_i the influence of row i on an estimate, its standard error is sqrt(sum_i h_i^2). With
    clusters, the h_i are first added up within each cluster, and the sum runs over the clusters of
    both directions if there are two. Then the variance is multiplied by H / (H - 1), where H is the
    smaller number of clusters.
    """
    recipes, targets, is_own = plan.flat, settings.targets, has_own_targets(settings)
    first = recipes[0]
    ways = [np.unique(labels, return_inverse=True)[1] for labels in first.clusters.T]

    df = degrees_of_freedom(first.clusters)

    def coefficients(pooled: Predictions, seed: int = 0) -> Scores:
        estimates, rows = zip(*plan.combine([r.solve(pooled) for r in recipes]), strict=True)
        totals = rows
        if ways:
            totals = tuple(np.hstack([np.bincount(way, row) for way in ways]) for row in rows)
        return Scores(estimates, [np.sqrt(total @ total * (1 + 1 / df)) for total in totals], df=df)

    def statistic(pooled: Predictions, seed: int) -> Scores:
        if is_own:
            fitted = _fitted_copy(model, plan, pooled, None, {}).model
            return call_target(
                targets, fitted, lambda _: coefficients(pooled)._replace(names=plan.names)
            )
        return coefficients(pooled)

    def doubts(pooled: Predictions) -> Iterable[Doubt]:
        return dict.fromkeys(text for each in recipes for text in each.doubts(each.select(pooled)))

    strata = first.strata() | _further_strata(first, settings)
    if len(ways) > 1:
        sampler: BagSampler = TwoWaySampler(
            first.n_rows, share_in_bag(settings), strata, first.clusters
        )
    else:
        sampler = BagSampler(first.n_rows, share_in_bag(settings), strata, first.groups())
    is_tuned = any(any(recipe.inside.set_parameters()) for recipe in recipes)
    n_splits = min(recipe.n_splits for recipe in recipes)
    if is_own:
        n_splits = min(n_splits, _SPLITS_FOR_A_CALLABLE)
    names, jumps = None if is_own else plan.names, (first.jump_cause, first.has_fixed_steps)
    notes = [_TUNED] * is_tuned + [_TWO_WAY.format(df=df)] * (len(ways) > 1)
    if external := sorted({name for recipe in recipes for name in recipe.external}):
        notes.append(_EXTERNAL.format(" and ".join(external)))
    host = Host(
        "doubleml",
        notes=notes,
        averages=Statistic(coefficients, plan.names) if is_own else None,
        doubts=doubts,
        left_alone={name: why for each in recipes for name, why in each.left_alone().items()},
        rows_of_folds=model._rows_of_folds(),
        model=model._described(),
    )
    psi = Statistic(statistic, names, n_splits, FinalStage(), *jumps)
    return Problem(_distinct_steps(recipes), sampler, psi, host)


def _further_strata(recipe: Recipe, settings: CrossBag) -> dict[str, Any]:
    """The user's ``strata``, with one label per id where the model has one row per id."""
    labels, n_rows = settings.strata, recipe.n_rows
    if labels is None:
        return {}
    if not isinstance(labels, str) and len(labels) == len(recipe.data.data) != n_rows:
        by_id = recipe.inside.frame_of_rows(n_rows, _label=list(labels))["_label"]
        settings = replace(settings, strata=by_id.tolist())
    return labelled_strata(settings, n_rows, recipe.inside.frame_of_rows(n_rows))


def _fitted_copy(
    model: Any, plan: FitPlan, pooled: Predictions, models: Any, stores: dict[str, Any]
) -> Inside:
    """A copy of ``model`` that the host has fitted on the pooled predictions, without training."""
    working = Inside(model).working_copy()

    def training_result(part: Inside, recipes: list[Recipe], treatment: int) -> Any:
        return recipes[treatment].training_result(part, pooled, models)

    with ExitStack() as stack:
        for part, recipes in zip(working.children() or [working], plan.recipes, strict=True):
            stack.enter_context(part.model._as_host())
            stack.enter_context(part.without_training(partial(training_result, part, recipes)))
        # One job: under joblib.parallel_config, workers would fit copies of the children.
        model._host.fit(
            working.model, **stores, **({"n_jobs_models": 1} if working.is_composite else {})
        )
    if (clusters := plan.flat[0].clusters).size:
        working.correct_for_few_clusters(degrees_of_freedom(clusters))
    return working


def _distinct_steps(recipes: Sequence[Recipe]) -> list[Step]:
    """Every recipe's steps. A fit that several of them share, such as a propensity, runs once."""
    steps: list[Step] = []
    seen: dict[Any, list[Fit]] = {}
    for recipe in recipes:
        for step in recipe.steps:
            if isinstance(step, Fit):
                name = step.name.nuisance
                alike = [fit for fit in seen.get(name, ()) if are_alike(fit.inputs, step.inputs)]
                if alike:
                    recipe.columns[name] = alike[0].name
                    continue
                seen.setdefault(name, []).append(step)
            steps.append(step)
    share_weightings(steps)
    return steps


def _check_host_agrees(fitted: Any, report: StabilityReport) -> None:
    count = len(fitted.coef)
    estimate, se = report.estimate[:count], report.standard_error[:count]
    # Root finders stop short of the last digits, so allow a negligible share of a standard error.
    slack = 1e-4 * np.nan_to_num(se) + 1e-9 * np.abs(estimate) + 1e-12
    if (np.abs([fitted.coef - estimate, fitted.se - se]) > slack).any():
        raise RuntimeError(
            f"DoubleML scores the pooled predictions as {fitted.coef} (SE {fitted.se}), but "
            f"crossbag stabilised {estimate} (SE {se}). A callable score must not be random; "
            "otherwise this version of DoubleML is not supported."
        )
