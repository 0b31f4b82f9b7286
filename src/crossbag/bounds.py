"""The paper's finite-sample bounds, for predictions that lie in [0, 1].

They hold for any learner and any number of bags, and are far more cautious than the adaptive rule.
The paper's ``k`` is ``n_points`` here, ``nu^2`` is ``variance``, ``n`` is ``n_rows``, ``p`` is
``n_nuisances`` and ``L`` is ``lipschitz``.
"""

import math as _math

from crossbag import _checks, _warnings

__all__ = ["bags_for_estimate", "bags_for_predictions", "max_seed_variance"]


def _log_term(delta: float, n_points: int) -> float:
    n_points = _checks.check_count("n_points", n_points)
    return _math.log(2 * n_points) - _math.log(_checks.check_fraction("delta", delta))


def max_seed_variance(eps: float, delta: float, n_points: int = 1) -> float:
    """Lemma 1: a variance over seeds that makes a learner stable without any bagging.

    The bound is negative unless ``eps`` exceeds two thirds of ``log(2 * n_points / delta)``. It
    then says nothing, and a warning tells you so.
    """
    eps = _checks.check_positive("eps", eps)
    bound = eps / 4 * (eps / _log_term(delta, n_points) - 2 / 3)
    if bound <= 0:
        _warnings.warn(
            f"Lemma 1 says nothing at eps={eps}, delta={delta}: its bound, {bound:.3g}, is not "
            "positive, so no variance meets it. bags_for_predictions() gives a usable bound."
        )
    return bound


def bags_for_predictions(
    eps: float, delta: float, n_points: int = 1, variance: float = 0.25
) -> int:
    """Theorem 1: the bags that make subbagged predictions stable, jointly at ``n_points`` points.

    ``variance`` bounds that of one bag's prediction; 0.25 is the worst case.
    """
    eps = _checks.check_positive("eps", eps)
    if not 0 <= variance <= 0.25:
        raise ValueError(f"variance must lie in [0, 0.25] for values in [0, 1], got {variance}.")
    bags = _log_term(delta, n_points) * (4 * variance / eps + 2 / 3) / eps
    if not _math.isfinite(bags):
        raise ValueError(f"eps={eps} is too small: the number of bags overflows.")
    return _math.ceil(bags)


def bags_for_estimate(
    eps: float,
    delta: float,
    n_rows: int,
    n_nuisances: int,
    lipschitz: float,
    variance: float = 0.25,
) -> int:
    """Corollary 1: the bags that must leave each row out to make an estimate stable.

    ``lipschitz`` bounds the change in the estimate per unit of the largest change in any
    prediction. Cross-bagging takes somewhat more than ``1 / (1 - rho)`` times as many bags in all.
    """
    eps = _checks.check_positive("eps", eps) / _checks.check_positive("lipschitz", lipschitz)
    n_rows = _checks.check_count("n_rows", n_rows)
    n_nuisances = _checks.check_count("n_nuisances", n_nuisances)
    return bags_for_predictions(eps, delta, n_rows * n_nuisances, variance)
