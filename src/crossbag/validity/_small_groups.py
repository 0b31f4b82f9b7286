"""A dummy for each small group makes the residuals within a group dependent.

In a group of k rows, topping up sees to it that each row is predicted from the k - 1 others. Their
residuals then add up to about zero, with the correlation c = -1 / (k - 1). A score multiplies two
such residuals, so its variance is 1 + (k - 1) c^2 times what the host's standard error assumes:
twice, for pairs. On folds a row's partners are sometimes held out too, which weakens that.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from crossbag._types import Floats, Indices, Predictions
from crossbag.adjustments._recalibration import Recalibration
from crossbag.bags._sampler import BagSampler
from crossbag.validity._doubt import Doubt

# With this much more variance than is reported, a 95% interval covers 91%.
_LARGE_DESIGN_EFFECT = 4 / 3


def design_effect(residuals: Floats, groups: Sequence[Indices]) -> float:
    """1 + sum_k share_k (k - 1) c_k^2, where share_k of the rows are in groups of k.

    ``residuals`` is NaN outside the learner's training rows. The correlation c_k is measured, so a
    learner that ignores the dummies gives 1.
    """
    by_size: dict[int, list[Floats]] = {}
    for rows in groups:
        if len(known := residuals[rows][~np.isnan(residuals[rows])]) > 1:
            by_size.setdefault(len(known), []).append(known)
    excess = 0.0
    for k, table in ((k, np.array(found)) for k, found in by_size.items()):
        correlation = ((table.sum(axis=1) ** 2).sum() / (table**2).sum() - 1) / (k - 1)
        excess += table.size * (k - 1) * min(0, np.nan_to_num(correlation)) ** 2
    return 1 + excess / np.count_nonzero(~np.isnan(residuals))


def dependent_residuals(
    sampler: BagSampler, nuisances: Sequence[Recalibration], pooled: Predictions
) -> Iterator[Doubt]:
    """A score multiplies two learners' residuals, so the second largest design effect counts."""
    groups, effects = [item.rows for item in sampler.top_up.sets], []
    for each in nuisances if groups and sampler.unit is None else ():
        residuals = np.full(sampler.n_rows, np.nan)
        residuals[each.pooled_rows] = each.residuals(pooled)[:, -1]
        effects.append((design_effect(residuals, groups), str(each.nuisance.name)))
    for effect, name in sorted(effects)[-2:-1]:
        if effect > _LARGE_DESIGN_EFFECT:
            yield Doubt(
                f"Multiply the standard error by {math.sqrt(effect):.2f}.",
                f"The interval is too narrow: learner {name!r} has a dummy for each small group, "
                "and predicts each row from the rest of its group. That ties their residuals "
                "together.",
            )
