"""Loops over vectors, which compile much sooner than NumPy's expressions."""

from typing import Any

import numba
from numba import types

from crossbag._types import Floats

_numba: Any = numba  # its annotations leave out these options
_INTERNAL = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
compiled = _numba.njit(**_INTERNAL)
#: Sums may be taken in any order, so that they can use vector instructions.
vectorised = _numba.njit(fastmath={"reassoc", "contract", "nsz"}, **_INTERNAL)
inlined = _numba.njit(fastmath={"reassoc", "contract", "nsz"}, forceinline=True, **_INTERNAL)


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
def shrunk(value: float, threshold: float) -> float:
    """Soft thresholding: sign(value) * max(|value| - threshold, 0)."""
    if value > threshold:
        return value - threshold
    return value + threshold if value < -threshold else 0.0
