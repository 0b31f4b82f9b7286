"""The share of pairs of runs that disagree, and its uncertainty, in memory linear in the runs."""

import numpy as np
from scipy.special import betaincinv

from crossbag._types import Floats, Indices


def _n_exceeding(values: Floats, eps: float) -> Indices:
    """For each value, the number of values that exceed it by more than ``eps``."""
    # Bisect on the difference itself: values + eps would be rounded, and could miscount a tie.
    ordered, n_runs = np.sort(values), len(values)
    low, high = np.zeros(n_runs, dtype=np.intp), np.full(n_runs, n_runs)
    while (searching := low < high).any():
        middle = np.minimum((low + high) // 2, n_runs - 1)
        far = ordered[middle] - values > eps
        high = np.where(searching & far, middle, high)
        low = np.where(searching & ~far, middle + 1, low)
    return n_runs - low


def disagreements(estimates: Floats, eps: Floats) -> Indices:
    """For each run, the number of runs that differ from it by more than ``eps`` in any column."""
    if estimates.shape[1] == 1:
        return _n_exceeding(estimates[:, 0], eps[0]) + _n_exceeding(-estimates[:, 0], eps[0])
    return np.array([(np.abs(estimates - run) > eps).any(axis=1).sum() for run in estimates])


def share(counts: Indices) -> float:
    """The paper's delta_hat, from each of S runs' number of disagreements: mean / (S - 1)."""
    return float(counts.mean() / (len(counts) - 1))


def share_interval(counts: Indices, level: float) -> tuple[float, float]:
    """A Clopper-Pearson interval for ``share``, on an effective number of independent pairs.

    For S runs, the share is a U-statistic, and pairs that have a run in common are dependent::

        jackknife variance = 4 * var(counts) / (S * (S - 2)^2)
        effective pairs = share * (1 - share) / jackknife variance

    That number is kept between the S // 2 disjoint pairs and all S (S - 1) / 2 pairs. The disjoint
    pairs also serve when all the counts are equal, as when no pair disagrees.
    """
    n_runs, rate = len(counts), share(counts)
    n_pairs = float(n_runs // 2)
    if n_runs > 2 and np.ptp(counts):
        variance = 4 * counts.var(ddof=1) / (n_runs * (n_runs - 2) ** 2)
        n_pairs = np.clip(rate * (1 - rate) / variance, n_pairs, n_runs * (n_runs - 1) / 2)
    failed, tail = rate * n_pairs, (1 - level) / 2
    lower = betaincinv(failed, n_pairs - failed + 1, tail) if rate > 0 else 0.0
    upper = betaincinv(failed + 1, n_pairs - failed, 1 - tail) if rate < 1 else 1.0
    return float(lower), float(upper)
