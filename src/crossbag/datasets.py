"""The two data-generating processes in the appendix of Williams and Schuler's paper."""

import numpy as np
import pandas as pd
from scipy import special, stats

from crossbag import _checks, _types

__all__ = ["make_prediction_data", "make_treatment_data"]


def _checked_generator(n_rows: int, random_state: _types.RandomStateLike) -> np.random.Generator:
    _checks.check_count("n_rows", n_rows)
    return np.random.default_rng(_checks.draw_seed(random_state))


def make_prediction_data(
    n_rows: int = 100, *, random_state: _types.RandomStateLike = None
) -> pd.DataFrame:
    """Simulate the paper's first experiment, a binary outcome with 20 features.

    Parameters
    ----------
    n_rows : int, default 100
        The number of rows. The paper uses 100.
    random_state : int, Generator or RandomState, optional
        The seed. None takes one draw from NumPy's global generator.

    Returns
    -------
    DataFrame
        The features ``W1`` to ``W20``, the outcome ``Y``, and ``probability``, which is the true
        chance that ``Y`` is 1 and must not be used as a feature.

    Notes
    -----
    The log odds of ``Y`` are a sum of linear and nonlinear main effects and of interactions, as
    given in the paper's appendix. Some features are correlated, and some have no effect. The paper
    uses these data to show that subbagging makes a neural network stable over seeds.

    References
    ----------
    N. Williams and A. Schuler, "Improving reproducibility by controlling random seed stability in
    machine learning based estimation via bagging", arXiv:2604.17694.

    Examples
    --------
    >>> from crossbag.datasets import make_prediction_data
    >>> frame = make_prediction_data(100, random_state=0)
    >>> X, y = frame.filter(like="W"), frame.Y
    >>> X.shape
    (100, 20)
    """
    rng = _checked_generator(n_rows, random_state)

    def correlated(rho: float) -> _types.Floats:
        common, own = rng.normal(size=(n_rows, 1)), rng.normal(size=(n_rows, 5))
        return np.sqrt(rho) * common + np.sqrt(1 - rho) * own

    columns = [
        correlated(0.3),
        1 + correlated(0.2),
        rng.normal(0, 1.5, (n_rows, 5)),
        rng.gamma(2, 1, n_rows),
        4 * (rng.beta(2, 5, n_rows) - 1),
        rng.normal(0, 2, n_rows),
        rng.standard_t(5, n_rows),
        rng.uniform(-2, 2, n_rows),
    ]
    w = pd.DataFrame(np.column_stack(columns), columns=[f"W{i}" for i in range(1, 21)])
    main_effects = (
        0.5 * w.W1
        - 0.3 * w.W2**2
        + np.sin(np.pi / 2 * w.W3)
        + 0.4 * np.maximum(w.W4, 0)
        - 0.6 * np.abs(w.W5)
        + 0.2 * w.W6
        + 5 * stats.norm.pdf(w.W7, 1, 0.5)
        - 0.3 * w.W8
        + 0.5 * np.sign(w.W9) * np.log1p(np.abs(w.W9))
        - 0.15 * w.W10
        + 0.8 * (w.W11 > 1) * w.W11
        - 0.04 * w.W13**3
        + 0.3 * np.sqrt(w.W16)
        - 0.6 * np.cos(w.W18)
        + 0.2 * w.W20
    )
    interactions = (
        0.5 * w.W1 * w.W6
        - 0.4 * w.W2 * w.W3
        + 0.6 * w.W4 * (w.W7 > 0.5)
        - 0.3 * w.W5 * np.sin(w.W18)
        + 0.7 * w.W11 * w.W16 / (1 + np.abs(w.W11))
        - 0.5 * (w.W8 > 0) * (w.W13 > 0)
        + 0.4 * w.W1 * w.W7 * (w.W20 > 0)
    )
    probability = special.expit(-0.5 + main_effects + interactions)
    return w.assign(Y=rng.binomial(1, probability), probability=probability)


def make_treatment_data(
    n_rows: int = 100, *, random_state: _types.RandomStateLike = None
) -> pd.DataFrame:
    """Simulate the paper's second experiment, a confounded binary treatment with no effect.

    Parameters
    ----------
    n_rows : int, default 100
        The number of rows. The paper uses 100.
    random_state : int, Generator or RandomState, optional
        The seed. None takes one draw from NumPy's global generator.

    Returns
    -------
    DataFrame
        The confounders ``W1`` to ``W4``, the treatment ``A`` and the outcome ``Y``.

    Notes
    -----
    The paper takes this design from Schader et al. (2024). The true average effect is 0::

        W1         ~ Uniform(0, 2)
        W2, W3, W4 ~ Bernoulli(0.5)
        A          ~ Bernoulli(expit(W1 + W2 * W3 - 2 * W4))
        Y          ~ Bernoulli(expit(W1 + W2 * W3 - 3))

    References
    ----------
    N. Williams and A. Schuler, "Improving reproducibility by controlling random seed stability in
    machine learning based estimation via bagging", arXiv:2604.17694.

    Examples
    --------
    >>> from crossbag.datasets import make_treatment_data
    >>> make_treatment_data(100, random_state=0).columns.tolist()
    ['W1', 'W2', 'W3', 'W4', 'A', 'Y']
    """
    rng = _checked_generator(n_rows, random_state)
    w1 = rng.uniform(0, 2, n_rows)
    w2, w3, w4 = rng.binomial(1, 0.5, (3, n_rows))
    treatment = rng.binomial(1, special.expit(w1 + w2 * w3 - 2 * w4))
    outcome = rng.binomial(1, special.expit(w1 + w2 * w3 - 3))
    return pd.DataFrame({"W1": w1, "W2": w2, "W3": w3, "W4": w4, "A": treatment, "Y": outcome})
