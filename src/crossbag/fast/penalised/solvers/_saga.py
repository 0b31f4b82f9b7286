"""SAG (Schmidt, Le Roux and Bach 2017) and SAGA (Defazio, Bach and Lacoste-Julien 2014).

Each step draws a row, renews its remembered gradient, and moves along the mean of those. As in
scikit-learn, the memory carries over from one C to the next, and a pass that changes no slope by
more than tol times the largest is the last, wherever the intercept is by then.
"""

import math
from typing import Any

import numpy as np
from numba import types

from crossbag._types import Array, Floats, Indices
from crossbag.fast.penalised.solvers._log_loss import PATH_SIGNATURE
from crossbag.fast.penalised.solvers._random import xorshift
from crossbag.fast.penalised.solvers._vectors import (
    add_multiple,
    dot,
    inlined,
    largest,
    set_multiple,
    vectorised,
)

SIGNATURE = (*PATH_SIGNATURE, types.boolean, types.float64)

#: A gradient step contracts while its rate times the curvature is below this.
_STABLE_STEP = 2.0


def solve(
    data: Any,
    Cs: Floats,
    ratio: float,
    tol: float,
    max_iter: int,
    seeds: Indices,
    coefs: Floats,
    n_iter: Array,
    is_saga: bool,
    longest: float,
) -> bool:
    """``longest`` is the largest squared length of a row, which sets the step."""
    features, _, _, weights, constant = data
    (n, p), n_predictors = features.shape, coefs.shape[1]
    remembered, sums = np.zeros((n, n_predictors)), np.zeros((n_predictors, p + 1))
    memory = (remembered, sums, np.zeros((n, 1)), np.zeros((n_predictors, 1)))
    seen, earlier = 0.0, np.zeros((n_predictors, p))
    steepest = 0.0
    for i in range(n):
        steepest = max(steepest, weights[i] * (dot(features[i], features[i]) + constant) / 4)
    for step in range(len(Cs)):
        coef, state = coefs[step], seeds[step]
        for k in range(n_predictors):
            set_multiple(coef[k], 1.0, coefs[max(step - 1, 0), k])
            set_multiple(earlier[k], 0.0, earlier[k])
        l1, l2 = ratio / (Cs[step] * n), (1 - ratio) / (Cs[step] * n)
        smoothness = (longest + constant) / 4 + l2
        rate = 1 / (2 * smoothness + min(2 * n * l2, smoothness) if is_saga else smoothness)
        # The step takes no account of weights. If it overshoots on a row, rounding is amplified.
        if not 0 < rate < math.inf or rate * l2 >= 1 or rate * steepest > _STABLE_STEP:
            return False
        for done in range(1, max_iter + 1):
            state, seen = _pass(data, memory, rate, l1, l2, is_saga, state, seen, coef)
            n_iter[step], change, size = done, 0.0, 0.0
            for k in range(n_predictors):
                add_multiple(earlier[k], -1.0, coef[k][:p])
                change, size = max(change, largest(earlier[k])), max(size, largest(coef[k][:p]))
                set_multiple(earlier[k], 1.0, coef[k][:p])
            if change <= tol * size:
                break
    return True


@vectorised
def _pass(
    data: Any,
    memory: Any,
    rate: float,
    l1: float,
    l2: float,
    is_saga: bool,
    state: int,
    seen: float,
    coef: Floats,
) -> tuple[int, float]:
    """As many steps as there are rows. Returns the generator's state and the rows seen so far."""
    features, _, labels, weights, constant = data
    remembered, sums, is_seen, values = memory
    (n, p), n_predictors = features.shape, len(coef)
    decay, threshold = 1 - rate * l2, rate * l1
    for _ in range(n):
        state = xorshift(state)
        i = np.uint32(state & 0x7FFFFFFF) % np.uint32(n)
        seen, is_seen[i, 0] = seen + 1 - is_seen[i, 0], 1
        for k in range(n_predictors):
            total = coef[k, p]
            for j in range(p):
                total += features[i, j] * coef[k, j]
            values[k, 0] = total
        _to_residuals(values, labels[i])
        along_mean = rate / seen
        for k in range(n_predictors):
            renewed = weights[i] * values[k, 0]
            news, remembered[i, k] = renewed - remembered[i, k], renewed
            along_row = news * (rate - along_mean) if is_saga else 0.0
            for j in range(p):
                sums[k, j] += news * features[i, j]
                moved = decay * coef[k, j] - along_mean * sums[k, j] - along_row * features[i, j]
                coef[k, j] = moved - max(min(moved, threshold), -threshold)
            sums[k, p] += news
            coef[k, p] -= constant * (along_mean * sums[k, p] + along_row)
    return state, seen


@inlined
def _to_residuals(values: Floats, label: int) -> None:
    """Replace one row's linear predictors by its probabilities less its indicators."""
    if len(values) == 1:
        values[0, 0] = 1 / (1 + math.exp(-values[0, 0])) - label
        return
    top, total = values[0, 0], 0.0
    for k in range(1, len(values)):
        top = max(top, values[k, 0])
    for k in range(len(values)):
        values[k, 0] = math.exp(values[k, 0] - top)
        total += values[k, 0]
    for k in range(len(values)):
        values[k, 0] = values[k, 0] / total - (k == label)
