"""Bound what one bag can do to the pool. The seed error assumes bounded predictions."""

from typing import Any

import numpy as np

from crossbag._types import Array, Floats
from crossbag.learners._bag import Bag, Tally
from crossbag.learners._nuisance import n_features
from crossbag.learners._scarce import columns_of

Limits = tuple[Any, Any]


def limits_of(y: Array) -> Limits | None:
    """The target's range, widened by its own width on each side.

    A prediction out there is worse than any within the range, and sound ones are left alone.
    """
    y = np.asarray(y, dtype=np.float64)
    low, high = np.nanmin(y, axis=0), np.nanmax(y, axis=0)
    width = np.where(high > low, high - low, np.inf)
    return low - width, high + width


def held(bag: Bag, name: str, values: Floats, limits: Limits) -> Floats:
    """``values`` within ``limits``, with a count of how often that bites."""
    beyond = np.count_nonzero((values < limits[0]) | (values > limits[1]))
    if not beyond or bag.as_version_1:
        return values
    bag.tally[Tally.HELD_BAGS + name] = 1
    bag.tally[Tally.HELD_VALUES + name] += int(beyond)
    return np.clip(values, *limits)


def asks_beyond(X: Any, predict_on: Any) -> bool:
    """Whether the user asks for predictions outside the features' range, to extrapolate."""
    if predict_on is None:
        return False
    for points in predict_on if isinstance(predict_on, list) else [predict_on]:
        pairs = zip(*(columns_of(table, None) for table in (X, points)), strict=False)
        for (_, seen), (_, asked) in pairs if points is not X and n_features(X) else ():
            numeric = seen.dtype.kind in "iuf" and asked.dtype.kind in "iuf"
            if numeric and ((asked < np.fmin.reduce(seen)) | (asked > np.fmax.reduce(seen))).any():
                return True
    return False
