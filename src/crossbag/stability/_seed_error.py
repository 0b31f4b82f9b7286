"""How far the statistic moves with the seed, by numerical differentiation along the bags' noise.

Theorem 2 says that the estimate's variance over seeds is ``tau^2 / V``, where ``tau^2`` is the
variance of one bag's influence on the statistic ``Psi``. Here ``V`` is ``n_bags``, and
``tau^2 / V`` is ``bag_se ** 2``.

1. Split the groups of bags into balanced halves and pool each half.
2. Half the difference of the statistic between two halves is a central difference at the size of
   the real seed noise. Its mean square over the splits estimates ``tau^2 / V``.

The theorem assumes bounded predictions and a smooth statistic. ``kurtosis``, ``bias`` and ``jump``
measure how far a run is from that, for the stopping rule's guards.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import hadamard
from scipy.special import ndtri

from crossbag._checks import MAX_SEED
from crossbag._types import Floats, Predictions
from crossbag.bags._pool import Pool
from crossbag.stability._final_stage import FinalStage, Growable, Scores

MAX_TARGETS = 50_000
Z_95 = float(ndtri(0.975))
#: The rows of ``Noise.values`` and of its seed errors.
ESTIMATE, SE, LOWER, UPPER = range(4)

_JUMP_SPLITS, _HALVINGS = 31, 30
_SEEDS_TO_RULE_OUT_NOISE = 6
_SEED_ERRORS_APART = 6
# Its own noise is measured between this many parts, of this many members at least.
PARTS, _SMALLEST_PART = 64, 8
_FINAL_SIZE_OVER_PROBE = 250


@dataclass(frozen=True)
class Noise:
    """One check's measurements, with one column or entry per target."""

    n_bags: int
    df: float
    values: Floats
    scale: Floats
    bag_se: Floats
    #: The final stage's seed error that nothing reduces.
    final_se: Floats
    #: How far the estimate lies from its limit for want of bags.
    bias: Floats
    jump: Floats
    #: The final stage's seed error that falls as it grows, scaled to a size of 1.
    growth_se: Any = 0.0
    #: The size at which that was confirmed; the stage is to be no smaller.
    confirmed_size: int = 0
    #: Of the bags' influence on each estimate; 3 where it may be normal.
    kurtosis: Any = 3.0
    #: Whether the largest jump is a true step, and not a sharp bend.
    is_step: bool = False
    #: Whether some bag's predictions had to be held back.
    is_wild: bool = False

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

    def __init__(
        self,
        pool: Pool,
        statistic: Callable[[Predictions, int], Scores],
        stage: FinalStage,
        seed: int,
        with_limits: bool,
    ) -> None:
        self.pool, self.statistic, self.stage = pool, statistic, stage
        self.seed, self.with_limits = seed, with_limits
        self.mean, self.n_bags = pool.mean(), pool.n_bags
        self.values, self.scale = self._evaluate(self.mean.copy(), 0)
        _check_estimate(self.values[ESTIMATE])
        self._step = math.sqrt(max(1, pool.n_bags / stage.bags_of_a_step))
        self._pairs: list[Floats] = []
        self._weights: list[float] = []
        self._reseeded = [self.values]
        self._growth_se: Floats | None = None

    def _evaluate(self, cells: Floats, seed_index: int) -> tuple[Floats, Floats]:
        takes_seed = self.stage.is_random or self.stage.can_grow
        seed = statistic_seed(self.seed, seed_index) if takes_seed else 0
        return tabulate(self.statistic(self.pool.layout.unpack(cells), seed), self.with_limits)

    def _table(self, cells: Floats, seed_index: int = 0) -> Floats:
        table = self._evaluate(cells, seed_index)[0]
        if table.shape != self.values.shape:
            raise ValueError(
                f"The number of targets changed from {self.values.shape[1]} to {table.shape[1]} "
                "with the predictions. It must be fixed."
            )
        return table

    def gives_again(self, check: Noise, pooled: Floats | None) -> bool:
        """Whether this is the statistic that an earlier check found on the predictions ``pooled``.

        Without those, the estimates now must lie within the reach of the seed from the check's.
        """
        if check.values.shape != self.values.shape or self.stage.can_grow:
            return check.values.shape == self.values.shape
        now, slack = self.values, _SEED_ERRORS_APART * np.hypot(check.bag_se, check.final_se)
        if pooled is not None:
            now, slack = self._table(pooled.copy()), 1e-3 * slack
        return bool(
            np.allclose(
                now[ESTIMATE], check.values[ESTIMATE], 1e-9, np.minimum(slack[ESTIMATE], 1e300)
            )
        )

    def _tables(self, scores: Sequence[Scores]) -> Floats:
        return np.array([tabulate(each, self.with_limits)[0] for each in scores])

    def _split(self, splits: range, step: float) -> tuple[list[Floats], list[float]]:
        """The statistic on both sides of each split, and the weight of their difference."""
        pairs, weights = [], []
        halves = self.pool.halves(splits, self.mean, step)
        for index, (*sides, share) in zip(splits, halves, strict=True):
            pairs.append(np.array([self._table(side, index + 1) for side in sides]))
            weights.append(math.sqrt(share * (1 - share)) / step)
        return pairs, weights

    def measure(self, n_splits: int) -> Noise:
        """Theorem 2, and what the final stage's own seed adds."""
        sizes, n_splits = self.pool.group_sizes, min(n_splits, self.pool.n_splits)
        pairs, weights = self._split(range(len(self._pairs), n_splits), self._step)
        self._pairs += pairs
        self._weights += weights
        sides = np.array(self._pairs)
        differences = (sides[:, 0] - sides[:, 1]) * np.reshape(self._weights, (-1, 1, 1))
        reseeded = self._under_other_seeds(n_splits + 1)
        # Halving the bags doubles a bias of order 1 / n_bags, so the halves' shift equals it.
        shift = sides[:, :, ESTIMATE].mean(axis=(0, 1)) - reseeded[:, ESTIMATE].mean(axis=0)
        final_se = self._cleaned(reseeded.std(axis=0, ddof=1))
        noise = Noise(
            n_bags=self.pool.n_bags,
            df=max(1.0, min(n_splits, sizes.sum() ** 2 / (sizes**2).sum() - 1)),
            values=self.values,
            scale=self.scale,
            bag_se=self._cleaned(np.sqrt(np.mean(differences**2, axis=0))),
            final_se=final_se,
            bias=self._cleaned(shift)[ESTIMATE],
            jump=_gap_between_ties(reseeded[:, ESTIMATE]),
            kurtosis=_kurtosis(differences[:, ESTIMATE], sizes),
            is_wild=bool(len(self.pool.erratic_rows(self.mean))),
        )
        if isinstance(self.stage, Growable):
            noise = self._with_growth(noise, self.stage, sides)
        if draws := self.stage.other_draws():
            spread = self._cleaned(self._tables(draws).std(axis=0, ddof=1))
            noise = replace(noise, final_se=np.hypot(noise.final_se, spread))
        return noise

    def _under_other_seeds(self, n_seeds: int) -> Floats:
        """The statistic on the same predictions under different seeds."""
        # A target that is no average may read what the members cannot show one by one.
        if not self.stage.is_random and getattr(self.stage, "is_average", True):
            return np.array([self.values, self.values])
        tables = self._reseeded
        while len(tables) < n_seeds and (
            len(tables) < _SEEDS_TO_RULE_OUT_NOISE
            or self._cleaned(np.ptp(tables, axis=0))[ESTIMATE].any()
        ):
            tables.append(self._table(self.mean.copy(), len(tables)))
        return np.array(tables)

    def growth_se(self, stage: Growable) -> Floats:
        """The spread between equal parts of a small stage, scaled to a size of 1."""
        if self._growth_se is None:
            size = _size_to_measure(stage, 0)
            parts = self._from_blocks(
                stage, size, np.array_split(range(size // stage.block), PARTS)
            )
            self._growth_se = self._cleaned(parts.std(axis=0, ddof=1)) * math.sqrt(size / PARTS)
        return self._growth_se

    def resize(self, stage: Growable, final_size: float) -> None:
        """A stage that will be large is noisy, and its probes must be larger to see past that."""
        size = stage.block * int(final_size / _FINAL_SIZE_OVER_PROBE / stage.block)
        if max(size, stage.least_probe_size) != stage.probe_size:
            stage.probe_size = max(size, stage.least_probe_size)
            self.values = self._reseeded[0] = self._table(self.mean.copy())

    def _with_growth(self, noise: Noise, stage: Growable, sides: Floats) -> Noise:
        """Split the final stage's noise into the part that growth removes and the rest."""
        growth_se = self.growth_se(stage)
        if not stage.is_random:
            growth_se = np.maximum(growth_se, noise.final_se * math.sqrt(stage.probe_size))
        members = growth_se**2 / stage.probe_size
        # A difference of two variances: count one standard error of it as well.
        doubt = np.hypot(noise.final_se**2, members) * math.sqrt(2 / noise.df)
        rest = (np.maximum(noise.final_se**2 - members, 0) + doubt) * stage.is_random
        jump = _gap_between_ties(np.concatenate(sides[:, :, ESTIMATE]))
        return replace(noise, growth_se=growth_se, final_se=np.sqrt(rest), bias=0 * jump, jump=jump)

    def _from_blocks(self, stage: Growable, size: int, subsets: Sequence[Any]) -> Floats:
        pooled = self.pool.layout.unpack(self.mean.copy())
        return self._tables(stage.from_blocks(pooled, statistic_seed(self.seed, 0), size, subsets))

    def confirmed(self, noise: Noise, stage: Growable, size: int) -> Noise:
        """``noise`` with the stage's own part measured at ``size``, on the members that are kept.

        A target that bends, such as a confidence limit, does not settle at the rate of an average.
        """
        grown = _size_to_measure(stage, size)
        everything = np.arange(grown // stage.block)
        subsets = [everything, *np.array_split(everything, PARTS)]
        whole, *parts = self._from_blocks(stage, grown, subsets)
        spread = np.std(parts, axis=0, ddof=1) / math.sqrt(PARTS)
        bends = ~(np.abs(np.mean(parts, axis=0) - whole) <= spread / 2)[ESTIMATE]
        growth_se = spread * math.sqrt(grown)
        if bends.any():
            rng = np.random.default_rng(statistic_seed(self.seed, 0))
            redrawn = rng.choice(everything, (PARTS, max(1, size // stage.block)))
            growth_se = self._from_blocks(stage, grown, list(redrawn)).std(axis=0, ddof=1)
            growth_se *= math.sqrt(size)
        growth_se = np.maximum(noise.growth_se, self._cleaned(growth_se))
        return replace(noise, growth_se=growth_se, confirmed_size=size)

    def variances(self, spans: Sequence[Any], n_splits: int) -> Floats:
        """For each span of cells, the estimates' seed variance if no other cells were noisy."""
        splits = range(min(n_splits, self.pool.n_splits))
        total = np.zeros((len(spans), self.values.shape[1]))
        for half, _, share in self.pool.halves(splits, self.mean):
            for row, span in zip(total, spans, strict=True):
                cells = self.mean.copy()
                cells[span] = half[span]
                row += share / (1 - share) * (self._table(cells) - self.values)[ESTIMATE] ** 2
        return total / len(splits)

    def with_jumps(self, noise: Noise, eps: Floats) -> Noise:
        """``noise`` with the largest jump within the reach of another seed.

        A smooth statistic moves twice as much for a step twice as long. What is left over is a
        jump that another seed could fall across.
        """
        at_edges = self._jump_at_edges()
        if isinstance(self.stage, Growable):
            # Any nudge changes such a stage as a new seed would, so only more than that counts.
            own = 10 * noise.growth_se[ESTIMATE] / math.sqrt(self.stage.probe_size)
            return replace(noise, jump=np.maximum(noise.jump, at_edges - own))
        splits = range(min(len(self._pairs), _JUMP_SPLITS))
        far = np.array(self._split(splits, 2.0)[0])[:, :, ESTIMATE]
        near = np.array(self._pairs[: len(splits)])[:, :, ESTIMATE]
        left_over = np.abs((far[:, 0] - far[:, 1]) - 2 * (near[:, 0] - near[:, 1]))
        jump = self._cleaned(left_over.max(axis=0))[ESTIMATE]
        split, target = np.unravel_index(np.nan_to_num(left_over / eps).argmax(), left_over.shape)
        is_step = bool((noise.jump > eps / 2).any()) or (
            jump[target] > eps[target] / 2 and self._is_step(int(split), int(target), jump[target])
        )
        return replace(noise, jump=np.max([noise.jump, jump, at_edges], axis=0), is_step=is_step)

    def _jump_at_edges(self) -> Floats:
        """What would happen if one more bag moved the probabilities that no bag has moved yet.

        A probability that is 0 in every bag so far shows no noise, however much hangs on it.
        """
        nudge = self.pool.nudge_from_edges(self.mean)
        if not nudge.any():
            return np.zeros(self.values.shape[1])
        whole, half = (self._table(self.mean + share * nudge) for share in (1, 0.5))
        return self._cleaned(np.abs(2 * half - whole - self.values))[ESTIMATE]

    def _is_step(self, split: int, target: int, jump: float) -> bool:
        """Whether some of a jump survives when the way across it is halved again and again."""
        start, end, _ = next(self.pool.halves(range(split, split + 1), self.mean, 2.0))

        def at(share: float) -> float:
            return self._table(start + share * (end - start), split + 1)[ESTIMATE, target]

        (low, high), (left, right) = (0.0, 1.0), (at(0), at(1))
        for _ in range(_HALVINGS):
            value = at(middle := (low + high) / 2)
            if abs(value - left) > abs(right - value):
                high, right = middle, value
            else:
                low, left = middle, value
        return bool(abs(right - left) > jump / 10)

    def _cleaned(self, spread: Floats) -> Floats:
        """Rounding error becomes 0; a statistic that broke down nearby is infinitely noisy."""
        spread = np.where(np.abs(spread) <= 1e-12 * np.abs(self.values), 0.0, spread)
        return np.where(np.isfinite(self.values) & ~np.isfinite(spread), np.inf, spread)


def _size_to_measure(stage: Growable, size: int) -> int:
    return max(size, PARTS * stage.block * math.ceil(_SMALLEST_PART / stage.block))


def _kurtosis(differences: Floats, sizes: Floats) -> Floats:
    """The kurtosis of the groups' influence, less what chance gives a normal sample.

    The splits are a Hadamard transform of the groups, so transforming back gives each one's part.
    """
    order = 2 ** int(math.log2(len(differences) + 1))
    merged = np.bincount(np.arange(len(sizes)) % order, sizes, order)
    parts = (hadamard(order)[:, 1:] @ differences[: order - 1])[merged > 0]
    squares = parts**2 / merged[merged > 0, None]
    kurtosis = np.nan_to_num(np.mean(squares**2, axis=0) / np.mean(squares, axis=0) ** 2)
    return np.maximum(3.0, kurtosis - 2 * math.sqrt(24 / len(squares)))


def _gap_between_ties(values: Floats) -> Floats:
    """The widest gap in each column that takes few distinct values, as a step function does."""
    gaps = np.diff(np.sort(values, axis=0), axis=0)
    gap = np.where((gaps == 0).mean(axis=0) >= 0.25, np.nan_to_num(gaps).max(axis=0), 0.0)
    return np.where(gap <= 1e-12 * np.abs(values[0]), 0.0, gap)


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
