"""Spend the work where the noise is: the pilot behind the counts of members."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from crossbag.checkpoints._state import State
from crossbag.engine._member_counts import PILOT_BAGS, REVISION, Planner
from crossbag.engine._problem import Problem
from crossbag.engine._start import first_check
from crossbag.stability._rule import Rule
from crossbag.stability._seed_error import Probe
from crossbag.stability._stopping import MIN_TIMES_OUT

# A plan needs each variance only to within a quarter, and its revision to within a sixth.
_SPLITS, _SPLITS_TO_REVISE = 31, 63
# The rule's bags over those of someone who knows the variance (see benchmarks/stopping_rule.py).
_CAUTION = 1.2


def pilot_size(rule: Rule, planner: Planner, state: State) -> int | None:
    """The bag count at which to plan the counts; None if this run is not to."""
    if rule.settings.n_bags is not None or rule.stage.is_chaotic:
        return None
    size = REVISION * state.members.pilot
    if not state.checks and planner.wants_a_pilot(state.members):
        size = max(PILOT_BAGS, planner.bags_until(MIN_TIMES_OUT, state.goal)[0])
    return size if size and state.pool.n_bags <= size < state.goal else None


def plan_members(
    probe: Probe | None, problem: Problem, rule: Rule, planner: Planner, state: State
) -> None:
    """Find the bags that each ensemble's noise calls for, 2 z^2 tau_l^2 / eps^2, and plan on them.

    Without a probe, the counts stay.
    """
    pool, settings, needs = state.pool, rule.settings, None
    if probe is not None:
        eps = rule.tolerance(probe.scale)
        spans = [pool.layout.blocks[fit.name][0] for fit in problem.fits]
        n_splits = _SPLITS_TO_REVISE if state.members.pilot else _SPLITS
        variances = probe.variances(spans, min(n_splits, problem.n_splits))
        quantile = ndtri(settings.delta / (2 * len(eps)))
        needs = _CAUTION * 2 * quantile**2 * pool.n_bags * variances / eps**2
        needs = needs if np.isfinite(needs).all() and needs.any() else None
    share_out = float(pool.counts.sum()) / (pool.n_bags * pool.layout.n_rows)
    floor, n_units = settings.min_bags, problem.sampler.n_units
    counts = planner.after_the_pilot(state.members, needs, share_out, n_units, floor)
    goal = max(first_check(problem, rule, planner, counts), state.goal if state.checks else 0)
    state.follow(replace(counts, pilot=0 if state.members.pilot else pool.n_bags), goal)
