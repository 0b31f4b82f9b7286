"""The one compiled function that Python calls: it checks the rows and sets up the scratch space."""

import math
from typing import Any

import numpy as np
from numba import types

from crossbag._types import Array
from crossbag.fast.kernel._growing import grow_trees
from crossbag.fast.kernel._layout import (
    COUNT,
    FEW_RANKS,
    FEW_ROWS,
    NODE,
    WIDTH,
    Data,
    Settings,
    Work,
)
from crossbag.fast.kernel._machine import compiled

# The smaller child is grown first, so each node on the stack is at most half of the one below.
_STACK = 64


def _input(dtype: Any) -> types.Array:
    # A writable array passes as a read-only one, so memory maps need no second signature.
    return types.Array(dtype, 1, "C", readonly=True)


SIGNATURE = (
    *map(_input, (types.float32, types.uint32, types.float32, types.int64, types.uint8)),
    *map(_input, (types.int64, types.float64, types.float64, types.float64, types.float32)),
    _input(types.int64),
    types.boolean,
    types.Tuple([types.int64] * 10 + [types.float64] * 2),
    types.int64,
    types.int64,
    types.float64[:, ::1],
)


@compiled
def _check(data: Data, n_classes: int) -> None:
    for i in range(data.n_train):
        if not 0 <= data.train[i] < data.n_rows:
            raise ValueError("train holds an index that is not a row of ranks.")
        if not math.isfinite(data.y[i]):
            raise ValueError("y holds NaN or infinity. Drop those rows.")
        if n_classes and not (0 <= data.y[i] < n_classes and data.y[i] == int(data.y[i])):
            raise ValueError("y must hold class codes from 0 to n_classes - 1.")
    for i in range(data.n_test):
        if not 0 <= data.test[i] < data.n_points:
            raise ValueError("test holds an index that is not one of the points.")


@compiled
def _standardise(y: Array, out: Array) -> tuple[float, float]:
    """Write ``y / unit - origin`` to ``out``, at a size whose squares stay within range.

    The unit is a power of two and the origin is the outcome nearest zero, so that no outcome loses
    a digit.
    """
    largest, origin = 0.0, y[0]
    for i in range(len(y)):
        largest = max(largest, abs(y[i]))
        origin = y[i] if abs(y[i]) < abs(origin) else origin
    unit = math.ldexp(0.5, math.frexp(largest)[1])
    for i in range(len(y)):
        out[i] = y[i] / unit - origin / unit
    return origin / unit, unit


def run(
    X: Array,
    codes: Array,
    values: Array,
    starts: Array,
    is_plain: Array,
    train: Array,
    y: Array,
    weights: Array,
    odds: Array,
    points: Array,
    test: Array,
    points_have_nan: bool,
    numbers: Settings,
    n_trees: int,
    seed: int,
    out: Array,
) -> int:
    """Write the trees' mean prediction at each test point to ``out``. Return the trees grown."""
    given = Settings(*numbers)
    n_features, n = len(is_plain), len(train)
    n_rows, n_points = len(codes) // n_features, len(points) // n_features
    inputs = X, codes, values, starts, is_plain, train, y, weights, odds, points, test
    data = Data(*inputs, n_rows, n_features, n, n_points, len(test), points_have_nan)
    _check(data, given.n_classes)

    n_words, width = (n_rows + 63) // 64, out.shape[1]
    work = Work(
        y=np.empty(n, np.float64),
        weights=np.empty(n, np.float64),
        cumulative_odds=np.empty(len(odds), np.float64),
        guide=np.empty(len(odds), np.int64),
        members=np.empty(2 * n, np.uint32),
        visitors=np.empty(2 * len(test), np.uint32),
        rows=np.empty(n, np.uint32),
        sums=np.empty(WIDTH * n, np.float64),
        labels=np.empty(n, np.uint32),
        keys=np.empty(max(n, FEW_ROWS), np.uint32),
        order=np.empty(n, np.uint32),
        x=np.empty(n, np.float32),
        bins=np.empty(WIDTH * (FEW_RANKS + 1), np.float64),
        flags=np.empty(n_words, np.int64),
        flagged_words=np.empty((n_words + 63) // 64, np.int64),
        words=np.empty(n_words, np.int64),
        groups_before=np.empty(n_words, np.int64),
        groups=np.empty(WIDTH * n, np.float64),
        group_ranks=np.empty(n, np.uint32),
        group_ends=np.empty(n, np.int64),
        right_purity=np.empty(n, np.float64),
        tally=np.empty(2 * given.n_classes, np.float64),
        undrawn=np.empty(n_features, np.int64),
        drawn_from=np.empty(n_features, np.int64),
        predictions=np.empty(n_points * width, np.float64),
    )
    for cell in range(len(work.predictions)):
        work.predictions[cell] = 0.0
    for cell in range(len(work.bins)):
        work.bins[cell] = 0.0
    for cell in range(len(work.sums)):
        work.sums[cell] = 1.0 if cell % WIDTH == COUNT else 0.0
    for word in range(n_words):
        work.flags[word] = work.flagged_words[word >> 6] = 0
    for feature in range(n_features):
        work.undrawn[feature] = feature
    origin, unit = 0.0, 1.0
    if given.n_classes:
        for i in range(n):
            work.y[i] = y[i]
    else:
        origin, unit = _standardise(y, work.y)
    settings = Settings(*numbers[:-1], given.min_decrease / unit / unit)

    stack, heap = np.empty(_STACK, NODE), np.empty(min(given.max_leaves, n), NODE)
    n_grown = grow_trees(data, work, settings, stack, heap, n_trees, seed)
    for column in range(width):
        for i in range(len(test)):
            out[i, column] = (work.predictions[test[i] * width + column] / n_trees + origin) * unit
    return n_grown
