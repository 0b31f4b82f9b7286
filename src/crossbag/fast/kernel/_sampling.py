"""Random numbers, and the rows that a tree is grown on."""

from crossbag.fast.kernel._layout import Data, Settings, Work
from crossbag.fast.kernel._machine import (
    compiled,
    inlined,
    shift_down,
    wrapping_add,
    wrapping_multiply,
)

# The constants of the SplitMix64 generator, as signed numbers.
_STEP = 0x9E3779B97F4A7C15 - 2**64
_FIRST_FACTOR = 0xBF58476D1CE4E5B9 - 2**64
_SECOND_FACTOR = 0x94D049BB133111EB - 2**64


@inlined
def random_bits(seed: int, index: int) -> int:
    """Number ``index`` of the stream that ``seed`` names. It can seed a stream in its turn."""
    bits = wrapping_add(seed, wrapping_multiply(index + 1, _STEP))
    bits = wrapping_multiply(bits ^ shift_down(bits, 30), _FIRST_FACTOR)
    bits = wrapping_multiply(bits ^ shift_down(bits, 27), _SECOND_FACTOR)
    return bits ^ shift_down(bits, 31)


@inlined
def uniform(seed: int, index: int) -> float:
    """A number in [0, 1), so far below 1 that no product with it rounds up to the other factor."""
    return shift_down(random_bits(seed, index), 12) * 2.0**-52


@compiled
def tabulate_odds(data: Data, work: Work) -> None:
    """Lay the odds end to end on [0, n_train], and note the row at which each integer falls."""
    total = 0.0
    for row in range(data.n_train):
        total += data.odds[row]
        work.cumulative_odds[row] = total
    mark = 0
    for row in range(data.n_train):
        work.cumulative_odds[row] = work.cumulative_odds[row] / total * data.n_train
        while mark < work.cumulative_odds[row]:
            work.guide[mark] = row
            mark += 1


@compiled
def draw_rows(
    data: Data, work: Work, settings: Settings, seed: int, has_odds: bool, has_weights: bool
) -> tuple[int, float]:
    """Weigh the rows for one tree. Return how many weigh anything, and their total weight."""
    weights = work.weights
    for row in range(data.n_train):
        weights[row] = 0.0 if settings.n_draws else 1.0
    for draw in range(settings.n_draws):
        spot = uniform(seed, draw) * data.n_train
        row = int(spot)
        if has_odds:
            row = work.guide[row]
            while work.cumulative_odds[row] <= spot:
                row += 1
        weights[row] += 1.0
    if settings.balance_draws:
        for label in range(settings.n_classes):
            work.tally[label] = 0.0
        for row in range(data.n_train):
            work.tally[int(data.y[row])] += weights[row]
        # A factor common to all classes would change no tree.
        for row in range(data.n_train):
            weights[row] /= max(work.tally[int(data.y[row])], 1.0)
    if has_weights:
        for row in range(data.n_train):
            weights[row] *= data.weights[row]
    size, total = 0, 0.0
    for row in range(data.n_train):
        work.members[size] = row
        size += weights[row] > 0
        total += weights[row]
    return size, total
