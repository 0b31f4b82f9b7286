"""Sums of out-of-bag predictions for a bounded number of groups of bags."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import reduce

import numpy as np
from scipy.linalg import hadamard

from crossbag._types import Floats, Indices, Mask, Output, Predictions
from crossbag.learners._steps import Step

#: Rows times predicted columns. At this size the fewest groups take about 4 GB.
MAX_PREDICTIONS = 30_000_000
# The groups set the degrees of freedom. At 127, Student's t is within 2% of the normal quantile for
# delta = 0.01, and 15 are the fewest on which a claim may rest.
_MOST_GROUPS, _FEWEST_GROUPS = 128, 16
# Not tuned: the groups are halved until the pool fits in 1 GB, which a laptop can spare.
_POOL_BYTES = 2**30
# From this many predictions on, forming one half of the pool takes as long as a quick fit.
_LARGE = 1_000_000
# A small batch of halves stays in the cache, but each batch reads the whole pool.
_SMALL_BATCH_BYTES, _BATCH_BYTES, _FEWEST_IN_A_BATCH = 2**23, 2**27, 16


def check_size(n_predictions: int) -> None:
    if n_predictions > MAX_PREDICTIONS:
        raise ValueError(
            f"This fit would pool {n_predictions:,} predictions (rows times nuisances), and the "
            f"limit is {MAX_PREDICTIONS:,}. Fit fewer treatments, outcomes or rows at a time."
        )


class Layout:
    """Where each output's predictions lie in one flat vector."""

    def __init__(self, steps: Sequence[Step], n_rows: int) -> None:
        self.n_rows = n_rows
        self.blocks: dict[Output, tuple[slice, tuple[int, ...]]] = {}
        self.n_predictions = 0
        for step in steps:
            for name, shape in step.shapes.items():
                shape = (n_rows if step.rows is None else len(step.rows), *shape)
                self.blocks[name] = (
                    slice(self.n_predictions, self.n_predictions + math.prod(shape)),
                    shape,
                )
                self.n_predictions += math.prod(shape)
        check_size(self.n_predictions)
        fits = [fit for step in steps for fit in step.parts if fit.name in step.shapes]
        #: The outputs that are probabilities.
        self.probabilities = [fit.name for fit in fits if fit.classes is not None]
        self.probabilities += [name for step in steps for name in step.probabilities]
        #: For each regression that is pooled as it is: the range of its target.
        self.ranges = {
            fit.name: float(np.ptp(fit.y[fit.training_rows].astype(np.float64)))
            for fit in fits
            if fit.classes is None and fit.has_own_target and len(fit.training_rows)
        } | {name: width for step in steps for name, width in step.ranges.items()}

    def unpack(self, flat: Floats) -> Predictions:
        return {name: flat[span].reshape(shape) for name, (span, shape) in self.blocks.items()}


class Pool:
    """Bag ``v`` is added to group ``v % n_groups``, so memory does not grow with the bags.

    If bags come in rounds, ``v`` counts the rounds instead, which keeps the groups independent.
    """

    def __init__(
        self,
        steps: Sequence[Step],
        layout: Layout,
        n_groups: int | None = None,
        round_size: int = 1,
    ) -> None:
        self.layout, self.round_size = layout, round_size
        self.row_of = np.empty(layout.n_predictions, dtype=np.int32)
        for step in steps:
            rows = np.arange(layout.n_rows) if step.rows is None else step.rows
            for name, shape in step.shapes.items():
                self.row_of[layout.blocks[name][0]] = np.repeat(rows, math.prod(shape))
        if n_groups is None:
            n_groups = _MOST_GROUPS
            group_bytes = 8 * layout.n_predictions + 4 * layout.n_rows
            while n_groups > _FEWEST_GROUPS and n_groups * group_bytes > _POOL_BYTES:
                n_groups //= 2
        self.sums = np.zeros((n_groups, layout.n_predictions))
        # Single precision counts exactly up to 16 million, and multiplies without a copy.
        self.counts = np.zeros((n_groups, layout.n_rows), dtype=np.float32)
        self.n_bags = 0
        #: The candidates that are no longer fitted. Their predictions stay as they were.
        self.retired: tuple[Output, ...] = ()
        self._frozen: Floats | None = None
        self._varied: dict[Output, bool] = {}
        self._last_bounds: tuple[int, tuple[Floats, Floats]] | None = None

    def add(self, out_of_bag: Mask, flat: Floats) -> None:
        """Add the next bag. Its predictions for the other rows must be zero."""
        group = self.n_bags // self.round_size % len(self.sums)
        if self.retired and self._frozen is None:
            self._frozen = self.mean()
        for span, _ in map(self.layout.blocks.__getitem__, self.retired):
            flat[span] = self._frozen[span] * out_of_bag[self.row_of[span]]  # type: ignore[index]
        self.sums[group] += flat
        self.counts[group] += out_of_bag
        self.n_bags += 1

    @property
    def group_sizes(self) -> Floats:
        """The bags in each group that has any."""
        whole, extra = divmod(self.n_bags, self.round_size * len(self.sums))
        begun = np.clip(extra - self.round_size * np.arange(len(self.sums)), 0, self.round_size)
        sizes = self.round_size * whole + begun
        return sizes[sizes > 0].astype(np.float64)

    @property
    def is_large(self) -> bool:
        return self.layout.n_predictions > _LARGE

    @property
    def fewest_times_out(self) -> int:
        return int(self.counts[: self.n_bags].sum(axis=0).min())

    def mean(self) -> Floats:
        """Each row's predictions, averaged over the bags that left it out."""
        used = len(self.group_sizes)
        return self.sums[:used].sum(axis=0) / self.counts[:used].sum(axis=0)[self.row_of]

    def retire(self, names: Iterable[Output]) -> None:
        self.retired, self._frozen = tuple(dict.fromkeys([*self.retired, *names])), None

    def has_varied(self, name: Output) -> bool:
        """False if all bags so far predict alike, as for a propensity that is known by design."""
        if name not in self._varied and name in self.layout.blocks:
            span = self.layout.blocks[name][0]
            times_out = self.counts[: min(self.n_bags, _FEWEST_GROUPS), self.row_of[span]]
            with np.errstate(invalid="ignore"):
                means = self.sums[: len(times_out), span] / times_out
            low, high = np.fmin.reduce(means), np.fmax.reduce(means)
            self._varied[name] = bool((high - low > 1e-12 * np.abs(high)).any())
            if not self._varied[name] and len(self.group_sizes) < _FEWEST_GROUPS:
                return self._varied.pop(name)
        return self._varied.get(name, True)

    def group_mean(self, group: int) -> Floats:
        """One group's predictions; NaN for the rows that it never left out."""
        with np.errstate(invalid="ignore"):
            return self.sums[group] / self.counts[group][self.row_of]

    @property
    def n_splits(self) -> int:
        """How many balanced splits the groups have."""
        return int(2 ** math.ceil(math.log2(len(self.group_sizes))) - 1)

    def halves(
        self, splits: range, mean: Floats, step: float = 1
    ) -> Iterator[tuple[Floats, Floats, float]]:
        """For each balanced split of the groups: the two pools, and the first one's share of bags.

        The splits are rows of a Hadamard matrix, so their differences are uncorrelated. Each half
        lies ``step`` times as far from ``mean`` as it really does.
        """
        bounds = None if step == 1 else self._bounds()
        sizes = self.group_sizes
        used = len(sizes)
        sides = hadamard(self.n_splits + 1)[1:, :used][list(splits)] > 0
        each = 16 * max(self.layout.n_predictions, 1)
        batch = max(1, _SMALL_BATCH_BYTES // each, min(_FEWEST_IN_A_BATCH, _BATCH_BYTES // each))
        for start in range(0, len(sides), batch):
            first = sides[start : start + batch]
            both = np.vstack([first, ~first])
            pools = both.astype(np.float64) @ self.sums[:used]
            counts = both.astype(np.float32) @ self.counts[:used]
            for flat, times_out in zip(pools, counts, strict=True):
                divisor = times_out.take(self.row_of)
                if not times_out.all():
                    # A row that this half never left out keeps its overall prediction.
                    never = divisor == 0
                    flat[never], divisor[never] = mean[never], 1
                flat /= divisor
                if bounds is not None:
                    # Stop halfway to the edge, so that a probability stays strictly in its range.
                    edges = ((flat + bound) / 2 for bound in bounds)
                    np.clip(mean + step * (flat - mean), *edges, out=flat)
            for i, side in enumerate(first):
                yield pools[i], pools[len(first) + i], float(sizes[side].sum() / self.n_bags)

    def positions_of(self, rows: Indices) -> Indices:
        return np.flatnonzero(np.isin(self.row_of, rows))

    def spread_by_row(self, mean: Floats) -> Floats:
        """How much each row's predictions vary between groups, against its nuisance's usual."""
        squares = np.zeros_like(mean)
        for group in range(min(_FEWEST_GROUPS, len(self.group_sizes))):
            squares += np.nan_to_num(self.group_mean(group) - mean) ** 2
        for span, _ in self.layout.blocks.values():
            squares[span] /= squares[span].mean() or 1
        return np.bincount(self.row_of, squares, self.layout.n_rows).astype(np.float64)

    def erratic_rows(
        self, mean: Floats, weights: Mapping[Output, float], only: Output | None = None
    ) -> tuple[Indices, float]:
        """The rows that some bag has missed by more than the target's range, worst first.

        A miss is from the row's pooled prediction, so a sound extrapolation does not count. That of
        a candidate counts by its entry in ``weights``.

        Also returns sum_g s_g^2, where s_g is group g's share of those rows' squared misses. It is
        about 3 / groups if they are normal, and stays near 1/2 if they have no variance.
        """
        worst, squares = np.zeros(self.layout.n_rows), np.zeros(len(self.group_sizes))
        for name, width in self.layout.ranges.items():
            if width and only in (None, name) and weights.get(name, 1) > 0:
                span, width = self.layout.blocks[name][0], width / weights.get(name, 1)
                largest = reduce(np.maximum, self._misses(span, mean)) / width
                if len(positions := np.flatnonzero(largest > 1)):
                    np.maximum.at(worst, self.row_of[span][positions], largest[positions])
                    squares += [
                        m @ m / width**2 for m in self._misses(span.start + positions, mean)
                    ]
        shares = squares / (squares.sum() or 1)
        return np.argsort(-worst)[: np.count_nonzero(worst)], float(shares @ shares)

    def _misses(self, positions: slice | Indices, mean: Floats) -> Iterator[Floats]:
        """For each group: its distance from the pooled predictions, scaled to that of one bag."""
        rows, centre = self.row_of[positions], mean[positions]
        for sums, counts in zip(self.sums[: len(self.group_sizes)], self.counts, strict=False):
            times_out = counts[rows]
            yield np.abs(sums[positions] - times_out * centre) / np.sqrt(np.maximum(times_out, 1))

    def nudge_from_edges(self, mean: Floats) -> Floats:
        """What one more bag that predicts 1/2 would add to the probabilities that are 0 or 1."""
        nudge = np.zeros_like(mean)
        times_out = self.counts.sum(axis=0)
        for name in self.layout.probabilities:
            span = self.layout.blocks[name][0]
            at_edge = np.abs(mean[span] - 0.5) > 0.5 - 1e-9
            nudge[span] = at_edge * (0.5 - mean[span]) / (times_out[self.row_of[span]] + 1)
        return nudge

    def _bounds(self) -> tuple[Floats, Floats]:
        """For each prediction, the lowest and highest group mean that its nuisance has anywhere."""
        if self._last_bounds and self._last_bounds[0] == self.n_bags:
            return self._last_bounds[1]
        low, high = np.full((2, self.layout.n_predictions), [[np.inf], [-np.inf]])
        for group in range(len(self.group_sizes)):
            means = self.group_mean(group)
            np.fmin(low, means, out=low)
            np.fmax(high, means, out=high)
        for span, _ in self.layout.blocks.values():
            low[span], high[span] = low[span].min(), high[span].max()
        self._last_bounds = self.n_bags, (low, high)
        return low, high
