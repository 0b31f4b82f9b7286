"""What is settled before the first check: the rows that bags must hold, and how many bags."""

import math
from typing import Any

import numpy as np

from crossbag._settings import CrossBag
from crossbag.bags._rare_sets import rare_sets
from crossbag.engine._problem import Problem
from crossbag.learners._encoders import check_levels
from crossbag.stability._forest_rule import ForestRule
from crossbag.stability._growth import Growable
from crossbag.stability._rule import Rule
from crossbag.stability._schedule import Schedule, TwoStageSchedule

# However small n_bags is, up to this many are drawn to give every row a prediction.
_BAGS_TO_LOOK_THROUGH = 20_000
# A statistic whose steps keep their size converges only if it happens to lie far from all of them.
# So it gets this many bags times rows, and at least this many bags, before a step ends the run.
_ROWS_OF_PATIENCE, _LEAST_PATIENCE = 3_000_000, 256

NEVER_OUT = (
    "Some row is in every one of {n_bags:,} bags, and so has no prediction. Lower rho, or merge "
    "the rare levels that keep it there."
)


def suit_the_learners(problem: Problem, settings: CrossBag) -> None:
    """Tell the sampler which rows the fits cannot do without, and refuse what no bag can give."""
    sampler, sets = problem.sampler, []
    known: dict[Any, Any] = {}
    for fit in problem.fits:
        pooled_row = np.arange(sampler.n_rows) if fit.rows is None else fit.rows
        rows, units = fit.training_rows, sampler.unit_of_row[pooled_row]
        if not len(rows) or not np.ptp(units[rows]):
            count = f"1 training {sampler.noun}" if len(rows) else "0 training rows"
            raise ValueError(
                f"Learner {fit.name!r} has {count}, and needs some both in and out of a bag."
            )
        check_levels(fit.name, fit.learner.template, fit.X, rows, units, fit.feature_names)
        if settings.top_up:
            fit.rare_sets = rare_sets(fit, sampler.largest_rare_set, known)
            sets += fit.in_pooled_rows(fit.rare_sets)
    sampler.has_last_resort = settings.top_up
    sampler.always_hold([item for item in sets if item.kind == "covariate"])


def rule_of(problem: Problem, settings: CrossBag) -> Rule:
    patience = max(_LEAST_PATIENCE, _ROWS_OF_PATIENCE / problem.sampler.n_rows)
    patience = patience if problem.has_fixed_steps else math.inf
    options = settings, problem.n_splits, bool(problem.jump_cause), patience
    if isinstance(stage := problem.final_stage, Growable):
        return ForestRule(TwoStageSchedule(*options), stage)
    return Rule(Schedule(*options), stage)


def most_bags(problem: Problem, settings: CrossBag, seed: int) -> int:
    """The user's limit, or as many bags as it takes to give every row a prediction."""
    limit = settings.n_bags or settings.max_bags
    n_bags, times_out = problem.sampler.bags_until(seed, 1, max(limit, _BAGS_TO_LOOK_THROUGH))
    if not times_out:
        raise ValueError(NEVER_OUT.format(n_bags=n_bags))
    return max(limit, n_bags)
