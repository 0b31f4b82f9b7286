"""Poor overlap: rows with hardly any counterpart in the other arm.

Where one arm has hardly any rows, a tree repeats its nearest leaf, and no residual shows the error.
On folds, noisy propensities widen the interval around that bias. Pooled ones do not. The sign used
here is that a linear model predicts the outcome better, and that stacking it in moves the estimate.
Where overlap fails outright, or one row's inverse weight carries the variance, no learner helps.
"""

from collections.abc import Collection, Iterator, Sequence

import numpy as np
from scipy.special import logit

from crossbag._types import Floats, Indices, Output, Predictions
from crossbag.adjustments._recalibration import Recalibration
from crossbag.validity._doubt import Doubt, learner_of, listed
from crossbag.validity._shift import Estimator

# Overlap is poor if a propensity explains this share of its treatment's variance. With forests on
# 500 rows, the share is about 0.17 for a true propensity of expit(x), and 0.33 for expit(2x).
_POOR = 0.22
# In standard errors. In that second design, nine datasets in ten move by more.
_LARGE_MOVE = 1 / 3
# The hosts clip propensities here by default. Overlap has failed if this share of rows lies beyond.
_CLIPPED, _MANY = 0.01, 0.2
# A row with a chance of its own arm below the first number is suspect, and so many are tried. It
# carries the variance if the second number is less than its share.
_UNLIKELY, _MOST_OF_THE_VARIANCE, _SUSPECTS = 0.05, 0.6, 3
# Below this calibration slope, a small propensity is mostly the learner's noise. Forests on 25
# treated rows give such rows much weight, and cover all the same.
_CREDIBLE = 0.7
# Propensities with a lower slope keep a noise that widens the interval, as on folds. It is 0.75 to
# 0.9 for LightGBM on DoubleML's design, which covers, and about 1.05 for the forests above.
_CALIBRATED = 0.95
# Predictions are linear if a line through the features explains this share of their variance.
_LINEAR = 0.99
# With more features, the ridge regression could cost more than a few bags.
_MOST_FEATURES = 200
# The ridge's penalties, per row of standardised features.
_PENALTIES = np.geomspace(1e-4, 10, 11)


def overlap_doubts(
    nuisances: Sequence[Recalibration],
    pooled: Predictions,
    estimator: Estimator,
    stacks: Collection[Output],
    is_shrunk: bool,
) -> Iterator[Doubt]:
    """The gravest comes first. ``stacks`` names the nuisances that combine several learners.

    If the learners are shrunk, a linear model predicts better for that reason alone.
    """
    outcomes = [each for each in nuisances if _predicts_counterfactuals(each)]
    propensities = [e for e in nuisances if e.nuisance.classes is not None and e not in outcomes]
    for each in propensities if outcomes else ():
        p = each.on_training_rows(pooled)
        chances = np.hstack([1 - p, p]) if p.shape[1] == 1 else p
        slope = each.fitted(pooled)[0]
        # Whether var(p) / (mean(p) (1 - mean(p))) is large.
        if is_poor := (p.var(axis=0) > _POOR * p.mean(axis=0) * (1 - p.mean(axis=0))).any():
            clipped = each.pooled_rows[chances.min(axis=1) <= _CLIPPED]
            share = len(clipped) / len(p)
            failure = (
                f"overlap is poor, and {share:.0%} of the rows have a propensity within {_CLIPPED} "
                "of 0 or 1. Their effects rest on extrapolation."
            )
            if share > _MANY and _rests_on(clipped, outcomes, pooled, estimator):
                yield _no_counterparts(chances, failure)
            stacked = {} if is_shrunk else _stacked_with_ridge(outcomes, pooled)
            if stacked and (move := estimator.shift(pooled, stacked).beyond(_LARGE_MOVE)):
                changed = [each for each in outcomes if each.nuisance.name in stacked]
                rigid = [
                    e
                    for e in changed
                    if e.nuisance.name not in stacks and not _is_linear(e, pooled)
                ]
                if rigid and slope > _CALIBRATED:
                    yield _cannot_extrapolate(rigid, move)
                elif share and not rigid:
                    yield _no_counterparts(chances, failure)
        if is_poor or slope > _CREDIBLE:
            yield from _one_heavy_row(each, chances, pooled, estimator)


def _no_counterparts(chances: Floats, finding: str) -> Doubt:
    """Crump and others (2009) trim at 0.1, which is a fifth of an arm's share if that is a half."""
    low, high = np.minimum(0.1, chances.mean(axis=0) / 5)[[-1, 0]]
    return Doubt(
        f"Trim the rows with a propensity outside {low:.2g} to {1 - high:.3g}, and fit again. Or, "
        "if it is the controls that lack counterparts, estimate the effect on the treated.",
        f"The interval may miss the truth: {finding}",
    )


def _cannot_extrapolate(outcomes: Sequence[Recalibration], move: str) -> Doubt:
    learners = listed(f"{each.nuisance.name!r} ({learner_of(each.nuisance)})" for each in outcomes)
    return Doubt(
        "Stack each learner with a linear one, by SuperLearnerRegressor or SuperLearnerClassifier.",
        f"The interval may be too narrow: overlap is poor, so the estimate rests on how {learners} "
        f"extrapolate. Adding a linear model to them predicts better, and moves {move}.",
    )


def _rests_on(
    rows: Indices, outcomes: Sequence[Recalibration], pooled: Predictions, estimator: Estimator
) -> bool:
    """Whether an error of one SD in these rows' counterfactuals would move it by one SE."""
    changed = {}
    for each in outcomes:
        fit, values = each.nuisance, pooled[each.nuisance.name]
        unseen = np.zeros(values.shape, dtype=bool)
        unseen[np.isin(np.arange(len(values)) if fit.rows is None else fit.rows, rows)] = True
        unseen[each.as_observed] = False
        error = each.observed.std() if fit.classes is None else 0.5 - values
        changed[fit.name] = values + unseen * error
    return bool(estimator.shift(pooled, changed).beyond(1))


def _one_heavy_row(
    each: Recalibration, chances: Floats, pooled: Predictions, estimator: Estimator
) -> Iterator[Doubt]:
    """A row's share of the variance shows when it is given the mean propensity."""
    fit = each.nuisance
    own = (chances * (fit.y[each.rows, None] == fit.classes)).sum(axis=1)
    suspects = np.flatnonzero(own < _UNLIKELY)
    for i in suspects[np.argsort(own[suspects])[:_SUSPECTS]]:
        values = pooled[fit.name].copy()
        values[each.rows[i]] = values.mean(axis=0)
        shift = estimator.shift(pooled, {fit.name: values})
        share = np.nan_to_num(1 - (shift.se_after / shift.se_before) ** 2)[0]
        if share > _MOST_OF_THE_VARIANCE:
            yield _no_counterparts(
                chances,
                f"overlap is poor, and row {each.pooled_rows[i]} carries {share:.0%} of the "
                f"score's variance. Its chance of its own arm is {own[i]:.2g}.",
            )


def _is_linear(each: Recalibration, pooled: Predictions) -> bool:
    X = np.asarray(each.nuisance.X, dtype=np.float64)[each.rows]
    p = each.on_training_rows(pooled)[:, 0]
    p = p if each.nuisance.classes is None else logit(p.clip(1e-9, 1 - 1e-9))
    X, p = (X - X.mean(axis=0)) / np.where(np.ptp(X, axis=0), X.std(axis=0), 1), p - p.mean()
    return bool(np.var(X @ np.linalg.lstsq(X, p)[0]) > _LINEAR * p.var())


def _predicts_counterfactuals(each: Recalibration) -> bool:
    fit = each.nuisance
    return fit.mask is not None or any(table is not fit.X for table in fit.features)


def _stacked_with_ridge(nuisances: Sequence[Recalibration], pooled: Predictions) -> Predictions:
    """Each outcome model's predictions p, replaced by p + w (ridge - p) at the best w in [0, 1]."""
    stacked = {}
    for each in nuisances:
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
