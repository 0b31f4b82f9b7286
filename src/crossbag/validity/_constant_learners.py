"""A learner that needs more rows than a bag gives it, and so predicts a constant."""

import re

import numpy as np
from sklearn.model_selection import KFold, cross_val_predict

from crossbag._types import Floats
from crossbag.fast import flattened, take_rows
from crossbag.learners._global_state import isolated
from crossbag.learners._logs import without_logs
from crossbag.learners._seeds import parts_of, reseeded
from crossbag.learners._stacking import observed_values
from crossbag.learners._steps import Fit
from crossbag.validity._wording import learner_of

#: The share of the rows that five folds train on.
ON_FOLDS = 0.8
# The parameters that make a learner wait for rows: the least size of a node, or a penalty that is
# not scaled by the number of rows.
_COUNTS_ROWS = re.compile(r"min_(child|samples|data|sum_hessian|split_gain)|^(C|gamma|reg_alpha)$")
# A constant matters if, on folds, the learner explains this share of the variance and 3 standard
# errors more. Forests on 25 rows are constant in a bag too, but that costs them no coverage.
_EXPLAINED = 0.2


def is_constant_on_bags(fit: Fit, predictions: Floats, rho: float) -> bool:
    """Whether a learner is constant on bags, though it predicts well on five folds.

    Constant means that the ``predictions`` for its n training rows vary by less than the standard
    error of their target's mean, sd(y) / sqrt(n). Only then is the learner fitted on those folds.
    """
    rows = fit.training_rows
    observed = observed_values(fit.y[rows], fit.classes)
    variance = observed.var(axis=0)
    if rho >= ON_FOLDS or not (predictions.var(axis=0) < variance / len(rows)).all():
        return False
    names = (name for _, settings in parts_of(fit.learner.template) for name in settings)
    if not any(_COUNTS_ROWS.search(str(name)) for name in names):
        return False
    with isolated(), without_logs():
        try:
            on_folds = cross_val_predict(
                reseeded(fit.learner.template, 0),
                take_rows(fit.X, rows),
                flattened(fit.y)[rows],
                cv=KFold(5, shuffle=True, random_state=0),
                method="predict" if fit.classes is None else "predict_proba",
                n_jobs=1,
            )
        except Exception:  # then nothing shows that more rows would help
            return False
    errors = observed - np.reshape(on_folds, (len(rows), -1))[:, -observed.shape[1] :]
    gains = (1 - _EXPLAINED) * (observed - observed.mean(axis=0)) ** 2 - errors**2
    return bool((gains.mean(axis=0) > 3 * gains.std(axis=0) / np.sqrt(len(rows))).any())


def constant_learner(fit: Fit, rows_in_a_bag: int) -> str:
    return (
        f"The interval may be too wide, or miss the truth: learner {fit.name!r} "
        f"({learner_of(fit)}) predicts a constant, since it gets only {rows_in_a_bag:,} of its "
        f"{len(fit.training_rows):,} rows in a bag. On {ON_FOLDS:.0%} of them it does learn. Use "
        f'CrossBag(rho="folds") with 5 folds or more, or rho={ON_FOLDS}.'
    )
