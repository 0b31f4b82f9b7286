"""How good a split is.

A score is a float's bit pattern without its last bits. Splits that differ only by rounding then
tie, so that chance settles between them and not the order in which their rows were added up.
"""

import math

from crossbag.fast.kernel._layout import ENTROPY, NO_SPLIT, Buffer, Totals
from crossbag.fast.kernel._machine import bits_of, compiled, from_bits, inlined, pick, shift_down

_NOISY_BITS = 14
_HALF = 1 << (_NOISY_BITS - 1)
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
