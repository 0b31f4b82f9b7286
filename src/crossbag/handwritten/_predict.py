"""``cross_val_predict``: scikit-learn's function, with pooled out-of-bag predictions."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from crossbag._results import Scores
from crossbag._settings import CrossBag, check_resampling
from crossbag._types import Floats, Predictions
from crossbag.engine._loop import solve
from crossbag.engine._problem import Host, Problem
from crossbag.handwritten._calls import Arguments, Call, sampler_for, with_share_of_folds
from crossbag.handwritten._outputs import CodedFit
from crossbag.handwritten._replay import replay_under_way
from crossbag.learners._stacking import observed_values
from crossbag.learners._steps import Fit
from crossbag.patching import _drop_in
from crossbag.stability._rows import Sketch
from crossbag.stability._statistic import Statistic

# For an orthogonal score, the estimate's seed error in standard errors is roughly the predictions'
# in units of the residuals. Inverse propensities raise it, which this factor leaves room for.
_SHARE_OF_THE_RESIDUALS = 1 / 5
# A mean square over many rows has many degrees of freedom in each split.
_SPLITS = 31
# Up to this many outcomes have a tolerance each, in their own units. More share one.
_MOST_TARGETS = 16
_PROMISE = (
    "eps bounds the root mean square, over the rows, of the difference between two seeds' {}. That "
    "promises neither a single row nor an estimate: to cover one, use cross_bagged."
)


def cross_val_predict(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    groups: Any = None,
    cv: Any = None,
    n_jobs: int | None = None,
    verbose: int = 0,
    params: dict[str, Any] | None = None,
    pre_dispatch: Any = "2*n_jobs",
    method: str = "predict",
    train: Any = None,
    resampling: CrossBag | None = None,
    return_stability: bool = False,
) -> Any:
    """Predict each row from learners that did not see it, with a result that hardly needs a seed.

    This takes the place of scikit-learn's function of the same name. In place of K folds, the
    learner is fitted on many random subsamples ("bags"), and each row's predictions are averaged
    over the bags that left it out. Bags are added until the predictions are stable over seeds. To
    make an estimate stable instead, call this inside a function that has ``cross_bagged``.

    Parameters
    ----------
    estimator : estimator
        A scikit-learn style learner. Each bag fits a copy with a fresh seed.
    X : array, DataFrame, sparse matrix or list
        The features, with one entry per row.
    y : array of shape (n_rows,) or (n_rows, n_outputs)
        The values to predict. Rows outside ``train`` may hold NaN.
    groups : array of shape (n_rows,), optional
        Rows with the same label enter and leave a bag together, whatever ``cv`` is.
    cv : int, KFold, StratifiedKFold, GroupKFold or StratifiedGroupKFold, default 5
        With K folds, a bag holds the share (K - 1) / K of the rows, unless ``resampling`` states
        ``rho``. Bags are stratified where the folds would be. The splitter's ``random_state`` is
        the seed, if ``resampling`` has none. Any other splitter is an error.
    n_jobs : int, optional
        The number of workers, if ``resampling`` has none.
    verbose : int, default 0
        Above 0, a progress bar is shown.
    params : dict, optional
        Arguments for the learner's ``fit``. Those with one entry per row are cut to the bag.
    pre_dispatch : int or str, optional
        Accepted, and not used: bags go to the workers in batches.
    method : {"predict", "predict_proba", "predict_log_proba", "decision_function"}
        The learner's method. A classifier's "predict" gives the bags' commonest label, and
        "predict_log_proba" gives the logarithm of the pooled probabilities.
    train : boolean array of shape (n_rows,), optional
        The rows that the learner may see, such as one treatment arm. All rows get a prediction.
    resampling : CrossBag, optional
        The tolerance and the other settings. The default is ``CrossBag()``.
    return_stability : bool, default False
        Whether to return the report too.

    Returns
    -------
    predictions : array
        In scikit-learn's shape, with a column for each class of ``y`` if they are probabilities.
    stability : StabilityReport
        Only with ``return_stability=True``.

    Warns
    -----
    StabilityWarning
        If the tolerance is missed.

    See Also
    --------
    cross_bagged : Put an estimate that is made from such predictions under the promise.

    Notes
    -----
    For the n rows' predictions p and p' under two seeds, the promise is::

        P(sqrt(mean_i (p_i - p'_i)^2) >= eps) <= delta

    By default, ``eps`` is ``eps_se / 5`` times the root mean square of the residuals. For labels,
    the promise is about each class's share of the votes, so a label near a tie can still change.

    Examples
    --------
    >>> from sklearn.linear_model import LinearRegression
    >>> from crossbag import cross_val_predict
    >>> from crossbag.datasets import make_treatment_data
    >>> frame = make_treatment_data(200, random_state=0)
    >>> W = frame.filter(like="W")
    >>> cross_val_predict(LinearRegression(), W, frame.Y).shape
    (200,)

    Each row's expected outcome under treatment, with the report:

    >>> treated, report = cross_val_predict(
    ...     LinearRegression(), W, frame.Y, train=frame.A == 1, return_stability=True
    ... )
    >>> report.converged, report.rho
    (True, 0.8)
    """
    given = Arguments(estimator, X, y, groups, cv, params, method, train)
    if replay := replay_under_way():
        return replay.answer(given, n_jobs, resampling, return_stability)
    settings = _settings(resampling)
    call = Call("predictions", given)
    settings = replace(
        with_share_of_folds(settings, [call]),
        random_state=call.random_state if settings.random_state is None else settings.random_state,
        n_jobs=settings.n_jobs or n_jobs,
        progress=bool(verbose) or settings.progress,
    )
    is_vote = isinstance(call.fit, CodedFit) and method == "predict"
    kind = "shares of votes" if is_vote else "probabilities" if "proba" in method else "predictions"
    host = Host(
        "", [_PROMISE.format(kind)], model={"class": "cross_val_predict"}, has_interval=False
    )
    problem = Problem([call.fit], sampler_for([call], settings), _predictions_of(call.fit), host)
    finished = solve(problem, settings)
    report = replace(finished.report, row_seed_se={})  # which are those of the sketch
    predictions = call.decoded(finished.predictions[call.fit.name])
    replace(finished, report=report).warn()
    return (predictions, report) if return_stability else predictions


def _settings(given: CrossBag | None) -> CrossBag:
    if given is None:  # a patch's eps and targets are about estimates
        return replace(_drop_in.patch_default or CrossBag(), eps=None, targets="estimate")
    if check_resampling(given).targets != "estimate":
        raise ValueError(
            "cross_val_predict promises its predictions, and takes no targets. Call it inside a "
            "function that computes them, and give these settings to cross_bagged."
        )
    return given


def _predictions_of(fit: Fit) -> Statistic:
    """One target for each outcome, or one for all of a classifier's columns."""
    n_columns, rows = math.prod(fit.width), fit.training_rows
    are_outcomes = fit.classes is None and not isinstance(fit, CodedFit)
    count = n_columns if are_outcomes and n_columns <= _MOST_TARGETS else 1
    observed = observed_values(fit.y[rows], fit.classes)
    sketch = Sketch(len(fit.y) * n_columns // count, count)

    def root_mean_square(values: Floats) -> Floats:
        return np.asarray(np.sqrt(np.mean(values.reshape(-1, count) ** 2, axis=0)))

    def scores(pooled: Predictions, seed: int) -> Scores:
        values = pooled[fit.name].reshape(len(fit.y), -1)
        # A decision function has no residuals, so its own spread is the yardstick.
        residuals = values[rows] - (observed if fit.has_own_target else values.mean(axis=0))
        scale = _SHARE_OF_THE_RESIDUALS * root_mean_square(residuals)
        return Scores(root_mean_square(values), None, scale, rows=sketch(values.reshape(-1, count)))

    names = [f"{fit.name}, column {i}" for i in range(count)] if count > 1 else [str(fit.name)]
    return Statistic(scores, names, _SPLITS)
