"""Loops over vectors, which compile much sooner than NumPy's expressions."""

from typing import Any

import numba.extending
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from crossbag._types import Floats

_numba: Any = numba  # its annotations leave out these options
_INTERNAL = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
#: Sums may be taken in any order, so that they can use vector instructions.
_REORDERED = {"reassoc", "contract", "nsz"}
allocating = _numba.njit(_nrt=True, **_INTERNAL)
# Functions that create no arrays need not count references, which costs more than a short loop.
compiled = _numba.njit(_nrt=False, fastmath={"contract"}, **_INTERNAL)
vectorised = _numba.njit(_nrt=False, fastmath=_REORDERED, **_INTERNAL)
inlined = _numba.njit(_nrt=False, fastmath=_REORDERED, forceinline=True, **_INTERNAL)

#: The numbers that ``add_row`` takes at a time.
_LANES = 8


def given(kind: Any, ndim: int = 1) -> Any:
    """The type of an array that is only read."""
    return types.Array(kind, ndim, "C", readonly=True)


@inlined
def dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@inlined
def add_multiple(target: Floats, factor: float, source: Floats) -> None:
    for i in range(len(source)):
        target[i] += factor * source[i]


@inlined
def set_multiple(target: Floats, factor: float, source: Floats) -> None:
    for i in range(len(source)):
        target[i] = factor * source[i]


@inlined
def fill(target: Floats, value: float) -> None:
    for i in range(len(target)):
        target[i] = value


@inlined
def largest(values: Floats) -> float:
    """The largest absolute value."""
    result = 0.0
    for i in range(len(values)):
        result = max(result, abs(values[i]))
    return result


@inlined
def absolute_sum(values: Floats) -> float:
    total = 0.0
    for i in range(len(values)):
        total += abs(values[i])
    return total


@inlined
def padded(length: int) -> int:
    """The least length from this one on that ``add_row`` takes."""
    return (length + _LANES - 1) // _LANES * _LANES


@allocating
def zeros(n_rows: int, width: int) -> Floats:
    """A matrix that starts on a cache line, so that no load in ``add_row`` straddles two."""
    room = np.empty(n_rows * width + _LANES)
    fill(room, 0.0)
    start = -np.intp(room.ctypes.data // 8) % _LANES
    return room[start : start + n_rows * width].reshape((n_rows, width))


@_numba.extending.intrinsic
def add_row(_: Any, target: Any, factor: Any, matrix: Any, row: Any) -> Any:
    """``target += factor * matrix[row]``, where both have the same ``padded`` length.

    This is the whole cost of coordinate descent. The compiler's own loop would spend most of its
    time on tests for overlap and on the remainder, since the rows are short.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.VectorType(ir.DoubleType(), _LANES)
        into = context.make_array(signature.args[0])(context, builder, args[0])
        source = context.make_array(signature.args[2])(context, builder, args[2])
        factors = ir.Constant(vector, ir.Undefined)
        for lane in range(_LANES):
            factors = builder.insert_element(factors, args[1], ir.IntType(32)(lane))
        start = builder.gep(source.data, [builder.mul(args[3], into.nitems)])
        bounds = into.nitems.type(0), into.nitems, into.nitems.type(_LANES)
        with cgutils.for_range_slice(builder, *bounds) as (index, _):
            sums, terms = (
                builder.bitcast(builder.gep(first, [index]), vector.as_pointer())
                for first in (into.data, start)
            )
            product = builder.fmul(factors, builder.load(terms, align=8), flags=["contract"])
            total = builder.fadd(builder.load(sums, align=8), product, flags=["contract"])
            builder.store(total, sums, align=8)

    return types.void(target, types.float64, matrix, types.intp), emit
