"""The inequality on which every claim rests: step 3 of the method page.

The paper stops once 2 t^2 sigma^2 <= eps^2, where sigma is the seed error and t is the
1 - delta / 2 quantile of Student's distribution. Here each target must satisfy

    c sigma^2 + J^2  +  c sigma_F^2  +  c s^2 / m  <=  eps^2,
    from the bags       final stage     final forest

    where c = 2 t^2 (1 + margin * sqrt(2 / df)).

J is the largest jump within the reach of another seed. A random final stage has a seed error
sigma_F of its own, and a final forest of m members has s / sqrt(m). Each c has the degrees of
freedom of its own variance. The inequality must hold twice: for the run as it is, with a margin of
1/2, and for the most bags and members that it may have, with a margin of 3. sigma_F cannot be
reduced, so its margin is always 3.

``benchmarks/margins.py`` tries each margin on the kind of problem that it is for. Below, r is the
share of seeds that refute a claim there, divided by delta. The promise needs r <= 1.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from crossbag._types import Floats
from crossbag.stability._seed_error import Noise
from crossbag.stability._statistic import ESTIMATE

#: No claim rests on fewer bags, or on a row that was left out less often. Not tuned: 16 bags give a
#: variance only to within sqrt(2 / 15), which is 37%.
MIN_BAGS_TO_CLAIM, MIN_TIMES_OUT = 16, 5
#: In 128 groups, normal misses stay below this concentration, and Cauchy ones seldom do.
MOST_CONCENTRATION = 0.1
#: In standard errors of the variance. A run tends to stop when its variance happens to look small.
#: On exactly normal noise r is 0.93 without it, which leaves nothing for any other error.
FOR_STOPPING = 0.5
#: Likewise. Where runs cannot go on, only those claim whose variance looked small, and the other
#: seeds are as noisy as ever. On normal noise just beyond ``max_bags``, r is 1.6 without it.
AT_THE_LIMIT = 3.0


class Terms(NamedTuple):
    """The terms of the inequality, with one entry for each target."""

    #: c sigma^2 + J^2, with each of the two margins.
    bags: Floats
    bags_at_the_limit: Floats
    #: c sigma_F^2.
    final_stage: Floats
    #: c s^2, with each of the two margins. It is 0 without a final forest.
    member: Floats
    member_at_the_limit: Floats


@dataclass(frozen=True)
class Verdict:
    """What one measurement allows a run to claim."""

    noise: Noise
    terms: Terms
    eps: Floats
    #: The least tolerance that can be claimed now, and at the limits on bags and members.
    achieved_eps: Floats
    best_eps: Floats
    #: The bag count at which more bags are no longer needed, or no longer help.
    projected: float
    #: m, if there is a final forest.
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

    @property
    def final_se(self) -> Floats:
        """The final stage's whole seed error, sqrt(sigma_F^2 + s^2 / m)."""
        members = self.noise.growth_se / np.sqrt(self.size or 1)
        return np.asarray(np.hypot(self.noise.final_se, members))


def terms_of(noise: Noise, delta: float) -> Terms:
    n_targets, df = len(noise.scale), _fewer_for_heavy_tails(noise)

    def term(se: Any, df: Any, dimensions: Any, margin: float) -> Any:
        variance = np.broadcast_to(se, noise.values.shape)[ESTIMATE] ** 2
        return factor(df, delta, n_targets, margin, dimensions) * variance

    bags = noise.bag_se, 1 if may_have_no_variance(noise) else df, noise.bag_dimensions
    member = noise.growth_se, noise.growth_df, noise.growth_dimensions
    return Terms(
        bags=term(*bags, FOR_STOPPING) + _jump(noise) ** 2,
        bags_at_the_limit=term(*bags, AT_THE_LIMIT) + _jump(noise) ** 2,
        final_stage=term(noise.final_se, df, noise.final_dimensions, AT_THE_LIMIT),
        member=term(*member, FOR_STOPPING),
        member_at_the_limit=term(*member, AT_THE_LIMIT),
    )


def least_eps(
    terms: Terms, n_bags: int, most_bags: int, size: int = 1, most_members: int = 1
) -> tuple[Floats, Floats]:
    """The least eps that satisfies the inequality both times; and the least at the limits alone."""
    now = terms.bags + terms.final_stage + terms.member / size
    at_the_limits = (
        terms.bags_at_the_limit * n_bags / most_bags
        + terms.final_stage
        + terms.member_at_the_limit / most_members
    )
    return np.sqrt(np.maximum(now, at_the_limits)), np.sqrt(at_the_limits)


def factor(df: Any, delta: float, n_targets: int, margin: float, dimensions: Any = 1) -> Any:
    """c = 2 t^2 (1 + margin * sqrt(2 / df)), with delta shared among the targets (Bonferroni).

    For a mean square over rows, whose noise has k ``dimensions``, t^2 becomes 1 + (t^2 - 1) /
    sqrt(k), and the variance has k times the degrees of freedom. That allows for the heaviest tail
    that k permits, with all of the spread in one direction. Satterthwaite's chi-square would not.
    """
    quantile = 1 + (stdtrit(df, delta / (2 * n_targets)) ** 2 - 1) / np.sqrt(dimensions)
    return 2 * quantile * (1 + margin * np.sqrt(2 / (df * dimensions)))


def may_have_no_variance(noise: Noise) -> bool:
    """Theorem 2 needs bounded predictions. If a few bags miss hugely, take t to be Cauchy's.

    With no attention to such misses, r is 2.3.
    """
    return noise.concentration > MOST_CONCENTRATION


def _fewer_for_heavy_tails(noise: Noise) -> Any:
    """Satterthwaite's degrees of freedom for a variance, 2 df / (kurtosis - 1).

    Without them, r is 1.25.
    """
    return np.maximum(1.0, 2 * noise.df / (noise.kurtosis - 1))


def _jump(noise: Noise) -> Floats:
    """A step counts in full, since another seed may fall across it. Without this, r is 3.1."""
    return noise.jump
