"""Weigh candidates that are too close to call, by the loss of their pooled predictions.

A choice between them would flip with whatever split it was made on. These weights are a smooth
function of the pool, so they have a limit that the data alone decides, and their noise is measured.
"""

import math

import numpy as np

from crossbag._types import Array, Floats, Predictions
from crossbag.learners._steps import Fit

#: A candidate that trails another by this many standard errors gets no weight.
_DECISIVE = 2.0


class Blend:
    def __init__(self, fits: list[Fit], asked: Array) -> None:
        """``asked`` says, for each row, which entry of ``predict_on`` is the row as observed."""
        self.fits, self.asked = fits, asked
        y, classes = fits[0].y, fits[0].classes
        self.observed = y[:, None] == classes if classes is not None and len(classes) > 2 else y
        if classes is not None and len(classes) == 2:
            self.observed = y == classes[1]
        given = fits[0].weights
        self.row_weights = np.ones(len(y)) if given is None else np.ravel(given) / np.mean(given)

    def weights(self, pooled: Predictions) -> Floats:
        rows = np.arange(len(self.asked))
        errors = [pooled[fit.name][rows, ..., self.asked] - self.observed for fit in self.fits]
        losses = np.reshape(np.square(errors), (len(errors), len(rows), -1)).sum(axis=2)
        gaps = (losses[:, None] - losses) * self.row_weights
        spread = gaps.std(axis=2) / math.sqrt(len(rows))
        behind = gaps.mean(axis=2) / np.maximum(spread, 1e-300)
        weights = np.clip(1 - behind / _DECISIVE, 0, 2).prod(axis=1)
        return np.asarray(weights / weights.sum())

    def predictions(self, pooled: Predictions) -> Floats:
        return np.tensordot(self.weights(pooled), [pooled[fit.name] for fit in self.fits], 1)

    def note(self, pooled: Predictions) -> str:
        """What the estimate rests on, unless it is the selector's own choice alone."""
        weights = self.weights(pooled)
        names = (type(fit.learner.template).__name__ for fit in self.fits)
        shares = [
            f"{name} {share:.0%}" for name, share in zip(names, weights, strict=True) if share
        ]
        if weights[0] == 1:
            return ""
        return (
            f"The candidates for {self.fits[0].name!r} were close, and weigh: {', '.join(shares)}."
        )
