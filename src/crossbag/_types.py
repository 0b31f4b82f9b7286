"""Array aliases used in annotations."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
Predictions = dict[str, Floats]
RandomStateLike = int | np.random.Generator | np.random.RandomState | None
