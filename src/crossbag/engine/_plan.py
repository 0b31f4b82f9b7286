"""Spend the work where the noise is: the trees that each forest grows, and the bags of each fit."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from crossbag.bags._thinning import MOST_CANDIDATES, Thinning, best_periods
from crossbag.checkpoints._state import State
from crossbag.engine._problem import Problem
from crossbag.engine._start import first_check
from crossbag.fast.forests._tree_counts import PILOT_BAGS, REVISION, Planner
from crossbag.stability._seed_error import ESTIMATE, Probe
from crossbag.stability._stopping import MIN_TIMES_OUT, Rule, Verdict

_SPLITS, _SPLITS_TO_REVISE = 31, 63
# The rule's bags over those of someone who knows the variance (see benchmarks/stopping_rule.py).
_CAUTION = 1.2
# Thinning repays its own measurement only with this many times the bags still to come.
_LONG_RUN = 4


def pilot_size(rule: Rule, planner: Planner, state: State) -> int | None:
    """The bag count at which to plan the trees; None if this run is not to."""
    if rule.settings.n_bags is not None or rule.stage.can_grow:
        return None
    size = REVISION * state.trees.pilot
    if not state.checks and planner.wants_a_pilot(state.trees):
        size = max(PILOT_BAGS, planner.bags_until(MIN_TIMES_OUT, state.goal)[0])
    return size if size and state.pool.n_bags <= size < state.goal else None


def plan_trees(
    probe: Probe | None, problem: Problem, rule: Rule, planner: Planner, state: State
) -> None:
    """Without a probe, the counts stay."""
    pool, settings, needs = state.pool, rule.settings, None
    if probe is not None:
        eps = rule.tolerance(probe.scale)
        spans = [pool.layout.blocks[fit.name][0] for fit in problem.fits]
        n_splits = _SPLITS_TO_REVISE if state.trees.pilot else _SPLITS
        variances = probe.variances(spans, min(n_splits, problem.n_splits))
        quantile = ndtri(settings.delta / (2 * len(eps)))
        needs = _CAUTION * 2 * quantile**2 * pool.n_bags * variances / eps**2
        needs = needs if np.isfinite(needs).all() and needs.any() else None
    share_out = float(pool.counts.sum()) / (pool.n_bags * pool.layout.n_rows)
    floor, n_units = settings.min_bags, problem.sampler.n_units
    trees = planner.after_the_pilot(state.trees, needs, share_out, n_units, floor)
    goal = max(first_check(problem, settings, planner, trees), state.goal if state.checks else 0)
    state.follow(replace(trees, pilot=0 if state.trees.pilot else pool.n_bags), goal)


def plan_thinning(
    probe: Probe, problem: Problem, rule: Rule, state: State, verdict: Verdict
) -> None:
    """After the first check of a long run with tame bags, fit the quiet regressions less often."""
    fits, n_bags = problem.fits, state.pool.n_bags
    # A probability could leave its range, since a thinned fit counts several times over.
    candidates = [fit for fit in fits if fit.classes is None]
    is_long = _LONG_RUN * n_bags < verdict.projected < rule.settings.max_bags / 3
    is_tame = np.all(verdict.noise.kurtosis == 3)
    is_plain = list(problem.steps) == fits and not state.trees.fewest and problem.n_splits > _SPLITS
    if state.checks or state.thinning.periods or not (is_long and is_tame and is_plain):
        return
    if len(fits) < 2 or not 0 < len(candidates) <= MOST_CANDIDATES:
        return
    spans = [state.pool.layout.blocks[fit.name][0] for fit in fits]
    variances = probe.variances(spans, _SPLITS)
    whole = np.minimum(variances.sum(axis=0), verdict.noise.bag_se[ESTIMATE] ** 2)
    # No clock may decide, so a fit costs its rows and a fixed part, and a classifier twice that.
    costs = np.array(
        [(len(f.training_rows) + len(f.y)) * (1 + (f not in candidates)) for f in fits]
    )
    chosen = [fit in candidates for fit in fits]
    periods = best_periods(np.nan_to_num(variances[chosen] / whole), costs[chosen] / costs.sum())
    thinned = {fit.name: each for fit, each in zip(candidates, periods, strict=True) if each > 1}
    if thinned:
        state.thin(Thinning(thinned))
