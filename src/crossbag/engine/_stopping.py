"""The stopping rule: is the seed error small enough, and if not, how many bags will it take?"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from crossbag._types import Floats
from crossbag.engine._problem import FinalStage
from crossbag.engine._seed_error import ESTIMATE, Noise
from crossbag.engine._settings import CrossBag

#: No claim rests on fewer bags, or on a row that was left out less often.
MIN_BAGS_TO_CLAIM, MIN_TIMES_OUT = 16, 5

# The rule stops when the variance happens to look small. An upper bound on the variance, this many
# of its own standard errors high, pays for that (see benchmarks/stopping_rule.py).
_VARIANCE_MARGIN = 0.5
_MAX_JUMP_FACTOR = 4
_HOPELESS_FACTOR = 5
# The share of the variance budget for a final forest: trees cost more than bags.
_FOREST_SHARE = 0.75


@dataclass(frozen=True)
class Verdict:
    noise: Noise
    eps: Floats
    achieved_eps: Floats
    #: The parts of ``achieved_eps`` that come from the bags and from the final stage.
    from_bags: Floats
    from_final_stage: Floats
    #: The size for a final forest, and its seed error at that size.
    n_trees: int
    final_se: Floats
    #: The bag count at which more bags are no longer needed, or no longer help.
    projected: float

    @property
    def converged(self) -> bool:
        return self.noise.n_bags >= MIN_BAGS_TO_CLAIM and bool(
            (self.achieved_eps <= self.eps).all()
        )


class Rule:
    def __init__(self, settings: CrossBag, final_stage: FinalStage | None = None) -> None:
        self.settings = settings
        self.stage = final_stage or FinalStage("")
        self.max_growth = self.stage.max_trees / self.stage.n_trees if self.stage.n_trees else 1.0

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
        eps = self.tolerance(noise.scale)
        spread_of_variance = math.sqrt(2 / noise.df)
        # Two runs differ by sqrt(2) seed errors, and delta is shared among the targets.
        quantile = -stdtrit(noise.df, self.settings.delta / (2 * len(eps)))
        factor = quantile * math.sqrt(2 * (1 + _VARIANCE_MARGIN * spread_of_variance))
        # Runs stop at different bag counts, and so with different shares of the bias.
        drift = noise.bias * spread_of_variance if self.settings.n_bags is None else 0.0
        bags = np.hypot(factor * np.hypot(noise.bag_se[ESTIMATE], drift), noise.jump)
        final = factor * noise.final_se[ESTIMATE]

        n_trees = self._forest_size(eps, bags, final)
        shrink = math.sqrt(self.stage.n_trees / n_trees) if n_trees else 1.0
        planned = min(max(1.0, _worst(final**2, _FOREST_SHARE * eps**2)), self.max_growth)
        room = eps**2 - final**2 / planned
        # Where the final stage alone breaks the tolerance, the bags still do their own part.
        room = np.where(room > 0.05 * eps**2, room, eps**2)
        return Verdict(
            noise=noise,
            eps=eps,
            achieved_eps=np.hypot(bags, shrink * final),
            from_bags=bags,
            from_final_stage=shrink * final,
            n_trees=n_trees,
            final_se=shrink * noise.final_se,
            projected=noise.n_bags * _worst(bags**2, room),
        )

    def _forest_size(self, eps: Floats, bags: Floats, final: Floats) -> int:
        stage = self.stage
        growth = _worst(final**2, eps**2 - bags**2) * (1 + 1e-9)
        if growth > self.max_growth:
            # Out of reach: more trees help only until the bags' noise is the larger part.
            growth = _worst(final**2, np.maximum(bags, eps / 2) ** 2)
        if growth <= 1 or not stage.n_trees:
            return stage.n_trees
        wanted = stage.n_trees * min(growth, self.max_growth)
        return min(stage.multiple * math.ceil(wanted / stage.multiple), stage.max_trees)

    def is_hopeless(self, verdict: Verdict) -> bool:
        return _HOPELESS_FACTOR * self.settings.max_bags < verdict.projected < math.inf

    def is_last(self, verdict: Verdict) -> bool:
        n_bags = verdict.noise.n_bags
        return (
            self.settings.n_bags is not None
            or n_bags >= min(self.settings.max_bags, verdict.projected)
            or self.is_hopeless(verdict)
        )

    def is_near(self, verdict: Verdict) -> bool:
        """Whether a rough measurement is close enough to a decision to need a precise one."""
        return self.is_last(verdict) or verdict.projected < 2.5 * verdict.noise.n_bags

    def next_count(self, verdict: Verdict) -> int:
        """Jump towards the projection: short of it while it is rough, just past it once near."""
        n_bags = verdict.noise.n_bags
        if self.stage.n_trees:
            goal = verdict.projected  # measured once, so there is no later check to correct it
        elif self.is_near(verdict):
            goal = max(1.02 * verdict.projected, 1.05 * n_bags)
        else:
            goal = 0.6 * verdict.projected
        goal = min(goal, _MAX_JUMP_FACTOR * n_bags)
        return min(4 * (int(goal / 4) + 1), self.settings.max_bags)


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
