"""What to learn: a learner with its features, its target and its training rows."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import is_classifier, is_regressor
from sklearn.utils import get_tags

from crossbag.learners._learner import weight_argument
from crossbag.learners._tables import shape_of


@dataclass(frozen=True, eq=False, repr=False)
class Nuisance:
    """One function for ``cross_bag`` to learn in every bag and to predict out of bag.

    Parameters
    ----------
    learner : estimator
        A scikit-learn style regressor or classifier. Each bag fits a copy with a fresh seed, and
        the learner itself is never fitted or changed.
    X : array, DataFrame, sparse matrix or list
        The features, with one entry per row. The learner gets its rows in the same container, as
        in scikit-learn's cross-validation.
    y : array of shape (n_rows,) or (n_rows, n_outputs)
        The values to predict. Rows outside ``train`` may hold NaN.
    train : boolean array of shape (n_rows,), optional
        The rows that the learner may see, such as one treatment arm. All rows get a prediction.
    predict_on : features shaped like X, or a list of them, optional
        Predict here instead of at ``X``, for instance with the treatment set to 0 and to 1.
        A list adds a last axis to the predictions, with one entry per item.
    method : {"auto", "predict", "predict_proba"}, default "auto"
        The learner's method to predict with. "auto" takes probabilities from a classifier. Two
        classes give the probability of the larger label; more give one column per sorted label.
    sample_weight : array of shape (n_rows,), optional
        Weights for the learner's ``fit``.
    params : dict, optional
        Further arguments for the learner's ``fit``, as in scikit-learn's ``cross_val_predict``.
        Those with one entry per row are cut to the bag.

    Examples
    --------
    A propensity score, and a regression that learns from the treated rows only:

    >>> from sklearn.linear_model import LinearRegression, LogisticRegression
    >>> from crossbag import Nuisance
    >>> from crossbag.datasets import make_treatment_data
    >>> frame = make_treatment_data(200, random_state=0)
    >>> W = frame.filter(like="W")
    >>> Nuisance(LogisticRegression(), W, frame.A)
    Nuisance(LogisticRegression(), X of shape (200, 4), method='predict_proba')
    >>> treated = Nuisance(LinearRegression(), W, frame.Y, train=frame.A == 1)

    One regression for both arms, which predicts each row's outcome without and with treatment:

    >>> X = frame.drop(columns="Y")
    >>> both = Nuisance(LinearRegression(), X, frame.Y, predict_on=[X.assign(A=0), X.assign(A=1)])
    """

    __module__ = "crossbag"

    learner: Any
    X: Any
    y: Any
    _: KW_ONLY
    train: Any = None
    predict_on: Any = None
    method: str = "auto"
    sample_weight: Any = None
    params: Any = None

    def __post_init__(self) -> None:
        X = _features("X", self.X, is_a_vector=_takes_a_vector(self.learner))
        n_rows = shape_of(X)[0]
        checked = {"X": X, "method": _method(self.learner, self.method)}
        if self.train is not None and ((mask := np.asarray(self.train)).dtype, mask.ndim) != (
            bool,
            1,
        ):
            raise TypeError(
                f"train must be a boolean mask with one entry per row, got {mask.dtype} of shape "
                f"{mask.shape}. Pass a comparison such as `d == 1`."
            )
        for name in ("y", "train", "sample_weight"):
            if name == "y" or getattr(self, name) is not None:
                checked[name] = values = np.asarray(getattr(self, name))
                if values.shape[:1] != (n_rows,):
                    raise ValueError(f"X has {n_rows} rows, but {name} has shape {values.shape}.")
        if not isinstance(self.params, Mapping | None):
            raise TypeError(f"params must be a dict of arguments for fit(), got {self.params!r}.")
        if self.sample_weight is not None and weight_argument(self.learner) in (self.params or {}):
            raise ValueError("Give the weights as sample_weight or in params, not both.")
        if isinstance(self.predict_on, list | tuple):
            checked["predict_on"] = [_features("predict_on", item, X) for item in self.predict_on]
        elif self.predict_on is not None:
            checked["predict_on"] = _features("predict_on", self.predict_on, X)
        used = checked["y"] if self.train is None else checked["y"][checked["train"]]
        if n_missing := int(pd.isna(used).sum()):
            raise ValueError(
                f"y has {n_missing} missing values in its training rows. Mask them with train=."
            )
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        return f"Nuisance({self.learner!r}, X of shape {shape_of(self.X)}, method={self.method!r})"


def _features(name: str, X: Any, like: Any = None, is_a_vector: bool = False) -> Any:
    """Check features, and return them in a container whose rows can be indexed."""
    if sparse.issparse(X):
        X = X.tocsr()
    elif not (hasattr(X, "shape") or isinstance(X, list | tuple)) or isinstance(X, np.matrix):
        X = np.asarray(X)
    shape = shape_of(X)
    first: Any = next(iter(X), None) if len(shape) == 1 else None
    if not shape or (isinstance(first, Real) and like is None and not is_a_vector):
        raise ValueError(f"{name} must have shape (n_rows, n_features), got {shape}.")
    if isinstance(X, list | tuple) and np.ndim(first) == 1 and len({len(row) for row in X}) == 1:
        table = np.asarray(X)
        X = table if table.dtype.kind in "biuf" else X
    if like is not None and shape_of(X) != shape_of(like):
        raise ValueError(f"{name} must have the shape of X, {shape_of(like)}, got {shape_of(X)}.")
    return X


def _takes_a_vector(learner: Any) -> bool:
    try:
        return bool(get_tags(learner).input_tags.one_d_array)
    except Exception:  # it has no tags
        return False


def _method(learner: Any, method: str) -> str:
    """Check the learner, and return the name of the method that it is to predict with."""
    if isinstance(learner, type) or not hasattr(learner, "fit"):
        raise TypeError(f"learner must be an estimator instance with fit(), got {learner!r}.")
    if method not in ("auto", "predict", "predict_proba"):
        raise ValueError(f"method must be 'auto', 'predict' or 'predict_proba', got {method!r}.")
    if method == "auto":
        is_tagged = hasattr(learner, "__sklearn_tags__")
        # skorch's regressors have a predict_proba too.
        has_proba = hasattr(learner, "predict_proba") and not (is_tagged and is_regressor(learner))
        method = (
            "predict_proba" if has_proba or (is_tagged and is_classifier(learner)) else "predict"
        )
    # A stack gains its methods only once it is fitted, so look at its class too.
    if not hasattr(learner, method) and not hasattr(type(learner), method):
        raise TypeError(f"{learner!r} has no {method}(). Choose another learner or method.")
    return method
