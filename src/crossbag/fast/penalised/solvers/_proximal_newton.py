"""liblinear's solver for the l1 penalty: newGLMNET (Yuan, Ho and Lin 2012).

Each Newton step minimises a quadratic model plus |b|_1 by coordinate descent in random order.
Coordinates that seem set to stay at zero are dropped for a while. A coordinate's violation is the
least absolute value of its subgradient, and the rules for stopping are on their sum.

liblinear reads all rows for each coordinate. Here the Hessian is formed once that would be quicker,
which changes the steps by rounding alone.

Beyond liblinear, each coordinate has its own share of the l1 penalty and of a ridge. That gives the
elastic net, and an intercept without a penalty.
"""

import math
from typing import Any

import numpy as np
from numba import types

from crossbag._types import Array, Floats, Indices
from crossbag.fast.penalised.solvers._hessian import hessian_of
from crossbag.fast.penalised.solvers._log_loss import PATH_SIGNATURE, binomial
from crossbag.fast.penalised.solvers._random import shuffle, twister
from crossbag.fast.penalised.solvers._vectors import (
    add_multiple,
    add_row,
    allocating,
    compiled,
    fill,
    inlined,
    largest,
    padded,
    set_multiple,
    vectorised,
    zeros,
)

SIGNATURE = (*PATH_SIGNATURE, types.boolean)

#: liblinear's constants: a ridge on the Hessian, the range of a coordinate's change, the share of
#: the predicted decrease that a step must reach, and limits on sweeps, halvings and idle steps.
_RIDGE, _LEAST_CHANGE, _MOST_CHANGE, _DECREASE = 1e-12, 1e-12, 10.0, 0.01
_MOST_SWEEPS, _MOST_HALVINGS, _MOST_IDLE = 1000, 20, 10
#: A sum of losses is uncertain by about this share, which must not fail a tiny step.
_ROUNDING = 1e-15
#: Beyond this linear predictor, liblinear's exponentials may overflow.
_LARGEST_PREDICTOR = 350.0
#: Forming the Hessian costs about one sweep over the rows for each this many coordinates.
_COORDINATES_PER_SWEEP = 12
#: A larger Hessian would take over 32 MB.
_MOST_IN_HESSIAN = 2000


def solve(
    data: Any,
    Cs: Floats,
    ratio: float,
    tol: float,
    max_iter: int,
    seeds: Indices,
    coefs: Floats,
    n_iter: Array,
    frees_intercept: bool,
) -> bool:
    """Here the last of the transposed features is the constant. Each C starts from zero."""
    features, _, labels, weights, constant = data
    columns = features[: len(features) - (0 if constant else 1)]
    positives, costs = 0, np.empty(len(labels))
    for label in labels:
        positives += label
    tol *= max(min(positives, len(labels) - positives), 1) / len(labels)
    # The objective is divided by the l1 ratio.
    penalties = np.empty((2, len(columns)))
    for j in range(len(columns)):
        share = 0.0 if frees_intercept and j == len(features) - 1 else 1.0
        penalties[0, j], penalties[1, j] = share, share * (1 - ratio) / ratio
    for step in range(len(Cs)):
        set_multiple(costs, Cs[step] / ratio, weights)
        fill(coefs[step, 0], 0.0)
        coef, random = coefs[step, 0][: len(columns)], twister(seeds[step])
        n_iter[step] = _minimise(columns, labels, costs, penalties, tol, max_iter, random, coef)
        if n_iter[step] < 0:
            return False
    return True


@allocating
def _minimise(
    columns: Floats,
    labels: Indices,
    costs: Floats,
    penalties: Floats,
    tol: float,
    max_iter: int,
    random: Array,
    coef: Floats,
) -> int:
    """Returns the number of Newton steps, or -1."""
    (p, n), l1, l2 = columns.shape, penalties[0], penalties[1]
    by_row, by_column, order = np.empty((4, n)), np.empty((3, p)), np.empty(p, np.int64)
    predictors, shift, residuals, curvatures = by_row[0], by_row[1], by_row[2], by_row[3]
    gradient, diagonal, target = by_column[0], by_column[1], by_column[2]
    for j in range(p):
        order[j] = j
    fill(predictors, 0.0)
    fill(residuals, 0.0)
    loss = binomial(residuals, labels, costs, curvatures)
    margin, initial, inner_tol, idle = math.inf, 0.0, 1.0, 0
    # Most sweeps come right after the inner tolerance falls, and more of them each time.
    sweeps = after_last_fall = np.int64(0)
    for done in range(max_iter):
        count, position, worst, total = np.int64(p), 0, 0.0, 0.0
        while position < count:
            j = order[position]
            gradient[j], diagonal[j] = _derivatives(columns[j], residuals, curvatures)
            gradient[j] += l2[j] * coef[j]
            diagonal[j] += l2[j]
            if coef[j] == 0 and abs(gradient[j]) < l1[j] - margin:
                count -= 1
                order[position], order[count] = order[count], j
                continue
            violation = _violation(coef[j], gradient[j], l1[j])
            worst, total, position = max(worst, violation), total + violation, position + 1
        initial = initial if done else total
        if total <= tol * initial or idle >= _MOST_IDLE:
            return done
        set_multiple(target, 1.0, coef)
        model = (columns, curvatures, gradient, diagonal, coef, l1, l2)
        has_fallen = sweeps == 1
        expected = after_last_fall if has_fallen else 0
        sweeps, has_moved = _descend(
            model, order, count, inner_tol * initial, expected, random, target, shift
        )
        after_last_fall = sweeps if has_fallen else after_last_fall
        predicted = 0.0
        for j in range(p):
            predicted += l1[j] * (abs(target[j]) - abs(coef[j]))
            predicted += gradient[j] * (target[j] - coef[j])
        for halving in range(_MOST_HALVINGS + 1):
            if halving == _MOST_HALVINGS:
                return -1
            set_multiple(residuals, 1.0, predictors)
            add_multiple(residuals, 1.0, shift)
            reached = binomial(residuals, labels, costs, curvatures)
            change = reached - loss + _penalty(target, l1, l2) - _penalty(coef, l1, l2)
            if change <= _DECREASE * predicted + _ROUNDING * loss:
                break
            for j in range(p):
                target[j] = (target[j] + coef[j]) / 2
            set_multiple(shift, 0.5, shift)
            predicted /= 2
        set_multiple(coef, 1.0, target)
        add_multiple(predictors, 1.0, shift)
        if largest(predictors) > _LARGEST_PREDICTOR:
            return -1
        loss, margin, idle = reached, worst / n, 0 if has_moved else idle + 1
        if sweeps == 1:
            inner_tol /= 4
    return max_iter


@inlined
def _violation(coef: float, slope: float, l1: float) -> float:
    return max(abs(slope) - l1, 0.0) if coef == 0 else abs(slope + math.copysign(l1, coef))


@inlined
def _penalty(coef: Floats, l1: Floats, l2: Floats) -> float:
    total = 0.0
    for j in range(len(coef)):
        total += l1[j] * abs(coef[j]) + l2[j] * coef[j] * coef[j] / 2
    return total


@vectorised
def _derivatives(column: Floats, residuals: Floats, curvatures: Floats) -> tuple[float, float]:
    first = second = 0.0
    for i in range(len(column)):
        first += column[i] * residuals[i]
        second += column[i] * column[i] * curvatures[i]
    return first, second + _RIDGE


@vectorised
def _weighted_dot(a: Floats, b: Floats, weights: Floats) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i] * weights[i]
    return total


@allocating
def _descend(
    model: Any,
    order: Array,
    count: int,
    allowed: float,
    expected: int,
    random: Array,
    target: Floats,
    shift: Floats,
) -> tuple[int, bool]:
    """Move ``target`` to the model's minimum, and set ``shift`` to the change in the predictors.

    Returns the number of sweeps, of which ``expected`` is a guess, and whether anything moved.
    """
    columns, curvatures, gradient, diagonal, coef, l1, l2 = model
    # Once the Hessian is formed: each coordinate's place in it, and its product with the change.
    hessian, places = np.empty((0, 0)), np.empty(len(coef), np.int64)
    slope_changes = zeros(np.intp(1), padded(count))[0]
    price = count // _COORDINATES_PER_SWEEP + 1
    switch = _MOST_SWEEPS if count > _MOST_IN_HESSIAN else 0 if expected > price else price
    fill(shift, 0.0)
    live, margin, has_moved, sweeps = count, math.inf, False, 0
    while sweeps < _MOST_SWEEPS:
        if sweeps == switch:
            hessian = hessian_of(columns, curvatures, order, count)
            for position in range(count):
                j = order[position]
                places[j] = position
                add_row(slope_changes, target[j] - coef[j], hessian, position)
        shuffle(random, order, live)
        position, worst, total = 0, 0.0, 0.0
        while position < live:
            j = order[position]
            slope = gradient[j] + (_RIDGE + l2[j]) * (target[j] - coef[j])
            if sweeps < switch:
                slope += _weighted_dot(columns[j], shift, curvatures)
            else:
                slope += slope_changes[places[j]]
            if target[j] == 0 and abs(slope) < l1[j] - margin:
                live -= 1
                order[position], order[live] = order[live], j
                continue
            position += 1
            change = _coordinate_step(target[j], slope, diagonal[j], l1[j])
            if abs(change) < _LEAST_CHANGE:
                continue
            violation = _violation(target[j], slope, l1[j])
            worst, total, has_moved = max(worst, violation), total + violation, True
            target[j] += change
            if sweeps < switch:
                add_multiple(shift, change, columns[j])
            else:
                add_row(slope_changes, change, hessian, places[j])
        sweeps += 1
        if total > allowed:
            margin = worst / len(shift)
        elif live < count:
            live, margin = count, math.inf
        else:
            break
    if sweeps > switch:
        fill(shift, 0.0)
        for j in range(len(coef)):
            if target[j] != coef[j]:
                add_multiple(shift, target[j] - coef[j], columns[j])
    return sweeps, has_moved


@compiled
def _coordinate_step(coef: float, slope: float, curvature: float, l1: float) -> float:
    change = -coef
    if slope + l1 < curvature * coef:
        change = -(slope + l1) / curvature
    elif slope - l1 > curvature * coef:
        change = -(slope - l1) / curvature
    return min(max(change, -_MOST_CHANGE), _MOST_CHANGE)
