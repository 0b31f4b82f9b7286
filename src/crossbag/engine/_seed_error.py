"""How far the statistic moves with the seed, by numerical differentiation along the bags' noise.

Theorem 2's ``tau^2 / V`` is ``bag_se ** 2`` here, ``V`` is ``n_bags`` and ``Psi`` the statistic.

1. Split the groups of bags into balanced halves and pool each half.
2. Half the difference of the statistic between two halves is a central difference at the size of
   the real seed noise. Its mean square over the splits estimates ``tau^2 / V``.
3. Before any claim, step twice as far. A smooth statistic then moves twice as much, and what is
   left over is the size of a jump that another seed could fall across.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.stats import norm

from crossbag._checks import MAX_SEED
from crossbag._types import Floats
from crossbag.engine._pool import Pool
from crossbag.engine._problem import Problem, Scores

MAX_TARGETS = 50_000
Z_95 = float(norm.ppf(0.975))
#: The rows of ``Noise.values``, ``Noise.bag_se`` and ``Noise.final_se``.
ESTIMATE, SE, LOWER, UPPER = range(4)

_JUMP_SPLITS = 31
_SEEDS_TO_RULE_OUT_NOISE = 6
# A forest's own noise would drown the bags' in a half-sample difference, so the bags' deviations
# are widened to those of this many bags, and the difference is scaled back.
_BAGS_OF_A_WIDE_STEP = 32


@dataclass(frozen=True)
class Noise:
    """One check's measurements, with one column or entry per target."""

    n_bags: int
    df: float
    values: Floats
    scale: Floats
    bag_se: Floats
    #: The final stage's own seed error, at the user's forest size.
    final_se: Floats
    #: How far the estimate lies from its limit for want of bags.
    bias: Floats
    jump: Floats

    def carried_to(self, n_bags: int) -> "Noise":
        """What these measurements imply at another bag count."""
        ratio = self.n_bags / n_bags
        return replace(
            self, n_bags=n_bags, bag_se=self.bag_se * math.sqrt(ratio), bias=self.bias * ratio
        )


def tabulate(scores: Scores, with_limits: bool) -> tuple[Floats, Floats]:
    """The estimate, its standard error and its limits as four rows, and the scale."""
    estimate = np.array(scores.estimate, dtype=np.float64).ravel()
    se = np.full_like(estimate, np.nan) if scores.se is None else np.ravel(scores.se)
    if se.shape != estimate.shape:
        raise ValueError(f"There are {estimate.size} targets but {se.size} standard errors.")
    scale = np.array(se if scores.scale is None else scores.scale, dtype=np.float64).ravel()
    table = np.array([estimate, se, estimate - Z_95 * se, estimate + Z_95 * se])
    if with_limits:
        limits = np.full((4, 2 * estimate.size), np.nan)
        limits[ESTIMATE] = table[[LOWER, UPPER]].ravel()
        return np.hstack([table, limits]), np.tile(scale, 3)
    return table, scale


def statistic_seed(run_seed: int, index: int) -> int:
    """A seed for a random final stage. Index 0 is that of the real fit."""
    return (
        int(np.random.SeedSequence(run_seed, spawn_key=(1, index)).generate_state(1)[0]) % MAX_SEED
    )


class Probe:
    """Evaluates the statistic around one pool, and remembers what it has evaluated."""

    def __init__(self, pool: Pool, problem: Problem, seed: int, with_limits: bool) -> None:
        self.pool, self.problem, self.seed, self.with_limits = pool, problem, seed, with_limits
        self.mean = pool.mean()
        self.values, self.scale = self._evaluate(self.mean.copy(), 0)
        _check_estimate(self.values[ESTIMATE])
        stage = problem.final_stage
        self._forest_share = stage.probe_trees / stage.n_trees if stage and stage.n_trees else 0.0
        widened = math.sqrt(pool.n_bags / _BAGS_OF_A_WIDE_STEP) if self._forest_share else 1.0
        self._step = max(1.0, widened)
        self._pairs: list[Floats] = []
        self._weights: list[float] = []
        self._reseeded = [self.values]

    def _evaluate(self, cells: Floats, seed_index: int) -> tuple[Floats, Floats]:
        seed = statistic_seed(self.seed, seed_index) if self.problem.final_stage else 0
        scores = self.problem.statistic(self.pool.layout.unpack(cells), seed)
        return tabulate(scores, self.with_limits)

    def _table(self, cells: Floats, seed_index: int) -> Floats:
        table = self._evaluate(cells, seed_index)[0]
        if table.shape != self.values.shape:
            raise ValueError(
                f"The number of targets changed from {self.values.shape[1]} to {table.shape[1]} "
                "with the predictions. It must be fixed."
            )
        return table

    def _split(self, splits: range, step: float) -> tuple[list[Floats], list[float]]:
        """The statistic on both sides of each split, and the weight of their difference."""
        bounds = None if step == 1 else self.pool.bounds()
        pairs, weights = [], []
        for index, (*halves, share) in zip(
            splits, self.pool.halves(splits, self.mean), strict=True
        ):
            if bounds is not None:
                # Stop halfway to the edge, so that a probability stays strictly inside its range.
                halves = [
                    np.clip(
                        self.mean + step * (half - self.mean), *((half + b) / 2 for b in bounds)
                    )
                    for half in halves
                ]
            pairs.append(np.array([self._table(half, index + 1) for half in halves]))
            weights.append(math.sqrt(share * (1 - share)) / step)
        return pairs, weights

    def measure(self, n_splits: int) -> Noise:
        sizes, n_splits = self.pool.group_sizes, self._affordable(n_splits)
        pairs, weights = self._split(range(len(self._pairs), n_splits), self._step)
        self._pairs += pairs
        self._weights += weights
        sides = np.array(self._pairs)
        differences = (sides[:, 0] - sides[:, 1]) * np.reshape(self._weights, (-1, 1, 1))
        bag_se = self._cleaned(np.sqrt(np.mean(differences**2, axis=0)))
        reseeded = self._final_stage_values(n_splits + 1)
        final_se = self._cleaned(reseeded.std(axis=0, ddof=1)) * math.sqrt(self._forest_share or 1)
        # Halving the bags doubles a bias of order 1 / n_bags, so the halves' shift equals it.
        shift = sides[:, :, ESTIMATE].mean(axis=(0, 1)) - reseeded[:, ESTIMATE].mean(axis=0)
        seen = [reseeded, *sides] if self._forest_share else [reseeded]
        return Noise(
            n_bags=self.pool.n_bags,
            df=max(1.0, min(n_splits, sizes.sum() ** 2 / (sizes**2).sum() - 1)),
            values=self.values,
            scale=self.scale,
            bag_se=bag_se,
            final_se=final_se,
            bias=self._cleaned(shift)[ESTIMATE] / self._step**2,
            jump=_gap_between_ties(np.vstack(seen)[:, ESTIMATE]),
        )

    def variances(self, spans: Sequence[slice], n_splits: int) -> Floats:
        """For each span of cells, the estimates' seed variance if no other cells were noisy."""
        splits = range(self._affordable(n_splits))
        total = np.zeros((len(spans), self.values.shape[1]))
        for *halves, share in self.pool.halves(splits, self.mean):
            for row, span in zip(total, spans, strict=True):
                first, second = self.mean.copy(), self.mean.copy()
                first[span], second[span] = (half[span] for half in halves)
                difference = self._table(first, 0)[ESTIMATE] - self._table(second, 0)[ESTIMATE]
                row += share * (1 - share) * difference**2
        return total / len(splits)

    def _affordable(self, n_splits: int) -> int:
        available = 2 ** math.ceil(math.log2(len(self.pool.group_sizes))) - 1
        return int(min(n_splits, self.problem.n_splits, available))

    def _final_stage_values(self, n_seeds: int) -> Floats:
        """The statistic on the same predictions under different seeds."""
        if self.problem.final_stage is None:
            return np.array([self.values, self.values])
        tables = self._reseeded
        while len(tables) < n_seeds and not (
            len(tables) >= _SEEDS_TO_RULE_OUT_NOISE and not np.ptp(tables, axis=0)[ESTIMATE].any()
        ):
            tables.append(self._table(self.mean.copy(), len(tables)))
        return np.array(tables)

    def with_jumps(self, noise: Noise) -> Noise:
        """``noise`` with the largest jump within two steps of the pooled predictions."""
        splits = range(min(len(self._pairs), _JUMP_SPLITS))
        far = np.array(self._split(splits, 2.0)[0])[:, :, ESTIMATE]
        near = np.array(self._pairs[: len(splits)])[:, :, ESTIMATE]
        left_over = (far[:, 0] - far[:, 1]) - 2 * (near[:, 0] - near[:, 1])
        jump = self._cleaned(np.abs(left_over).max(axis=0))[ESTIMATE]
        return replace(noise, jump=np.maximum(noise.jump, jump))

    def _cleaned(self, spread: Floats) -> Floats:
        """Rounding error becomes 0; a statistic that broke down nearby is infinitely noisy."""
        spread = np.where(np.abs(spread) <= 1e-13 * np.abs(self.values), 0.0, spread)
        return np.where(np.isfinite(self.values) & ~np.isfinite(spread), np.inf, spread)


def _gap_between_ties(values: Floats) -> Floats:
    """The widest gap in each column that takes few distinct values, as a step function does."""
    gaps = np.diff(np.sort(values, axis=0), axis=0)
    return np.where((gaps == 0).mean(axis=0) >= 0.25, np.nan_to_num(gaps).max(axis=0), 0.0)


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
