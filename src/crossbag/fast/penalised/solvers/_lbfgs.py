"""Limited-memory BFGS (Nocedal 1980). Without bounds, SciPy's L-BFGS-B takes the same steps."""

import math
from typing import Any

import numpy as np

from crossbag._types import Array, Floats, Indices
from crossbag.fast.penalised.solvers._line_search import search
from crossbag.fast.penalised.solvers._log_loss import PATH_SIGNATURE, mean_objective, workspace
from crossbag.fast.penalised.solvers._vectors import (
    add_multiple,
    allocating,
    compiled,
    dot,
    largest,
    set_multiple,
)

SIGNATURE = PATH_SIGNATURE

_EPSILON = float(np.finfo(np.float64).eps)
#: SciPy's number of remembered steps, and scikit-learn's ``ftol``.
_MEMORY, _LEAST_DECREASE = 10, 64 * _EPSILON
#: SciPy stops at 15,000 evaluations, which this many iterations may approach.
_MOST_ITERATIONS = 10_000


def solve(
    data: Any,
    Cs: Floats,
    ratio: float,
    tol: float,
    max_iter: int,
    seeds: Indices,
    coefs: Floats,
    n_iter: Array,
) -> bool:
    path = coefs.reshape((len(Cs), coefs.shape[1] * coefs.shape[2]))
    work = workspace(data, coefs.shape[1])
    for step in range(len(Cs)):
        set_multiple(path[step], 1.0, path[max(step - 1, 0)])
        n_iter[step] = _minimise(data, Cs[step], tol, max_iter, path[step], work)
        if n_iter[step] < 0:
            return False
    return True


@allocating
def _minimise(data: Any, C: float, tol: float, max_iter: int, coef: Floats, work: Floats) -> int:
    """Returns the number of iterations, or -1."""
    vectors = np.empty((4 + 2 * _MEMORY, len(coef)))
    gradient, direction, origin, before = vectors[0], vectors[1], vectors[2], vectors[3]
    moves, turns = vectors[4 : 4 + _MEMORY], vectors[4 + _MEMORY :]
    numbers = np.empty((2, _MEMORY))
    products, scratch = numbers[0], numbers[1]
    value, stored = mean_objective(data, C, coef, gradient, work), np.intp(0)
    if not math.isfinite(value):
        return -1
    for done in range(min(max_iter, _MOST_ITERATIONS)):
        if largest(gradient) <= tol:
            return done
        _set_direction(gradient, moves, turns, products, scratch, stored, direction)
        slope = dot(gradient, direction)
        if not slope < 0:
            return -1
        set_multiple(origin, 1.0, coef)
        set_multiple(before, 1.0, gradient)
        first = (1.0 if done else 1 / math.sqrt(dot(direction, direction)), value, slope)
        step, value, new_slope = search(data, C, origin, direction, first, coef, gradient, work)
        if math.isnan(step):
            return -1
        if first[1] - value <= _LEAST_DECREASE * max(first[1], 1.0):
            return done + 1
        if new_slope - slope > -_EPSILON * slope:
            slot = stored % _MEMORY
            set_multiple(moves[slot], step, direction)
            set_multiple(turns[slot], 1.0, gradient)
            add_multiple(turns[slot], -1.0, before)
            products[slot] = (new_slope - slope) * step
            stored += 1
    return max_iter if max_iter <= _MOST_ITERATIONS else -1


@compiled
def _set_direction(
    gradient: Floats,
    moves: Floats,
    turns: Floats,
    products: Floats,
    scratch: Floats,
    stored: int,
    direction: Floats,
) -> None:
    """The two-loop recursion, over past changes in the coefficients and in the gradient."""
    set_multiple(direction, -1.0, gradient)
    if stored == 0:
        return
    oldest, newest = max(stored - _MEMORY, 0), (stored - 1) % _MEMORY
    for age in range(stored - 1, oldest - 1, -1):
        slot = age % _MEMORY
        scratch[slot] = dot(moves[slot], direction) / products[slot]
        add_multiple(direction, -scratch[slot], turns[slot])
    set_multiple(direction, products[newest] / dot(turns[newest], turns[newest]), direction)
    for age in range(oldest, stored):
        slot = age % _MEMORY
        factor = scratch[slot] - dot(turns[slot], direction) / products[slot]
        add_multiple(direction, factor, moves[slot])
