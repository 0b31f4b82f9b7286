"""How far other predictions would move the estimates, in standard errors."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from crossbag._results import Scores
from crossbag._types import Floats, Output, Predictions
from crossbag.stability._statistic import ESTIMATE, tabulate

# An exact fit has neither a standard error nor a move, apart from this share for rounding.
_ROUNDING = 1e-9


class Shift(NamedTuple):
    names: Sequence[str]
    before: Floats
    after: Floats
    #: |after - before|, over the standard error of ``before``.
    size: Floats

    def exceeds(self, limit: float) -> bool:
        return bool((self.size > limit).any())

    def __str__(self) -> str:
        """The largest move, as the object of a sentence."""
        i = int(np.nanargmax(self.size))
        which = "" if self.names[i] == "estimate" else f" of {self.names[i]!r}"
        return (
            f"the estimate{which} from {self.before[i]:.4g} to {self.after[i]:.4g}, or by "
            f"{self.size[i]:.1f} standard errors"
        )


class Estimator(NamedTuple):
    """Some named estimates, as a function of the nuisances."""

    statistic: Callable[[Predictions], Scores]
    names: Sequence[str]
    #: Whether the estimates are followed by their confidence limits.
    with_limits: bool = False

    def _at(self, predictions: Predictions) -> tuple[Floats, Floats]:
        copies = {name: values.copy() for name, values in predictions.items()}
        try:
            table, se = tabulate(self.statistic(copies), self.with_limits)
        except Exception:  # a statistic need not take predictions that the user never gave it
            return np.full(len(self.names), np.nan), np.full(len(self.names), np.nan)
        return table[ESTIMATE], se

    def shift(self, pooled: Predictions, changed: Predictions) -> Shift:
        """From ``pooled``, to the same with some nuisances ``changed``."""
        before, se = self._at(pooled)
        after = self._at(pooled | changed)[0] if changed else before
        move = np.abs(after - before)
        size = np.where(move <= _ROUNDING * np.abs(before), 0 * se, move / se)
        return Shift(self.names, before, after, size)

    def depends_on(self, name: Output, pooled: Predictions) -> bool:
        """A host may learn a nuisance that its score ignores, as the treated arm's for an ATTE."""
        shift = self.shift(pooled, {name: 0.9 * pooled[name] + 0.05})
        return not np.allclose(shift.before, shift.after, rtol=_ROUNDING, atol=0)
