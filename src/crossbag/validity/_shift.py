"""How far other predictions would move the estimates, in standard errors."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from crossbag._results import Scores
from crossbag._types import Floats, Predictions
from crossbag.stability._statistic import ESTIMATE, tabulate
from crossbag.stability._tolerance import ROUNDING


class Shift(NamedTuple):
    names: Sequence[str]
    before: Floats
    after: Floats
    se_before: Floats
    se_after: Floats

    @property
    def size(self) -> Floats:
        """|after - before| in standard errors. An exact fit has neither, apart from rounding."""
        move = np.abs(self.after - self.before)
        is_rounding = np.minimum(move, self.se_before) <= _ROUNDINGS * ROUNDING * np.abs(
            self.before
        )
        with np.errstate(all="ignore"):  # a standard error may be zero
            return np.where(is_rounding, 0 * self.se_before, move / self.se_before)

    def describe(self, i: int) -> str:
        """The move of estimate ``i``, as the object of a sentence."""
        which = "" if self.names[i] == "estimate" else f" of {self.names[i]!r}"
        return (
            f"the estimate{which} from {self.before[i]:.4g} to {self.after[i]:.4g}, or by "
            f"{self.size[i]:.1f} standard errors, and its standard error from "
            f"{self.se_before[i]:.3g} to {self.se_after[i]:.3g}"
        )

    def beyond(self, limit: float | Floats) -> str:
        """The largest of the moves that exceed ``limit``, in words; "" if none does."""
        sizes = np.where(self.size > limit, self.size, 0)
        return self.describe(int(sizes.argmax())) if sizes.any() else ""


# A fit magnifies rounding errors by its condition number.
_ROUNDINGS = 100


class Estimator(NamedTuple):
    """Some named estimates, as a function of the nuisances."""

    statistic: Callable[[Predictions], Scores]
    names: Sequence[str]
    #: Whether the estimates are followed by their confidence limits.
    with_limits: bool = False
    #: What ``at`` gives for the pooled predictions, if that is known. A final stage can be costly.
    known: Floats | None = None

    def at(self, predictions: Predictions) -> Floats:
        """The estimates and their standard errors, as two rows."""
        copies = {name: values.copy() for name, values in predictions.items()}
        try:
            table, se = tabulate(self.statistic(copies), self.with_limits)
            return np.reshape([table[ESTIMATE], se], (2, len(self.names)))
        except Exception:  # a statistic need not take predictions that the user never gave it
            return np.full((2, len(self.names)), np.nan)

    def shift(self, pooled: Predictions, changed: Predictions) -> Shift:
        """From ``pooled``, to the same with some nuisances ``changed``."""
        before = self.at(pooled) if self.known is None else self.known
        after = self.at(pooled | changed) if changed else before
        return Shift(self.names, before[0], after[0], before[1], after[1])
