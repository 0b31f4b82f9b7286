"""What an EconML estimator's ``cv`` says: its number of folds, and whether they are random."""

from numbers import Integral
from typing import Any

import numpy as np
from econml.sklearn_extensions.model_selection import WeightedKFold, WeightedStratifiedKFold
from sklearn.model_selection import (
    GroupKFold,
    KFold,
    LeaveOneOut,
    PredefinedSplit,
    RepeatedKFold,
    RepeatedStratifiedKFold,
    ShuffleSplit,
    StratifiedGroupKFold,
    StratifiedKFold,
    StratifiedShuffleSplit,
    check_cv,
)

from crossbag._settings import CrossBag
from crossbag.patching._drop_in import NoFolds

_K_FOLD_SPLITTERS = (
    KFold,
    StratifiedKFold,
    GroupKFold,
    StratifiedGroupKFold,
    WeightedKFold,
    WeightedStratifiedKFold,
)
#: These know nothing of the rows but their labels and ``groups``.
_BLIND_SPLITTERS = (
    *_K_FOLD_SPLITTERS,
    LeaveOneOut,
    RepeatedKFold,
    RepeatedStratifiedKFold,
    ShuffleSplit,
    StratifiedShuffleSplit,
)

OWN_SPLITS = (
    "If the splits in cv keep related rows together, pass their labels to fit() as groups. The "
    "splits in cv are not used by bags, which are drawn from the rows at random, so the estimate "
    "and its interval can otherwise be far off."
)


def has_own_splits(cv: Any) -> bool:
    """Whether ``cv`` may be the only sign that some rows belong together."""
    return not (cv is None or isinstance(cv, Integral | CrossBag) or type(cv) in _BLIND_SPLITTERS)


def fold_count(cv: Any) -> int:
    """K, if ``cv`` holds out each of K parts of the rows in turn and trains on the rest; else 5."""
    count = 0
    if cv is None or isinstance(cv, _K_FOLD_SPLITTERS):
        count = check_cv(cv).n_splits
    elif isinstance(cv, Integral):
        count = int(cv)
    elif isinstance(cv, PredefinedSplit | list | tuple):
        splits = list(check_cv(cv).split())
        count = len(splits) if splits and _are_folds(splits) else 0
    if isinstance(cv, Integral) and count < 2:
        raise NoFolds(
            f"rho='folds' needs at least 2 folds in cv, got {cv}. Or set rho to a number."
        )
    return int(count) if count >= 2 else 5


def _are_folds(splits: list[Any]) -> bool:
    held_out = np.sort(np.concatenate([test for _, test in splits]))
    return np.array_equal(held_out, np.arange(len(held_out))) and all(
        np.array_equal(np.sort(np.concatenate([train, test])), held_out) for train, test in splits
    )
