"""Newton's method with backtracking, as in scikit-learn's newton-cholesky, for two classes."""

import math
from typing import Any

import numpy as np

from crossbag._types import Array, Floats, Indices
from crossbag.fast.penalised.solvers._log_loss import PATH_SIGNATURE, mean_objective, workspace
from crossbag.fast.penalised.solvers._vectors import (
    absolute_sum,
    add_multiple,
    allocating,
    compiled,
    dot,
    fill,
    largest,
    set_multiple,
)

SIGNATURE = PATH_SIGNATURE

#: scikit-learn's line search: the share of the predicted decrease that a step must reach, the
#: number of trials, and the share of the objective that counts as rounding.
_DECREASE, _MOST_TRIALS, _ROUNDING = 2.0**-11, 21, 16 * float(np.finfo(np.float64).eps)
#: scikit-learn turns to another solver near a condition number of 1e16. Pivots can understate that
#: number, so give up well before: at this ratio of a pivot to the largest diagonal entry.
_LEAST_PIVOT = 1e-12
#: It does so too if this share of the rows has no curvature left.
_MOST_FLAT, _FLAT = 0.25, 1e-15
#: Rows that are copied at a time for the Hessian.
_BLOCK = 1024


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
    for step in range(len(Cs)):
        set_multiple(coefs[step, 0], 1.0, coefs[max(step - 1, 0), 0])
        n_iter[step] = _minimise(data, Cs[step], tol, max_iter, coefs[step, 0])
        if n_iter[step] < 0:
            return False
    return True


@allocating
def _minimise(data: Any, C: float, tol: float, max_iter: int, coef: Floats) -> int:
    """Returns the number of steps, or -1."""
    vectors, hessian = np.empty((3, len(coef))), np.empty((len(coef), len(coef)))
    gradient, origin, move = vectors[0], vectors[1], vectors[2]
    work, curvatures = workspace(data, 1), np.empty(len(data[2]))
    value = mean_objective(data, C, coef, gradient, work, curvatures)
    for done in range(1, max_iter + 1):
        set_multiple(move, -1.0, gradient)
        if not (_set_hessian(data, C, curvatures, hessian) and _solve_for(hessian, move)):
            return -1
        set_multiple(origin, 1.0, coef)
        before, slope, steepness, step = value, dot(gradient, move), absolute_sum(gradient), 1.0
        for trial in range(_MOST_TRIALS + 1):
            if trial == _MOST_TRIALS:
                return -1
            set_multiple(coef, 1.0, origin)
            add_multiple(coef, step, move)
            value = mean_objective(data, C, coef, gradient, work, curvatures)
            is_level = abs(value - before) <= _ROUNDING * before
            if value - before <= _DECREASE * step * slope or (
                is_level and absolute_sum(gradient) < steepness
            ):
                break
            step /= 2
        if largest(gradient) <= tol and -slope / 2 <= tol:
            return done
    return max_iter


@allocating
def _set_hessian(data: Any, C: float, curvatures: Floats, hessian: Floats) -> bool:
    """Of ``mean_objective``. Returns whether enough rows have some curvature."""
    features, _, _, weights, constant = data
    (n, p), total, flat = features.shape, absolute_sum(weights), 0.0
    fill(hessian.reshape(hessian.size), 0.0)
    scaled = np.empty((min(n, _BLOCK), p + 1))
    for first in range(0, n, _BLOCK):
        block = scaled[: n - first]
        for i in range(len(block)):
            row = first + i
            root = math.sqrt(curvatures[row] / total)
            flat += curvatures[row] <= _FLAT * weights[row]
            for j in range(p):
                block[i, j] = root * features[row, j]
            block[i, p] = root * constant
        product = np.dot(block.T, block)
        for j in range(p + 1):
            add_multiple(hessian[j], 1.0, product[j])
    for j in range(p):
        hessian[j, j] += 1 / (C * total)
    if constant == 0:
        hessian[p, p] = hessian[0, 0]
    return flat <= _MOST_FLAT * n


@compiled
def _solve_for(matrix: Floats, vector: Floats) -> bool:
    """Replace the lower triangle by its Cholesky factor, and the vector by matrix^-1 vector."""
    least = 0.0
    for j in range(len(vector)):
        least = max(least, _LEAST_PIVOT * matrix[j, j])
    for j in range(len(vector)):
        row = matrix[j]
        for k in range(j):
            row[k] = (row[k] - dot(row[:k], matrix[k])) / matrix[k, k]
        pivot = row[j] - dot(row[:j], row)
        if not pivot > least:
            return False
        row[j] = math.sqrt(pivot)
        vector[j] = (vector[j] - dot(row[:j], vector)) / row[j]
    for j in range(len(vector) - 1, -1, -1):
        vector[j] /= matrix[j, j]
        add_multiple(vector, -vector[j], matrix[j][:j])
    return True
