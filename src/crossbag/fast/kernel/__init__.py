"""An exact-split tree kernel on rank-coded features. Numba is imported with the first tree."""

from crossbag.fast.kernel._forest import grow_and_predict
from crossbag.fast.kernel._ranks import Ranks
from crossbag.fast.kernel._settings import beyond_kernel

__all__ = ["Ranks", "beyond_kernel", "grow_and_predict"]
