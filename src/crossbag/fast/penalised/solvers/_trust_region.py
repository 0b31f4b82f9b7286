"""liblinear's solver for the l2 penalty: Newton steps in a trust region (Lin, Weng and Keerthi
2008), each found by conjugate gradients. It minimises C * loss + b'b / 2, from zero."""

import math
from typing import Any

import numpy as np

from crossbag._types import Array, Floats, Indices
from crossbag.fast.penalised.solvers._log_loss import (
    PATH_SIGNATURE,
    add_products,
    loss_and_gradient,
    set_predictors,
    workspace,
)
from crossbag.fast.penalised.solvers._vectors import (
    add_multiple,
    allocating,
    compiled,
    dot,
    fill,
    set_multiple,
)

SIGNATURE = PATH_SIGNATURE

#: The paper's shares of the predicted decrease that make a step acceptable, fair and good.
_ACCEPTABLE, _FAIR, _GOOD = 1e-4, 0.25, 0.75
#: Its factors for the radius.
_QUARTER, _HALF, _GROWTH = 0.25, 0.5, 4.0
#: Conjugate gradients stop at this share of the gradient's norm.
_INNER_TOL = 0.1
#: A change in the objective below this share of it ends the search.
_NEGLIGIBLE = 1e-12
#: liblinear has no limit on conjugate gradients or on refused steps. This one only ends a cycle.
_PATIENCE = 10_000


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
    labels, positives = data[2], 0
    for label in labels:
        positives += label
    tol *= max(min(positives, len(labels) - positives), 1) / len(labels)
    for step in range(len(Cs)):
        n_iter[step] = _minimise(data, Cs[step], tol, max_iter, coefs[step, 0])
        if n_iter[step] < 0:
            return False
    return True


@compiled
def _objective(
    data: Any, C: float, coef: Floats, gradient: Floats, work: Floats, curvatures: Floats
) -> float:
    loss = loss_and_gradient(data, coef, gradient, work, curvatures)
    set_multiple(gradient, C, gradient)
    add_multiple(gradient, 1.0, coef)
    return C * loss + dot(coef, coef) / 2  # type: ignore[no-any-return]


@allocating
def _minimise(data: Any, C: float, tol: float, max_iter: int, coef: Floats) -> int:
    """Returns the number of accepted steps, or -1."""
    vectors, by_row, work = (
        np.empty((5, len(coef))),
        np.empty((2, len(data[2]))),
        workspace(data, 1),
    )
    gradient, trial_gradient, curvatures, trial_curvatures = (
        vectors[0],
        vectors[1],
        by_row[0],
        by_row[1],
    )
    trial, move, remainder = vectors[2], vectors[3], vectors[4]
    fill(coef, 0.0)
    value = _objective(data, C, coef, gradient, work, curvatures)
    radius = initial = math.sqrt(dot(gradient, gradient))
    done = 0
    for _ in range(_PATIENCE):
        if done == max_iter or math.sqrt(dot(gradient, gradient)) <= tol * initial:
            return done
        if not _conjugate_gradients(data, C, curvatures, gradient, radius, move, remainder, work):
            break
        set_multiple(trial, 1.0, coef)
        add_multiple(trial, 1.0, move)
        reached = _objective(data, C, trial, trial_gradient, work, trial_curvatures)
        slope, length = dot(gradient, move), math.sqrt(dot(move, move))
        actual, predicted = value - reached, (dot(move, remainder) - slope) / 2
        if not math.isfinite(actual + predicted):
            break
        radius = _next_radius(
            radius if done else min(radius, length), length, slope, actual, predicted
        )
        if actual > _ACCEPTABLE * predicted:
            set_multiple(coef, 1.0, trial)
            gradient, trial_gradient = trial_gradient, gradient
            curvatures, trial_curvatures = trial_curvatures, curvatures
            value, done = reached, done + 1
        is_stuck = actual == 0 and predicted <= 0
        if is_stuck or max(abs(actual), abs(predicted)) <= _NEGLIGIBLE * value:
            return done
    return -1


@compiled
def _next_radius(
    radius: float, length: float, slope: float, actual: float, predicted: float
) -> float:
    curvature = -actual - slope
    # Where a parabola along the step has its minimum.
    proposed = length * (_GROWTH if curvature <= 0 else max(_QUARTER, -slope / (2 * curvature)))
    if actual < _ACCEPTABLE * predicted:
        return min(proposed, _HALF * radius)
    least = radius if actual >= _GOOD * predicted else _QUARTER * radius
    most = _GROWTH * radius if actual >= _FAIR * predicted else _HALF * radius
    return max(least, min(proposed, most))


@allocating
def _conjugate_gradients(
    data: Any,
    C: float,
    curvatures: Floats,
    gradient: Floats,
    radius: float,
    move: Floats,
    remainder: Floats,
    work: Floats,
) -> bool:
    """Solve H move = -gradient roughly, up to the radius. ``remainder`` is what is left."""
    vectors = np.empty((2, len(move)))
    direction, image = vectors[0], vectors[1]
    fill(move, 0.0)
    set_multiple(remainder, -1.0, gradient)
    set_multiple(direction, -1.0, gradient)
    square = dot(gradient, gradient)
    allowed = _INNER_TOL**2 * square
    for _ in range(_PATIENCE):
        if not square > allowed:
            return math.isfinite(square)
        set_multiple(image, 1.0, direction)
        for first in range(0, len(curvatures), work.shape[1]):
            values = work[0][: len(curvatures) - first]
            set_predictors(data, first, direction, values)
            for i in range(len(values)):
                values[i] *= C * curvatures[first + i]
            add_products(data, first, values, image)
        step = square / dot(direction, image)
        along, span = dot(move, direction), dot(direction, direction)
        room = radius * radius - dot(move, move)
        is_outside = step * (2 * along + step * span) > room
        if is_outside:
            root = math.sqrt(along * along + span * room)
            step = room / (along + root) if along >= 0 else (root - along) / span
        add_multiple(move, step, direction)
        add_multiple(remainder, -step, image)
        if is_outside:
            return True
        earlier, square = square, dot(remainder, remainder)
        set_multiple(direction, square / earlier, direction)
        add_multiple(direction, 1.0, remainder)
    return False
