"""Instruments that do not predict the treatment. No resampling gives them a valid interval.

Folds widen that interval with their noise. Pooling removes the noise, and so covers even less.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from crossbag._types import Floats
from crossbag.validity._doubt import Doubt

#: Staiger and Stock's rule of thumb.
WEAK = 10


class InstrumentResiduals(NamedTuple):
    """Out-of-bag residuals of one treatment, and of its instruments in columns."""

    treatment: Floats
    instruments: Floats
    #: Whether the instrument is a prediction of the treatment, so that only a positive slope
    #: counts. Leaving a row out gives a useless prediction a negative one.
    is_prediction: bool = False
    weights: Any = None
    groups: Any = None

    def f_statistic(self) -> float:
        """The robust Wald statistic that no instrument matters, over the number of instruments.

        For the centred treatment d and instruments z, with e the residual of d regressed on z::

            F = (sum_i z_i d_i)' (sum_g h_g h_g')^-1 (sum_i z_i d_i) / k

        where h_g is the sum of z_i e_i over group g, or over one row if there are no groups.
        """
        n_rows = len(self.treatment)
        weights = np.ones(n_rows) if self.weights is None else np.ravel(self.weights)
        both = np.column_stack([self.treatment, self.instruments])
        both = (both - np.average(both, axis=0, weights=weights)) * np.sqrt(weights)[:, None]
        if not np.isfinite(both).all():
            return np.nan
        both /= np.where(both.any(axis=0), np.abs(both).max(axis=0), 1)
        d, z = both[:, 0], both[:, 1:]
        slopes, _, rank, _ = np.linalg.lstsq(z, d)
        if not rank or (self.is_prediction and slopes.sum() <= 0):
            return 0.0
        scores = z * (d - z @ slopes)[:, None]
        if self.groups is not None:
            codes = np.unique(np.ravel(self.groups), return_inverse=True)[1]
            scores = np.column_stack([np.bincount(codes, column) for column in scores.T])
        # The ridge gives an instrument that decides the treatment a huge F, and not none.
        variance = scores.T @ scores + 1e-12 * z.T @ z
        return float((z.T @ d) @ np.linalg.pinv(variance, hermitian=True) @ (z.T @ d) / rank)


def weak_instruments(f_statistic: float, treatment: str = "the treatment") -> Iterator[Doubt]:
    if f_statistic < WEAK:
        yield Doubt(
            "Report an Anderson-Rubin confidence set, which stays valid, or find stronger "
            "instruments.",
            f"The interval may miss the truth: the instruments hardly predict {treatment} out of "
            f"bag. The first-stage F statistic is {f_statistic:.1f}, and below {WEAK} they count "
            "as weak. Folds do not mend that.",
        )
