"""Array aliases, and the key under which predictions are pooled."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class Output(NamedTuple):
    """What one block of predictions is of. Its label, ``str(output)``, is only for show."""

    #: The host's name, such as "ml_m", or the user's own key.
    nuisance: Hashable
    #: The part of the model that learns it, such as one treatment or one quantile.
    part: str = ""
    #: The period or the arm, where a nuisance is learned for each.
    case: str = ""
    #: One of several learners that are combined afterwards.
    candidate: str | None = None

    def __str__(self) -> str:
        name = f"{self.part}: {self.nuisance}" if self.part else str(self.nuisance)
        return ", ".join([name, *filter(None, [self.case, self.candidate])])

    def __repr__(self) -> str:
        return repr(str(self))


Array = NDArray[Any]
Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
Predictions = dict[Output, Floats]
#: The same under a host's own names, or the user's.
Named = dict[Any, Floats]
RandomStateLike = int | np.random.Generator | np.random.RandomState | None
