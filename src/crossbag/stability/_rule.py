"""Apply the stopping rule to a run: how precisely to measure, and how many bags to add.

Whether a claim is made follows from ``_stopping`` alone. The constants here only decide how much
work a run spends on the way.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import chi2

from crossbag._settings import CrossBag
from crossbag._types import Floats
from crossbag.stability import _stopping
from crossbag.stability._final_stage import ESTIMATE, FinalStage
from crossbag.stability._jumps import with_jumps
from crossbag.stability._seed_error import Noise, Probe
from crossbag.stability._stopping import MIN_BAGS_TO_CLAIM, Squares, factor, squared_tolerances

#: A statistic that is cheap affords all the splits of 128 groups, and a rough check uses a few.
ALL_SPLITS, _ROUGH_SPLITS = 127, 15
# A rough projection can be twice too high. It is refined if it is below this many times the bags so
# far: for a cheap statistic, and for a costly one.
_NEAR_IF_CHEAP, _NEAR_IF_COSTLY = 10, 2.5
#: A projection is trusted this far: to add bags at once, and to let an earlier check stand.
LONGEST_STEP = 4
# A costly statistic is checked less often, so add at least 60% / sqrt(splits) more bags. Near a
# jump, whose size says little of the bags needed, add half as many again.
_LEAST_STEP, _STEP_NEAR_A_JUMP = 0.6, 1.5
# A run gives up if it projects this many times max_bags, or if the final stage's own noise alone is
# this many times the tolerance.
_HOPELESS_BAGS, _HOPELESS_FINAL_STAGE = 5, 2
# From here on, a projection is believed even if the statistic is not linear across the noise.
_BAGS_TO_PROJECT_ANYTHING = 1024
# It is linear if its jump is within this many seed errors: without a standard error to compare the
# noise with, and with one that is larger than the noise.
_LINEAR_WITHOUT_SCALE, _LINEAR = 0.25, 3
# Where one source leaves less than this share of eps^2, the others aim at a quarter of its size.
_LEAST_ROOM, _MINOR_SHARE = 0.05, 0.25


class Other(NamedTuple):
    """A further source's squared tolerance: now, at its best, and as planned for the run's end."""

    now: Any = 0.0
    best: Any = 0.0
    planned: Any = 0.0


@dataclass(frozen=True)
class Verdict:
    noise: Noise
    eps: Floats
    achieved_eps: Floats
    squares: Squares
    #: The best that could be claimed within the limits on the run.
    best_eps: Floats
    #: The bag count at which more bags are no longer needed, or no longer help.
    projected: float
    #: The final stage's whole seed error, and its size if it can grow.
    final_se: Floats
    size: int | None = None

    @property
    def converged(self) -> bool:
        is_met = bool((self.achieved_eps <= self.eps).all())
        return is_met and self.noise.n_bags >= MIN_BAGS_TO_CLAIM

    @property
    def worst(self) -> int:
        """The target that is furthest from its tolerance."""
        with np.errstate(all="ignore"):
            return int(np.argmax(np.nan_to_num(self.achieved_eps / self.eps)))


class Rule:
    #: A check stands for a run of up to this many times its bags.
    reach_of_a_check = LONGEST_STEP

    def __init__(
        self,
        settings: CrossBag,
        stage: FinalStage | None = None,
        n_splits: int = ALL_SPLITS,
        known_to_jump: bool = False,
        patience: float = math.inf,
    ) -> None:
        """From ``patience`` bags on, a jump that alone breaks the tolerance ends the run."""
        self.settings, self.stage, self.n_splits = settings, stage or FinalStage(), n_splits
        self.known_to_jump, self.patience = known_to_jump, max(patience, settings.min_bags)

    def tolerance(self, scale: Floats) -> Floats:
        eps, eps_se = self.settings.eps, self.settings.eps_se
        if eps_se is not None:
            if self.settings.n_bags is None and not (scale >= 0).all():
                raise ValueError(
                    f"eps_se needs standard errors, but those of the targets are {scale}. Give eps."
                )
            return eps_se * scale
        if isinstance(eps, tuple):
            check_eps_count(self.settings, len(scale))
            return np.resize(eps, len(scale))
        return np.full(len(scale), eps)

    def squares(self, noise: Noise) -> Squares:
        return squared_tolerances(noise, self.settings.delta)

    def judge(self, noise: Noise) -> Verdict:
        return self.judge_with(noise, Other())

    def judge_with(self, noise: Noise, other: Other) -> Verdict:
        """What can be promised now, and the V that reaches eps: the bags' part goes as 1 / V."""
        eps, parts, n_bags = self.tolerance(noise.scale), self.squares(noise), noise.n_bags
        limit = max(n_bags, self.settings.n_bags or self.settings.max_bags)
        best = parts.bags_at_the_limit * n_bags / limit + parts.final_stage + other.best
        achieved = np.maximum(parts.bags + parts.final_stage + other.now, best)

        left = room(eps**2, parts.final_stage)
        needed = worst_ratio(parts.bags, room(left, other.planned))
        needed_at_the_limit = worst_ratio(parts.bags_at_the_limit, room(left, other.best))
        if n_bags * needed_at_the_limit > limit:
            needed = max(needed, needed_at_the_limit)
        projected = n_bags * needed
        return Verdict(
            noise, eps, np.sqrt(achieved), parts, np.sqrt(best), projected, noise.final_se
        )

    def check(self, probe: Probe, earlier: Sequence[Noise]) -> Verdict:
        """Measure no more precisely than the decision needs."""
        if self.still_stands(earlier):
            noise = earlier[-1].carried_to(probe.n_bags)
            verdict = self.judge(replace(noise, values=probe.values, scale=probe.scale))
            if _final_stage_is_hopeless(verdict):
                return verdict  # no claim can follow, so the miss is not measured again
        verdict = self.rough_check(probe, ())
        if self.is_near_a_decision(verdict):
            verdict = self.judge(probe.with_other_draws(probe.measure(self.n_splits)))
        may_end = self.is_last(verdict) or probe.n_bags >= self.patience
        if may_end and not (verdict.squares.final_stage > verdict.eps**2).any():
            verdict = self.judge(with_jumps(probe, verdict.noise, verdict.eps, self.known_to_jump))
        return verdict

    def rough_check(self, probe: Probe, earlier: Sequence[Noise]) -> Verdict:
        """About what a run has reached as it stands. No claim may rest on this."""
        return self.judge(probe.with_other_draws(probe.measure(min(_ROUGH_SPLITS, self.n_splits))))

    def as_it_stands(self, noise: Noise) -> Verdict:
        """The verdict on a run that can do no more work."""
        return self.judge(noise)

    def still_stands(self, earlier: Sequence[Noise]) -> bool:
        """Whether the last check was near enough to the end of the run to stand for it."""
        if not earlier:
            return False
        end = min(self.judge(earlier[-1]).projected, self.settings.max_bags)
        return end <= self.reach_of_a_check * earlier[-1].n_bags

    def is_near_a_decision(self, verdict: Verdict) -> bool:
        reach = _NEAR_IF_CHEAP if self.n_splits >= ALL_SPLITS else _NEAR_IF_COSTLY
        is_near = self.is_last(verdict) or verdict.projected < reach * verdict.noise.n_bags
        return is_near and not _final_stage_is_hopeless(verdict)

    def is_last(self, verdict: Verdict) -> bool:
        settings, noise = self.settings, verdict.noise
        if settings.n_bags is not None or noise.n_bags >= min(settings.max_bags, verdict.projected):
            return True
        if noise.n_bags >= self.patience and (noise.jump > verdict.eps).any():
            return True
        if noise.n_bags >= _BAGS_TO_PROJECT_ANYTHING and _stopping.may_have_no_variance(noise):
            return noise.n_bags >= settings.min_bags
        out_of_reach = _HOPELESS_BAGS * settings.max_bags < verdict.projected < math.inf
        return out_of_reach and (self.known_to_jump or _can_be_projected(verdict))

    def first_check(self, bags_are_cheap: bool) -> int:
        return MIN_BAGS_TO_CLAIM

    def next_count(self, verdict: Verdict) -> int:
        """The bag count of the next check, a multiple of 4."""
        goal = min(self._goal(verdict), LONGEST_STEP * verdict.noise.n_bags)
        return min(4 * (int(goal / 4) + 1), self.settings.max_bags)

    def _goal(self, verdict: Verdict) -> float:
        """Short of the projection by as much as its relative error, sqrt(2 / df), can fall."""
        noise = verdict.noise
        shortfall = max(0.0, math.sqrt(2 / noise.df) - math.sqrt(2 / self.n_splits))
        goal = self._with_more_df(verdict) * (1 - min(shortfall, 0.5))
        is_near_a_jump = (noise.jump > verdict.eps / 2).any()
        step = _STEP_NEAR_A_JUMP if is_near_a_jump else 1 + _LEAST_STEP / math.sqrt(self.n_splits)
        return max(goal, step * noise.n_bags)

    def _with_more_df(self, verdict: Verdict) -> float:
        """The projection, with the smaller factor of a later check's degrees of freedom."""
        df, later = verdict.noise.df, min(verdict.projected, self.n_splits)
        now, then = (
            factor(each, self.settings.delta, len(verdict.eps), _stopping.FOR_STOPPING)
            for each in (df, max(df, later))
        )
        return verdict.projected * float(np.divide(then, now))

    def bags_needed(self, verdict: Verdict) -> tuple[float, float]:
        """A 95% range for the bags that the run will take, from the chi-squared law of a variance.

        A small pool shows nonlinearity and heavy tails, which later checks will not see. So
        the lower end is the paper's plain rule, and the upper end has every margin.
        """
        noise, eps = verdict.noise, verdict.eps
        plain = (
            factor(self.n_splits, self.settings.delta, len(eps), 0) * noise.bag_se[ESTIMATE] ** 2
        )
        ends = noise.n_bags * worst_ratio(plain, eps**2), self._with_more_df(verdict)
        low, high = np.multiply(ends, noise.df) / chi2.ppf([0.975, 0.025], noise.df)
        return max(low, noise.n_bags), high

    def final_stage_advice(self, verdict: Verdict) -> tuple[float, str]:
        """The part of the worst target's tolerance that bags cannot reduce, and its cure."""
        return math.sqrt(verdict.squares.final_stage[verdict.worst]), self.stage.advice

    def notes(self, verdict: Verdict) -> list[str]:
        return []


def _final_stage_is_hopeless(verdict: Verdict) -> bool:
    return bool((verdict.squares.final_stage > (_HOPELESS_FINAL_STAGE * verdict.eps) ** 2).any())


def _can_be_projected(verdict: Verdict) -> bool:
    """Noise falls as Theorem 2 says only once the statistic is about linear across it."""
    noise, target = verdict.noise, verdict.worst
    bag_se, scale = noise.bag_se[ESTIMATE, target], noise.scale[target]
    allowed = _LINEAR_WITHOUT_SCALE if np.isnan(scale) else _LINEAR * (bag_se <= scale)
    is_linear = allowed and noise.jump[target] <= allowed * bag_se
    is_unbiased = abs(noise.bias[target]) <= bag_se
    has_variance = not _stopping.may_have_no_variance(noise)
    return (
        bool(is_linear and is_unbiased and has_variance)
        or noise.n_bags >= _BAGS_TO_PROJECT_ANYTHING
    )


def room(budget: Floats, taken: Any) -> Floats:
    """What is left of a squared tolerance for the other sources of noise."""
    is_left = budget - taken > _LEAST_ROOM * budget
    return np.where(is_left, budget - taken, np.maximum(budget, _MINOR_SHARE * taken))


def worst_ratio(variance: Floats, room: Floats) -> float:
    """The largest ratio of a variance to the room for it; 0 where there is no variance."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.where(room > 0, variance / room, np.inf)
    return float(np.where(variance > 0, np.nan_to_num(ratio, nan=np.inf, posinf=np.inf), 0).max())


def check_eps_count(settings: CrossBag, n_targets: int) -> None:
    """An estimate's tolerance may also serve for its two confidence limits."""
    allowed = {n_targets, n_targets // 3} if settings.targets == "interval" else {n_targets}
    if isinstance(settings.eps, tuple) and len(settings.eps) not in allowed:
        raise ValueError(
            f"eps has {len(settings.eps)} entries, {settings.eps}, but there are {n_targets} "
            "targets. Give one number, or one per target."
        )
