"""A few numbers, fitted to the pooled predictions, that turn them into the score's nuisances.

Pooled predictions are out of bag already, so those numbers need no folds of their own. They are a
function of the pool: the data decides their limit, and their noise is part of the seed error.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from crossbag._types import Floats, Indices, Output, Predictions
from crossbag.bags._pool import Pool
from crossbag.learners._stacking import observed_values
from crossbag.learners._steps import Fit

#: Gives flat vectors, whose squares add up to the squared noise of some pooled predictions. It is a
#: function because the vectors are too large to keep, and are needed twice.
NoiseVectors = Callable[[], Iterable[Floats]]


class Adjustment(ABC):
    #: The task of the nuisance that results: its name, its target and its training rows.
    nuisance: Fit

    @abstractmethod
    def fitted(
        self, pooled: Predictions, squares: Any = 0, retired: Collection[Output] = ()
    ) -> Floats:
        """The numbers, as they would be without noise that has these ``squares``.

        ``retired`` names the learners that are no longer fitted.
        """

    @abstractmethod
    def squares(self, pooled: Predictions, noise: Predictions) -> Floats:
        """What ``noise`` adds to the sums of squares that the numbers are fitted to."""

    @abstractmethod
    def applied(self, pooled: Predictions, numbers: Floats) -> Floats:
        """The nuisance's predictions."""


class Combination(Adjustment):
    """A weighted mean of several learners' predictions, whose numbers are the weights."""

    def __init__(
        self, nuisance: Fit, candidates: Mapping[str, Fit], as_observed: Indices | None = None
    ) -> None:
        """Where the candidates predict at several tables, ``as_observed`` has each row's own."""
        self.nuisance, self.candidates = nuisance, dict(candidates)
        self._rows = rows = nuisance.training_rows
        self._as_observed = None if as_observed is None else as_observed[rows]
        self._observed = observed_values(nuisance.y[rows], nuisance.classes)
        given = nuisance.weights
        self._row_weights = None if given is None else np.ravel(given)[rows].astype(np.float64)

    def _on_training_rows(self, pooled: Predictions) -> Floats:
        at = (self._rows,) if self._as_observed is None else (self._rows, ..., self._as_observed)
        values = [pooled[fit.name][at] for fit in self.candidates.values()]
        return np.reshape(values, (len(values), *self._observed.shape))

    def _errors(self, pooled: Predictions) -> Floats:
        return self._squares(self._on_training_rows(pooled) - self._observed)

    def squares(self, pooled: Predictions, noise: Predictions) -> Floats:
        return self._squares(self._on_training_rows(noise))

    @abstractmethod
    def _squares(self, errors: Floats) -> Floats:
        """What the weights are a function of, from errors by candidate, row and column."""

    def applied(self, pooled: Predictions, numbers: Floats) -> Floats:
        """The nuisance's predictions, without any table that was added for the weights' sake."""
        pairs = zip(numbers, self.candidates.values(), strict=True)
        values = np.asarray(sum(weight * pooled[fit.name] for weight, fit in pairs if weight))
        shape = (len(values), *self.nuisance.shapes[self.nuisance.name])
        if self._as_observed is not None:
            n_tables = max(1, len(self.nuisance.features) - 1)
            values = values[..., :n_tables]
        # Rounding must not carry a probability past 1.
        return (
            values.reshape(shape)
            if self.nuisance.classes is None
            else np.minimum(values, 1).reshape(shape)
        )

    @abstractmethod
    def losses(self, pooled: Predictions) -> Floats:
        """Each candidate's mean squared error, or Brier score."""

    def out_of_the_running(self, mean: Predictions, halves: Sequence[Any]) -> Iterator[Output]:
        """The candidates that need no more fits, given ``gaps`` in pairs of halves of the pool."""
        return iter(())

    def gaps(self, pooled: Predictions) -> Floats | None:
        """How far each candidate is from getting any weight, if candidates can be retired."""
        return None

    def too_noisy(self, pooled: Predictions, squares: Floats) -> Iterator[Output]:
        """The candidates to drop, because noise with these ``squares`` swamps their predictions."""
        return iter(())


# Retirement is judged on this many splits of the pool.
_SPLITS_TO_RETIRE = 15
# A candidate is called too noisy only once it has had this many bags to average over.
_BAGS_TO_SETTLE = 128


class Adjustments:
    """All that is done to one pool: candidates are combined, and then nuisances are corrected."""

    def __init__(
        self,
        pool: Pool,
        combinations: Sequence[Combination] = (),
        corrections: Sequence[Adjustment] = (),
    ) -> None:
        self.pool, self.combinations, self.corrections = pool, combinations, corrections

    def __bool__(self) -> bool:
        return bool(self.combinations or self.corrections)

    def nuisances(self, flat: Floats, noise: NoiseVectors = tuple) -> Predictions:
        """What the score sees, with all numbers fitted as if ``flat`` lacked that ``noise``."""
        unpack = self.pool.layout.unpack
        pooled = unpack(flat)
        weights = self._fitted(self.combinations, pooled, lambda: map(unpack, noise()))

        def combined(values: Predictions) -> Predictions:
            parts = {fit.name for each in self.combinations for fit in each.candidates.values()}
            rest = {name: column for name, column in values.items() if name not in parts}
            return rest | applied(self.combinations, values, weights)

        pooled = combined(pooled)
        learned = [each for each in self.corrections if self.pool.has_varied(each.nuisance.name)]
        numbers = self._fitted(learned, pooled, lambda: map(combined, map(unpack, noise())))
        return pooled | applied(learned, pooled, numbers)

    def _fitted(
        self,
        adjustments: Sequence[Adjustment],
        pooled: Predictions,
        noise: Callable[[], Iterable[Predictions]],
    ) -> list[Floats]:
        totals = _squares(adjustments, pooled, noise() if adjustments else ())
        pairs = zip(adjustments, totals, strict=True)
        return [each.fitted(pooled, total, self.pool.retired) for each, total in pairs]

    def weights(self, flat: Floats) -> list[Floats]:
        """The weights of each combination's candidates."""
        return self._fitted(self.combinations, self.pool.layout.unpack(flat), tuple)

    def shares(self, flat: Floats) -> dict[Output, float]:
        """The weight of each learner that is a candidate, by the name of its predictions."""
        return {
            fit.name: float(weight)
            for each, weights in zip(self.combinations, self.weights(flat), strict=True)
            for fit, weight in zip(each.candidates.values(), weights, strict=True)
        }

    def noise_of_the_mean(self, mean: Floats, n_splits: int) -> NoiseVectors:
        """The mean of p_k / (1 - p_k) (A_k - mean)^2, where half A_k has the share p_k of bags."""
        splits = range(min(self.pool.n_splits, n_splits))

        def noise() -> Iterator[Floats]:
            for half, _, share in self.pool.halves(splits, mean):
                yield (half - mean) * np.sqrt(share / (1 - share) / len(splits))

        return noise

    def too_noisy(self) -> list[Output]:
        """The candidates that are still fitted, and whose pooled predictions do not settle."""
        if not self.combinations or self.pool.n_bags < _BAGS_TO_SETTLE:
            return []
        mean, unpack = self.pool.mean(), self.pool.layout.unpack
        noise, pooled = self.noise_of_the_mean(mean, _SPLITS_TO_RETIRE), unpack(mean)
        totals = _squares(self.combinations, pooled, map(unpack, noise()))
        pairs = zip(self.combinations, totals, strict=True)
        names = (name for each, total in pairs for name in each.too_noisy(pooled, total))
        return [name for name in names if name not in self.pool.retired]

    def out_of_the_running(self) -> list[Output]:
        """The candidates whose weight will be 0 in the limit too, and which need no more fits."""
        pool, unpack = self.pool, self.pool.layout.unpack
        if not self.combinations or pool.n_splits < _SPLITS_TO_RETIRE:
            return []
        mean = pool.mean()
        halves = [
            [(each.gaps(unpack(first)), each.gaps(unpack(second))) for each in self.combinations]
            for first, second, _ in pool.halves(range(_SPLITS_TO_RETIRE), mean)
        ]
        return [
            name
            for each, pairs in zip(self.combinations, zip(*halves, strict=True), strict=True)
            for name in each.out_of_the_running(unpack(mean), pairs)
        ]


def _squares(
    adjustments: Sequence[Adjustment], pooled: Predictions, noise: Iterable[Predictions]
) -> list[Any]:
    totals: list[Any] = [0] * len(adjustments)
    for vector in noise:
        for index, each in enumerate(adjustments):
            totals[index] += each.squares(pooled, vector)
    return totals


def applied(
    adjustments: Sequence[Adjustment], pooled: Predictions, numbers: Sequence[Floats]
) -> Predictions:
    """Each adjusted nuisance by name."""
    pairs = zip(adjustments, numbers, strict=True)
    return {each.nuisance.name: each.applied(pooled, own) for each, own in pairs}
