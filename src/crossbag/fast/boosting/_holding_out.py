"""The validation rows for early stopping, distributed as those of ``train_test_split``."""

import math
from typing import Any

import numpy as np

from crossbag._types import Array, Indices


def count_held_out(model: Any, n_rows: int) -> int:
    return 0 if model.n_iter_no_change is None else math.ceil(model.validation_fraction * n_rows)


def training_shares(counts: Array, n_train: int) -> Array:
    """How many training rows each class should get, before rounding."""
    return counts / counts.sum() * n_train  # type: ignore[no-any-return]


def training_rows_first(y: Array, n_train: int, stratifies: bool, seed: int) -> Indices:
    """A random order of the rows. If stratified, the first ``n_train`` have each class's share.

    The shares are rounded down, and the rows left over go to the classes that lost most by that.
    """
    rng = np.random.default_rng(seed)
    order = rng.permutation(len(y))
    if not stratifies:
        return order
    counts = np.bincount(y)
    shares = training_shares(counts, n_train)
    quotas = shares.astype(np.intp)
    quotas[np.lexsort((rng.random(len(counts)), quotas - shares))[: n_train - quotas.sum()]] += 1
    order = order[y[order].argsort(kind="stable")]
    is_training = np.arange(len(y)) < (counts.cumsum() - counts + quotas).repeat(counts)
    return np.concatenate([order[is_training], order[~is_training]])
