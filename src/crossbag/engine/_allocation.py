"""Share the trees among the forests, by how much each one's noise moves the estimate.

The first bags are a pilot, from which each forest's part of the seed variance is measured. Later
bags grow the counts that should reach the tolerance with the least work. The counts change how soon
the pool settles and not where, so a poor plan costs time and leaves the promise alone.
"""

import math

import numpy as np
from scipy.stats import norm

from crossbag._types import Floats
from crossbag.engine._problem import Problem
from crossbag.engine._seed_error import Probe, statistic_seed
from crossbag.engine._settings import CrossBag
from crossbag.engine._start import largest_forest
from crossbag.engine._state import State
from crossbag.engine._stopping import MIN_TIMES_OUT, Rule
from crossbag.learners._forest import is_lightweight, work_per_tree
from crossbag.learners._global_state import isolated
from crossbag.learners._steps import Fit

_PILOT_BAGS, _PILOT_SPLITS = 32, 31
# Smaller forests are done too soon to repay the pilot, and each further forest makes it dearer.
_SMALLEST_FOREST, _MOST_FORESTS = 100, 12
_MOST_TREES = 24
# The variance that the draw of a bag adds, over that of one tree. It is 0.04 to 0.16 for the six
# forests of the NHEFS and 401(k) benchmarks.
_BAG_NOISE = 0.08
# What one forest costs in a bag apart from its trees, in the units of ``work_per_tree``.
_WORK_PER_FIT, _WORK_PER_VALUE = 8_000, 0.25
# The rule's bags over those of someone who knows the variance (see benchmarks/stopping_rule.py).
_CAUTION = 1.2


def _forests(problem: Problem) -> list[Fit]:
    """The steps, if all are forests whose cost can be told without a clock."""
    forests = [
        step
        for step in problem.steps
        if isinstance(step, Fit)
        and step.learner.n_trees
        and step.weights is None
        and is_lightweight(step.learner.template, step.X, step.y)
    ]
    return forests if len(forests) == len(problem.steps) else []


def pilot_size(problem: Problem, settings: CrossBag, state: State) -> int | None:
    """The bag count at which to make a plan; None if this run is not to make one."""
    if (
        settings.n_bags is not None
        or not state.trees
        or state.plan is not None
        or state.checks
        or largest_forest(problem) < _SMALLEST_FOREST
        or not 0 < len(_forests(problem)) <= _MOST_FORESTS
        or problem.final_stage.can_grow
    ):
        return None
    size = max(_PILOT_BAGS, problem.sampler.bags_until(state.seed, MIN_TIMES_OUT, state.goal)[0])
    return size if state.pool.n_bags <= size < state.goal else None


def make_plan(problem: Problem, rule: Rule, state: State) -> dict[str, int]:
    """Each forest's trees per bag from now on. Empty if the pilot's counts are to stay."""
    assert state.trees
    forests, settings = _forests(problem), rule.settings
    needs = _bags_needed(problem, rule, state, forests)
    if needs is None:
        return {}
    so_far = np.array([fit.share_of(state.trees) for fit in forests])
    per_tree = needs / (_BAG_NOISE + 1 / so_far[:, None])
    share_out = float(state.pool.counts.sum()) / (state.pool.n_bags * problem.sampler.n_rows)
    work = np.array([_work(fit, settings.rho, share_out) for fit in forests])
    overhead = sum(_WORK_PER_FIT + _WORK_PER_VALUE * fit.X.size for fit in forests)
    largest, trees = largest_forest(problem), state.trees

    def bags(counts: Floats) -> float:
        times_out = largest / min(counts.min(), trees)
        for_size = _bags_to_be_out(times_out, share_out, problem.sampler.n_units)
        return max(((_BAG_NOISE + 1 / counts) @ per_tree).max(), for_size, settings.min_bags)

    # Neyman allocation fixes the proportions, which leaves their scale and the smallest count.
    weights = np.sqrt(per_tree.max(axis=1) / work)
    options = [
        np.clip(np.round(most * weights / weights.max()), fewest, None)
        for fewest in range(1, trees + 1)
        for most in range(fewest, _MOST_TREES + 1)
    ]
    # The pilot is rough, and a plan must not be the reason that a run meets max_bags.
    options = [so_far, *(counts for counts in options if bags(counts) <= settings.max_bags / 3)]
    best = min(options, key=lambda counts: bags(counts) * (counts @ work + overhead))
    times_out = math.ceil(largest / best.min())
    if problem.sampler.bags_until(state.seed, times_out, settings.max_bags)[1] < times_out:
        return {}
    return {fit.name: int(count) for fit, count in zip(forests, best, strict=True)}


def _bags_needed(problem: Problem, rule: Rule, state: State, forests: list[Fit]) -> Floats | None:
    """For each forest and target, the bags that its noise alone calls for; None if unknown."""
    spans = [state.pool.layout.blocks[fit.name][0] for fit in forests]
    with isolated(statistic_seed(state.seed, 0)), np.errstate(all="ignore"):
        try:
            with_limits = rule.settings.targets == "interval"
            probe = Probe(state.pool, problem.statistic, rule.stage, state.seed, with_limits)
            eps = rule.tolerance(probe.scale)
            variances = probe.variances(spans, min(_PILOT_SPLITS, problem.n_splits))
        except Exception:  # so few trees can break a statistic; a real fault recurs at the check
            return None
        quantile = norm.isf(rule.settings.delta / (2 * len(eps)))
        needs = _CAUTION * 2 * quantile**2 * state.pool.n_bags * variances / eps**2
    return needs if np.isfinite(needs).all() and needs.any() else None


def _work(fit: Fit, rho: float, share_out: float) -> float:
    n_rows, n_features = fit.X.shape
    n_train = rho * (n_rows if fit.mask is None else np.count_nonzero(fit.mask))
    return work_per_tree(fit.learner.template, n_train, share_out * n_rows, n_features)


def _bags_to_be_out(times: float, share_out: float, n_units: int) -> float:
    """About how many bags it takes until the least lucky unit has been left out so many times."""
    spread = norm.isf(1 / (n_units + 1)) * math.sqrt(times * (1 - share_out))
    return float(times + spread) / share_out
