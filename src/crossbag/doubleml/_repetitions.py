"""Inputs that have one column for each of DoubleML's ``n_rep`` sample splits."""

from typing import Any

import numpy as np

from crossbag.patching._drop_in import Refusal


def one_repetition(given: Any, n_rep: Any, name: str) -> Any:
    """``given``, with each array of ``n_rep`` equal columns, in dicts at any depth, cut to one.

    Columns that differ belong to particular splits, and are refused. Anything of another shape is
    left for the host to judge.
    """
    if isinstance(given, dict):
        return {k: one_repetition(v, n_rep, f"{name}[{k!r}]") for k, v in given.items()}
    if not isinstance(given, np.ndarray) or given.shape[1:] != (n_rep,) or n_rep < 2:
        return given
    first = given[:, :1]
    if not np.array_equal(given, first.repeat(n_rep, axis=1), equal_nan=given.dtype.kind == "f"):
        raise Refusal(
            f"{name} has a different column for each of n_rep={n_rep} sample splits, and a "
            "cross-bagged model has no such splits. Pass one column, and leave n_rep at 1."
        )
    return first
