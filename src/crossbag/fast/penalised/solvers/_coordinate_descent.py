"""Cyclic coordinate descent for the elastic net, on cross-products.

With Q = E xx', q = E xy and s = E y^2, it minimises (s - 2 q'b + b'Qb) / 2 + l1 |b|_1 + l2 b'b / 2
(Friedman, Hastie and Tibshirani 2010). As in scikit-learn, it stops at a duality gap of tol * s,
checks that gap once a sweep changes b by a share of at most tol, and screens features by it
(Fercoq, Gramfort and Salmon 2015).
"""

import math

import numpy as np
from numba import types

from crossbag._types import Floats, Indices
from crossbag.fast.penalised.solvers._vectors import (
    absolute_sum,
    add_row,
    allocating,
    compiled,
    dot,
    given,
    padded,
    vectorised,
    zeros,
)

SIGNATURE = (
    *(given(types.float64, 2), given(types.float64, 2), given(types.float64), types.float64),
    *(types.float64, types.int64, types.boolean, types.boolean),
    *(types.float64[::1], types.float64[::1]),
)


def solve(
    train: Floats,
    test: Floats,
    alphas: Floats,
    ratio: float,
    tol: float,
    max_iter: int,
    positive: bool,
    screens: bool,
    coef: Floats,
    errors: Floats,
) -> tuple[float, int, bool]:
    """Move ``coef`` from zero along the path, and fill in its squared error on ``test``.

    ``train`` and ``test`` are the mean cross-products of (x, y). Returns the last alpha's duality
    gap and number of sweeps, and whether ``max_iter`` left the gap too large at any alpha.
    """
    p = len(coef)
    training, testing = _widened(train), _widened(test)
    slopes, scales, active = (
        zeros(np.intp(1), padded(p + 1))[0],
        np.empty(p),
        np.empty(p + 1, np.intp),
    )
    for j in range(p + 1):
        active[j] = j
    gap, sweeps, stops_short, allowed = 0.0, 0, False, tol * train[p, p]
    for step in range(len(alphas)):
        l1, l2 = alphas[step] * ratio, alphas[step] * (1 - ratio)
        count, sweeps = 0, 0
        for j in range(p):
            if train[j, j] > 0:
                scales[j], active[count] = 1 / (train[j, j] + l2), j
                count += 1
        _set_slopes(training, coef, slopes)
        gap, steepest = _duality_gap(coef, slopes, l1, l2, positive)
        while sweeps < max_iter and not (gap <= allowed and (screens or sweeps > 0)):
            if screens and l1 > 0:
                count = _screen(training, coef, slopes, active, count, l1, l2, gap, steepest)
            most = max_iter - sweeps
            sweeps += _sweep(
                training, coef, slopes, scales, active, count, l1, l2, positive, tol, most
            )
            gap, steepest = _duality_gap(coef, slopes, l1, l2, positive)
        stops_short |= gap > allowed
        _set_slopes(testing, coef, slopes)
        errors[step] = abs(slopes[p] - dot(coef, slopes))  # rounding can make it negative
    return gap, sweeps, stops_short


@allocating
def _widened(products: Floats) -> Floats:
    result = zeros(len(products), padded(len(products)))
    for j in range(len(products)):
        for k in range(len(products)):
            result[j, k] = products[j, k]
    return result


@vectorised
def _set_slopes(products: Floats, coef: Floats, slopes: Floats) -> None:
    """The mean product of the residual with each feature, and last with y."""
    p = len(coef)
    for k in range(len(slopes)):
        slopes[k] = products[p, k]
    for j in range(p):
        if coef[j] != 0:
            add_row(slopes, -coef[j], products, j)


@compiled
def _sweep(
    products: Floats,
    coef: Floats,
    slopes: Floats,
    scales: Floats,
    active: Indices,
    count: int,
    l1: float,
    l2: float,
    positive: bool,
    tol: float,
    most: int,
) -> int:
    """Sweep until the changes are small. Returns the number of sweeps."""
    floor = -math.inf if positive else -l1
    for done in range(1, most + 1):
        largest_change = largest_coef = 0.0
        j = np.uintp(active[0])
        slope = slopes[j]
        for position in range(count):
            # The next slope is updated apart, so that it need not wait for the whole row.
            following = np.uintp(active[position + 1])
            old, next_slope = coef[j], slopes[following]
            # Mostly the sign stays, and this shorter formula holds.
            change = slope * scales[j] - scales[j] * (math.copysign(l1, old) + l2 * old)
            if not (old + change) * old > 0:
                pull = slope + old * products[j, j]
                if old == 0 and floor <= pull <= l1:
                    j, slope = following, next_slope
                    continue
                change = (pull - min(max(pull, floor), l1)) * scales[j] - old  # soft thresholding
            coef[j] = old + change
            add_row(slopes, -change, products, j)
            largest_change = max(largest_change, abs(change))
            largest_coef = max(largest_coef, abs(old + change))
            j, slope = following, next_slope - change * products[j, following]
        if largest_coef == 0 or largest_change <= tol * largest_coef:
            return done
    return most


@compiled
def _duality_gap(
    coef: Floats, slopes: Floats, l1: float, l2: float, positive: bool
) -> tuple[float, float]:
    """The gap at the residual, scaled to be feasible, and the steepest slope, which scales it."""
    p = len(coef)
    ridge, squares = l2 * dot(coef, coef), slopes[p] - dot(coef, slopes)
    if l1 == 0:
        return squares + ridge / 2 - slopes[p] + dot(slopes[:p], slopes) / (2 * l2), 0.0
    steepest = l1
    for j in range(p):
        slope = slopes[j] - l2 * coef[j]
        steepest = max(steepest, slope if positive else abs(slope))
    scale = l1 / steepest
    gap = (1 + scale * scale) * (squares + ridge) / 2 + l1 * absolute_sum(coef) - scale * slopes[p]
    return gap, steepest


@compiled
def _screen(
    products: Floats,
    coef: Floats,
    slopes: Floats,
    active: Indices,
    count: int,
    l1: float,
    l2: float,
    gap: float,
    steepest: float,
) -> int:
    """Drop the features that the gap proves to be zero at the optimum. Returns how many stay."""
    radius, kept = math.sqrt(2 * abs(gap)) / l1, 0
    for position in range(count):
        j = active[position]
        slack = 1 - abs(slopes[j] - l2 * coef[j]) / steepest
        if slack <= radius * math.sqrt(products[j, j] + l2):
            active[position], active[kept] = active[kept], j
            kept += 1
    for position in range(kept, count):
        j = active[position]
        if coef[j] != 0:
            add_row(slopes, coef[j], products, j)
            coef[j] = 0
    return kept
