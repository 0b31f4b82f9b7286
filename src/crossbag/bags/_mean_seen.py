"""The mean of a target over the bags that leave a row out.

It lacks the row's own value, and so falls as that rises. A learner with an intercept passes that on
to the row's pooled prediction, which is harmless until recalibration multiplies it.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np
import pandas as pd

from crossbag._types import Floats, Indices
from crossbag.bags._sampler import BagSampler


def mean_seen(sampler: BagSampler, values: Floats, weights: Floats) -> Floats:
    """For each row i, and each column y of ``values``::

        m_i = sum_j P_ij w_j y_j / sum_j P_ij w_j

    P_ij is the chance that row j is in a bag, given that row i is out. If a bag takes k of the N
    units in j's stratum, that is 0 within i's unit, k / (N - 1) in the rest of i's stratum, and
    k / N elsewhere. With two-way clusters it is the product of both directions' chances.
    ``weights`` is 0 outside the learner's training rows.
    """
    centre = np.average(values, axis=0, weights=weights)
    columns = weights[:, None] * np.column_stack([values - centre, np.ones(len(values))])
    totals = _from_topping_up(sampler, columns)
    for terms in product(*map(_terms, sampler.directions)):
        chances, key = np.ones(len(values)), np.zeros(len(values), dtype=np.intp)
        for part, labels in terms:
            chances, key = chances * part, pd.factorize(key * (labels.max() + 1) + labels)[0]
        totals += np.column_stack([np.bincount(key, chances * each)[key] for each in columns.T])
    weight = totals[:, -1:]
    return np.asarray(centre + totals[:, :-1] / np.where(weight > 0, weight, np.inf))


def _terms(way: BagSampler) -> Iterator[tuple[Floats, Indices]]:
    """P_ij as a sum of terms. Each has a value for every j, which counts if i shares its label."""
    sizes, drawn = np.zeros((2, way.n_units))
    for members, size in zip(way.members, way.sizes, strict=True):
        sizes[members], drawn[members] = len(members), size
    unit = way.unit_of_row
    elsewhere, beside = (drawn / sizes)[unit], (drawn / np.maximum(sizes - 1, 1))[unit]
    yield elsewhere, np.zeros_like(unit)
    yield beside - elsewhere, way.stratum[unit]
    yield -beside, unit


def _from_topping_up(sampler: BagSampler, columns: Floats) -> Floats:
    """What topping up adds to the sums over j, to first order in the sets.

    A set of s units is missing with the chance q = (1 - rho)^s, and then gets one of them. That
    adds q / s to P_ij for j in the set. If i is in the set too, P_ij becomes::

        (rho (1 - rho) + q / s) / (1 - rho - q / s)
    """
    totals, unit, rho = np.zeros_like(columns), sampler.unit_of_row, sampler.share_at(sampler.rho)
    if sampler.crossed is not None:  # a row then brings two clusters, of which it is a small part
        return totals
    by_unit = np.column_stack([np.bincount(unit, each) for each in columns.T])
    for_all, for_members = np.zeros(columns.shape[1]), np.zeros_like(by_unit)
    for units in (np.unique(unit[item.rows]) for item in sampler.top_up.sets):
        added, total = (1 - rho) ** len(units) / len(units), by_unit[units].sum(axis=0)
        beside = (rho * (1 - rho) + added) / (1 - rho - added) - rho
        for_all += added * total
        for_members[units] += beside * (total - by_unit[units]) - added * total
    return for_all + for_members[unit]
