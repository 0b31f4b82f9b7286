"""The weighted log loss and its gradient, in one pass over the features.

``data`` is (features, by_row, labels, weights, constant). The features are transposed unless
``by_row``. The constant is one more feature, whose coefficient comes last.
"""

import math
from typing import Any

import numpy as np
from numba import types

from crossbag._types import Floats, Indices
from crossbag.fast.penalised.solvers._vectors import (
    add_multiple,
    allocating,
    dot,
    fill,
    given,
    inlined,
    vectorised,
)

_DATA = types.Tuple(
    (given(types.float64, 2), types.boolean, given(types.intp), given(types.float64), types.float64)
)
#: Of every logistic solver: data, Cs, l1 ratio, tol, max_iter, seeds, coefs and n_iter. It fills
#: in the last two, starts from coefs[0] if its original does, and returns whether it succeeded.
PATH_SIGNATURE = (
    *(_DATA, given(types.float64), types.float64, types.float64, types.int64, given(types.intp)),
    *(types.float64[:, :, ::1], types.int32[::1]),
)

#: Rows that are read at a time, so that the gradient finds them still in the cache.
_BLOCK = 256
#: Taylor coefficients, enough for double precision: of exp(r) for |r| up to
#: log(2) / 2, and of artanh(s) / s in s^2 for s up to 1/3.
_EXP = np.array([1 / math.factorial(k) for k in range(16)])
_ARTANH = np.array([1 / (2 * k + 1) for k in range(16)])
_LOG_2 = math.log(2)
#: exp() of less is no longer a normal number.
_LEAST_EXPONENT = -700.0


@inlined
def _cubic(c: Floats, first: int, x: float) -> float:
    return c[first] + x * (c[first + 1] + x * (c[first + 2] + x * c[first + 3]))  # type: ignore[no-any-return]


@inlined
def _polynomial(c: Floats, x: float) -> float:
    """Of degree 15. A loop here would keep the caller's loop from being vectorised."""
    power = (x * x) * (x * x)
    upper = _cubic(c, 8, x) + power * _cubic(c, 12, x)
    return _cubic(c, 0, x) + power * (_cubic(c, 4, x) + power * upper)  # type: ignore[no-any-return]


@inlined
def exp_of_negative(x: float) -> float:
    """exp(x) for x <= 0, as 2^k exp(r). The C library's would keep a loop from being vectorised."""
    x = _LEAST_EXPONENT if x < _LEAST_EXPONENT else x
    k = np.rint(x * (1 / _LOG_2))
    series = _polynomial(_EXP, x - k * _LOG_2)
    return series * np.int64((np.int64(np.int32(k)) + 1023) << 52).view(np.float64)  # type: ignore[no-any-return]


@inlined
def _log1p(x: float) -> float:
    """log(1 + x) for x from 0 to 1, as 2 artanh(x / (2 + x))."""
    s = x / (2 + x)
    return 2 * s * _polynomial(_ARTANH, s * s)


@vectorised
def binomial(values: Floats, labels: Indices, weights: Floats, curvatures: Floats) -> float:
    """The loss of linear predictors. They are replaced by its first derivatives, and the second
    ones go to ``curvatures``."""
    loss = 0.0
    for i in range(len(labels)):
        sign = 1.0 if labels[i] == 0 else -1.0
        against = sign * values[i]  # the log odds against the observed class
        odds = exp_of_negative(-abs(against))
        likelier = 1 / (1 + odds)
        loss += weights[i] * (_log1p(odds) + (against if against > 0 else 0.0))
        values[i] = sign * weights[i] * likelier * (1.0 if against > 0 else odds)
        curvatures[i] = weights[i] * odds * likelier * likelier
    return loss


@vectorised
def multinomial(values: Floats, labels: Indices, weights: Floats, n_classes: int) -> float:
    """As ``binomial``, with a row of ``values`` for each class."""
    loss = 0.0
    for i in range(len(labels)):
        top, total = values[0, i], 0.0
        for k in range(1, n_classes):
            top = max(top, values[k, i])
        observed = values[labels[i], i] - top
        for k in range(n_classes):
            values[k, i] = exp_of_negative(values[k, i] - top)
            total += values[k, i]
        loss += weights[i] * (math.log(total) - observed)
        for k in range(n_classes):
            values[k, i] *= weights[i] / total
        values[labels[i], i] -= weights[i]
    return loss


@vectorised
def set_predictors(data: Any, first: int, coef: Floats, values: Floats) -> None:
    """The linear predictors of the block of rows that begins at ``first``."""
    features, by_row, _, _, constant = data
    intercept = constant * coef[len(coef) - 1]
    if by_row:
        for i in range(len(values)):
            row, total = np.uintp(first + i), intercept
            for j in range(features.shape[1]):
                total += features[row, j] * coef[j]
            values[i] = total
    else:
        fill(values, intercept)
        for j in range(len(features)):
            add_multiple(values, coef[j], features[j])


@vectorised
def add_products(data: Any, first: int, values: Floats, gradient: Floats) -> None:
    """Add X'values over the block of rows that begins at ``first``."""
    features, by_row, _, _, constant = data
    total = 0.0
    for i in range(len(values)):
        total += values[i]
    gradient[len(gradient) - 1] += constant * total
    if by_row:
        for i in range(len(values)):
            row, value = np.uintp(first + i), values[i]
            for j in range(features.shape[1]):
                gradient[j] += value * features[row, j]
    else:
        for j in range(len(features)):
            gradient[j] += dot(values, features[j])


@allocating
def workspace(data: Any, n_predictors: int) -> Floats:
    """Room for a block's linear predictors, and in its last row for their curvatures."""
    return np.empty((n_predictors + 1, _BLOCK if data[1] else len(data[2])))


@vectorised
def loss_and_gradient(data: Any, coef: Floats, gradient: Floats, work: Floats) -> float:
    """Summed over the rows. Each predictor's coefficients lie together in ``coef``."""
    _, _, labels, weights, _ = data
    n_predictors, block = len(work) - 1, work.shape[1]
    width, loss = len(coef) // n_predictors, 0.0
    fill(gradient, 0.0)
    for first in range(0, len(labels), block):
        last = min(first + block, len(labels))
        for k in range(n_predictors):
            set_predictors(data, first, coef[k * width : (k + 1) * width], work[k][: last - first])
        if n_predictors == 1:
            loss += binomial(work[0], labels[first:last], weights[first:last], work[1])
        else:
            loss += multinomial(work, labels[first:last], weights[first:last], n_predictors)
        for k in range(n_predictors):
            part = gradient[k * width : (k + 1) * width]
            add_products(data, first, work[k][: last - first], part)
    return loss


@vectorised
def mean_objective(data: Any, C: float, coef: Floats, gradient: Floats, work: Floats) -> float:
    """(loss + b'b / 2C) over the total weight, where b leaves out the intercepts."""
    value = loss_and_gradient(data, coef, gradient, work)
    width, weights, total = len(coef) // (len(work) - 1), data[3], 0.0
    for first in range(0, len(coef), width):
        slopes = coef[first : first + width - 1]
        value += dot(slopes, slopes) / (2 * C)
        add_multiple(gradient[first:], 1 / C, slopes)
    for i in range(len(weights)):
        total += weights[i]
    for j in range(len(gradient)):
        gradient[j] /= total
    return value / total
