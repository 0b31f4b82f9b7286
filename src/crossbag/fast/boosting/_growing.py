"""Grow one regression tree on the residuals."""

import math
import sys
from typing import Any

from crossbag.fast.boosting._layout import EPSILON, Settings, Trees, Work
from crossbag.fast.boosting._losses import leaf_step
from crossbag.fast.boosting._rows import (
    choose_left,
    count_lists,
    deal_lists,
    list_at,
    other_copy,
    subtract_histogram,
    sum_rows,
)
from crossbag.fast.boosting._splitting import NO_SPLIT, TIED, choose_split
from crossbag.fast.kernel._frontier import drop_top, push
from crossbag.fast.kernel._machine import compiled, inlined, tail
from crossbag.fast.kernel._sampling import random_bits

# A child's sums are its parent's less its sibling's, unless less than this share would be left of
# them, as beside an outlier. So subtraction costs at most four digits.
_LEAST_REMAINDER = 1e-4
_SMALLEST_FLOAT = sys.float_info.min


@inlined
def _has_room(settings: Settings, node: Any) -> bool:
    return (node.depth < settings.max_depth) & (node.size >= settings.min_split)


@inlined
def _variance(node: Any) -> float:
    mean = node.total / node.weight
    return node.squares / node.weight - mean * mean


@compiled
def _split(work: Work, settings: Settings, left: Any, right: Any) -> None:
    """Turn two copies of a node into its children. ``right`` comes with a slot of its own."""
    copy = other_copy(left)
    small, large = (left, right) if 2 * left.n_left <= left.size else (right, left)
    small.slot, large.slot = right.slot, left.slot
    goes_on = (left.depth + 1 < settings.max_depth) & (
        max(left.n_left, left.size - left.n_left) >= settings.min_split
    )
    choose_left(work, settings, left)
    deal_lists(work, settings, left, copy, count_lists(settings) if goes_on else 1)
    left.copy = right.copy = copy
    left.depth = right.depth = left.depth + 1
    right.start, right.size = left.start + left.n_left, left.size - left.n_left
    left.size = left.n_left

    sum_rows(work, settings, small, goes_on)
    large.weight -= small.weight
    large.total -= small.total
    large.squares -= small.squares
    if (large.weight < _LEAST_REMAINDER * large.summed_weight) | (
        large.weight * _variance(large) < _LEAST_REMAINDER * large.summed_squares
    ):
        sum_rows(work, settings, large, goes_on)
    elif goes_on:
        subtract_histogram(work, settings, large, small)


@compiled
def _make_leaf(
    work: Work, settings: Settings, trees: Trees, root: int, node: Any, label: int
) -> None:
    rows = list_at(work, settings, node.copy, 0, node.start)
    value = settings.learning_rate * leaf_step(work, settings, node, rows, label)
    place = root + node.number
    trees.feature[place], trees.threshold[place] = 0, math.inf
    trees.left[place], trees.value[place] = node.number, value
    if settings.n_drawn == settings.n_train:
        scores = tail(work.scores, label * settings.n_rows)
        for place in range(node.size):
            scores[rows[place]] += value


@inlined
def grow_tree(
    work: Work, settings: Settings, trees: Trees, tree: int, newest: Any, heap: Any, seed: int
) -> None:
    """Grow tree number ``tree`` from the root ``newest[0]``, which knows its rows.

    Under ``max_leaf_nodes`` the best split is made first. Otherwise the order changes nothing, and
    the smallest node goes first, so that few wait and hold histograms.
    """
    root, label = trees.roots[tree], tree % settings.n_scores
    n_free = settings.n_slots - 1
    for slot in range(n_free):
        work.free_slots[slot] = slot
    newest[0].slot = n_free
    sum_rows(work, settings, newest[0], settings.n_binned > 0)
    all_weight = newest[0].weight
    min_weight = max(settings.min_weight_fraction * all_weight, _SMALLEST_FLOAT)
    n_nodes = n_new = 1
    n_waiting = depth = 0
    while n_new or n_waiting:
        is_full = n_nodes == 2 * settings.max_leaves - 1
        if n_new:
            n_new -= 1
            node, merit = newest[n_new], NO_SPLIT
            if _has_room(settings, node) & (_variance(node) > EPSILON) & (not is_full):
                merit = choose_split(
                    work, settings, node, min_weight, random_bits(seed, node.number)
                )
            decrease = merit / node.weight / all_weight
            if (merit != NO_SPLIT) & (decrease * (1 + TIED) + EPSILON >= settings.min_decrease):
                node.gain = decrease if settings.max_leaves else -node.size
                push(heap, n_waiting, node)
                n_waiting += 1
                continue
        else:
            newest[0] = newest[1] = heap[0]
            drop_top(heap, n_waiting)
            n_waiting -= 1
            node = newest[0]
            if not is_full:
                place = root + node.number
                trees.feature[place], trees.threshold[place] = node.feature, node.threshold
                trees.left[place], trees.value[place] = n_nodes, 0.0
                n_free -= 1
                newest[1].slot = work.free_slots[n_free]
                newest[0].number, newest[1].number = n_nodes, n_nodes + 1
                _split(work, settings, newest[0], newest[1])
                n_nodes, n_new = n_nodes + 2, 2
                continue
        _make_leaf(work, settings, trees, root, node, label)
        work.free_slots[n_free] = node.slot
        n_free += 1
        depth = max(depth, node.depth)
    trees.roots[tree + 1], trees.depths[tree] = root + n_nodes, depth
