"""Measure the seed noise of a final stage that can be grown, such as a forest.

With m members, its own seed adds the variance s^2 / m. To find s, one forest is cut into up to 64
equal parts, and the targets are computed from each: s^2 is their variance times the members in a
part. The bags' noise is measured as ever, on halves of the pool: with the splits of a small forest
held fixed where the targets allow that, and otherwise with small forests refitted on each half.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from crossbag._results import Scores
from crossbag._types import Floats, Indices, Predictions
from crossbag.stability._jumps import jump_at_edges
from crossbag.stability._seed_error import Noise, Probe, gap_between_ties
from crossbag.stability._statistic import ESTIMATE, FinalStage, statistic_seed, tabulate

#: s is measured between this many parts, of at least this many members. Not tuned: 63 degrees of
#: freedom give s to within 9%, for the cost of about 500 members.
N_PARTS, _SMALLEST_PART = 64, 8
#: A first look has this many parts, which is often all that a loose tolerance needs.
FEWEST_PARTS = 16
# Any nudge moves a forest as a new seed would, so a jump counts only beyond this many of its seed
# errors. Not tuned: a second difference of three forests has sqrt(6) of them, and this is 4 times
# as much.
_OWN_NOISE = 10


class Growable(FinalStage, ABC):
    """An average of independent blocks of members."""

    is_chaotic = True
    #: The size that the user chose, the largest that it may be grown to, and the size of a block.
    size = cap = block = 1
    #: The size at which the statistic is evaluated on halves of the bags.
    probe_size = least_probe_size = 1
    #: Its own noise would hide the bags' in the difference between two halves. So they are moved
    #: as far apart as halves of this many bags would lie, and the difference is scaled back.
    bags_of_a_step: float = math.inf
    #: Whether the targets are known to be about linear in the members.
    is_average = True
    #: Whether the statistic holds the splits fixed, and so is smooth and cheap in the predictions.
    is_smooth = False
    #: The members that the last fit on a pool has, which a larger fit on that pool takes over; and
    #: the time that growing one has taken.
    n_grown, seconds_per_member = 0, 0.0
    #: Whether the standard errors come from the members, and so change with their number.
    has_own_errors = False
    advice_at_cap = ""

    def size_for(self, wanted: float) -> int:
        """The least size that this stage can take of at least ``wanted``, up to the cap."""
        if wanted <= self.size:
            return self.size
        return min(self.block * math.ceil(min(wanted, self.cap) / self.block), self.cap)

    def size_with(self, n_parts: int) -> int:
        return n_parts * self.block * math.ceil(_SMALLEST_PART / self.block)

    @abstractmethod
    def describe(self, size: int) -> str:
        """A note that the stage was grown to ``size``."""

    @abstractmethod
    def from_blocks(
        self, pooled: Predictions, seed: int, size: int, subsets: Sequence[Indices]
    ) -> Iterator[Scores]:
        """Grow the stage to ``size``, and give the targets from each subset of its blocks."""

    @abstractmethod
    def with_errors(
        self, pooled: Predictions, seed: int, size: int, blocks: Indices | None = None
    ) -> Scores:
        """The standard errors of those targets, from these ``blocks`` or from all members."""


def with_members(noise: Noise, members: Noise) -> Noise:
    """``noise`` with all that ``members`` has measured on the forest itself."""
    names = ("growth_se", "growth_df", "growth_dimensions", "row_growth_se", "confirmed_size")
    return replace(noise, scale=members.scale, **{name: getattr(members, name) for name in names})


class ForestNoise:
    """The measurements of one check. ``Noise.growth_se`` is s."""

    def __init__(self, stage: Growable, probe: Probe) -> None:
        self.stage, self.probe = stage, probe

    def of_the_members(self, noise: Noise, size: int) -> Noise:
        """``noise`` with s from a forest of this size."""
        probe, stage = self.probe, self.stage
        n_parts = min(N_PARTS, size // stage.size_with(1))
        blocks = np.arange(size // stage.block // n_parts * n_parts).reshape(n_parts, -1)
        parts = self._from_blocks(size, list(blocks))
        spread, root = parts.std(axis=0, ddof=1), math.sqrt(blocks.shape[1] * stage.block)
        return replace(
            noise,
            growth_se=probe.per_target(spread) * root,
            growth_df=n_parts - 1,
            growth_dimensions=probe.rows.dimensions((parts - parts.mean(axis=0))[:, ESTIMATE]),
            row_growth_se=probe.rows.by_row(spread[ESTIMATE]) * root,
        )

    def errors_of_a_large_forest(self, size: int) -> Floats:
        """The standard errors to plan with, which are checked at the final size.

        A small forest overstates its own. So they are extrapolated from m and m / 2, as
        se(m) (se(m) / se(m / 2))^2. On NHEFS, 256, 512 and 4,096 trees give 1.73, 1.58 and 1.39.
        """
        whole, blocks = self.standard_errors(size), np.arange(size // self.stage.block)
        halves = [self.standard_errors(size, half) for half in np.array_split(blocks, 2)]
        return np.asarray(whole * np.fmin(1, whole / np.mean(halves, axis=0)) ** 2)

    def resize_probes(self, wanted: float) -> None:
        """Give the forests that are refitted on halves about this many members."""
        stage = self.stage
        size = max(stage.block * int(wanted / stage.block), stage.least_probe_size)
        if size != stage.probe_size:
            stage.probe_size = size
            self.probe.evaluate_at_the_mean()

    def of_all_sources(self, members: Noise, n_splits: int) -> Noise:
        """s from ``members``, the bags' sigma, and the sigma_F that no growth removes.

        Over seeds, a small forest of m members has the variance sigma_F^2 + s^2 / m.
        """
        stage, probe, growth_se = self.stage, self.probe, members.growth_se
        step = math.sqrt(max(1, probe.n_bags / stage.bags_of_a_step))
        # A target that is no average may read what the members cannot show one by one.
        noise = probe.measure(n_splits, step, reseeds=not stage.is_average)
        if not stage.is_reseeded:  # then all of that variance is the members'
            growth_se = np.maximum(growth_se, noise.final_se * math.sqrt(stage.probe_size))
        whole, of_members = noise.final_se**2, growth_se**2 / stage.probe_size
        # sigma_F^2 is a difference of two variances, so count one standard error of it as well.
        error = np.hypot(whole, of_members) * math.sqrt(2 / noise.df)
        rest = np.maximum(whole - of_members, 0) + error
        row_rest = noise.row_final_se**2 - members.row_growth_se**2 / stage.probe_size
        on_halves = np.concatenate(np.array(probe.pairs)[:, :, ESTIMATE])
        jump = probe.rows.by_target(gap_between_ties(on_halves))
        noise = replace(
            with_members(noise, members),
            bias=0 * jump,
            jump=jump,
            final_se=np.sqrt(rest * stage.is_reseeded),
            final_dimensions=1.0,
            row_final_se=np.sqrt(np.maximum(row_rest, 0)) * stage.is_reseeded,
            growth_se=growth_se,
        )
        return probe.with_other_draws(noise)

    def with_jumps(self, noise: Noise) -> Noise:
        """``noise`` with any jump at probabilities of 0 or 1, beyond the forest's own noise."""
        own = _OWN_NOISE * noise.growth_se[ESTIMATE] / math.sqrt(self.stage.probe_size)
        return replace(noise, jump=np.maximum(noise.jump, jump_at_edges(self.probe) - own))

    def at_the_final_size(self, noise: Noise, size: int) -> Noise:
        """``noise`` with s measured again at ``size``, on the members that are kept.

        A nonlinear target, such as a confidence limit, does not settle at the rate of an average.
        It shows in a mean of the parts that is not the whole, and is then bootstrapped over blocks.
        """
        probe, grown, block = self.probe, self._size_to_measure(size), self.stage.block
        blocks = np.arange(grown // block)
        whole, *parts = self._from_blocks(grown, [blocks, *np.array_split(blocks, N_PARTS)])
        spread = np.std(parts, axis=0, ddof=1) / math.sqrt(N_PARTS)
        growth_se = spread * math.sqrt(grown)
        bias, allowed = map(probe.rows.by_target, (np.mean(parts, axis=0) - whole, spread / 2))
        if not (np.abs(bias) <= allowed)[ESTIMATE].all():
            rng = np.random.default_rng(statistic_seed(probe.seed, 0))
            redrawn = rng.choice(blocks, (N_PARTS, max(1, size // block)))
            growth_se = self._from_blocks(grown, list(redrawn)).std(axis=0, ddof=1)
            growth_se *= math.sqrt(size)
        return replace(noise, growth_se=np.maximum(noise.growth_se, probe.per_target(growth_se)))

    def standard_errors(self, size: int, blocks: Indices | None = None) -> Floats:
        """Those of the targets, from a forest of this size or some of its blocks."""
        scores = self.stage.with_errors(*self._inputs(), size, blocks)
        return tabulate(scores, self.probe.with_limits)[1]

    def _from_blocks(self, size: int, subsets: Sequence[Any]) -> Floats:
        found = []
        for scores in self.stage.from_blocks(*self._inputs(), size, subsets):
            found.append(scores)
            self.probe.before_evaluating()  # a bootstrap reads the whole forest for each subset
        return self.probe.tables(found)

    def _inputs(self) -> tuple[Predictions, int]:
        """The pooled predictions and the seed of the real fit, if there is still time for one."""
        probe = self.probe
        probe.before_evaluating()
        return probe.adjustments.nuisances(probe.mean.copy()), statistic_seed(probe.seed, 0)

    def _size_to_measure(self, size: int) -> int:
        return max(size, self.stage.size_with(N_PARTS))
