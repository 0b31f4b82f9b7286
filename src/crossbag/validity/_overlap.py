"""Poor overlap, under an outcome learner that cannot extrapolate.

Where one arm has hardly any rows, a tree repeats its nearest leaf, and no residual shows the error.
On folds, noisy propensities widen the interval around that bias. Pooled ones do not. The sign used
here is that a linear model predicts the outcome better, and that stacking it in moves the estimate.
"""

from collections.abc import Sequence

import numpy as np

from crossbag._types import Floats, Indices, Predictions
from crossbag.adjustments._recalibration import Recalibration
from crossbag.validity._shift import Shift
from crossbag.validity._wording import learner_of, listed

# Overlap is poor if a propensity explains this share of its treatment's variance. With forests on
# 500 rows, the share is about 0.17 for a true propensity of expit(x), and 0.33 for expit(2x).
_POOR = 0.22
#: In standard errors. In that second design, nine datasets in ten move by more.
LARGE_MOVE = 1 / 3
# With more features, the ridge regression could cost more than a few bags.
_MOST_FEATURES = 200
# The ridge's penalties, per row of standardised features.
_PENALTIES = np.geomspace(1e-4, 10, 11)


def has_poor_overlap(nuisances: Sequence[Recalibration], pooled: Predictions) -> bool:
    """Whether var(p) / (mean(p) (1 - mean(p))) is large for a classifier of all rows."""
    for each in nuisances:
        if each.nuisance.classes is not None and not _predicts_counterfactuals(each):
            p = each.on_training_rows(pooled)
            if (p.var(axis=0) > _POOR * p.mean(axis=0) * (1 - p.mean(axis=0))).any():
                return True
    return False


def _predicts_counterfactuals(each: Recalibration) -> bool:
    fit = each.nuisance
    return fit.mask is not None or any(table is not fit.X for table in fit.features)


def stacked_with_ridge(nuisances: Sequence[Recalibration], pooled: Predictions) -> Predictions:
    """Each outcome model's predictions p, replaced by p + w (ridge - p) at the best w in [0, 1]."""
    stacked = {}
    for each in filter(_predicts_counterfactuals, nuisances):
        fit, residuals = each.nuisance, each.residuals(pooled)
        try:
            X, *tables = (np.asarray(table, dtype=np.float64) for table in fit.features)
        except (TypeError, ValueError):  # text, or a sparse matrix
            continue
        is_small = X.ndim == 2 and 0 < X.shape[1] <= _MOST_FEATURES
        if residuals.shape[1] > 1 or not is_small or not np.isfinite(X).all():
            continue
        values, seen = pooled[fit.name], each.on_training_rows(pooled)[:, 0]
        ridge = _ridge(X, tables or [X], each.rows, seen + residuals[:, 0]).reshape(values.shape)
        ridge = ridge if fit.classes is None else ridge.clip(0, 1)
        gap = each.on_training_rows({fit.name: ridge})[:, 0] - seen
        if (weight := np.minimum(1, gap @ residuals[:, 0] / (gap @ gap))) > 0:
            stacked[fit.name] = values + weight * (ridge - values)
    return stacked


def _ridge(X: Floats, tables: list[Floats], rows: Indices, y: Floats) -> Floats:
    """Predictions at each table, with each training row left out of its own fit.

    With leverage h_i and residual e_i, leaving row i out lowers its prediction by
    e_i h_i / (1 - h_i). The penalty is that with the least leave-one-out error.
    """
    centre, spread = X[rows].mean(axis=0), X[rows].std(axis=0)
    spread[np.ptp(X[rows], axis=0) == 0] = np.inf
    U, s, Vt = np.linalg.svd((X[rows] - centre) / spread, full_matrices=False)
    kept, along = s**2 / (s**2 + len(y) * _PENALTIES[:, None]), U.T @ (y - y.mean())
    leverage = kept @ U.T**2 + 1 / len(y)
    errors = (y - y.mean() - (kept * along) @ U.T) / (1 - leverage)
    best = (errors**2).sum(axis=1).argmin()
    slopes = Vt.T @ (along * s / (s**2 + len(y) * _PENALTIES[best])) / spread
    values = np.column_stack([y.mean() + (table - centre) @ slopes for table in tables])
    values[rows] -= (errors * leverage)[best, :, None]
    return values


def poor_overlap(nuisances: Sequence[Recalibration], stacked: Predictions, shift: Shift) -> str:
    fits = (each.nuisance for each in nuisances if each.nuisance.name in stacked)
    learners = listed(f"{fit.name!r} ({learner_of(fit)})" for fit in fits)
    return (
        f"The interval may be too narrow: overlap is poor, so the estimate rests on how {learners} "
        f"extrapolate. Adding a linear model to them predicts better, and moves {shift}. Stack "
        "each learner with a linear one, by SuperLearnerRegressor and SuperLearnerClassifier."
    )
