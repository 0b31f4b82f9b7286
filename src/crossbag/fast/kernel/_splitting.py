"""Choose a node's split, and deal its rows and test points to its children."""

import math
from typing import Any

from crossbag.fast.kernel._layout import (
    CONSTANT,
    FEW_RANKS,
    FEW_ROWS,
    LEFT,
    MAJORITY,
    NO_SPLIT,
    SQUARED_ERROR,
    UNDECIDED,
    WIDTH,
    Buffer,
    Data,
    Settings,
    Totals,
    Work,
)
from crossbag.fast.kernel._machine import deal_eight, inlined, pick, spliced, tail
from crossbag.fast.kernel._sampling import random_bits, uniform
from crossbag.fast.kernel._thresholds import (
    best_of_any,
    best_of_few_ranks,
    best_of_few_rows,
    best_of_five_ranks,
    random_cut,
)

# A node's stream seeds its two children first, and then serves each draw of a feature twice.
_FIRST_DRAW = 2


@spliced
def choose_split(data: Data, work: Work, settings: Settings, node: Any, totals: Totals) -> int:
    """Write the best split among randomly drawn features into ``node``, and return its score.

    Features tie with equal chances. Constant ones count towards ``max_features``, but the draws go
    on until one varies.
    """
    seed, constants = node.seed, node.constants
    best, best_feature, best_threshold, best_missing = CONSTANT, 0, 0.0, MAJORITY
    # Where all features are searched, a fixed order is quicker, and lots settle the ties.
    shuffles = settings.max_features < data.n_features or totals.size == 2
    n_drawn = best_lot = 0
    place = int(uniform(seed, _FIRST_DRAW) * data.n_features)
    while n_drawn < data.n_features and (n_drawn < settings.max_features or best == CONSTANT):
        draw = _FIRST_DRAW + 2 * n_drawn
        feature = n_drawn
        if shuffles:
            feature = work.undrawn[place]
            work.undrawn[place] = work.undrawn[n_drawn]
            work.drawn_from[n_drawn] = place
            # Drawn a turn early, so that the next search need not wait for it.
            place = n_drawn + 1 + int(uniform(seed, draw + 2) * (data.n_features - n_drawn - 1))
        n_drawn += 1
        flag = pick(feature < 64, 1 << (feature & 63), 0)
        n_ranks = data.starts[feature + 1] - data.starts[feature]
        if constants & flag or n_ranks == 1:
            continue
        codes = tail(data.codes, feature * data.n_rows)
        values = tail(data.values, data.starts[feature])
        is_plain = data.is_plain[feature]
        score, threshold, missing = UNDECIDED, 0.0, MAJORITY
        if settings.random_thresholds:
            x, own_seed = tail(data.X, feature * data.n_rows), random_bits(seed, draw + 1)
            score, threshold, missing = random_cut(work, settings, totals, x, own_seed)
        elif settings.criterion == SQUARED_ERROR:
            if is_plain and n_ranks <= WIDTH + 1:
                score, threshold, missing = best_of_five_ranks(work, totals, codes, values)
            elif is_plain and n_ranks <= FEW_RANKS:
                score, threshold, missing = best_of_few_ranks(work, totals, codes, values)
            elif totals.size <= FEW_ROWS:
                score, threshold, missing = best_of_few_rows(work, totals, codes, values, is_plain)
        if score == UNDECIDED:
            score, threshold, missing = best_of_any(work, settings, totals, codes, values, n_ranks)
        constants |= pick(score == CONSTANT, flag, 0)
        lot = 0 if shuffles else random_bits(seed, draw)
        wins = (score > best) | ((score == best) & (lot > best_lot))
        best, best_lot = pick(wins, score, best), pick(wins, lot, best_lot)
        best_feature = pick(wins, feature, best_feature)
        best_threshold = pick(wins, threshold, best_threshold)
        best_missing = pick(wins, missing, best_missing)
        if totals.size == 2 and best > NO_SPLIT:
            break  # two rows can be split in only one way
    # A node's draws must not depend on which other nodes were grown before it.
    for draw in range(n_drawn if shuffles else 0):
        work.undrawn[work.drawn_from[draw]] = work.drawn_from[draw]
    node.constants, node.feature = constants, best_feature
    node.threshold, node.missing = best_threshold, best_missing
    return best


@inlined
def members_of(data: Data, work: Work, node: Any, depth: int) -> Buffer:
    return tail(work.members, (depth & 1) * data.n_train + node.start)


@inlined
def visitors_of(data: Data, work: Work, node: Any, depth: int) -> Buffer:
    return tail(work.visitors, (depth & 1) * data.n_test + node.first_visitor)


@inlined
def _deal(
    source: Buffer, target: Buffer, size: int, rows: Buffer, x: Buffer, node: Any, nan_left: bool
) -> int:
    """Copy the items whose ``x[rows[i]]`` goes left to the front, and count them. The rest go last.

    Each item is written to both ends, and only one end moves on, so that nothing branches.
    """
    threshold, n_left = node.threshold, 0
    n_single = size if nan_left else size & 7
    for i in range(n_single):
        value = x[rows[i]]
        target[n_left] = target[size - 1 - i + n_left] = source[i]
        n_left += (value <= threshold) | (nan_left & math.isnan(value))
    # The gap between the ends is now a multiple of eight, so neither overwrites the other.
    for i in range(n_single, size, 8):
        ends = tail(target, n_left), tail(target, size - 8 - i + n_left)
        n_left += deal_eight(tail(source, i), tail(rows, i), x, threshold, ends)
    return n_left


@spliced
def partition(data: Data, work: Work, node: Any) -> tuple[int, int]:
    """Put the left child's rows and test points before the right's, and count them.

    The node's rows must be in ``work.rows``.
    """
    x = tail(data.X, node.feature * data.n_rows)
    source = members_of(data, work, node, node.depth)
    target = members_of(data, work, node, node.depth + 1)
    n_left = _deal(source, target, node.size, work.rows, x, node, node.missing == LEFT)

    x = tail(data.points, node.feature * data.n_points)
    source = visitors_of(data, work, node, node.depth)
    target = visitors_of(data, work, node, node.depth + 1)
    nan_left = data.points_have_nan and (
        2 * n_left > node.size if node.missing == MAJORITY else node.missing == LEFT
    )
    return n_left, _deal(source, target, node.n_visitors, source, x, node, nan_left)
