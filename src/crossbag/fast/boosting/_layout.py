"""What the parts of the boosting kernel hand to one another."""

from typing import NamedTuple

import numpy as np

from crossbag.fast.kernel._layout import Buffer

SQUARED_ERROR, BINOMIAL, MULTINOMIAL, EXPONENTIAL = range(4)
# A row with weight w and residual r is four floats: 1, w and w r as in the tree kernel, then w r^2.
SQUARES = 3
# scikit-learn takes a variance, or a shortfall from min_impurity_decrease, up to this for none.
EPSILON = float(np.finfo(np.float64).eps)


class Settings(NamedTuple):
    """A model's parameters and the size of its data, as plain numbers."""

    loss: int
    n_scores: int  # trees per stage: one, or one per class if there are more than two
    n_rows: int  # the training rows, and after them the validation rows
    n_train: int
    n_drawn: int  # training rows per stage
    n_features: int
    n_binned: int  # the first features have histograms, and the others sorted lists
    n_slots: int  # the most nodes that hold histograms at one time
    max_features: int
    max_depth: int
    max_leaves: int  # 0 without a limit
    min_leaf: int
    min_split: int
    patience: int  # n_iter_no_change, or 0
    seed: int
    min_weight_fraction: float
    min_decrease: float
    learning_rate: float
    tol: float


class Work(NamedTuple):
    """The data and state of one fit. Matrices are flat, and their first index is named first."""

    x: Buffer  # by feature and row
    y: Buffer
    weights: Buffer
    # One bin for each distinct value of each binned feature.
    bin_of: Buffer  # by training row and binned feature
    bin_values: Buffer
    bin_starts: Buffer
    histograms: Buffer  # by slot and bin
    free_slots: Buffer
    # By copy, list and place. The first list has the rows as they came, and the others have them
    # sorted by one feature each. A node owns the same places in every list. Copy 0 never changes,
    # and a split moves its rows to whichever of the other two they are not in.
    lists: Buffer
    scores: Buffer  # by tree of a stage, and row: the prediction so far, on the link's scale
    residuals: Buffer  # likewise: the negative gradient of the loss
    sums: Buffer  # by training row: its four floats for the tree at hand
    is_chosen: Buffer  # by training row: whether it is drawn, or goes left
    features: Buffer  # in the order of the latest draws
    recent_losses: Buffer


class Trees(NamedTuple):
    """The trees of consecutive stages. Node numbers count from their own tree's root."""

    roots: Buffer  # by tree, with one more for the end
    depths: Buffer
    # By node. The right child follows the left. A leaf is its own left child, and sends all left.
    feature: Buffer
    threshold: Buffer
    left: Buffer
    value: Buffer  # a leaf's step, times the learning rate


class Points(NamedTuple):
    """Where to predict, laid out as in ``Work``."""

    x: Buffer
    scores: Buffer


NODE = np.dtype(
    [
        ("number", np.int64),
        ("depth", np.int64),
        ("copy", np.int64),
        ("start", np.int64),
        ("size", np.int64),
        ("slot", np.int64),
        ("weight", np.float64),
        ("total", np.float64),
        ("squares", np.float64),
        # Those of the last ancestor that was summed row by row, which set the rounding error.
        ("summed_weight", np.float64),
        ("summed_squares", np.float64),
        ("feature", np.int64),
        ("n_left", np.int64),
        ("threshold", np.float64),
        ("gain", np.float64),  # the node with the most is split first
    ],
    align=True,
)
