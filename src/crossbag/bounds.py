"""The paper's finite-sample bounds, for predictions that lie in [0, 1].

They hold for any learner and any number of bags, and are far more cautious than the adaptive rule
of ``CrossBag``. For an outcome with another range, divide ``eps`` by that range first.

The paper's k is ``n_points`` here, nu^2 is ``variance``, n is ``n_rows``, p is ``n_nuisances`` and
L is ``lipschitz``.
"""

import math as _math

from crossbag import _checks, _warnings

__all__ = ["bags_for_estimate", "bags_for_predictions", "max_seed_variance"]


def _log_term(delta: float, n_points: int) -> float:
    """log(2 k / delta), from Bernstein's inequality and a union bound over k points."""
    n_points = _checks.check_count("n_points", n_points)
    return _math.log(2 * n_points) - _math.log(_checks.check_fraction("delta", delta))


def max_seed_variance(eps: float, delta: float, n_points: int = 1) -> float:
    """The largest variance over seeds at which a learner is sure to be stable without bagging.

    Parameters
    ----------
    eps : float
        The tolerance for the difference between two seeds' predictions.
    delta : float
        The greatest acceptable probability of a difference of ``eps`` or more.
    n_points : int, default 1
        The number of test points that are covered jointly.

    Returns
    -------
    float
        The bound on the variance of the prediction at each point.

    Warns
    -----
    UserWarning
        If the bound is not positive, so that no variance meets it.

    Notes
    -----
    This is the paper's Lemma 1::

        variance <= eps / 4 * (eps / log(2 * n_points / delta) - 2 / 3)

    The bound is positive only if ``eps`` exceeds two thirds of the logarithm, which for the usual
    tolerances it does not. ``bags_for_predictions`` always gives a usable bound.

    References
    ----------
    N. Williams and A. Schuler, "Improving reproducibility by controlling random seed stability in
    machine learning based estimation via bagging", arXiv:2604.17694.

    Examples
    --------
    >>> from crossbag.bounds import max_seed_variance
    >>> round(max_seed_variance(eps=0.95, delta=0.5), 4)
    0.0044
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
    """The number of bags that is sure to make subbagged predictions stable over seeds.

    Parameters
    ----------
    eps : float
        The tolerance for the difference between two seeds' predictions.
    delta : float
        The greatest acceptable probability of a difference of ``eps`` or more.
    n_points : int, default 1
        The number of test points that are covered jointly.
    variance : float, default 0.25
        A bound on the variance of one bag's prediction, over bags and seeds. The default is the
        worst case for values in [0, 1].

    Returns
    -------
    int
        The smallest number of bags that meets the bound.

    Notes
    -----
    This is the paper's Theorem 1::

        bags >= log(2 * n_points / delta) / eps^2 * (4 * variance + 2 * eps / 3)

    References
    ----------
    N. Williams and A. Schuler, "Improving reproducibility by controlling random seed stability in
    machine learning based estimation via bagging", arXiv:2604.17694.

    Examples
    --------
    The paper's first experiment uses this many bags:

    >>> from crossbag.bounds import bags_for_predictions
    >>> bags_for_predictions(eps=0.1, delta=0.1)
    320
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
    """How often each row must be out of bag for a cross-bagged estimate to be sure to be stable.

    Parameters
    ----------
    eps : float
        The tolerance for the difference between two seeds' estimates.
    delta : float
        The greatest acceptable probability of a difference of ``eps`` or more.
    n_rows : int
        The number of rows in the data.
    n_nuisances : int
        The number of functions that are learned, such as 3 for the AIPW estimator.
    lipschitz : float
        A bound on the change in the estimate per unit of the largest change in any prediction.
    variance : float, default 0.25
        A bound on the variance of one bag's prediction, over bags and seeds. The default is the
        worst case for values in [0, 1].

    Returns
    -------
    int
        The number of bags that must leave each row out. Cross-bagging takes somewhat more than
        ``1 / (1 - rho)`` times as many bags in all.

    Notes
    -----
    This is the paper's Corollary 1, which applies Theorem 1 to all the predictions at once::

        e = eps / lipschitz
        bags >= log(2 * n_rows * n_nuisances / delta) / e^2 * (4 * variance + 2 * e / 3)

    References
    ----------
    N. Williams and A. Schuler, "Improving reproducibility by controlling random seed stability in
    machine learning based estimation via bagging", arXiv:2604.17694.

    Examples
    --------
    The bound is in the millions where the adaptive rule typically takes hundreds of bags:

    >>> from crossbag.bounds import bags_for_estimate
    >>> bags = bags_for_estimate(0.01, 0.01, n_rows=100, n_nuisances=3, lipschitz=10)
    >>> round(bags / 1e6)
    11
    """
    eps = _checks.check_positive("eps", eps) / _checks.check_positive("lipschitz", lipschitz)
    n_rows = _checks.check_count("n_rows", n_rows)
    n_nuisances = _checks.check_count("n_nuisances", n_nuisances)
    return bags_for_predictions(eps, delta, n_rows * n_nuisances, variance)
