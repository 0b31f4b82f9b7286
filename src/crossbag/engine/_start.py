"""What is settled before the first fit: the trees per bag and the bag count of the first check."""

import math

import numpy as np

from crossbag.engine._problem import Problem
from crossbag.engine._settings import CrossBag
from crossbag.engine._stopping import MIN_BAGS_TO_CLAIM, MIN_TIMES_OUT
from crossbag.learners._forest import share_of_features

_MAX_TREE_FACTOR = 3.0
# A final forest is measured only once, so that check needs a steady pool.
_BAGS_FOR_A_FINAL_FOREST = 128


def largest_forest(problem: Problem) -> int:
    return max((fit.learner.n_trees for step in problem.steps for fit in step.pooled), default=0)


def check_training_rows(problem: Problem) -> None:
    for fit in (fit for step in problem.steps for fit in step.parts if fit.mask is not None):
        if (count := np.count_nonzero(fit.mask)) < 2:
            raise ValueError(
                f"Learner {fit.name!r} has {count} training row{'' if count == 1 else 's'}, and "
                "needs some both in and out of a bag."
            )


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
    limit = settings.n_bags or settings.max_bags
    _, times_out = problem.sampler.bags_until(seed, math.ceil(largest / trees), limit)
    return min(largest, max(trees, math.ceil(largest / max(times_out, 1))))


def first_check(problem: Problem, settings: CrossBag, seed: int, trees: int | None) -> int:
    """Enough bags for every row to be left out 5 times, and to average a whole forest."""
    for_forest = math.ceil(largest_forest(problem) / trees) if trees else 0
    name = "max_bags" if settings.n_bags is None else "n_bags"
    limit = getattr(settings, name)
    needed = MIN_TIMES_OUT if settings.n_bags is None else 1
    n_bags, times_out = problem.sampler.bags_until(seed, max(needed, for_forest), limit)
    if times_out < needed:
        raise ValueError(
            f"With {name}={limit} and rho={settings.rho}, some row is out of bag {times_out} "
            f"times, and each needs at least {needed}. Raise {name} or lower rho."
        )
    if times_out < for_forest:
        raise ValueError(
            f"The checkpoint has other bag settings: at its {trees} trees per bag, {name}={limit} "
            f"is too few for every row to average a whole forest. Raise {name}."
        )
    if settings.n_bags is not None:
        return settings.n_bags
    has_final_forest = problem.final_stage is not None and problem.final_stage.n_trees > 0
    floor = _BAGS_FOR_A_FINAL_FOREST if has_final_forest else MIN_BAGS_TO_CLAIM
    return min(max(n_bags, settings.min_bags, floor), limit)
