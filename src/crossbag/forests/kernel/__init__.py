"""An exact-split tree kernel on rank-coded features. Numba is imported with the first tree."""

from crossbag.forests.kernel._forest import grow_and_predict
from crossbag.forests.kernel._ranks import Ranks
from crossbag.forests.kernel._settings import unsupported

__all__ = ["Ranks", "grow_and_predict", "unsupported"]
