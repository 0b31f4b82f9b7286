"""Features coded as ranks, so that no node has to sort them."""

from typing import Any

import numpy as np

from crossbag._types import Array
from crossbag.fast._release import TIE_GAP

# Features are sorted together, up to this many values: a call for each is slow on a small table.
_VALUES_AT_A_TIME = 2**16


def as_float32(X: Any) -> Array:
    """``X`` as scikit-learn's trees see it. Values too large for float32 become infinite."""
    X = np.asarray(X)
    if X.ndim != 2 or X.dtype.kind not in "biuf":
        raise ValueError(f"Expected a 2-D numeric array, got shape {X.shape} and type {X.dtype}.")
    if X.dtype == np.float32:
        return X
    with np.errstate(over="ignore"):
        return X.astype(np.float32)


class Points:
    """A dense matrix to predict at, with the attributes ``X`` and ``has_nan`` of ``Ranks``."""

    def __init__(self, X: Any) -> None:
        self.X = np.ascontiguousarray(as_float32(X).T)
        self.has_nan = not np.isfinite(self.X).all()
        if self.has_nan and np.isinf(self.X).any():
            raise ValueError("X_test holds infinity or a value too large for float32.")


class Ranks:
    """A dense matrix, with each value replaced by its rank among its column's distinct values.

    Attributes
    ----------
    shape : (int, int)
        The numbers of rows and of features.
    has_nan : bool
        Whether any value is missing.
    X : ndarray of shape (n_features, n_rows)
        The transpose as float32. Where ranks are of no use, it is quicker to read than to decode.
    codes : ndarray of shape (n_features, n_rows)
        The ranks. NaN ranks last.
    values, starts : ndarray
        Rank ``r`` of feature ``f`` stands for ``values[starts[f] + r]``.
    is_plain : ndarray of shape (n_features,)
        Whether a feature has no NaN, and no two values too close to split between.
    """

    def __init__(self, X: Any) -> None:
        X = as_float32(X)
        if not X.size:
            raise ValueError(f"Expected at least one row and one feature, got shape {X.shape}.")
        self.shape = X.shape
        self.X = X.T.copy(order="C")
        self.codes = np.empty(X.shape[::-1], np.uint32)
        self.is_plain = np.empty(X.shape[1], np.uint8)
        if np.isinf(self.X).any():
            raise ValueError(
                f"Feature {np.isinf(self.X).any(axis=1).argmax()} holds infinity or a value too "
                "large for float32. Rescale it, or mark the value as missing with NaN."
            )
        width = max(1, _VALUES_AT_A_TIME // len(X))
        found = [self._rank(slice(start, start + width)) for start in range(0, X.shape[1], width)]
        self.values, counts = map(np.concatenate, zip(*found, strict=True))
        self.starts = np.cumsum([0, *counts], dtype=np.int64)
        self.has_nan = bool(np.isnan(self.values).any())

    def _rank(self, features: slice) -> tuple[Array, Array]:
        """Fill in these features' codes. Gives their distinct values, and how many each has."""
        block = self.X[features]
        order = block.argsort(axis=1) + np.arange(0, block.size, block.shape[1])[:, None]
        values = block.take(order)
        lower, higher = values[:, :-1], values[:, 1:]
        is_new = np.ones(block.shape, dtype=bool)
        is_new[:, 1:] = (higher != lower) & ~np.isnan(lower)
        self.codes[features].reshape(-1)[order] = is_new.cumsum(axis=1, dtype=np.uint32) - 1
        self.is_plain[features] = ((higher > lower + TIE_GAP) | ~is_new[:, 1:]).all(axis=1)
        return values[is_new], is_new.sum(axis=1)
