"""The stopping rule: is the seed error small enough, and if not, how many bags will it take?

The paper stops when ``z * sqrt(2) * seed_se <= eps``. ``Rule.judge`` is that rule, and each
function under "Guards" makes it stricter in one way.
"""

import copy
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import stdtrit

from crossbag._settings import CrossBag, has_tolerance
from crossbag._types import Floats
from crossbag.stability._final_stage import FinalStage
from crossbag.stability._seed_error import ESTIMATE, PARTS, Noise

#: No claim rests on fewer bags, or on a row that was left out less often.
MIN_BAGS_TO_CLAIM, MIN_TIMES_OUT = 16, 5

# In standard errors of the variance (see benchmarks/stopping_rule.py).
_MARGIN, _MARGIN_AT_A_LIMIT = 0.5, 3.0
_MAX_JUMP_FACTOR, _BAGS_TO_SEE_WILD_ONES = 4, 128
_HOPELESS_FACTOR, _BAGS_TO_JUDGE_A_BEND = 5, 1024
# The share of the variance budget for a growable stage, whose members cost more than bags.
_GROWTH_SHARE = 0.8


@dataclass(frozen=True)
class Verdict:
    noise: Noise
    eps: Floats
    achieved_eps: Floats
    #: The parts of ``achieved_eps`` from the bags, from a stage that can grow, and from the rest.
    from_bags: Floats
    from_growth: Floats
    from_final_stage: Floats
    #: The best that could be claimed with every bag and every member that is allowed.
    best_eps: Floats
    #: The size for the final stage, and its whole seed error at that size.
    size: int
    final_se: Floats
    #: The bag count at which more bags are no longer needed, or no longer help.
    projected: float

    @property
    def converged(self) -> bool:
        return self.noise.n_bags >= MIN_BAGS_TO_CLAIM and bool(
            (self.achieved_eps <= self.eps).all()
        )

    @property
    def worst(self) -> int:
        """The target that is furthest from its tolerance."""
        with np.errstate(all="ignore"):
            return int(np.argmax(np.nan_to_num(self.achieved_eps / self.eps)))


class Rule:
    def __init__(
        self,
        settings: CrossBag,
        stage: FinalStage | None = None,
        n_splits: int = 127,
        known_to_jump: bool = False,
        patience: float = math.inf,
    ) -> None:
        """From ``patience`` bags on, a jump that alone breaks the tolerance ends the run."""
        self.settings, self.n_splits = settings, n_splits
        self.known_to_jump, self.patience = known_to_jump, max(patience, settings.min_bags)
        self.stage = stage or FinalStage()
        self.cap = self.stage.cap if has_tolerance(settings) else self.stage.size

    def without_growth(self) -> "Rule":
        rule = copy.copy(self)
        rule.cap = self.stage.size
        return rule

    def tolerance(self, scale: Floats) -> Floats:
        eps, eps_se = self.settings.eps, self.settings.eps_se
        if eps_se is not None:
            if self.settings.n_bags is None and not (scale >= 0).all():
                raise ValueError(f"eps_se needs standard errors, but they are {scale}. Give eps.")
            return eps_se * scale
        if isinstance(eps, tuple):
            check_eps_count(self.settings, len(scale))
            return np.resize(eps, len(scale))
        return np.full(len(scale), eps)

    def judge(self, noise: Noise) -> Verdict:
        """All parts are squares of tolerances here, so that they add."""
        settings, eps = self.settings, self.tolerance(noise.scale)
        usual, strict = self._factors(_fewer_for_heavy_tails(noise), len(eps))
        variance = noise.bag_se[ESTIMATE] ** 2 + _drift(noise, settings) ** 2
        bags, strict_bags = (each * variance + _jumps(noise) for each in (usual, strict))
        fixed = strict * noise.final_se[ESTIMATE] ** 2
        per_member = np.broadcast_to(noise.growth_se, noise.final_se.shape)[ESTIMATE] ** 2
        growth, strict_growth = (each * per_member for each in self._factors(PARTS - 1, len(eps)))

        size = self._size(noise, eps**2 - fixed, bags, growth)
        limit = max(noise.n_bags, settings.n_bags or settings.max_bags)
        best = strict_bags * noise.n_bags / limit + fixed + strict_growth / self.cap
        unseen = _for_unseen_wild_bags(noise) * bags
        achieved = np.maximum(bags + unseen + fixed + growth / size, best)

        left = _room(eps**2, fixed)
        planned = np.clip(_worst(growth, _GROWTH_SHARE * left), size / 4, self.cap)
        planned = max(planned, self.stage.size)
        needed = _worst(bags, _room(left, growth / planned))
        needed_at_limit = _worst(strict_bags, _room(left, strict_growth / self.cap))
        if noise.n_bags * needed_at_limit > limit:
            needed = max(needed, needed_at_limit)
        if unseen.any() and (achieved > eps**2).any():
            needed = max(needed, _BAGS_TO_SEE_WILD_ONES / noise.n_bags)
        return Verdict(
            noise=noise,
            eps=eps,
            achieved_eps=np.sqrt(achieved),
            from_bags=np.sqrt(bags),
            from_growth=np.sqrt(growth / size),
            from_final_stage=np.sqrt(fixed),
            best_eps=np.sqrt(best),
            size=size,
            final_se=np.hypot(noise.final_se, noise.growth_se / math.sqrt(size)),
            projected=noise.n_bags * needed,
        )

    def _factors(self, df: Any, n_targets: int) -> tuple[Floats, Floats]:
        """From a variance to the square of a tolerance: as usual, and at a limit."""
        # Two runs differ by sqrt(2) seed errors, and delta is shared among the targets.
        factor = 2 * stdtrit(df, self.settings.delta / (2 * n_targets)) ** 2
        return factor * _margin_for_stopping(df), factor * _margin_at_a_limit(df)

    def _size(self, noise: Noise, room: Floats, bags: Floats, per_member: Floats) -> int:
        wanted = _worst(per_member, room - bags) * (1 + 1e-9)
        if wanted > self.cap:
            # Out of reach: growth helps only until other noise is the larger part.
            wanted = _worst(per_member, np.maximum(bags, np.abs(room) / 4))
        return self.stage.size_for(min(max(wanted, noise.confirmed_size), self.cap))

    def size_for_growth_alone(self, growth_se: Floats, scale: Floats) -> float:
        eps = self.tolerance(scale)
        growth = self._factors(PARTS - 1, len(eps))[0] * growth_se[ESTIMATE] ** 2
        return min(_worst(growth, eps**2), self.cap)

    def is_hopeless(self, verdict: Verdict) -> bool:
        if verdict.noise.n_bags >= self.patience and (verdict.noise.jump > verdict.eps).any():
            return True
        out_of_reach = _HOPELESS_FACTOR * self.settings.max_bags < verdict.projected < math.inf
        return out_of_reach and (self.known_to_jump or _can_be_projected(verdict))

    def is_last(self, verdict: Verdict) -> bool:
        n_bags = verdict.noise.n_bags
        return (
            self.settings.n_bags is not None
            or n_bags >= min(self.settings.max_bags, verdict.projected)
            or self.is_hopeless(verdict)
        )

    @staticmethod
    def is_drowned(verdict: Verdict) -> bool:
        """Whether noise that nothing reduces is far beyond the tolerance by itself."""
        return bool((verdict.from_final_stage > 2 * verdict.eps).any())

    def is_near(self, verdict: Verdict) -> bool:
        """Whether a rough measurement is close enough to a decision to need a precise one."""
        if self.is_drowned(verdict):
            return False
        # A rough projection can be twice too high, so a cheap statistic is measured well sooner.
        reach = 10 if self.n_splits >= 127 else 2.5
        return self.is_last(verdict) or verdict.projected < reach * verdict.noise.n_bags

    def next_count(self, verdict: Verdict) -> int:
        """Jump towards the projection: short of it by as much as it is still rough."""
        n_bags = verdict.noise.n_bags
        if self.stage.can_grow:
            goal = verdict.projected  # measured once, so there is no later check to correct it
        else:
            # A later check has more degrees of freedom, and so a smaller factor.
            df, later = verdict.noise.df, min(verdict.projected, self.n_splits)
            now, then = (self._factors(each, len(verdict.eps))[0] for each in (df, max(df, later)))
            shortfall = max(0.0, math.sqrt(2 / df) - math.sqrt(2 / self.n_splits))
            goal = verdict.projected * float(np.divide(then, now)) * (1 - min(shortfall, 0.5))
            # The dearer a check, the fewer its splits, and the longer the step that repays it.
            is_jumpy = (verdict.noise.jump > verdict.eps / 2).any()
            goal = max(goal, n_bags * (1.5 if is_jumpy else 1 + 0.6 / math.sqrt(self.n_splits)))
        goal = min(goal, _MAX_JUMP_FACTOR * n_bags)
        return min(4 * (int(goal / 4) + 1), self.settings.max_bags)


# Guards


def _fewer_for_heavy_tails(noise: Noise) -> Floats:
    """A variance that rests on a few wild bags has the degrees of freedom of those few."""
    return np.maximum(1.0, 2 * noise.df / (noise.kurtosis - 1))


def _for_unseen_wild_bags(noise: Noise) -> float:
    """A row that runs wild can hit the same bound in its first bags, and so show no noise."""
    return noise.is_wild * max(0.0, (_BAGS_TO_SEE_WILD_ONES / noise.n_bags) ** 2 - 1)


def _margin_for_stopping(df: Floats) -> Floats:
    """A run tends to stop when its variance happens to look small."""
    return 1 + _MARGIN * np.sqrt(2 / df)


def _margin_at_a_limit(df: Floats) -> Floats:
    """Where runs cannot go on, only those claim whose variance looked small, and all are noisy.

    So a claim also has to show, beyond doubt, that the other seeds have the room to meet it.
    """
    return 1 + _MARGIN_AT_A_LIMIT * np.sqrt(2 / df)


def _drift(noise: Noise, settings: CrossBag) -> Floats:
    """Runs stop at different bag counts, and so with different shares of the pool's bias."""
    return noise.bias * (math.sqrt(2 / noise.df) if settings.n_bags is None else 0.0)


def _jumps(noise: Noise) -> Floats:
    """A step function looks stable until a seed falls across the step, so that counts in full."""
    return noise.jump**2


def _can_be_projected(verdict: Verdict) -> bool:
    """Noise falls as the theorem says only once the statistic is about linear across it."""
    noise, target = verdict.noise, verdict.worst
    bag_se = noise.bag_se[ESTIMATE, target]
    # Beside a known standard error, a pool that is still wild shows in the size of its noise.
    bend = 0.25 if np.isnan(noise.scale[target]) else 3 * (bag_se <= noise.scale[target])
    is_linear = noise.jump[target] <= bend * bag_se and abs(noise.bias[target]) <= bag_se
    return bool(is_linear and bend) or noise.n_bags >= _BAGS_TO_JUDGE_A_BEND


def _room(budget: Floats, taken: Floats) -> Floats:
    """What is left of a budget. If one part alone breaks it, the others stay well below that."""
    return np.where(budget - taken > 0.05 * budget, budget - taken, np.maximum(budget, taken / 4))


def _worst(variance: Floats, room: Floats) -> float:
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
