"""X'DX for some of the features, which are stored by column."""

import numpy as np

from crossbag._types import Array, Floats
from crossbag.fast.penalised.solvers._vectors import allocating, padded, vectorised, zeros

#: Rows at a time, so that four weighted columns stay in the fastest cache.
_BLOCK = 512


@allocating
def hessian_of(columns: Floats, curvatures: Floats, order: Array, count: int) -> Floats:
    """For the first ``count`` features of ``order``, padded for ``add_row``.

    Only one triangle is computed, which a matrix product in Numba cannot do.
    """
    hessian, weighted = zeros(padded(count), padded(count)), zeros(np.intp(4), np.intp(_BLOCK))
    for first in range(0, len(curvatures), _BLOCK):
        for row in range(0, count, 4):
            for k in range(min(4, count - row)):
                _weigh(columns[order[row + k]][first:], curvatures[first:], weighted[k])
            for column in range(0, min(row + 4, count), 2):
                left = columns[order[column]][first : first + _BLOCK]
                right = columns[order[min(column + 1, count - 1)]][first : first + _BLOCK]
                _add_tile(weighted, left, right, hessian, row, column)
    for row in range(len(hessian)):
        for column in range(row + 1):
            hessian[row, column] = hessian[column, row] = hessian[row, column] * (row < count)
    return hessian


@vectorised
def _weigh(column: Floats, curvatures: Floats, weighted: Floats) -> None:
    for i in range(min(len(column), len(weighted))):
        weighted[i] = column[i] * curvatures[i]


@vectorised
def _add_tile(
    weighted: Floats, left: Floats, right: Floats, hessian: Floats, row: int, column: int
) -> None:
    """Eight sums at once, so that each number that is loaded serves several."""
    l0 = l1 = l2 = l3 = r0 = r1 = r2 = r3 = 0.0
    for i in range(len(left)):
        l0, r0 = l0 + weighted[0, i] * left[i], r0 + weighted[0, i] * right[i]
        l1, r1 = l1 + weighted[1, i] * left[i], r1 + weighted[1, i] * right[i]
        l2, r2 = l2 + weighted[2, i] * left[i], r2 + weighted[2, i] * right[i]
        l3, r3 = l3 + weighted[3, i] * left[i], r3 + weighted[3, i] * right[i]
    for k, (to_left, to_right) in enumerate(((l0, r0), (l1, r1), (l2, r2), (l3, r3))):
        hessian[row + k, column] += to_left
        hessian[row + k, column + 1] += to_right
