"""Plan how many members each ensemble fits in a bag, and the bags that those counts call for.

No other part of the engine decides anything about members. The rest pass ``MemberCounts`` on.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from crossbag._types import Floats
from crossbag.checkpoints._record import RunRecord
from crossbag.engine._member_counts import PILOT_BAGS, REVISION, Allocation, FitCost
from crossbag.engine._problem import Problem
from crossbag.fast import flattened, work_per_member
from crossbag.learners._members import MemberCounts
from crossbag.learners._steps import Fit, Step
from crossbag.learners._tables import n_features
from crossbag.stability._rule import Rule
from crossbag.stability._seed_error import Probe
from crossbag.stability._stopping import MIN_TIMES_OUT

# A plan needs each variance only to within a quarter, which is sqrt(2 / 31), and its revision to
# within a sixth. With 31 for both, "nhefs forests" in benchmarks/tuned_constants.py grows 9% more
# trees.
_SPLITS, _SPLITS_TO_REVISE = 31, 63
# The rule's bags over those of someone who knows the variance (see benchmarks/stopping_rule.py).
# Without it, "nhefs forests" takes a quarter more evaluations.
_CAUTION = 1.2
# However small n_bags is, up to this many are drawn to give every row a prediction. It is the
# default of ``max_bags``.
_BAGS_TO_LOOK_THROUGH = 20_000

NEVER_OUT = (
    "Some row is in every one of {n_bags:,} bags, and so has no prediction. Lower rho, or merge "
    "the rare levels that keep it there."
)


class Planner:
    def __init__(self, problem: Problem, rule: Rule, seed: int) -> None:
        self._problem, self._rule = problem, rule
        self.bags_until = partial(problem.sampler.bags_until, seed)
        #: The most bags that the run may have.
        self.limit = self._most_bags()
        self._allocation = Allocation(_costs(problem), self.bags_until, self.limit)

    def _most_bags(self) -> int:
        """The user's limit, or as many bags as it takes to give every row a prediction."""
        limit = self._rule.settings.n_bags or self._rule.settings.max_bags
        n_bags, times_out = self.bags_until(1, max(limit, _BAGS_TO_LOOK_THROUGH))
        if not times_out:
            raise ValueError(NEVER_OUT.format(n_bags=n_bags))
        return max(limit, n_bags)

    def at_first(self) -> MemberCounts:
        return self._allocation.at_first()

    def first_check(self, counts: MemberCounts) -> int:
        """Enough bags for every row to be left out 5 times, and to average a whole ensemble."""
        settings, limit = self._rule.settings, self.limit
        name = "max_bags" if settings.n_bags is None else "n_bags"
        if settings.n_bags is None and (1 - self._problem.sampler.rho) * limit < MIN_TIMES_OUT:
            raise ValueError(
                f"With max_bags={limit} and rho={settings.rho}, a row is out of bag fewer than "
                f"{MIN_TIMES_OUT} times, which is too few. Raise max_bags or lower rho."
            )
        asked = self._allocation.times_out(counts)
        n_bags, times_out = self.bags_until(max(MIN_TIMES_OUT, asked), limit)
        if times_out < asked:
            raise ValueError(
                f"The checkpoint has other bag settings: at its {counts.fewest} trees per bag, "
                f"{name}={limit} is too few for every row to average a whole forest. Raise {name}."
            )
        if settings.n_bags is not None:
            return limit
        earliest = self._rule.schedule.first_check(self._allocation.knows_all_costs)
        return min(self._rule.schedule.in_rounds(max(n_bags, settings.min_bags, earliest)), limit)

    def pilot_size(self, record: RunRecord) -> int | None:
        """The bag count at which to plan the counts; None if this run is not to."""
        if self._rule.settings.n_bags is not None or self._rule.stage.is_chaotic:
            return None
        size = REVISION * record.members.pilot
        if not record.checks and self._allocation.wants_a_pilot(record.members):
            size = max(PILOT_BAGS, self.bags_until(MIN_TIMES_OUT, record.goal)[0])
            size = self._rule.schedule.in_rounds(max(size, self._rule.schedule.first_check(True)))
        return size if size and record.pool.n_bags <= size < record.goal else None

    def plan(self, probe: Probe | None, record: RunRecord) -> None:
        """Set the counts and the goal of ``record`` after a pilot. Without a probe, counts stay."""
        pool, needs = record.pool, None if probe is None else self._needs(probe, record)
        share_out = float(pool.counts.sum()) / (pool.n_bags * pool.layout.n_rows)
        floor, n_units = self._rule.settings.min_bags, self._problem.sampler.n_units
        counts = self._allocation.after_the_pilot(record.members, needs, share_out, n_units, floor)
        goal = max(self.first_check(counts), record.goal if record.checks else 0)
        record.follow(replace(counts, pilot=0 if record.members.pilot else pool.n_bags), goal)

    def _needs(self, probe: Probe, record: RunRecord) -> Floats | None:
        """The bags that each ensemble's noise calls for, 2 z^2 tau_l^2 / eps^2, if measurable."""
        pool, eps = record.pool, self._rule.tolerance(probe)
        spans = [pool.layout.blocks[fit.name][0] for fit in self._problem.fits]
        n_splits = _SPLITS_TO_REVISE if record.members.pilot else _SPLITS
        variances = probe.variances(spans, min(n_splits, self._problem.statistic.n_splits))
        quantile = ndtri(self._rule.settings.delta / (2 * len(eps)))
        needs = _CAUTION * 2 * quantile**2 * pool.n_bags * variances / eps**2
        return needs if np.isfinite(needs).all() and needs.any() else None


def _costs(problem: Problem) -> list[FitCost]:
    """A fit counts once for each step: it may be pooled in one step, and feed another."""
    rho, has_chains = problem.sampler.rho, list(problem.steps) != problem.fits

    def cost(step: Step, fit: Fit) -> FitCost:
        n_rows, width, work = len(fit.y), n_features(fit.X), math.inf
        is_plain = flattened(fit.y).ndim == 1
        if fit.learner.n_members and is_plain and not has_chains and not sparse.issparse(fit.X):
            n_train = rho * len(fit.training_rows)
            work = work_per_member(fit.learner.template, n_train, (1 - rho) * n_rows, width)
        return FitCost(
            str(fit.name), fit.learner.n_members, fit in step.pooled, n_rows * width, work
        )

    return [cost(step, fit) for step in problem.steps for fit in step.parts]
