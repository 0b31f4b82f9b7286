"""A forest's work for one bag, with all that is the same in every bag done once.

A bag grows only a few trees, which on a thousand rows cost less than making and checking a learner.
"""

from typing import Any

import numpy as np

from crossbag._types import Array, Floats, Indices
from crossbag.fast._features import Table
from crossbag.fast._permit import repeat
from crossbag.fast.kernel import Ranks
from crossbag.fast.kernel._forest import grow
from crossbag.fast.kernel._layout import Settings
from crossbag.fast.kernel._ranks import Points
from crossbag.fast.kernel._settings import read_settings
from crossbag.fast.kernel._weights import row_weights


class ForestOnAnyBag:
    def __init__(
        self, forest: Any, X: Table, y: Array, weights: Floats | None, points: Table, n_classes: int
    ) -> None:
        self.forest, self.ranks, self.n_classes = forest, X.prepared(Ranks), n_classes
        self.y, self.weights = y.astype(np.float64), weights
        self.points = self.ranks if points is X else points.prepared(Points)
        self._warnings = forest.permit.standing.get(type(forest), [])
        self._by_size: dict[int, Settings] = {}

    def __call__(self, train: Indices, test: Indices, n_members: int, seed: int) -> Floats:
        repeat(self._warnings)
        forest, y, size = self.forest, self.y.take(train), len(train)
        weights = None if self.weights is None else self.weights.take(train)
        weights = row_weights(forest, y, self.n_classes, None, weights)
        if weights is not None or (settings := self._by_size.get(size)) is None:
            settings = read_settings(forest, size, self.ranks.shape[1], self.n_classes, weights)
            self._by_size[size] = settings
        return grow(settings, self.ranks, train, y, weights, self.points, test, n_members, seed)
