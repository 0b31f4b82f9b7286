"""How good a split is.

A score is a float's bit pattern without its last bits. Splits that differ only by rounding then
tie, so that chance settles between them and not the order in which their rows were added up.
"""

import math

from crossbag.fast.kernel._lanes import (
    Lanes,
    add_words,
    and_words,
    is_below,
    largest_of_words,
    or_words,
    smaller,
    spread,
    spread_words,
    subtract_words,
)
from crossbag.fast.kernel._layout import ENTROPY, NO_SPLIT, Buffer, Totals
from crossbag.fast.kernel._machine import bits_of, compiled, from_bits, inlined, pick, shift_down

# Of 52. Scores then tie if they agree to about 4e-12, the rounding error of a long sum.
_NOISY_BITS = 14
_HALF = 1 << (_NOISY_BITS - 1)
_NOISE, _ALL_BUT_SIGN = (1 << _NOISY_BITS) - 1, 2**63 - 1
# More than the entropy of any number of classes: it keeps scores positive.
_MAX_ENTROPY = 32.0


@inlined
def score_merit(node: Totals, size: float, weight: float, merit: float) -> int:
    """``merit`` as a score, if the node may give ``size`` rows of this ``weight`` to one child."""
    enough_rows = min(size, node.size - size) >= node.min_size
    enough_weight = min(weight, node.weight - weight) >= node.min_weight
    rounded = (shift_down(bits_of(merit), _NOISY_BITS - 1) + 1) >> 1
    return pick(enough_rows & enough_weight, rounded, NO_SPLIT)


@inlined
def score_sums(node: Totals, size: float, weight: float, total: float) -> int:
    """The score from one child's sums. Its merit is the node's weight times the error saved."""
    contrast = total * node.weight - node.total * weight
    return score_merit(node, size, weight, contrast * contrast / (weight * (node.weight - weight)))


@inlined
def score_cuts(node: Totals, left: tuple[Lanes, Lanes, Lanes], ranks: Lanes) -> Lanes:
    """``score_sums`` for the cuts after four ``ranks``, as words to compare.

    The rank takes the place of the noisy bits, so that the lowest of equal cuts is the largest.
    """
    size, weight, total = left
    other = spread(node.weight) - weight
    contrast = total * spread(node.weight) - spread(node.total) * weight
    rounded = add_words(contrast * contrast / (weight * other), spread_words(_HALF))
    cuts = or_words(and_words(rounded, spread_words(_ALL_BUT_SIGN)), spread_words(_NOISE))
    few_rows = is_below(smaller(size, spread(node.size) - size), spread(node.min_size))
    little_weight = is_below(smaller(weight, other), spread(node.min_weight))
    return or_words(subtract_words(cuts, ranks), or_words(few_rows, little_weight))


@inlined
def best_cut(cuts: Lanes) -> tuple[int, int]:
    """The best score among ``score_cuts``, or ``NO_SPLIT``, and its rank."""
    word = largest_of_words(cuts)
    return word >> _NOISY_BITS, ~word & 63


@inlined
def class_term(weight: float, criterion: int) -> float:
    if criterion == ENTROPY:
        return weight * math.log2(weight) if weight > 0 else 0.0
    return weight * weight


@inlined
def purity(terms: float, weight: float, criterion: int) -> float:
    """A child's weight times a constant less its impurity, from the sum of its class terms.

    The merit of a split between classes is the sum of its children's purities.
    """
    if criterion == ENTROPY:
        return terms + weight * (_MAX_ENTROPY - math.log2(weight))
    return terms / weight


@compiled
def purity_of(tally: Buffer, n_classes: int, criterion: int) -> tuple[float, float]:
    """The purity and the weight of a child whose classes weigh ``tally``."""
    terms = weight = 0.0
    for label in range(n_classes):
        terms += class_term(tally[label], criterion)
        weight += tally[label]
    return purity(terms, weight, criterion), weight


@inlined
def merit_of(score: int) -> float:
    """The largest merit with this score, so that rounding never fails a split at a limit."""
    return from_bits((score << _NOISY_BITS) + _HALF)
