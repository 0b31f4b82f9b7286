"""Grow trees, carrying the test points down with the training rows, so that none is stored."""

from typing import Any

from crossbag.fast.kernel._frontier import drop_top, push
from crossbag.fast.kernel._layout import (
    NO_SPLIT,
    SQUARED_ERROR,
    TOTAL,
    WEIGHT,
    WIDTH,
    Data,
    Settings,
    Totals,
    Work,
)
from crossbag.fast.kernel._machine import (
    addresses,
    bits_of,
    compiled,
    from_bits,
    inlined,
    spliced,
    tail,
)
from crossbag.fast.kernel._sampling import draw_rows, random_bits, tabulate_odds
from crossbag.fast.kernel._scoring import merit_of, purity_of
from crossbag.fast.kernel._splitting import choose_split, members_of, partition, visitors_of

# A child must weigh something even after rounding, or its score would be a division by zero.
_LEAST_SHARE = 2.0**-52


@inlined
def _load(data: Data, work: Work, settings: Settings, node: Any) -> tuple[float, float, bool]:
    """Copy the node's rows side by side. Return their weight, their total, and whether y varies.

    Outcomes are measured from the node's first, so that no offset costs any digits.
    """
    members = members_of(data, work, node, node.depth)
    origin = work.y[members[0]]
    weight, total, differences = 0.0, 0.0, 0
    for i in range(node.size):
        member = members[i]
        own, excess = work.weights[member], work.y[member] - origin
        work.rows[i] = data.train[member]
        work.sums[WIDTH * i + WEIGHT] = own
        work.sums[WIDTH * i + TOTAL] = own * excess
        weight += own
        total += own * excess
        differences |= bits_of(excess)
    if settings.criterion != SQUARED_ERROR:
        for i in range(node.size):
            work.labels[i] = int(work.y[members[i]])
    return weight, total, from_bits(differences) != 0


@inlined
def _tally_classes(data: Data, work: Work, settings: Settings, node: Any) -> None:
    members = members_of(data, work, node, node.depth)
    for label in range(settings.n_classes):
        work.tally[label] = 0.0
    for i in range(node.size):
        work.tally[int(work.y[members[i]])] += work.weights[members[i]]


@inlined
def _predict(data: Data, work: Work, settings: Settings, node: Any) -> None:
    """Add the value of a leaf to the predictions of the test points in it."""
    members = members_of(data, work, node, node.depth)
    visitors = visitors_of(data, work, node, node.depth)
    weight = total = 0.0
    for i in range(node.size):
        weight += work.weights[members[i]]
        total += work.weights[members[i]] * work.y[members[i]]
    if settings.criterion == SQUARED_ERROR:
        mean = total / weight
        for i in range(node.n_visitors):
            work.predictions[visitors[i]] += mean
        return
    _tally_classes(data, work, settings, node)
    for label in range(settings.n_classes):
        if work.tally[label]:
            share, column = work.tally[label] / weight, tail(work.predictions, label)
            for i in range(node.n_visitors):
                column[visitors[i] * settings.n_classes] += share


@spliced
def _wants_split(data: Data, work: Work, settings: Settings, node: Any, root_weight: float) -> bool:
    """Whether the limits let ``node`` split. If so, it now holds its split."""
    if node.size < settings.min_split or node.depth >= settings.max_depth:
        return False
    weight, total, varies = _load(data, work, settings, node)
    min_weight = max(settings.min_weight_fraction * root_weight, _LEAST_SHARE * weight)
    if not varies or weight < 2 * min_weight:
        return False
    totals = Totals(node.size, weight, total, float(settings.min_leaf), min_weight)
    score = choose_split(data, work, settings, node, totals)
    if score <= NO_SPLIT:
        return False
    if not (settings.max_leaves or settings.min_decrease):
        return True
    if settings.criterion == SQUARED_ERROR:
        node.gain = merit_of(score) / weight
    else:
        _tally_classes(data, work, settings, node)
        before = purity_of(work.tally, settings.n_classes, settings.criterion)[0]
        node.gain = max(merit_of(score) - before, 0.0)
    return node.gain >= settings.min_decrease * root_weight


@spliced
def _split(data: Data, work: Work, stack: Any, top: int) -> None:
    """Replace the node at ``top`` by its children. The smaller goes on top, to be grown first."""
    node = stack[top]
    n_left, n_visitors = partition(data, work, node)
    node.depth += 1
    stack[top + 1] = node
    left_above = int(2 * n_left < node.size)
    left, right = stack[top + left_above], stack[top + 1 - left_above]
    left.size, left.n_visitors, left.seed = n_left, n_visitors, random_bits(left.seed, 0)
    right.start += n_left
    right.size -= n_left
    right.first_visitor += n_visitors
    right.n_visitors -= n_visitors
    right.seed = random_bits(right.seed, 1)


@compiled
def grow_trees(
    arrays: Data, scratch: Work, settings: Settings, stack: Any, heap: Any, n_trees: int, seed: int
) -> int:
    """Add each tree's predictions to ``scratch.predictions``. Return how many trees had rows.

    A node's random numbers follow from its path, so leaving out the nodes that no test point
    reaches changes no other node. With a limit on the leaves, all nodes compete and none is left
    out.
    """
    has_odds, has_weights = len(arrays.odds) > 0, len(arrays.weights) > 0
    data, work = addresses(arrays), addresses(scratch)
    if has_odds:
        tabulate_odds(data, work)
    n_grown = 0
    for tree in range(n_trees):
        own_seed = random_bits(seed, tree)
        rows_seed = random_bits(own_seed, 0)
        size, weight = draw_rows(data, work, settings, rows_seed, has_odds, has_weights)
        if not size:
            continue
        n_grown += 1
        for i in range(data.n_test):
            work.visitors[i] = data.test[i]
        root = stack[0]
        root.start = root.first_visitor = root.depth = root.constants = 0
        root.size, root.n_visitors, root.seed = size, data.n_test, random_bits(own_seed, 1)
        top, n_waiting, n_leaves = 0, 0, 1
        while top >= 0 or n_waiting:
            is_full = n_leaves == settings.max_leaves
            if top < 0:
                top, stack[0], splits = 0, heap[0], not is_full
                drop_top(heap, n_waiting)
                n_waiting -= 1
                members = members_of(data, work, stack[0], stack[0].depth)
                for i in range(stack[0].size):
                    work.rows[i] = data.train[members[i]]
            elif not (stack[top].n_visitors or settings.max_leaves):
                top -= 1
                continue
            else:
                splits = not is_full and _wants_split(data, work, settings, stack[top], weight)
                if splits and settings.max_leaves:
                    push(heap, n_waiting, stack[top])
                    top, n_waiting = top - 1, n_waiting + 1
                    continue
            if splits:
                _split(data, work, stack, top)
                top, n_leaves = top + 1, n_leaves + 1
            else:
                _predict(data, work, settings, stack[top])
                top -= 1
    return n_grown
