"""When a run checks its seed error, how precisely, and when it gives up.

All of this is meant only to save work. Whether a claim is made is decided in ``_stopping``.

The constants are round numbers, and not fitted optima. The figures beside them compare runs with
and without each: on Gaussian noise from ``benchmarks/stopping_rule.py --constants``, and on a named
design from ``benchmarks/tuned_constants.py``. Evaluations are those of the statistic.
"""

import math

import numpy as np
from scipy.stats import chi2

from crossbag._settings import CrossBag
from crossbag.stability import _stopping
from crossbag.stability._projection import times_too_large
from crossbag.stability._statistic import ESTIMATE
from crossbag.stability._stopping import Verdict, factor, may_have_no_variance

#: All the balanced splits of 128 groups, which a cheap statistic affords.
ALL_SPLITS = 127
# A check begins with this many splits. With all splits every time, a run takes 7 to 15% more
# evaluations.
_ROUGH_SPLITS = 15
# It goes on to all splits if it projects less than this many times the bags so far. A rough
# projection can be twice too high. Without the first number, ``_shortfall`` and ``_with_more_df``,
# a run takes 12% more bags, though each alone saves 1% or less. Without the second, it takes 7%
# more evaluations.
_NEAR_IF_CHEAP, _NEAR_IF_COSTLY = 10, 2.5
# The bags grow by at most this factor between two checks. Without it, Gaussian noise takes 2% more
# bags, and "inverse weights" 3.5 times as many.
_LONGEST_STEP = 4
# A costly statistic is checked less often, so add at least 60% / sqrt(splits) more bags. It saves
# 3% of the evaluations at 127 splits and none at 31, for 1% more bags.
_LEAST_STEP = 0.6
# A run gives up if it projects this many times max_bags. At 10 to 50 times, it then ends after 32
# bags.
_HOPELESS_BAGS = 5
# No check is refined or repeated once the final stage alone is this many times the tolerance.
# Without it, such a run takes 11 times the evaluations.
_HOPELESS_FINAL_STAGE = 2
# From here on, a projection is believed even if the statistic is not linear across the noise.
# Without it, "small arm" takes 39% more bags to the same miss.
_BAGS_TO_PROJECT_ANYTHING = 1024
# It is linear if its jump is within this many seed errors: without a standard error to compare the
# noise with, and with one that is larger than the noise. Without the first, "inverse weights" gives
# up every claim. The second is looser since small noise is itself a sign of a settled pool. With
# the first in its place, "unreachable tolerance" takes 13 times the bags to give up.
_LINEAR_WITHOUT_SCALE, _LINEAR = 0.25, 3
# If a final forest is refitted, the first check is at this many bags. At 32, a run takes 57%
# more evaluations. The second number is for forests as learners, whose bags are cheap. With the
# first in its place, "causal forest on forests" takes 89% more evaluations, or 10% at eps=0.05.
_FIRST_CHECK, _FIRST_CHECK_IF_CHEAP = 128, 512
# Such a forest's check stands for a run of up to this many times its bags. On NHEFS, a run of
# CausalForestDML takes as long at 4, since a second check costs what it saves in bags. At 4,
# Gaussian noise takes 16% more evaluations.
_REACH_WITH_A_FOREST = 8


class Schedule:
    """Check early and roughly, and approach the projected bag count in a few steps."""

    def __init__(
        self,
        settings: CrossBag,
        n_splits: int = ALL_SPLITS,
        known_to_jump: bool = False,
        patience: float = math.inf,
        round_size: int = 1,
    ) -> None:
        """From ``patience`` bags on, a jump that alone breaks the tolerance ends the run."""
        self.settings, self.n_splits, self.known_to_jump = settings, n_splits, known_to_jump
        self.rough_splits = min(_ROUGH_SPLITS, n_splits)
        self.patience, self.round_size = max(patience, settings.min_bags), round_size

    # When to check

    def first_check(self, bags_are_cheap: bool) -> int:
        return _stopping.MIN_BAGS_TO_CLAIM * self.round_size

    def in_rounds(self, n_bags: int) -> int:
        return n_bags + -n_bags % self.round_size

    def next_check(self, verdict: Verdict) -> int:
        """The bag count of the next check: a multiple of 4, raised to whole rounds."""
        goal = min(self._goal(verdict), _LONGEST_STEP * verdict.noise.n_bags)
        return min(self.in_rounds(4 * (int(goal / 4) + 1)), self.settings.max_bags)

    def _goal(self, verdict: Verdict) -> float:
        """Short of the projection by as much as its relative error, sqrt(2 / df), can yet fall."""
        noise = verdict.noise
        goal = self._with_more_df(verdict) * (1 - self._shortfall(noise.df))
        return max(goal, (1 + _LEAST_STEP / math.sqrt(self.n_splits)) * noise.n_bags)

    def _shortfall(self, df: float) -> float:
        return max(0.0, math.sqrt(2 / df) - math.sqrt(2 / self.n_splits))

    def _with_more_df(self, verdict: Verdict) -> float:
        """The projection, with the smaller t quantile of a later check's degrees of freedom."""
        df, later = verdict.noise.df, min(verdict.projected / self.round_size, self.n_splits)
        now, then = (
            factor(each, self.settings.delta, len(verdict.eps), _stopping.FOR_STOPPING)
            for each in (df, max(df, later))
        )
        return verdict.projected * float(np.divide(then, now))

    def still_stands(self, earlier: Verdict) -> bool:
        """Whether an earlier check was near enough to the end of the run to stand for it."""
        end = min(earlier.projected, self.settings.max_bags)
        return end <= self._reach() * earlier.noise.n_bags

    def _reach(self) -> float:
        return _LONGEST_STEP

    # How precisely

    def needs_all_splits(self, rough: Verdict) -> bool:
        reach = _NEAR_IF_CHEAP if self.n_splits >= ALL_SPLITS else _NEAR_IF_COSTLY
        is_near = self.is_last(rough) or rough.projected < reach * rough.noise.n_bags
        return is_near and not final_stage_is_hopeless(rough)

    def may_end(self, verdict: Verdict) -> bool:
        """Whether the run could end here, once jumps have been looked for."""
        return self.is_last(verdict) or verdict.noise.n_bags >= self.patience

    # When to stop

    def is_last(self, verdict: Verdict) -> bool:
        """Whether the run has all the bags that it needs or may have, or gives up."""
        settings, n_bags = self.settings, verdict.noise.n_bags
        is_done = settings.n_bags is not None or n_bags >= min(settings.max_bags, verdict.projected)
        return is_done or self._gives_up(verdict)

    def _gives_up(self, verdict: Verdict) -> bool:
        settings, noise = self.settings, verdict.noise
        if noise.n_bags >= self.patience and (noise.jump > verdict.eps).any():
            return True
        is_late = noise.n_bags >= _BAGS_TO_PROJECT_ANYTHING
        if is_late and may_have_no_variance(noise):
            return noise.n_bags >= settings.min_bags
        is_measured = bool(np.isfinite(verdict.achieved_eps).all())
        out_of_reach = is_measured and _HOPELESS_BAGS * settings.max_bags < verdict.projected
        return out_of_reach and (self.known_to_jump or is_late or _follows_theorem_2(verdict))

    def range_of_bags(self, verdict: Verdict) -> tuple[float, float]:
        """A 95% range for the bags that the run will take, from the chi-squared law of a variance.

        A small pool shows nonlinearity and heavy tails, which later checks will not see. So
        the lower end is the paper's plain rule, and the upper end has every margin.
        """
        noise, eps = verdict.noise, verdict.eps
        plain = (
            factor(self.n_splits, self.settings.delta, len(eps), 0) * noise.bag_se[ESTIMATE] ** 2
        )
        ends = noise.n_bags * times_too_large(plain, eps**2), self._with_more_df(verdict)
        low, high = np.multiply(ends, noise.df) / chi2.ppf([0.975, 0.025], noise.df)
        return max(low, noise.n_bags), high


class TwoStageSchedule(Schedule):
    """Measure once, and then take the bags that this calls for, as in Stein's two-stage rule.

    It serves a final forest that a check refits dozens of times. The halves are then moved to a
    fixed distance, so a later check would be no more precise.
    """

    def first_check(self, bags_are_cheap: bool) -> int:
        return _FIRST_CHECK_IF_CHEAP if bags_are_cheap else _FIRST_CHECK

    def _goal(self, verdict: Verdict) -> float:
        return verdict.projected  # there is no later measurement to correct it

    def _reach(self) -> float:
        return _REACH_WITH_A_FOREST


def final_stage_is_hopeless(verdict: Verdict) -> bool:
    return bool((verdict.terms.final_stage > (_HOPELESS_FINAL_STAGE * verdict.eps) ** 2).any())


def _follows_theorem_2(verdict: Verdict) -> bool:
    """The variance falls as 1 / V only once the statistic is about linear across the noise."""
    noise, target = verdict.noise, verdict.worst
    bag_se, scale = noise.bag_se[ESTIMATE, target], noise.scale[target]
    allowed = _LINEAR_WITHOUT_SCALE if np.isnan(scale) else _LINEAR * (bag_se <= scale)
    is_linear = allowed and noise.jump[target] <= allowed * bag_se
    is_unbiased = abs(noise.bias[target]) <= bag_se
    return bool(is_linear and is_unbiased and not may_have_no_variance(noise))
