"""``effects_at``: the CATEs of rows that the model never saw, and the decisions made from them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from crossbag._checks import check_fraction
from crossbag._results import Scores
from crossbag._settings import AtRows, CrossBag
from crossbag._types import Array, Floats
from crossbag.checkpoints._identity import digest
from crossbag.econml._effects import Effects
from crossbag.econml._host import Inside, Nuisances
from crossbag.econml._targets import Targets, has_linear_inference
from crossbag.learners._tables import column_names
from crossbag.reporting._report import ANOTHER_SEED

# Of too many rows, this share of those that are measured are the ones that lie furthest out.
_FURTHEST = 1 / 5
_ROWS_AT_A_TIME = 65_536


def effects_at(X: Any, *, threshold: float | None = None, top_share: float | None = None) -> Any:
    """Put the CATEs at these rows under the promise, as a value for ``CrossBag(targets=...)``.

    It is like ``targets="effects"``, for rows that the model is not fitted on. The targets are the
    rows' average effect, and the root mean square of the difference between two seeds' effects.
    Single rows are not promised.

    Parameters
    ----------
    X : array or DataFrame of shape (n_rows, n_features)
        The rows, as you would pass them to ``effect``. They are copied. Neither the report nor a
        pickle of the fitted estimator keeps them.
    threshold : float, optional
        The effect above which a row is to be treated. The report's ``policy_change_share`` is then
        the expected share of the rows that another seed puts on the other side of it.
    top_share : float, optional
        The share of the rows with the largest effects that is to be treated. The report's
        ``policy_change_share`` is then the expected share of that group that another seed swaps.

    Returns
    -------
    object
        A value for ``targets``, alone or in a dict.

    Notes
    -----
    For the effects e and e' at the n rows under two seeds, the promise is::

        P(sqrt(mean_i (e_i - e'_i)^2) >= eps) <= delta

    ``eps_se`` refers to the root mean square of the rows' standard errors. Of over 20,000 effects,
    a check measures the rows that lie furthest from the training data, and a weighted sample of
    the others. ``policy_change_share`` is an estimate, and is not under the promise.

    Examples
    --------
    >>> from sklearn.linear_model import LinearRegression
    >>> from crossbag import CrossBag
    >>> from crossbag.datasets import make_treatment_data
    >>> from crossbag.econml import LinearDML, effects_at
    >>> frame = make_treatment_data(600, random_state=0)
    >>> seen, new = frame[:300], frame[300:]
    >>> targets = effects_at(new[["W1", "W2"]], top_share=0.1)
    >>> est = LinearDML(
    ...     model_y=LinearRegression(),
    ...     model_t=LinearRegression(),
    ...     resampling=CrossBag(eps_se=0.3, targets=targets, random_state=0),
    ... ).fit(seen.Y, seen.A, X=seen[["W1", "W2"]], W=seen[["W3", "W4"]])
    >>> est.stability_.converged, est.stability_.policy_change_share < 0.5
    (True, True)
    """
    rows = np.array(X.toarray() if hasattr(X, "toarray") else X, order="C")
    if rows.ndim != 2 or not rows.size:
        raise ValueError(f"X must have shape (n_rows, n_features), got {rows.shape}.")
    if threshold is not None and top_share is not None:
        raise ValueError("Give threshold or top_share, not both.")
    if threshold is not None and not (isinstance(threshold, Real) and math.isfinite(threshold)):
        raise ValueError(f"threshold must be a finite number, got {threshold!r}.")
    top_share = top_share if top_share is None else check_fraction("top_share", top_share)
    rows.flags.writeable = False
    names = column_names(X)
    columns = None if names is None else tuple(map(str, names))
    return NewRows(rows, len(rows), digest(rows), columns, threshold, top_share)


@dataclass(frozen=True, repr=False)
class NewRows(AtRows):
    __module__, __qualname__ = "crossbag.econml", "_NewRows"

    #: None once they have been left out of a pickle.
    X: Array | None = field(compare=False)
    n_rows: int
    digest: str
    columns: tuple[str, ...] | None
    threshold: float | None
    top_share: float | None
    is_pickled: bool = field(default=True, compare=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | ({} if self.is_pickled else {"X": None})

    def __repr__(self) -> str:
        options = {"threshold": self.threshold, "top_share": self.top_share}
        shown = "".join(f", {k}={v}" for k, v in options.items() if v is not None)
        return f"effects_at(<{self.n_rows:,} rows>{shown})"

    @property
    def decides(self) -> bool:
        return self.threshold is not None or self.top_share is not None

    def treated(self, effects: Floats, weights: Floats) -> Array:
        """Each row's decision: 0 to leave it, or else the number of its best treatment."""
        effects = effects.reshape(len(weights), -1)
        best, gain = 1 + effects.argmax(axis=1), effects.max(axis=1)
        if self.top_share is None:
            return np.asarray(best * (gain > self.threshold))
        order, is_top = np.argsort(-gain, kind="stable"), np.zeros(len(gain), dtype=bool)
        reached = np.cumsum(weights[order]) - weights[order] / 2
        is_top[order[: max(1, np.searchsorted(reached, self.top_share * weights.sum()))]] = True
        return is_top

    def changed(self, ours: Array, theirs: Array, weights: Floats) -> float:
        among = weights if self.top_share is None else weights * ours
        return float(among @ (ours != theirs) / among.sum())

    def in_words(self, share: float) -> str:
        if self.top_share is None:
            return (
                f"{ANOTHER_SEED} change the decision for about {share * self.n_rows:,.0f} of "
                f"the {self.n_rows:,} rows ({share:.1%}), at a threshold of {self.threshold:g}."
            )
        size = max(1, round(self.top_share * self.n_rows))
        return (
            f"{ANOTHER_SEED} swap about {share * size:,.0f} of the {size:,} rows with the "
            f"largest effects ({share:.1%})."
        )


def without_rows_in_pickles(value: Any) -> Any:
    """For the attributes of a fitted estimator. Copies within this process keep the rows."""

    def marked(item: Any) -> Any:
        if isinstance(item, Mapping):
            return {key: marked(each) for key, each in item.items()}
        return replace(item, is_pickled=False) if isinstance(item, NewRows) else item

    if isinstance(value, CrossBag) and new_rows_in(value):
        return replace(value, targets=marked(value.targets))
    return value


def new_rows_in(settings: CrossBag) -> list[NewRows]:
    given = (
        settings.targets.values() if isinstance(settings.targets, Mapping) else [settings.targets]
    )
    return [each for each in given if isinstance(each, NewRows)]


class EffectsAt(Effects):
    """The average effect's yardstick is its own standard error, or else that of the rows."""

    def __init__(self, given: NewRows, fitted_on: Any) -> None:
        """``fitted_on`` is the ``X`` of the user's call to ``fit``."""
        super().__init__()
        if given.X is None:
            raise ValueError(
                "A saved estimator does not keep the rows of effects_at. To fit it again, set its "
                "resampling to a new CrossBag."
            )
        if fitted_on is None or np.shape(fitted_on)[1:] != given.X.shape[1:]:
            found = "no X" if fitted_on is None else f"an X of shape {np.shape(fitted_on)}"
            raise ValueError(f"effects_at has {given.X.shape[1]} columns, but fit got {found}.")
        names = column_names(fitted_on)
        if names is not None and given.columns not in (None, tuple(map(str, names))):
            raise ValueError(
                f"effects_at has the columns {list(given.columns or ())}, but fit got "
                f"{list(names)}. EconML reads them by position, so give them in the same order."
            )
        self.given, self.X, self.n_rows = given, given.X, given.n_rows
        self._sample = slice(None)

    def choose_points(self, inside: Inside, data: dict[str, Any], most: int) -> None:
        """Rows far from the training data have the noisiest effects, so a sample takes them all."""
        X = self.X
        if pd.isna(X).any() and not pd.isna(data["X"]).any():
            raise ValueError("effects_at has missing values, and the X of fit has none.")
        if len(data["Y"].reshape(len(data["Y"]), -1).T) > 1 and self.given.decides:
            raise ValueError("threshold and top_share need one outcome, and fit got several.")
        if inside.est.treatment_featurizer is not None and self.given.decides:
            raise ValueError(
                "threshold and top_share need the effects of treatments. A treatment_featurizer "
                "gives those of its features, which effects_at covers without these options."
            )
        self.points, self.weights = X, np.ones(len(X))
        if len(X) > most:
            n_far, rng = int(_FURTHEST * most), np.random.default_rng(0)
            order = np.argpartition(-_distances(X, data["X"]), n_far)
            others = rng.choice(np.sort(order[n_far:]), most - n_far, replace=False)
            self.points, self._sample = X[np.r_[order[:n_far], others]], slice(n_far, None)
            counts = np.r_[np.ones(n_far), np.full(len(others), (len(X) - n_far) / len(others))]
            self.weights = counts / counts.mean()

    def average(
        self, inside: Inside, data: Any, nuisances: Nuisances, effects: Floats, with_scale: bool
    ) -> Scores:
        if not (with_scale and has_linear_inference(inside)):
            return Scores(None)
        return Targets().scores(inside, data | {"X": self.points[self._sample]}, nuisances, False)

    def beside(self, average: Scores, effects: Floats, errors: Floats | None) -> Scores:
        mean = np.average(np.reshape(effects, (len(self.points), -1)), 0, self.weights)
        scale = errors if average.se is None else None
        return super().beside(Scores(mean, average.se, scale), effects, errors)


def _distances(X: Array, trained: Array) -> Floats:
    """Each row's squared Mahalanobis distance from the training rows. Text counts for nothing."""

    def numbers(table: Array) -> Floats:
        if table.dtype.kind not in "biuf":
            table = pd.DataFrame(table).apply(pd.to_numeric, errors="coerce").to_numpy()
        return np.nan_to_num(table.astype(np.float64))

    trained = numbers(trained)
    centre, spread = trained.mean(axis=0), np.where(np.ptp(trained, axis=0), trained.std(axis=0), 1)
    standardised = (trained - centre) / spread
    # The ridge makes a direction in which the training rows do not vary count as far out.
    inverse = np.linalg.inv(
        standardised.T @ standardised / len(trained) + 1e-6 * np.eye(len(centre))
    )
    parts = (X[start : start + _ROWS_AT_A_TIME] for start in range(0, len(X), _ROWS_AT_A_TIME))
    scores = ((numbers(part) - centre) / spread for part in parts)
    return np.concatenate([((z @ inverse) * z).sum(axis=1) for z in scores])
