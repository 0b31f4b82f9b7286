"""What is settled before the first fit: the trees per bag and the bag count of the first check."""

import math
from typing import Any

import numpy as np

from crossbag.engine._problem import Problem
from crossbag.engine._settings import CrossBag
from crossbag.engine._stopping import MIN_BAGS_TO_CLAIM, MIN_TIMES_OUT
from crossbag.learners._forest import share_of_features
from crossbag.learners._scarce import check_levels

_MAX_TREE_FACTOR = 3.0
# A final forest is measured only once, so that check needs a steady pool.
_BAGS_FOR_A_FINAL_FOREST = 128
_BAGS_TO_LOOK_THROUGH = 20_000


def largest_forest(problem: Problem) -> int:
    return max((fit.learner.n_trees for step in problem.steps for fit in step.pooled), default=0)


def suit_the_learners(problem: Problem) -> None:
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
        found = fit.find_scarce(sampler.largest_scarce, known)
        sets += [item._replace(rows=pooled_row[item.rows]) for item in found]
    sampler.require(sets)


def balance_forests(problem: Problem) -> None:
    """Trees that look at fewer features are both cheaper and noisier, so grow more of them."""
    forests = [fit for step in problem.steps for fit in step.pooled if fit.learner.n_trees]
    shares = [share_of_features(fit.learner.template, fit.X.shape[1]) for fit in forests]
    for fit, share in zip(forests, shares, strict=True):
        fit.tree_factor = min(_MAX_TREE_FACTOR, max(shares) / share)


def trees_per_bag(problem: Problem, settings: CrossBag, seed: int) -> int | None:
    """The fewest trees that a pooled forest grows in a bag; None off the forest path.

    The dearer the rest of a bag is beside one tree, the more trees it pays to grow in it.
    """
    if not settings.forest_path:
        return None
    largest = largest_forest(problem)
    if not largest:
        return 0
    pooled = [fit for step in problem.steps for fit in step.pooled]
    feeding = [fit for step in problem.steps for fit in step.parts if fit not in step.pooled]
    if any(fit.learner.n_trees for fit in feeding):
        trees = largest // 2
    elif feeding or not all(fit.learner.n_trees for fit in pooled):
        trees = 8
    else:
        trees = 4
    # Very large forests would otherwise spend the allowance of bags on reaching their size.
    trees = max(trees, math.ceil(largest / 500))
    limit = most_bags(problem, settings, seed)
    _, times_out = problem.sampler.bags_until(seed, math.ceil(largest / trees), limit)
    return min(largest, max(trees, math.ceil(largest / max(times_out, 1))))


def most_bags(problem: Problem, settings: CrossBag, seed: int) -> int:
    """The user's limit, or as many bags as it takes to give every row a prediction."""
    limit = settings.n_bags or settings.max_bags
    n_bags, times_out = problem.sampler.bags_until(seed, 1, max(limit, _BAGS_TO_LOOK_THROUGH))
    if not times_out:
        raise ValueError(
            f"Some row is in every one of {n_bags:,} bags, and so has no prediction. Lower rho, "
            "or merge the rare levels that keep it there."
        )
    return max(limit, n_bags)


def first_check(problem: Problem, settings: CrossBag, seed: int, trees: int | None) -> int:
    """Enough bags for every row to be left out 5 times, and to average a whole forest."""
    for_forest = math.ceil(largest_forest(problem) / trees) if trees else 0
    name = "max_bags" if settings.n_bags is None else "n_bags"
    limit = getattr(settings, name)
    if settings.n_bags is None and (1 - settings.rho) * limit < MIN_TIMES_OUT:
        raise ValueError(
            f"With max_bags={limit} and rho={settings.rho}, a row is out of bag fewer than "
            f"{MIN_TIMES_OUT} times, which is too few. Raise max_bags or lower rho."
        )
    limit = most_bags(problem, settings, seed)
    n_bags, times_out = problem.sampler.bags_until(seed, max(MIN_TIMES_OUT, for_forest), limit)
    if times_out < for_forest:
        raise ValueError(
            f"The checkpoint has other bag settings: at its {trees} trees per bag, {name}={limit} "
            f"is too few for every row to average a whole forest. Raise {name}."
        )
    if settings.n_bags is not None:
        return limit
    floor = _BAGS_FOR_A_FINAL_FOREST if problem.final_stage.can_grow else MIN_BAGS_TO_CLAIM
    return min(max(n_bags, settings.min_bags, floor), limit)
