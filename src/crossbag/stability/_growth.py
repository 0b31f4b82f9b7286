"""A final stage, such as a forest, whose own seed variance is s^2 / m at a size of m members.

The paper has no such stage. Its noise is one more source in the rule for the bags, and it is grown
until that fits. A check refits it many times, so a run measures once and then takes the bags and
the size that this calls for, as in Stein's two-stage rule.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from crossbag._settings import CrossBag, has_tolerance
from crossbag._types import Floats, Indices, Predictions
from crossbag.stability import _stopping
from crossbag.stability._final_stage import ESTIMATE, FinalStage, Scores, statistic_seed, tabulate
from crossbag.stability._jumps import jump_at_edges
from crossbag.stability._rule import LONGEST_STEP, Other, Rule, Verdict, room, worst_ratio
from crossbag.stability._seed_error import Noise, Probe, gap_between_ties

# s is measured between this many parts of the stage, of at least this many members.
_PARTS, _SMALLEST_PART = 64, 8
# A stage that will be large is noisy, so its probes are at least 1 / 250 of its final size.
_FINAL_SIZE_OVER_PROBE = 250
# Members cost more than bags, so they get this share of eps^2. The plan for the run's end assumes
# no less than a quarter of the size that is needed at present.
_GROWTH_SHARE, _LEAST_PLANNED = 0.8, 0.25
# The one check needs a steady pool. Where bags are cheap, the larger count costs less than the
# second check that it often saves.
_FIRST_CHECK, _FIRST_CHECK_IF_CHEAP = 128, 512
# A stage that must be grown again grows by this factor at least.
_LEAST_GROWTH = 1.3
# Any nudge moves the stage as a new seed would, so a jump counts only beyond this many seed errors.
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
    #: Whether the standard errors come from the members, and so change with their number.
    has_own_errors = False
    advice_at_cap = ""

    def size_for(self, wanted: float) -> int:
        """The least size that this stage can take of at least ``wanted``, up to the cap."""
        if wanted <= self.size:
            return self.size
        return min(self.block * math.ceil(min(wanted, self.cap) / self.block), self.cap)

    @abstractmethod
    def describe(self, size: int) -> str:
        """A note that the stage was grown to ``size``."""

    @abstractmethod
    def from_blocks(
        self, pooled: Predictions, seed: int, size: int, subsets: Sequence[Indices]
    ) -> list[Scores]:
        """Grow the stage to ``size``, and give the targets from each subset of its blocks."""

    @abstractmethod
    def with_errors(
        self, pooled: Predictions, seed: int, size: int, blocks: Indices | None = None
    ) -> Scores:
        """The same with standard errors, from these ``blocks`` or from all members."""


class GrowingRule(Rule):
    stage: Growable
    # Its halves are moved to a fixed distance, so a later check would be no more precise. On NHEFS,
    # a run of CausalForestDML ends at about 4 times its first check, and a second adds a tenth.
    reach_of_a_check = 2 * LONGEST_STEP

    def __init__(self, settings: CrossBag, stage: Growable, *others: Any) -> None:
        super().__init__(settings, stage, *others)
        self.cap = stage.cap if has_tolerance(settings) else stage.size
        self._scale_moves = stage.has_own_errors and settings.eps is None

    def judge(self, noise: Noise) -> Verdict:
        return self._judge_up_to(noise, self.cap)

    def as_it_stands(self, noise: Noise) -> Verdict:
        return self._judge_up_to(noise, self.stage.size)

    def _judge_up_to(self, noise: Noise, cap: int) -> Verdict:
        """At the least size m whose 2 t^2 s^2 / m fits beside the other sources."""
        budget, parts = self.tolerance(noise.scale) ** 2, self.squares(noise)
        per_member = self._per_member(noise, _stopping.FOR_STOPPING)
        strict = self._per_member(noise, _stopping.AT_THE_LIMIT)
        left = budget - parts.final_stage
        wanted = worst_ratio(per_member, left - parts.bags) * (1 + 1e-9)
        if wanted > cap:  # out of reach: growth helps only until other noise is the larger part
            wanted = worst_ratio(per_member, np.maximum(parts.bags, np.abs(left) / 4))
        size = self.stage.size_for(min(max(wanted, noise.confirmed_size), cap))
        planned = worst_ratio(per_member, _GROWTH_SHARE * room(budget, parts.final_stage))
        planned = max(np.clip(planned, _LEAST_PLANNED * size, cap), self.stage.size)
        other = Other(per_member / size, strict / cap, per_member / planned)
        final_se = np.hypot(noise.final_se, noise.growth_se / math.sqrt(size))
        return replace(self.judge_with(noise, other), final_se=final_se, size=size)

    def _per_member(self, noise: Noise, margin: float) -> Floats:
        n_targets = len(noise.scale)
        variance = np.broadcast_to(noise.growth_se, (4, n_targets))[ESTIMATE] ** 2
        return np.asarray(
            variance
            * _stopping.factor(
                _PARTS - 1, self.settings.delta, n_targets, margin, noise.growth_dimensions
            )
        )

    def check(self, probe: Probe, earlier: Sequence[Noise]) -> Verdict:
        stage = self.stage
        if self.still_stands(earlier):
            noise = earlier[-1].carried_to(probe.n_bags)
        else:
            members = self._of_the_members(probe)
            self._resize_probes(probe, members)
            noise = self._measure(probe, members)
            own = _OWN_NOISE * noise.growth_se[ESTIMATE] / math.sqrt(stage.probe_size)
            noise = replace(noise, jump=np.maximum(noise.jump, jump_at_edges(probe) - own))
        verdict = self.judge(noise)
        while self.is_last(verdict) and noise.confirmed_size < (size := verdict.size or 0):
            if size > stage.size:
                probe.before_evaluating()  # growing it is the longest piece of work
            if stage.is_average and not self._scale_moves:
                break
            size = stage.size_for(min(max(size, _LEAST_GROWTH * noise.confirmed_size), self.cap))
            noise = noise if stage.is_average else self._confirmed(probe, noise, size)
            scale = self._scale(probe, size) if self._scale_moves else noise.scale
            verdict = self.judge(noise := replace(noise, scale=scale, confirmed_size=size))
        return verdict

    def rough_check(self, probe: Probe, earlier: Sequence[Noise]) -> Verdict:
        if earlier:
            return self.as_it_stands(earlier[-1].carried_to(probe.n_bags))
        return self.as_it_stands(self._measure(probe, self._of_the_members(probe)))

    def first_check(self, bags_are_cheap: bool) -> int:
        return _FIRST_CHECK_IF_CHEAP if bags_are_cheap else _FIRST_CHECK

    def _goal(self, verdict: Verdict) -> float:
        return verdict.projected  # there is no later measurement to correct it

    def final_stage_advice(self, verdict: Verdict) -> tuple[float, str]:
        noise, fixed = verdict.noise, super().final_stage_advice(verdict)
        per_member = self._per_member(noise, _stopping.FOR_STOPPING)
        at_cap = math.sqrt(per_member[verdict.worst] / self.stage.cap), self.stage.advice_at_cap
        return max(fixed, at_cap) if verdict.size == self.stage.cap else fixed

    def notes(self, verdict: Verdict) -> list[str]:
        size = verdict.size or 0
        return [self.stage.describe(size)] if size > self.stage.size else []

    def _from_blocks(self, probe: Probe, size: int, subsets: Sequence[Any]) -> Floats:
        probe.before_evaluating()
        pooled, seed = probe.adjustments.nuisances(probe.mean.copy()), statistic_seed(probe.seed, 0)
        return probe.tables(self.stage.from_blocks(pooled, seed, size, subsets))

    def _size_to_measure(self, size: int) -> int:
        return max(size, _PARTS * self.stage.block * math.ceil(_SMALLEST_PART / self.stage.block))

    def _scale(self, probe: Probe, size: int, blocks: Indices | None = None) -> Floats:
        probe.before_evaluating()
        pooled, seed = probe.adjustments.nuisances(probe.mean.copy()), statistic_seed(probe.seed, 0)
        return tabulate(self.stage.with_errors(pooled, seed, size, blocks), probe.with_limits)[1]

    def _of_the_members(self, probe: Probe) -> Noise:
        """s, from the standard deviation between equal parts of a small stage; and the scale.

        A small forest overstates its own standard errors, by a share of about c / m. So they are
        extrapolated from m and m / 2, as se(m)^2 / se(m / 2), and checked at the final size.
        """
        size, scale = self._size_to_measure(0), probe.scale
        blocks = np.arange(size // self.stage.block)
        parts = self._from_blocks(probe, size, np.array_split(blocks, _PARTS))
        spread, root = parts.std(axis=0, ddof=1), math.sqrt(size / _PARTS)
        if self._scale_moves:
            whole, *halves = (
                self._scale(probe, size, each) for each in (None, *np.array_split(blocks, 2))
            )
            scale = whole * np.fmin(1, whole / np.mean(halves, axis=0))
        return replace(
            probe.unmeasured(),
            scale=scale,
            growth_se=probe.per_target(spread) * root,
            growth_dimensions=probe.rows.dimensions((parts - parts.mean(axis=0))[:, ESTIMATE]),
            row_growth_se=probe.rows.by_row(spread[ESTIMATE]) * root,
        )

    def _resize_probes(self, probe: Probe, members: Noise) -> None:
        stage, per_member = self.stage, self._per_member(members, _stopping.FOR_STOPPING)
        final_size = min(worst_ratio(per_member, self.tolerance(members.scale) ** 2), self.cap)
        size = stage.block * int(final_size / _FINAL_SIZE_OVER_PROBE / stage.block)
        if max(size, stage.least_probe_size) != stage.probe_size:
            stage.probe_size = max(size, stage.least_probe_size)
            probe.evaluate_at_the_mean()

    def _measure(self, probe: Probe, of_members: Noise) -> Noise:
        """The probes' variance over seeds, split into s^2 / m and a rest that growth leaves."""
        stage, growth_se = self.stage, of_members.growth_se
        step = math.sqrt(max(1, probe.n_bags / stage.bags_of_a_step))
        # A target that is no average may read what the members cannot show one by one.
        noise = probe.measure(self.n_splits, step, reseeds=not stage.is_average)
        if not stage.is_random:
            growth_se = np.maximum(growth_se, noise.final_se * math.sqrt(stage.probe_size))
        members = growth_se**2 / stage.probe_size
        # The rest is a difference of two variances, so count one standard error of it as well.
        doubt = np.hypot(noise.final_se**2, members) * math.sqrt(2 / noise.df)
        rest = (np.maximum(noise.final_se**2 - members, 0) + doubt) * stage.is_random
        jump = gap_between_ties(np.concatenate(np.array(probe.pairs)[:, :, ESTIMATE]))
        jump, row_members = (
            probe.rows.by_target(jump),
            of_members.row_growth_se**2 / stage.probe_size,
        )
        noise = replace(
            noise,
            scale=of_members.scale,
            growth_se=growth_se,
            final_se=np.sqrt(rest),
            bias=0 * jump,
            jump=jump,
            final_dimensions=1.0,
            growth_dimensions=of_members.growth_dimensions,
            row_growth_se=of_members.row_growth_se,
            row_final_se=np.sqrt(np.maximum(noise.row_final_se**2 - row_members, 0))
            * stage.is_random,
        )
        return probe.with_other_draws(noise)

    def _confirmed(self, probe: Probe, noise: Noise, size: int) -> Noise:
        """``noise`` with s measured at ``size``, on the members that are kept.

        A nonlinear target, such as a confidence limit, does not settle at the rate of an average.
        It shows in a mean of the parts that is not the whole, and is then bootstrapped over blocks.
        """
        grown, block = self._size_to_measure(size), self.stage.block
        everything = np.arange(grown // block)
        subsets = [everything, *np.array_split(everything, _PARTS)]
        whole, *parts = self._from_blocks(probe, grown, subsets)
        spread = np.std(parts, axis=0, ddof=1) / math.sqrt(_PARTS)
        growth_se = spread * math.sqrt(grown)
        bias, allowed = map(probe.rows.by_target, (np.mean(parts, axis=0) - whole, spread / 2))
        if not (np.abs(bias) <= allowed)[ESTIMATE].all():
            rng = np.random.default_rng(statistic_seed(probe.seed, 0))
            redrawn = rng.choice(everything, (_PARTS, max(1, size // block)))
            growth_se = self._from_blocks(probe, grown, list(redrawn)).std(axis=0, ddof=1)
            growth_se *= math.sqrt(size)
        growth_se = np.maximum(noise.growth_se, probe.per_target(growth_se))
        return replace(noise, growth_se=growth_se)


def rule_for(settings: CrossBag, stage: FinalStage, *others: Any) -> Rule:
    if isinstance(stage, Growable):
        return GrowingRule(settings, stage, *others)
    return Rule(settings, stage, *others)
