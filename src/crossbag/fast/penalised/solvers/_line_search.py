"""The line search of Moré and Thuente (1994), with the constants that L-BFGS-B gives it.

A point is (step, value, slope). The search keeps its best point and the other end of an interval.
"""

import math
from typing import Any

from crossbag._types import Floats
from crossbag.fast.penalised.solvers._log_loss import mean_objective
from crossbag.fast.penalised.solvers._vectors import add_multiple, compiled, dot, set_multiple

Point = tuple[float, float, float]

#: The strong Wolfe conditions: the shares of the first slope by which the value must fall, and to
#: which the slope must flatten.
_DECREASE, _FLATTENING = 1e-3, 0.9
#: An interval that is narrower than this share of its upper end ends the search.
_NARROW = 0.1
#: Until a minimum is bracketed, each step goes on by between these multiples of the last.
_LEAST_GROWTH, _MOST_GROWTH = 1.1, 4.0
#: An interval must shrink to this share every two trials, or is bisected.
_SHRINKAGE = 0.66
_LONGEST_STEP = 1e10
#: scikit-learn's ``maxls``.
_MOST_TRIALS = 50


@compiled
def search(
    data: Any,
    C: float,
    origin: Floats,
    direction: Floats,
    first: Point,
    coef: Floats,
    gradient: Floats,
    work: Floats,
) -> Point:
    """``first`` is the step to try, and the value and slope at ``origin``.

    Leaves ``coef`` and ``gradient`` at the point that it returns. A step of NaN is a failure.
    """
    step, start_value, start_slope = min(first[0], _LONGEST_STEP), first[1], first[2]
    required = _DECREASE * start_slope
    best = other = (0.0, start_value, start_slope)
    bracketed, has_turned = False, False
    low, high = 0.0, step + _MOST_GROWTH * step
    width, earlier_width = _LONGEST_STEP, 2 * _LONGEST_STEP
    for _ in range(_MOST_TRIALS):
        set_multiple(coef, 1.0, origin)
        add_multiple(coef, step, direction)
        value = mean_objective(data, C, coef, gradient, work)
        slope = dot(gradient, direction)
        if not math.isfinite(value + slope) or step >= _LONGEST_STEP:
            break
        trial, has_fallen = (step, value, slope), value <= start_value + step * required
        if has_fallen and abs(slope) <= -_FLATTENING * start_slope:
            return trial
        if bracketed and (step <= low or step >= high or high - low <= _NARROW * high):
            return trial
        has_turned = has_turned or (has_fallen and slope >= 0)
        # At first the search is on the value less its required decrease.
        tilt = required if not has_turned and not has_fallen and value <= best[1] else 0.0
        level_best, level_trial = _tilted(best, tilt), _tilted(trial, tilt)
        step = _next_step(level_best, _tilted(other, tilt), level_trial, bracketed, low, high)
        if level_trial[1] > level_best[1]:
            other, bracketed = trial, True
        elif level_trial[2] * level_best[2] < 0:
            best, other, bracketed = trial, best, True
        else:
            best = trial
        if bracketed:
            low, high = min(best[0], other[0]), max(best[0], other[0])
            if high - low >= _SHRINKAGE * earlier_width:
                step = (low + high) / 2
            width, earlier_width = high - low, width
            if step <= low or step >= high or high - low <= _NARROW * high:
                step = best[0]
        else:
            low = step + _LEAST_GROWTH * (step - best[0])
            high = step + _MOST_GROWTH * (step - best[0])
    return math.nan, start_value, start_slope


@compiled
def _tilted(point: Point, slope: float) -> Point:
    return point[0], point[1] - point[0] * slope, point[2] - slope


@compiled
def _cubic_minimum(a: Point, b: Point) -> float:
    """Where the cubic through two points has its local minimum. NaN if it has none."""
    theta = 3 * (a[1] - b[1]) / (b[0] - a[0]) + a[2] + b[2]
    square = theta * theta - a[2] * b[2]
    if not square > 0:
        return math.nan
    gamma = math.copysign(math.sqrt(square), b[0] - a[0])
    return a[0] + (gamma - a[2] + theta) / (2 * gamma - a[2] + b[2]) * (b[0] - a[0])


@compiled
def _next_step(
    best: Point, other: Point, trial: Point, bracketed: bool, low: float, high: float
) -> float:
    """The paper's four cases."""
    step, span = trial[0], trial[0] - best[0]
    if trial[1] > best[1]:
        cubic = _cubic_minimum(best, trial)
        quadratic = best[0] + best[2] / ((best[1] - trial[1]) / span + best[2]) / 2 * span
        return cubic if abs(cubic - best[0]) < abs(quadratic - best[0]) else (cubic + quadratic) / 2
    cubic, secant = _cubic_minimum(trial, best), step - trial[2] / (trial[2] - best[2]) * span
    if trial[2] * best[2] < 0:
        return cubic if abs(cubic - step) > abs(secant - step) else secant
    farthest = high if span > 0 else low
    if abs(trial[2]) >= abs(best[2]):
        return _cubic_minimum(trial, other) if bracketed else farthest
    if not (cubic - step) * span > 0:
        cubic = farthest
    if not bracketed:
        return max(low, min(high, cubic if abs(cubic - step) > abs(secant - step) else secant))
    nearer = cubic if abs(cubic - step) < abs(secant - step) else secant
    limit = step + _SHRINKAGE * (other[0] - step)
    return min(limit, nearer) if span > 0 else max(limit, nearer)
