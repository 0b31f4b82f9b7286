"""The rows of a stage and of a node: draw them, sum them, and deal them to two children."""

from typing import Any

from crossbag.fast.boosting._layout import SQUARES, Settings, Work
from crossbag.fast.kernel._layout import COUNT, TOTAL, WEIGHT, WIDTH, Buffer
from crossbag.fast.kernel._machine import add_row, compiled, inlined, pick, tail
from crossbag.fast.kernel._sampling import uniform


@inlined
def count_lists(settings: Settings) -> int:
    return 1 + settings.n_features - settings.n_binned


@inlined
def list_at(work: Work, settings: Settings, copy: int, which: int, start: int) -> Buffer:
    return tail(work.lists, (copy * count_lists(settings) + which) * settings.n_train + start)


@inlined
def other_copy(node: Any) -> int:
    """The copy of the lists that the node's rows are dealt to."""
    return 1 + (node.copy & 1)


@inlined
def histogram_at(work: Work, settings: Settings, slot: int) -> Buffer:
    return tail(work.histograms, WIDTH * slot * work.bin_starts[settings.n_binned])


@compiled
def deal_lists(work: Work, settings: Settings, node: Any, copy: int, n_lists: int) -> None:
    """Write the node's rows to ``copy``: the ``n_left`` chosen ones first, and all in order."""
    size = node.size
    for which in range(n_lists):
        source = list_at(work, settings, node.copy, which, node.start)
        target = list_at(work, settings, copy, which, node.start)
        front, back = 0, node.n_left
        for place in range(size):
            row = source[place]
            is_chosen = work.is_chosen[row]
            target[pick(is_chosen != 0, front, back)] = row
            front += is_chosen
            back += 1 - is_chosen


@inlined
def choose_left(work: Work, settings: Settings, node: Any) -> None:
    rows = list_at(work, settings, node.copy, 0, node.start)
    x, threshold = tail(work.x, node.feature * settings.n_rows), node.threshold
    for place in range(node.size):
        row = rows[place]
        work.is_chosen[row] = x[row] <= threshold


@compiled
def draw_rows(work: Work, settings: Settings, seed: int) -> int:
    """Draw ``n_drawn`` rows without replacement. Choose those that weigh anything; count them."""
    wanted, size = settings.n_drawn, 0
    for row in range(settings.n_train):
        is_drawn = int(uniform(seed, row) * (settings.n_train - row)) < wanted
        wanted -= is_drawn
        work.is_chosen[row] = is_drawn & (work.weights[row] > 0)
        size += work.is_chosen[row]
    return size


@inlined
def weigh_residuals(work: Work, settings: Settings, label: int) -> None:
    residuals = tail(work.residuals, label * settings.n_rows)
    for row in range(settings.n_train):
        weight, residual = work.weights[row], residuals[row]
        work.sums[WIDTH * row + COUNT] = 1.0
        work.sums[WIDTH * row + WEIGHT] = weight
        work.sums[WIDTH * row + TOTAL] = weight * residual
        work.sums[WIDTH * row + SQUARES] = weight * residual * residual


@compiled
def sum_rows(work: Work, settings: Settings, node: Any, fills_histogram: bool) -> None:
    """Set the node's sums, and its histogram if asked, row by row."""
    rows = list_at(work, settings, node.copy, 0, node.start)
    histogram = histogram_at(work, settings, node.slot)
    n_binned = settings.n_binned if fills_histogram else 0
    for cell in range(WIDTH * work.bin_starts[n_binned]):
        histogram[cell] = 0.0
    weight = total = squares = 0.0
    for place in range(node.size):
        row = rows[place]
        weight += work.sums[WIDTH * row + WEIGHT]
        total += work.sums[WIDTH * row + TOTAL]
        squares += work.sums[WIDTH * row + SQUARES]
        bins = tail(work.bin_of, row * n_binned)
        for feature in range(n_binned):
            add_row(histogram, bins[feature], work.sums, row)
    node.weight = node.summed_weight = weight
    node.squares = node.summed_squares = squares
    node.total = total


@inlined
def subtract_histogram(work: Work, settings: Settings, node: Any, sibling: Any) -> None:
    """Turn the parent's histogram, which ``node`` has taken over, into its own."""
    own, other = histogram_at(work, settings, node.slot), histogram_at(work, settings, sibling.slot)
    for cell in range(WIDTH * work.bin_starts[settings.n_binned]):
        own[cell] -= other[cell]
