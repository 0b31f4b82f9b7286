"""A learner that needs more rows than a bag gives it, and so predicts a constant."""

import math
import re

import numpy as np

from crossbag._types import Floats
from crossbag.fast import take_rows
from crossbag.learners._global_state import isolated
from crossbag.learners._seeds import parts_of, reseeded
from crossbag.learners._steps import Fit
from crossbag.validity._wording import learner_of

#: The share of the rows that five folds train on.
ON_FOLDS = 0.8
# The parameters that make a learner wait for rows: the least size of a node, or a penalty that is
# not scaled by the number of rows.
_COUNTS_ROWS = re.compile(r"min_(child|samples|data|sum_hessian|split_gain)|^(C|gamma|reg_alpha)$")
# On folds it must vary by this many times as much as still counts as constant.
_CLEARLY = 2


def is_constant_on_bags(fit: Fit, predictions: Floats, rho: float) -> bool:
    """Whether a learner is constant on bags, though not on the rows that folds would give it.

    Constant means that the ``predictions`` for its n training rows vary by less than the standard
    error of their target's mean, sd(y) / sqrt(n). Only then is the learner fitted again, on
    each share of the rows, since a mean of noisy fits can be that flat too.
    """
    rows = fit.training_rows
    target = fit.y[rows] if fit.classes is None else fit.y[rows, None] == fit.classes
    spread = target.astype(np.float64).reshape(len(rows), -1).std(axis=0).max()
    flat = spread / math.sqrt(len(rows))
    if rho >= ON_FOLDS or not predictions.std(axis=0).max() < flat:
        return False
    names = (name for _, settings in parts_of(fit.learner.template) for name in settings)
    counts_rows = any(_COUNTS_ROWS.search(str(name)) for name in names)
    return counts_rows and _spread(fit, rho) < flat < _spread(fit, ON_FOLDS) / _CLEARLY


def _spread(fit: Fit, share: float) -> float:
    """The standard deviation of one fit's predictions, from this share of the training rows."""
    rows = np.random.default_rng(0).permutation(fit.training_rows)
    train = np.sort(rows[: int(share * len(rows))])
    target = fit.y[train].ravel() if fit.y.size == len(fit.y) else fit.y[train]
    with isolated():
        try:
            model = reseeded(fit.learner.template, 0).fit(take_rows(fit.X, train), target)
            predict = model.predict if fit.classes is None else model.predict_proba
            values = np.asarray(predict(take_rows(fit.X, rows)), dtype=np.float64)
        except Exception:  # then nothing shows that more rows would help
            return math.nan
    return float(values.reshape(len(rows), -1).std(axis=0).max())


def constant_learner(fit: Fit, rows_in_a_bag: int) -> str:
    return (
        f"The interval may be too wide, or miss the truth: learner {fit.name!r} "
        f"({learner_of(fit)}) predicts a constant, since it gets only {rows_in_a_bag:,} of its "
        f"{len(fit.training_rows):,} rows in a bag. On {ON_FOLDS:.0%} of them it does learn. Use "
        f'CrossBag(rho="folds") with 5 folds or more, or rho={ON_FOLDS}.'
    )
