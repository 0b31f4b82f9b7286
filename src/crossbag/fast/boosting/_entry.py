"""The two compiled functions that Python calls. They take named tuples as plain ones."""

from typing import Any

import numba
from numba import types

from crossbag._types import Array
from crossbag.fast.boosting._growing import grow_tree
from crossbag.fast.boosting._layout import NODE, Points, Settings, Trees, Work
from crossbag.fast.boosting._losses import update_residuals, validation_loss
from crossbag.fast.boosting._predicting import add_tree
from crossbag.fast.boosting._rows import (
    count_lists,
    deal_lists,
    draw_rows,
    other_copy,
    weigh_residuals,
)
from crossbag.fast.kernel._machine import addresses, inlined, tail
from crossbag.fast.kernel._sampling import random_bits


def _arrays(*dtypes: str, readonly: bool = False) -> Any:
    return types.Tuple([types.Array(getattr(types, d), 1, "C", readonly=readonly) for d in dtypes])


_TREES = ("int64", "int64", "int32", "float64", "int32", "float64")
_NODES = types.Array(numba.from_dtype(NODE), 1, "C")
BOOST_SIGNATURE = (
    _arrays(
        *("float32", "float64", "float64", "uint32", "float32", "int64", "float64", "int64"),
        *("uint32", "float64", "float64", "float64", "uint8", "int64", "float64"),
    ),
    types.Tuple([types.int64] * 15 + [types.float64] * 4),
    _arrays(*_TREES),
    *(_NODES, _NODES, types.int64, types.int64),
)
# A model that was loaded as a memory map is read-only, and a writable array passes as that too.
PREDICT_SIGNATURE = (
    _arrays(*_TREES, readonly=True),
    *(types.float32[::1], types.float64[::1], types.int64, types.int64),
)


@inlined
def _improves(work: Work, settings: Settings, stage: int) -> bool:
    """Whether the validation loss beats any of the last ``patience`` by more than ``tol``."""
    loss, improves = validation_loss(work, settings), False
    for place in range(settings.patience):
        improves |= loss + settings.tol < work.recent_losses[place]
    work.recent_losses[stage % settings.patience] = loss
    return improves


def boost(
    arrays: Work, numbers: Settings, out: Trees, newest: Array, heap: Array, first: int, end: int
) -> tuple[int, bool]:
    """Fit stages ``first`` to ``end`` into ``out``. Return the stage reached, and if it stops."""
    work, settings, trees = addresses(Work(*arrays)), Settings(*numbers), addresses(Trees(*out))
    is_subsampled = settings.n_drawn < settings.n_train
    root, size = newest[0], 0
    trees.roots[0] = tree = 0
    for stage in range(first, end):
        seed = random_bits(settings.seed, stage)
        update_residuals(work, settings)
        for label in range(settings.n_scores):
            root.number = root.depth = root.start = root.copy = 0
            root.size = settings.n_train
            # The trees of a stage draw the same rows. A row of zero weight is in no tree.
            if is_subsampled or size < settings.n_train:
                copy = other_copy(root)
                root.n_left = size = draw_rows(work, settings, random_bits(seed, 0))
                deal_lists(work, settings, root, copy, count_lists(settings))
                root.size, root.copy = size, copy
            weigh_residuals(work, settings, label)
            grow_tree(work, settings, trees, tree, newest, heap, random_bits(seed, 1 + label))
            # Without subsampling the leaves have brought the training rows up to date.
            scores = tail(work.scores, label * settings.n_rows)
            behind = 0 if is_subsampled else settings.n_train
            add_tree(trees, tree, work.x, settings.n_rows, behind, scores)
            tree += 1
        if settings.patience and not _improves(work, settings, stage):
            return stage + 1, True
    return end, False


def predict(arrays: Trees, x: Array, scores: Array, n_points: int, n_scores: int) -> None:
    """Add the trees' values at ``x`` to ``scores``. Both have the points along their last axis."""
    trees, points = addresses(Trees(*arrays)), addresses(Points(x, scores))
    for tree in range(len(arrays[1])):
        own = tail(points.scores, tree % n_scores * n_points)
        add_tree(trees, tree, points.x, n_points, 0, own)
