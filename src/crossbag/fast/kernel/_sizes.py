"""A forest's settings that are a count or a share, as counts."""

import math
from numbers import Integral
from typing import Any

_WHOLE = (int, Integral)  # int is far quicker to test for


def is_count(setting: Any) -> bool:
    return isinstance(setting, _WHOLE)


def least_rows(forest: Any, n_rows: int) -> tuple[int, int]:
    """The fewest rows of a leaf, and of a node that may be split."""
    leaf, split = (
        int(setting) if is_count(setting) else math.ceil(setting * n_rows)
        for setting in (forest.min_samples_leaf, forest.min_samples_split)
    )
    leaf = max(1, leaf)
    return leaf, max(split, 2 * leaf)


def features_per_split(setting: Any, n_features: int) -> int:
    if setting is None:
        return n_features
    if isinstance(setting, str):
        return max(1, int({"sqrt": math.sqrt, "log2": math.log2}[setting](n_features)))
    return int(setting) if is_count(setting) else max(1, int(setting * n_features))
