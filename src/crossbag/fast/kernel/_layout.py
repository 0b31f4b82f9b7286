"""What the parts of the kernel hand to one another."""

from typing import Any, NamedTuple

import numpy as np

# A flat array or, in the inner loops, its address.
Buffer = Any

SQUARED_ERROR, GINI, ENTROPY = range(3)
# Rows and bins are four floats wide, so that one vector instruction adds a row to a bin.
COUNT, WEIGHT, TOTAL, WIDTH = 0, 1, 2, 4
# Features with at most this many ranks get a bin for every rank.
FEW_RANKS = 64
# Nodes with at most this many rows rank them anew, by comparing each with all at once.
FEW_ROWS = 32
# What a search returns in place of a score, which is never negative.
NO_SPLIT, CONSTANT, UNDECIDED = -1, -2, -3
# Where a split sends missing values. If it saw none, they follow the majority of the rows.
RIGHT, LEFT, MAJORITY = range(3)


class Settings(NamedTuple):
    """A forest's parameters as plain numbers, for one number of rows and of features."""

    criterion: int
    n_classes: int
    random_thresholds: int
    n_draws: int  # 0 without a bootstrap
    balance_draws: int
    max_features: int
    max_depth: int
    max_leaves: int  # 0 without a limit
    min_leaf: int
    min_split: int
    min_weight_fraction: float
    min_decrease: float


class Data(NamedTuple):
    """The kernel's input. The first five are those of ``Ranks``."""

    X: Buffer
    codes: Buffer
    values: Buffer
    starts: Buffer
    is_plain: Buffer
    train: Buffer
    y: Buffer
    weights: Buffer  # what each draw of a training row weighs; empty if 1
    odds: Buffer  # how likely each training row is to be drawn; empty if all alike
    points: Buffer  # one feature after another, as in X
    test: Buffer  # the points to predict at
    n_rows: int
    n_features: int
    n_train: int
    n_points: int
    n_test: int
    points_have_nan: bool


class Work(NamedTuple):
    """Scratch space. Each call has its own, which makes the kernel thread-safe."""

    # By training row.
    y: Buffer
    weights: Buffer
    cumulative_odds: Buffer
    guide: Buffer
    # The training rows and test points of all nodes. Each has two halves, and a split moves its
    # share from one half to the other.
    members: Buffer
    visitors: Buffer
    # By row of the node at hand.
    rows: Buffer
    sums: Buffer
    labels: Buffer
    keys: Buffer
    order: Buffer
    x: Buffer
    # By rank, or by 64 or 4,096 ranks. The first three are all zero between uses.
    bins: Buffer
    flags: Buffer
    flagged_words: Buffer
    words: Buffer
    groups_before: Buffer
    # By group: the node's rows that share a rank.
    groups: Buffer
    group_ranks: Buffer
    group_ends: Buffer
    right_purity: Buffer
    # By class, twice over: for two children, or for weights and their terms.
    tally: Buffer
    # By feature.
    undrawn: Buffer
    drawn_from: Buffer
    # By point and class. Only those of the test points are in use.
    predictions: Buffer


class Totals(NamedTuple):
    """The rows of the node at hand, summed, and the least that each child must get of them."""

    size: int
    weight: float
    total: float
    min_size: float
    min_weight: float


NODE = np.dtype(
    [
        ("start", np.int64),
        ("size", np.int64),
        ("first_visitor", np.int64),
        ("n_visitors", np.int64),
        ("depth", np.int64),
        ("seed", np.int64),
        ("constants", np.int64),  # a bit for each of the first 64 features, if known constant
        ("feature", np.int64),
        ("missing", np.int64),
        ("threshold", np.float64),
        ("gain", np.float64),
    ],
    align=True,
)
