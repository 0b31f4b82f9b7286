"""Lay out the data for the kernel, run it, and keep its trees."""

import math
from typing import Any, NamedTuple

import numpy as np

from crossbag._types import Array, Floats, Indices
from crossbag.fast.boosting._compiling import compiled_boost, compiled_predict
from crossbag.fast.boosting._layout import (
    BINOMIAL,
    EPSILON,
    EXPONENTIAL,
    MULTINOMIAL,
    NODE,
    SQUARED_ERROR,
    Settings,
    Trees,
    Work,
)
from crossbag.fast.kernel import Ranks
from crossbag.fast.kernel._layout import WIDTH
from crossbag.fast.kernel._ranks import as_float32
from crossbag.fast.kernel._sizes import features_per_split, least_rows

# A histogram costs each node a step per distinct value, and a sorted list a step per row. They
# break even near this many values per row of the average node (timed on NHEFS and normal data).
_VALUES_PER_ROW = 2
# The most bins that one feature may have in all slots together, which bounds their memory.
_MOST_BINS = 2**14
# The kernel returns once it may have made this many nodes. So a model that stops early needs no
# room for all of n_estimators, and a long fit can be interrupted.
_NODES_PER_CALL = 2**12
_VECTOR_BYTES = 8 * WIDTH


class Ensemble(NamedTuple):
    """A fitted model."""

    loss: int
    start: Floats
    parts: list[Trees]
    n_stages: int

    def scores(self, points: Array) -> Floats:
        """Predictions on the link's scale, with one row for each tree of a stage."""
        x = as_float32(points).T.flatten()
        if not np.isfinite(x).all():
            raise ValueError("Input X contains infinity or a value too large for float32.")
        scores = self.start.repeat(len(points))
        for trees in self.parts:
            compiled_predict()(tuple(trees), x, scores, len(points), len(self.start))
        return scores.reshape(len(self.start), len(points))


class Sample(NamedTuple):
    """The training rows of ``ranks``, and after them any validation rows."""

    ranks: Ranks
    rows: Indices
    y: Floats
    weights: Floats
    n_train: int


def rows_per_stage(model: Any, n_train: int) -> int:
    return max(1, int(model.subsample * n_train))


def fit_ensemble(model: Any, sample: Sample, n_classes: int, seed: int) -> Ensemble:
    """Boost as ``model`` would. ``n_classes`` is 0 for a regressor."""
    _check(sample, n_classes)
    settings, order, most_leaves = _plan(model, sample, n_classes, seed)
    start = _start(model, sample, settings)
    work = tuple(_lay_out(sample, settings, order, start))
    nodes = np.empty(2 + settings.n_slots, NODE)
    most_nodes = 2 * most_leaves - 1
    step = max(1, _NODES_PER_CALL // (most_nodes * settings.n_scores))
    stage, has_stopped, parts = 0, False, []
    while stage < model.n_estimators and not has_stopped:
        first, end = stage, min(stage + step, int(model.n_estimators))
        trees = _room_for((end - first) * settings.n_scores, most_nodes)
        stage, has_stopped = compiled_boost()(
            work, tuple(settings), tuple(trees), nodes[:2], nodes[2:], first, end
        )
        parts.append(_trimmed(trees, (stage - first) * settings.n_scores, order))
    return Ensemble(settings.loss, start, parts, stage)


def _check(sample: Sample, n_classes: int) -> None:
    """The kernel would read and write outside its arrays."""
    if not 0 < sample.n_train <= len(sample.rows) == len(sample.y) == len(sample.weights):
        raise ValueError("The rows, the outcomes and the weights do not match.")
    if n_classes and not 0 <= sample.y.min() <= sample.y.max() <= n_classes - 1:
        raise ValueError("y must hold class codes from 0 to n_classes - 1.")


def _plan(model: Any, sample: Sample, n_classes: int, seed: int) -> tuple[Settings, Indices, int]:
    """The settings, the features with the binned ones first, and the most leaves of a tree."""
    ranks, n_train = sample.ranks, sample.n_train
    n_features, n_drawn = ranks.shape[1], rows_per_stage(model, n_train)
    min_leaf, min_split = (min(size, n_train + 1) for size in least_rows(model, n_train))
    max_depth = min(int(model.max_depth or n_train), n_train)
    max_leaves = min(int(model.max_leaf_nodes or 0), n_train)
    most_leaves = max(1, min(2 ** min(max_depth, 62), n_drawn // min_leaf, max_leaves or n_drawn))
    # When the smallest node is split first, each that waits has as many rows as all after it.
    n_slots = most_leaves if max_leaves else min(most_leaves, n_drawn.bit_length() + 2)
    mean_size = n_drawn * math.log2(most_leaves) / max(1, most_leaves - 1)
    most_values = min(_VALUES_PER_ROW * mean_size, _MOST_BINS / n_slots)
    is_binned = (ranks.starts[1:] - ranks.starts[:-1] <= most_values) & (ranks.is_plain > 0)
    loss = SQUARED_ERROR if not n_classes else MULTINOMIAL if n_classes > 2 else BINOMIAL
    settings = Settings(
        loss=EXPONENTIAL if model.loss == "exponential" else loss,
        n_scores=n_classes if n_classes > 2 else 1,
        n_rows=len(sample.rows),
        n_train=n_train,
        n_drawn=n_drawn,
        n_features=n_features,
        n_binned=int(np.count_nonzero(is_binned)),
        n_slots=n_slots,
        max_features=min(features_per_split(model.max_features, n_features), n_features),
        max_depth=max_depth,
        max_leaves=max_leaves,
        min_leaf=min_leaf,
        min_split=min_split,
        patience=int(min(model.n_iter_no_change or 0, model.n_estimators)),
        seed=seed,
        min_weight_fraction=float(model.min_weight_fraction_leaf),
        min_decrease=float(model.min_impurity_decrease),
        learning_rate=float(model.learning_rate),
        tol=float(model.tol),
    )
    return settings, (~is_binned).argsort(kind="stable"), most_leaves


def _start(model: Any, sample: Sample, settings: Settings) -> Floats:
    """The constant that fits the training rows best, on the link's scale."""
    if model.init is not None:  # "zero"
        return np.zeros(settings.n_scores)
    y, weights = sample.y[: sample.n_train], sample.weights[: sample.n_train]
    if settings.loss == SQUARED_ERROR:
        return np.array([(y * weights).sum() / weights.sum()])
    totals = np.bincount(y.astype(np.intp), weights, minlength=max(2, settings.n_scores))
    shares = np.minimum(np.maximum(totals / totals.sum(), EPSILON), 1 - EPSILON)
    if settings.loss == MULTINOMIAL:
        return np.log(shares) - np.log(shares).mean()  # type: ignore[no-any-return]
    log_odds = math.log(shares[1] / (1 - shares[1]))
    return np.array([log_odds / 2 if settings.loss == EXPONENTIAL else log_odds])


def _lay_out(sample: Sample, settings: Settings, order: Indices, start: Floats) -> Work:
    ranks, n_train, n_binned = sample.ranks, settings.n_train, settings.n_binned
    codes = ranks.codes.take(sample.rows[:n_train], axis=1)[order]
    values = [ranks.values[ranks.starts[f] : ranks.starts[f + 1]] for f in order[:n_binned]]
    bin_starts = np.array([0, *map(len, values)], np.int64).cumsum()
    lists = np.empty((3, 1 + settings.n_features - n_binned, n_train), np.uint32)
    lists[0, 0] = np.arange(n_train)
    # With the row as its lower half no key is tied, so any way of sorting gives the same lists.
    keys = codes[n_binned:].astype(np.int64) << 32 | lists[0, 0]
    keys.sort(axis=1)
    lists[0, 1:] = keys & 0xFFFFFFFF
    return Work(
        x=ranks.X.take(sample.rows, axis=1)[order].ravel(),
        y=sample.y,
        # Merits hold fourth powers of weights. A power of two keeps them in range, exactly.
        weights=np.ldexp(sample.weights, -math.frexp(sample.weights.max())[1]),
        bin_of=(codes[:n_binned].T + bin_starts[:-1].astype(np.uint32)).ravel(),
        bin_values=np.concatenate([ranks.values[:0], *values]),
        bin_starts=bin_starts,
        histograms=_vectors(settings.n_slots * int(bin_starts[-1])),
        free_slots=np.empty(settings.n_slots, np.int64),
        lists=lists.ravel(),
        scores=start.repeat(settings.n_rows),
        residuals=np.empty(settings.n_scores * settings.n_rows),
        sums=_vectors(n_train),
        is_chosen=np.empty(n_train, np.uint8),
        features=np.arange(settings.n_features, dtype=np.int64),
        recent_losses=np.full(settings.patience, np.inf),
    )


def _vectors(count: int) -> Floats:
    """Room for rows or bins, placed so that none lies across two cache lines."""
    room = np.empty(WIDTH * (count + 1))
    return room[-room.ctypes.data % _VECTOR_BYTES // room.itemsize :]


def _room_for(n_trees: int, most_nodes: int) -> Trees:
    n_nodes = n_trees * most_nodes
    return Trees(
        roots=np.empty(n_trees + 1, np.int64),
        depths=np.empty(n_trees, np.int64),
        feature=np.empty(n_nodes, np.int32),
        threshold=np.empty(n_nodes),
        left=np.empty(n_nodes, np.int32),
        value=np.empty(n_nodes),
    )


def _trimmed(trees: Trees, n_trees: int, order: Indices) -> Trees:
    """The first ``n_trees``, with the features numbered as the user has them."""
    n_nodes = trees.roots[n_trees]
    return Trees(
        roots=trees.roots[: n_trees + 1].copy(),
        depths=trees.depths[:n_trees].copy(),
        feature=order.astype(np.int32).take(trees.feature[:n_nodes]),
        threshold=trees.threshold[:n_nodes].copy(),
        left=trees.left[:n_nodes].copy(),
        value=trees.value[:n_nodes].copy(),
    )
