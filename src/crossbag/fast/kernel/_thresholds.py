"""The threshold for one feature at one node.

Each search returns a score, a threshold, and the side that missing values take. The node's rows
are in ``work.rows``, ``codes`` are the feature's ranks by row, and ``values`` its values by rank.
"""

import math

import numpy as np

from crossbag.fast.kernel._grouping import group_rows, order_rows
from crossbag.fast.kernel._layout import (
    CONSTANT,
    COUNT,
    LEFT,
    MAJORITY,
    NO_SPLIT,
    RIGHT,
    SQUARED_ERROR,
    TOTAL,
    UNDECIDED,
    WEIGHT,
    WIDTH,
    Buffer,
    Settings,
    Totals,
    Work,
)
from crossbag.fast.kernel._machine import (
    add_row,
    bits_below,
    compiled,
    count_bits,
    drop_lowest_bit,
    flag_smaller,
    highest_bit,
    inlined,
    lowest_bit,
    pick,
    tail,
)
from crossbag.fast.kernel._release import TIE_GAP
from crossbag.fast.kernel._sampling import uniform
from crossbag.fast.kernel._scoring import (
    class_term,
    purity,
    purity_of,
    score_merit,
    score_sums,
)

Cut = tuple[int, float, int]


@inlined
def _midpoint(values: Buffer, low: int, high: int) -> float:
    return 0.5 * values[low] + 0.5 * values[high]


@inlined
def best_of_two(work: Work, node: Totals, codes: Buffer, values: Buffer) -> Cut:
    """For squared error and a plain feature with two ranks, whose sums fit in registers."""
    size, weight, total = 0, 0.0, 0.0
    for i in range(node.size):
        rank = codes[work.rows[i]]
        size += rank
        weight += rank * work.sums[WIDTH * i + WEIGHT]
        total += rank * work.sums[WIDTH * i + TOTAL]
    score = score_sums(node, float(size), weight, total)
    score = pick((size == 0) | (size == node.size), CONSTANT, score)
    return score, _midpoint(values, 0, 1), MAJORITY


@inlined
def _drain_bins(bins: Buffer, node: Totals, flags: int) -> tuple[int, int, int]:
    """Empty the flagged bins in order. Return the best score, and the bins that it cuts between."""
    best, low = CONSTANT, 0
    size = weight = total = 0.0
    rank, pending = lowest_bit(flags), drop_lowest_bit(flags)
    while pending:
        size += bins[WIDTH * rank + COUNT]
        weight += bins[WIDTH * rank + WEIGHT]
        total += bins[WIDTH * rank + TOTAL]
        for lane in range(WIDTH):
            bins[WIDTH * rank + lane] = 0.0
        score = score_sums(node, size, weight, total)
        low, best = pick(score > best, rank, low), pick(score > best, score, best)
        rank, pending = lowest_bit(pending), drop_lowest_bit(pending)
    for lane in range(WIDTH):
        bins[WIDTH * rank + lane] = 0.0
    above = flags & ~bits_below(low + 1)
    return best, pick(best < 0, rank, low), pick(best < 0, rank, lowest_bit(above))


@inlined
def best_of_few_ranks(work: Work, node: Totals, codes: Buffer, values: Buffer) -> Cut:
    """For squared error and a plain feature whose ranks can be flagged in one word."""
    flags = 0
    for i in range(node.size):
        rank = codes[work.rows[i]]
        flags |= 1 << (rank & 63)
        add_row(work.bins, rank, work.sums, i)
    score, low, high = _drain_bins(work.bins, node, flags)
    return score, _midpoint(values, low, high), MAJORITY


@inlined
def best_of_few_rows(work: Work, node: Totals, codes: Buffer, values: Buffer, is_plain: int) -> Cut:
    """For squared error and a small node. It leaves NaN and near ties ``UNDECIDED``."""
    for i in range(node.size):
        work.keys[i] = codes[work.rows[i]]
    flags, in_use = 0, bits_below(node.size)
    for i in range(node.size):
        place = count_bits(flag_smaller(work.keys, work.keys[i]) & in_use)
        flags |= 1 << place
        work.group_ranks[place] = work.keys[i]
        add_row(work.bins, place, work.sums, i)
    score, low, high = _drain_bins(work.bins, node, flags)
    if not is_plain and (
        math.isnan(values[work.group_ranks[highest_bit(flags)]])
        or _too_close(work, values, pick(score < 0, 0, low), high)
    ):
        score = UNDECIDED
    return score, _midpoint(values, work.group_ranks[low], work.group_ranks[high]), MAJORITY


@inlined
def _too_close(work: Work, values: Buffer, low: int, high: int) -> bool:
    return values[work.group_ranks[high]] <= values[work.group_ranks[low]] + TIE_GAP


@inlined
def _scan_sums(
    work: Work, node: Totals, values: Buffer, n_groups: int, side: int, careful: bool
) -> tuple[int, int]:
    """The best score and the group that it cuts after. On the ``LEFT``, the last group leads."""
    groups, last = work.groups, WIDTH * (n_groups - 1)
    size = weight = total = 0.0
    if side == LEFT:
        size, weight, total = groups[last + COUNT], groups[last + WEIGHT], groups[last + TOTAL]
    best, cut = NO_SPLIT, 0
    for group in range(n_groups - 1 - side):
        size += groups[WIDTH * group + COUNT]
        weight += groups[WIDTH * group + WEIGHT]
        total += groups[WIDTH * group + TOTAL]
        if careful and _too_close(work, values, group, group + 1):
            continue
        score = score_sums(node, size, weight, total)
        cut, best = pick(score > best, group, cut), pick(score > best, score, best)
    return best, cut


@inlined
def _add_classes(work: Work, n_classes: int, criterion: int, group: int, terms: float) -> float:
    """Add a group's rows to the tally, and return the new sum of class terms."""
    tally, known = work.tally, tail(work.tally, n_classes)
    end = work.group_ends[group]
    size = int(work.groups[WIDTH * group + COUNT])
    for place in range(end - size, end):
        row = work.order[place]
        label = work.labels[row]
        tally[label] += work.sums[WIDTH * row + WEIGHT]
        if size <= n_classes:
            term = class_term(tally[label], criterion)
            terms += term - known[label]
            known[label] = term
    if size > n_classes:
        terms = 0.0
        for label in range(n_classes):
            known[label] = class_term(tally[label], criterion)
            terms += known[label]
    return terms


@compiled
def _scan_classes(
    work: Work,
    settings: Settings,
    node: Totals,
    values: Buffer,
    n_groups: int,
    side: int,
    careful: bool,
) -> tuple[int, int]:
    """As ``_scan_sums``. Each child is summed from its own end, as subtraction loses digits."""
    n_classes, criterion = settings.n_classes, settings.criterion
    best, cut = NO_SPLIT, 0
    for from_left in range(2):
        for label in range(2 * n_classes):
            work.tally[label] = 0.0
        size = weight = terms = 0.0
        for step in range(-side * from_left, n_groups - 1 - side):
            group = step if from_left else n_groups - 1 - side - step
            group = n_groups - 1 if step < 0 else group
            size += work.groups[WIDTH * group + COUNT]
            weight += work.groups[WIDTH * group + WEIGHT]
            terms = _add_classes(work, n_classes, criterion, group, terms)
            own = purity(terms, weight, criterion)
            if not from_left:
                work.right_purity[group - 1] = own
            elif step >= 0 and not (careful and _too_close(work, values, group, group + 1)):
                score = score_merit(node, size, weight, own + work.right_purity[group])
                cut, best = pick(score > best, group, cut), pick(score > best, score, best)
    return best, cut


@compiled
def best_of_any(
    work: Work, settings: Settings, node: Totals, codes: Buffer, values: Buffer, n_ranks: int
) -> Cut:
    """For any criterion and any feature."""
    n_groups = group_rows(work, codes, n_ranks, node.size)
    if n_groups == 1:
        return CONSTANT, 0.0, MAJORITY
    if settings.criterion != SQUARED_ERROR:
        order_rows(work, n_groups, node.size)
    has_nan = work.group_ranks[n_groups - 1] == n_ranks - 1 and math.isnan(values[n_ranks - 1])
    best, cut, missing = NO_SPLIT, 0, MAJORITY
    side, careful = RIGHT, False
    while side <= (LEFT if has_nan else RIGHT):
        if settings.criterion == SQUARED_ERROR:
            score, group = _scan_sums(work, node, values, n_groups, side, careful)
        else:
            score, group = _scan_classes(work, settings, node, values, n_groups, side, careful)
        # Values too close to split between are rare, so look for them only once one has won.
        if score > best and _too_close(work, values, group, group + 1):
            careful = True
            continue
        if score > best:
            best, cut, missing = score, group, side if has_nan else MAJORITY
        side += 1
    if best == NO_SPLIT and _too_close(work, values, 0, n_groups - 1):
        best = CONSTANT
    if has_nan and cut == n_groups - 2:
        return best, math.inf, missing
    return best, _midpoint(values, work.group_ranks[cut], work.group_ranks[cut + 1]), missing


@compiled
def random_cut(
    work: Work, settings: Settings, node: Totals, column: Buffer, stride: int, seed: int
) -> Cut:
    """For extra trees: a uniform threshold, and a coin toss for the missing values."""
    x, n_missing = work.x, 0
    low, high = np.float32(np.inf), np.float32(-np.inf)
    for i in range(node.size):
        value = x[i] = column[work.rows[i] * stride]
        n_missing += math.isnan(value)
        low = value if value < low else low
        high = value if value > high else high
    if n_missing == node.size or (n_missing == 0 and high <= low + TIE_GAP):
        return CONSTANT, 0.0, MAJORITY
    threshold = low + uniform(seed, 0) * (1.0 * high - low)
    if threshold >= high:
        threshold = 1.0 * low
    missing = int(2 * uniform(seed, 1)) if n_missing else MAJORITY
    if missing == LEFT:
        for i in range(node.size):
            x[i] = low if math.isnan(x[i]) else x[i]
    size = weight = total = 0.0
    if settings.criterion == SQUARED_ERROR:
        for i in range(node.size):
            left = 1.0 * (x[i] <= threshold)
            size += left
            weight += left * work.sums[WIDTH * i + WEIGHT]
            total += left * work.sums[WIDTH * i + TOTAL]
        return score_sums(node, size, weight, total), threshold, missing
    n_classes = settings.n_classes
    for label in range(2 * n_classes):
        work.tally[label] = 0.0
    for i in range(node.size):
        is_left = x[i] <= threshold
        size += is_left
        work.tally[is_left * n_classes + work.labels[i]] += work.sums[WIDTH * i + WEIGHT]
    purities = purity_of(work.tally, n_classes, settings.criterion)[0]
    own, weight = purity_of(tail(work.tally, n_classes), n_classes, settings.criterion)
    return score_merit(node, size, weight, purities + own), threshold, missing
