"""The stopping rule: step 3 of the paper's adaptive algorithm, with margins.

The paper stops once t * sqrt(2) * seed_se <= eps, where t is the 1 - delta / 2 quantile of
Student's distribution. Each margin makes that stricter in one way. ``benchmarks/margins.py`` tries
each on the kind of problem that it is for. Below, r is the share of seeds that refute a claim there
without the margin, over delta. The promise needs r <= 1.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from crossbag._types import Floats
from crossbag.stability._final_stage import ESTIMATE
from crossbag.stability._seed_error import Noise

#: No claim rests on fewer bags, or on a row that was left out less often.
MIN_BAGS_TO_CLAIM, MIN_TIMES_OUT = 16, 5
#: In 128 groups, normal misses stay below this concentration, and Cauchy ones seldom do.
MOST_CONCENTRATION = 0.1
#: In standard errors of the variance. A run tends to stop when its variance happens to look small.
#: On exactly normal noise r is 0.93 without it, which leaves no room for any other error.
FOR_STOPPING = 0.5
#: Likewise. Where runs cannot go on, only those claim whose variance looked small, and the other
#: seeds are as noisy as ever. So the tolerance must be within reach of the limit beyond doubt.
#: Without it, r is 1.6.
AT_THE_LIMIT = 3.0


class Squares(NamedTuple):
    """The squared tolerance that can be promised, by its source. Independent sources add."""

    bags: Floats
    #: The same, with the margin that applies at ``max_bags`` or ``n_bags``.
    bags_at_the_limit: Floats
    #: From the final stage's own seed, which no number of bags reduces.
    final_stage: Floats


def squared_tolerances(noise: Noise, delta: float) -> Squares:
    """The paper's 2 t^2 seed_se^2, with the margins."""
    df, n_targets = (
        1 if may_have_no_variance(noise) else _fewer_for_heavy_tails(noise),
        len(noise.scale),
    )
    variance = noise.bag_se[ESTIMATE] ** 2
    usual, strict = (
        factor(df, delta, n_targets, each, noise.bag_dimensions)
        for each in (FOR_STOPPING, AT_THE_LIMIT)
    )
    return Squares(
        bags=usual * variance + _jump(noise) ** 2,
        bags_at_the_limit=strict * variance + _jump(noise) ** 2,
        final_stage=factor(
            _fewer_for_heavy_tails(noise), delta, n_targets, AT_THE_LIMIT, noise.final_dimensions
        )
        * noise.final_se[ESTIMATE] ** 2,
    )


def factor(df: Any, delta: float, n_targets: int, margin: float, dimensions: Any = 1) -> Any:
    """2 t^2 (1 + margin * sqrt(2 / df)), with delta shared among the targets (Bonferroni).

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
