"""scikit-learn's own folds, without its checks of the input."""

from collections.abc import Callable, Iterable
from numbers import Integral
from typing import Any

import numpy as np

from crossbag._types import Array, Indices
from crossbag.fast._stand_in import Unsolved

#: The training rows and the test rows of each fold.
Folds = list[tuple[Indices, Indices]]


def fold_count(cv: Any) -> int | None:
    """The number of unshuffled folds that ``cv`` asks for. None for a splitter or a list."""
    return 5 if cv is None else int(cv) if isinstance(cv, Integral) else None


def why_not_folds(cv: Any, most: int) -> str:
    count = fold_count(cv)
    if count is not None:
        return "" if 2 <= count <= most else "too few rows for the folds"
    # An iterator can be read only once.
    is_known = isinstance(cv, list | tuple) or (hasattr(cv, "split") and not isinstance(cv, str))
    return "" if is_known else "an unusual cv"


def consecutive_tests(n_rows: int, count: int) -> list[slice]:
    """The test rows of ``KFold(count)``."""
    size, larger = divmod(n_rows, count)
    starts = [fold * size + min(fold, larger) for fold in range(count + 1)]
    return [slice(starts[fold], starts[fold + 1]) for fold in range(count)]


def stratified_folds(codes: Indices, n_classes: int, count: int) -> Folds:
    """``StratifiedKFold(count)``: deal out the classes in order of appearance to get each fold's
    number of rows from each, and then give each fold a consecutive run of every class."""
    members = [np.flatnonzero(codes == code) for code in range(n_classes)]
    folds, fold_of, dealt = np.arange(count), np.empty(len(codes), dtype=np.intp), 0
    for rows in sorted(members, key=lambda rows: rows[0]):
        size, larger = divmod(len(rows), count)
        fold_of[rows] = folds.repeat(size + ((folds - dealt) % count < larger))
        dealt += len(rows)
    return [(np.flatnonzero(fold_of != fold), np.flatnonzero(fold_of == fold)) for fold in folds]


def users_folds(cv: Any, X: Array, y: Array, **options: Any) -> Folds:
    """The folds of a splitter or of a list, as positions."""
    split: Callable[..., Iterable[Any]] = getattr(cv, "split", lambda *_, **__: cv)
    rows = np.arange(len(y))
    try:
        folds = [(rows[train], rows[test]) for train, test in split(X, y, **options)]
    except (TypeError, ValueError, IndexError) as error:
        raise Unsolved(f"the splitter raised {type(error).__name__}") from None
    if not folds or not all(side.ndim == 1 and side.size for fold in folds for side in fold):
        raise Unsolved("an empty fold")
    return folds
