"""The seed error, or Monte Carlo standard error, of the estimate: step 2 of the method page.

By the paper's Theorem 2, the variance over seeds is sigma^2 = tau^2 / V. Here V is the number of
bags, and tau^2 is the variance of one bag's influence on the statistic Psi. The theorem's estimator
needs the gradient of Psi, which the hosts do not give. So the derivative is taken numerically, by
balanced repeated replication:

1. Split the groups of bags into halves G_k and H_k, for k = 1, ..., K, and pool each half.
2. With p_k the share of the bags in G_k, let d_k = sqrt(p_k (1 - p_k)) (Psi(G_k) - Psi(H_k)).
3. Estimate sigma^2 by the mean of d_k^2, on up to K degrees of freedom.

For a linear Psi, and all K splits, this equals the theorem's estimator. In the code, V is
``n_bags``, K is ``n_splits`` and sigma is ``bag_se``. A ``Probe`` evaluates Psi on the halves, and
a ``Noise`` holds the result.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import hadamard

from crossbag._results import Scores, target_names
from crossbag._types import Floats, Indices, Output
from crossbag.adjustments._adjustment import Adjustments, NoiseVectors
from crossbag.stability._rows import RowTargets, widened
from crossbag.stability._statistic import (
    ESTIMATE,
    Statistic,
    statistic_seed,
    tabulate,
)

#: Each check keeps a few hundred values of every target.
MAX_TARGETS = 50_000
# Pools of one run give estimates within this many seed errors of each other. Not tuned: normal
# noise exceeds it twice in a billion.
_SEED_ERRORS_APART = 6
# A statistic is a step function if this share of its values are ties. Not tuned: a smooth one has
# none.
_SHARE_OF_TIES = 0.25


# An output is not read if its share of the seed variance on these splits is only rounding error.
_SPLITS_TO_SEE_A_MOVE, _NO_SHARE = 3, 1e-16


@dataclass(frozen=True)
class Noise:
    """One check's measurements, with one column or entry per target. Checkpoints store them."""

    n_bags: int
    #: The degrees of freedom of ``bag_se``.
    df: float
    #: The table of targets, and the yardstick for ``eps_se``.
    values: Floats
    scale: Floats
    #: The seed errors of that table: from the bags, and from the final stage's own seed.
    bag_se: Floats
    final_se: Floats
    #: The largest discontinuity of each estimate within the reach of another seed.
    jump: Floats
    #: How far each estimate lies from its limit for want of bags.
    bias: Floats
    #: For a final stage that can grow: the seed error of one member, which is not in ``final_se``,
    #: and the size at which that was last measured.
    growth_se: Any = 0.0
    confirmed_size: int = 0
    growth_df: float = 63
    #: Of the bags' influence on each estimate; 3 where it may be normal.
    kurtosis: Any = 3.0
    #: Whether the largest jump is a true step, and not a sharp nonlinearity.
    is_step: bool = False
    #: How far the misses of erratic rows come from a few bags: see ``Pool.erratic_rows``.
    concentration: float = 0.0
    #: For a target that stands for many rows: the dimensions of the noise from each source, and
    #: each row's own seed error from it. See ``_rows``.
    bag_dimensions: Any = 1.0
    final_dimensions: Any = 1.0
    growth_dimensions: Any = 1.0
    row_bag_se: Any = 0.0
    row_final_se: Any = 0.0
    row_growth_se: Any = 0.0

    def carried_to(self, n_bags: int) -> "Noise":
        """These measurements at another V: the variance and the bias both go as 1 / V."""
        ratio = self.n_bags / n_bags
        return replace(
            self,
            n_bags=n_bags,
            bag_se=self.bag_se * math.sqrt(ratio),
            row_bag_se=self.row_bag_se * math.sqrt(ratio),
            bias=self.bias * ratio,
        )

    def by_row(self, size: int | None) -> Floats:
        """The whole seed error of each row of each set, with ``size`` members in a final forest."""
        growth = self.row_growth_se**2 / (size or 1)
        return np.asarray(np.sqrt(self.row_bag_se**2 + self.row_final_se**2 + growth))


class Probe:
    """Evaluates the statistic at and around one pool, and remembers what it has evaluated.

    Its tables have a column for each target, and then one for each row that a target stands for.
    ``per_target`` turns a spread of those into one of the targets alone.
    """

    def __init__(
        self, adjustments: Adjustments, statistic: Statistic, seed: int, with_limits: bool
    ) -> None:
        self.adjustments, self.statistic, self.stage = adjustments, statistic, statistic.stage
        self.pool = pool = adjustments.pool
        self.seed, self.with_limits = seed, with_limits
        self.mean, self.n_bags = pool.mean(), pool.n_bags
        #: Called before each further evaluation. It may raise, to end a measurement.
        self.before_evaluating: Callable[[], None] = lambda: None
        #: For each split so far: the table of targets on both halves, and the weight in d_k.
        self.pairs: list[Floats] = []
        self._weights: list[float] = []
        self.evaluate_at_the_mean()
        _check_estimate(self.values[ESTIMATE])

    def evaluate_at_the_mean(self) -> None:
        scores = self._scores(self.mean.copy(), 0, tuple)
        self.values, self.scale = tabulate(scores, self.with_limits)
        self.names = target_names(
            self.statistic.names or scores.names, len(self.scale), self.with_limits
        )
        self.keys = scores.keys
        self.rows = RowTargets.of(scores, self.values)
        self.centre = widened(self.values, scores)
        self._reseeded = [self.centre]

    def _scores(self, flat: Floats, seed_index: int, noise: NoiseVectors) -> Scores:
        takes_seed = self.stage.is_reseeded or self.stage.is_chaotic
        seed = statistic_seed(self.seed, seed_index) if takes_seed else 0
        return self.statistic.scores(self.adjustments.nuisances(flat, noise), seed)

    def table(self, flat: Floats, seed_index: int = 0, noise: NoiseVectors | None = None) -> Floats:
        """The targets at these pooled predictions, under one of the final stage's seeds.

        Adjustments ignore the squares of ``noise``, by default the distance from the mean.
        Otherwise a half would give noisy predictions less weight than the whole pool does, and so
        understate what they add to the seed error.
        """
        self.before_evaluating()
        table = self.tables(
            [self._scores(flat, seed_index, noise or (lambda: [flat - self.mean]))]
        )[0]
        if table.shape != self.centre.shape:
            raise ValueError(
                f"The number of targets changed from {self.values.shape[1]} to {table.shape[1]} "
                "with the predictions. It must be fixed."
            )
        return table

    def tables(self, scores: Sequence[Scores]) -> Floats:
        return np.array([widened(tabulate(each, self.with_limits)[0], each) for each in scores])

    def on_halves(self, splits: range, step: float) -> tuple[list[Floats], list[float]]:
        """Psi(G_k) and Psi(H_k), with each half ``step`` times as far from the mean as it lies.

        Both halves share the final stage's seed, so that its noise cancels in their difference.
        """
        pairs, weights = [], []
        halves = self.pool.halves(splits, self.mean, step)
        for index, (*sides, share) in zip(splits, halves, strict=True):
            pairs.append(np.array([self.table(side, index + 1) for side in sides]))
            weights.append(math.sqrt(share * (1 - share)) / step)
        return pairs, weights

    def measure(self, n_splits: int, step: float = 1, reseeds: bool = False) -> Noise:
        """Theorem 2 on ``n_splits`` splits, and the spread that the final stage's seed adds."""
        sizes, n_splits = self.pool.group_sizes, min(n_splits, self.pool.n_splits)
        pairs, weights = self.on_halves(range(len(self.pairs), n_splits), step)
        self.pairs += pairs
        self._weights += weights
        sides = np.array(self.pairs)
        differences = (sides[:, 0] - sides[:, 1]) * np.reshape(self._weights, (-1, 1, 1))
        reseeded = self._under_other_seeds(n_splits + 1 if reseeds or self.stage.is_reseeded else 0)
        # Halving the bags doubles a bias of order 1 / V, so the halves' mean shift equals it.
        shift = (sides - self.centre).mean(axis=(0, 1)) - (reseeded - self.centre).mean(axis=0)
        bag_se = np.sqrt(np.mean(differences**2, axis=0))
        final_se = (reseeded - self.centre).std(axis=0, ddof=1)
        return Noise(
            n_bags=self.pool.n_bags,
            # Kish's effective number of groups, since they may differ by one bag.
            df=max(1.0, min(n_splits, sizes.sum() ** 2 / (sizes**2).sum() - 1)),
            values=self.values,
            scale=self.scale,
            bag_se=self.per_target(bag_se),
            final_se=self.per_target(final_se),
            bias=self.per_target(shift)[ESTIMATE],
            jump=self.rows.by_target(gap_between_ties(reseeded[:, ESTIMATE])),
            kurtosis=self.rows.by_target(_kurtosis(differences[:, ESTIMATE], sizes)),
            concentration=self._concentration,
            bag_dimensions=self.rows.dimensions(differences[:, ESTIMATE]),
            final_dimensions=self.rows.dimensions((reseeded - reseeded.mean(axis=0))[:, ESTIMATE]),
            row_bag_se=self.rows.by_row(bag_se[ESTIMATE]),
            row_final_se=self.rows.by_row(final_se[ESTIMATE]),
        )

    @cached_property
    def _concentration(self) -> float:
        return self.erratic_rows()[1]

    @cached_property
    def _shares(self) -> dict[Output, float]:
        """Each candidate's weight, and 0 for an erratic learner that the statistic never reads."""
        shares, layout = self.adjustments.shares(self.mean), self.pool.layout
        for name in (name for name in layout.ranges if name not in shares):
            if len(self.pool.erratic_rows(self.mean, {}, name)[0]) and self._ignores(name):
                shares[name] = 0
        return shares

    def _ignores(self, name: Output) -> bool:
        """Whether this output's noise moves no target, although all the noise together does."""
        spans = [self.pool.layout.blocks[name][0], slice(None)]
        own, whole = self.variances(spans, _SPLITS_TO_SEE_A_MOVE)
        return bool(whole.any() and (own <= _NO_SHARE * whole).all())

    def erratic_rows(self, only: Output | None = None) -> tuple[Indices, float]:
        """``Pool.erratic_rows``, where a candidate counts by its weight."""
        return self.pool.erratic_rows(self.mean, self._shares, only)

    def unmeasured(self) -> Noise:
        """The targets, with a seed error that could be anything."""
        unknown, zeros = np.full_like(self.values, np.inf), np.zeros_like(self.values)
        return Noise(self.n_bags, 1.0, self.values, self.scale, unknown, zeros, zeros[0], zeros[0])

    def with_other_draws(self, noise: Noise) -> Noise:
        """``noise`` with the spread of whatever the final stage draws before the bags."""
        if not (draws := self.stage.other_draws()):
            return noise
        spread = self.tables(draws).std(axis=0, ddof=1)
        return replace(
            noise,
            final_se=np.hypot(noise.final_se, self.per_target(spread)),
            final_dimensions=1.0,
            row_final_se=np.hypot(noise.row_final_se, self.rows.by_row(spread[ESTIMATE])),
        )

    def _under_other_seeds(self, n_seeds: int) -> Floats:
        """The targets on the same predictions, under up to ``n_seeds`` seeds."""
        tables = self._reseeded
        while len(tables) < n_seeds and (
            len(tables) < self.stage.seeds_to_rule_out_noise
            or self.per_target(np.ptp(tables, axis=0))[ESTIMATE].any()
        ):
            tables.append(self.table(self.mean.copy(), len(tables)))
        return np.array(tables if n_seeds else [self.centre] * 2)

    def variances(self, spans: Sequence[Any], n_splits: int) -> Floats:
        """For each span of the pooled predictions, the seed variance if only they were noisy.

        It is the mean of p_k / (1 - p_k) (Psi(that span from G_k) - Psi)^2, a one-sided d_k^2.
        """
        splits = range(min(n_splits, self.pool.n_splits))
        total = np.zeros((len(spans), self.values.shape[1]))
        for half, _, share in self.pool.halves(splits, self.mean):
            for row, span in zip(total, spans, strict=True):
                flat = self.mean.copy()
                flat[span] = half[span]
                row += (
                    share
                    / (1 - share)
                    * self.rows.by_target((self.table(flat) - self.centre)[ESTIMATE]) ** 2
                )
        return total / len(splits)

    def gives_again(self, check: Noise, pooled: Floats | None) -> bool:
        """Whether this is the statistic that an earlier check found on the predictions ``pooled``.

        Without those, the estimates now must lie within the reach of the seed from the check's.
        """
        if check.values.shape != self.values.shape or self.stage.is_chaotic:
            return check.values.shape == self.values.shape
        now, slack = self.values, _SEED_ERRORS_APART * np.hypot(check.bag_se, check.final_se)
        if pooled is not None:
            now, slack = (
                self.table(pooled.copy(), noise=tuple)[:, : now.shape[1]],
                np.zeros_like(slack),
            )
        gap = np.abs(now - check.values)
        return bool((gap <= slack + 1e-9 * np.abs(now))[ESTIMATE].all())

    def per_target(self, spread: Floats) -> Floats:
        """A statistic that broke down nearby is infinitely noisy."""
        spread = np.where(np.isfinite(self.centre) & ~np.isfinite(spread), np.inf, spread)
        return self.rows.by_target(spread)


def _kurtosis(differences: Floats, sizes: Floats) -> Floats:
    """The kurtosis of the groups' influence, less two of its standard errors, sqrt(24 / groups).

    The d_k are a Hadamard transform of that influence, so the inverse transform gives it back.
    """
    order = 2 ** int(math.log2(len(differences) + 1))
    merged = np.bincount(np.arange(len(sizes)) % order, sizes, order)
    parts = (hadamard(order)[:, 1:] @ differences[: order - 1])[merged > 0]
    squares = parts**2 / merged[merged > 0, None]
    kurtosis = np.nan_to_num(np.mean(squares**2, axis=0) / np.mean(squares, axis=0) ** 2)
    return np.maximum(3.0, kurtosis - 2 * math.sqrt(24 / len(squares)))


def gap_between_ties(values: Floats) -> Floats:
    """The widest gap in each column that takes few distinct values, as a step function does."""
    gaps = np.diff(np.sort(values, axis=0), axis=0)
    has_ties = (gaps == 0).mean(axis=0) >= _SHARE_OF_TIES
    return np.where(has_ties, np.nan_to_num(gaps).max(axis=0), 0.0)


def _check_estimate(estimate: Floats) -> None:
    if not 0 < estimate.size <= MAX_TARGETS:
        raise ValueError(
            f"There are {estimate.size:,} targets, and between 1 and {MAX_TARGETS:,} can be "
            "stabilised at once. Choose the points or groups that you will report."
        )
    if not np.isfinite(estimate).all():
        raise ValueError(
            f"The estimate from the pooled predictions is not finite: {estimate}. Look for a "
            "probability of exactly 0 or 1 that is divided by, and clip it."
        )
