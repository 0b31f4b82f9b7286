"""One check of a run whose final stage is a forest, which the paper does not cover.

The forest's m members add the term c s^2 / m to the inequality in ``_stopping``. So the run chooses
m as well as the number of bags. ``_growth`` measures s, and ``_projection`` divides the tolerance.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from crossbag._settings import has_tolerance
from crossbag._types import Floats
from crossbag.stability._growth import FEWEST_PARTS, N_PARTS, ForestNoise, Growable, with_members
from crossbag.stability._projection import (
    bags_needed,
    members_in_the_end,
    members_needed,
    times_too_large,
)
from crossbag.stability._rule import Rule
from crossbag.stability._schedule import Schedule
from crossbag.stability._seed_error import Noise, Probe
from crossbag.stability._stopping import Terms, Verdict, least_eps, terms_of

# A forest that will be large is noisy, so those refitted on halves have at least 1 / 250 its size.
# 31 pairs of them then cost a quarter of the final forest. Without it, the effects at three rows of
# benchmarks/targets.py, at eps_se=0.15, are projected to need 1.3 to 1.6 times the bags (2 seeds).
_FINAL_SIZE_OVER_PROBE = 250
# Standard errors fall a little as a forest grows, and each new size is measured again. So it grows
# by at least this factor, which spares a string of small steps.
_LEAST_GROWTH = 1.15
# Real splits follow the predictions. On 300 rows, fixed ones showed 0.90 to 1.08 of the response of
# large forests to the same halves, for CausalForestDML and ForestDRLearner, by row and on average.
_FOR_FIXED_SPLITS = 1.1
# The smallest balanced design.
_SPLITS_AT_THE_DEADLINE = 3


class ForestRule(Rule):
    stage: Growable

    def __init__(self, schedule: Schedule, stage: Growable) -> None:
        super().__init__(schedule, stage)
        self.most_members = stage.cap if has_tolerance(self.settings) else stage.size
        #: Whether eps is a share of standard errors that change with the number of members.
        self._eps_moves = stage.has_own_errors and self.settings.eps_se is not None
        #: Hears of each verdict before any work is spent on it, and may raise to end the check.
        self.on_verdict: Callable[[Verdict], None] = lambda verdict: None
        #: The last measurement of the forest itself.
        self._members: Noise | None = None

    def judge(self, noise: Noise) -> Verdict:
        return self._judge(noise, self.most_members)

    def _judge(self, noise: Noise, most_members: int) -> Verdict:
        """The verdict at the least m that satisfies the inequality, with the bags so far."""
        eps, terms = self.tolerance(noise), terms_of(noise, self.settings.delta)
        needed = max(members_needed(terms, eps, most_members), noise.confirmed_size)
        size = self.stage.size_for(min(needed, most_members))
        planned, bags = (
            self._planned(terms, eps, noise, most_members),
            (noise.n_bags, self.most_bags(noise)),
        )
        achieved, best = least_eps(terms, *bags, size, most_members)
        projected = bags_needed(terms, eps, *bags, planned, most_members)
        return Verdict(noise, terms, eps, achieved, best, projected, size)

    def _planned(self, terms: Terms, eps: Floats, noise: Noise, most_members: int) -> float:
        grown = max(noise.confirmed_size, self.stage.size_with(FEWEST_PARTS))
        return max(
            members_in_the_end(terms, eps, noise.n_bags, grown, most_members), self.stage.size
        )

    def size_in_the_end(self, verdict: Verdict) -> int:
        if self.schedule.is_last(verdict):
            return verdict.size or 0
        planned = self._planned(verdict.terms, verdict.eps, verdict.noise, self.most_members)
        return self.stage.size_for(planned)

    def check(self, probe: Probe, earlier: Sequence[Noise]) -> Verdict:
        forest = ForestNoise(self.stage, probe)
        self.stage.n_grown = 0  # members grown on an earlier pool are of no use on this one
        if earlier and self.settings.max_seconds and not self.stage.seconds_per_member:
            self._first_look(forest)  # a resumed run has yet to time its members
        # 1. Measure with small forests.
        if self.stage.is_smooth:
            self._members = earlier[-1] if earlier else self._first_look(forest)
            verdict = super().check(probe, earlier)
        else:
            verdict = self.judge(self.carried_over(probe, earlier) or self._by_refits(forest))
        self.on_verdict(verdict)
        # 2. Before the run ends, grow the forest, and measure what small ones cannot show.
        while self.schedule.is_last(verdict) and (size := self._next_size(verdict)):
            if size > self.stage.size:
                probe.before_evaluating()  # growing it is the longest piece of work
            self.on_verdict(verdict := self.judge(self._at_size(forest, verdict.noise, size)))
        return verdict

    def _next_size(self, verdict: Verdict) -> int:
        """The size at which to measure the forest again; 0 if that would tell nothing."""
        stage, noise, size = self.stage, verdict.noise, verdict.size or 0
        if size <= noise.confirmed_size:
            return 0
        if self._gains_from_more_parts(noise, size):
            return min(size, stage.size_for(stage.size_with(N_PARTS)))
        if stage.is_average and not self._eps_moves:
            return 0
        return stage.size_for(
            min(max(size, _LEAST_GROWTH * noise.confirmed_size), self.most_members)
        )

    def _gains_from_more_parts(self, noise: Noise, size: int) -> bool:
        """Whether a smaller t quantile would spare more members than measuring s again costs."""
        df = min(N_PARTS, size // self.stage.size_with(1)) - 1
        if df <= noise.growth_df:
            return False
        sizes = [
            self.judge(replace(noise, growth_df=each)).size or 0 for each in (noise.growth_df, df)
        ]
        return _LEAST_GROWTH * sizes[1] < sizes[0] or sizes[0] == self.most_members

    def _at_size(self, forest: ForestNoise, noise: Noise, size: int) -> Noise:
        stage, is_enough = self.stage, size >= (self.judge(noise).size or 0)
        if not stage.is_average:
            noise = forest.at_the_final_size(noise, size)
        elif self._gains_from_more_parts(noise, size):
            noise = forest.of_the_members(noise, size)
        noise = replace(noise, confirmed_size=size)
        if self._eps_moves and not is_enough:
            ahead = replace(noise, scale=forest.errors_of_a_large_forest(size))
            if (self.judge(ahead).size or 0) > size:
                return ahead
        return replace(noise, scale=forest.standard_errors(size)) if self._eps_moves else noise

    def _first_look(self, forest: ForestNoise, n_parts: int = FEWEST_PARTS) -> Noise:
        size = self.stage.size_with(n_parts)
        noise = forest.of_the_members(forest.probe.unmeasured(), size)
        if self._eps_moves:
            return replace(noise, scale=forest.errors_of_a_large_forest(size))
        return noise

    def _measured(self, probe: Probe, n_splits: int) -> Verdict:
        assert self._members is not None
        noise = with_members(probe.with_other_draws(probe.measure(n_splits)), self._members)
        bags = {name: _FOR_FIXED_SPLITS * getattr(noise, name) for name in ("bag_se", "row_bag_se")}
        noise = replace(noise, **bags)
        return self.judge(noise if self._eps_moves else replace(noise, scale=probe.scale))

    def _by_refits(self, forest: ForestNoise) -> Noise:
        members = self._first_look(forest, N_PARTS)
        term, eps = terms_of(members, self.settings.delta).member, self.tolerance(members)
        final_size = min(times_too_large(term, eps**2), self.most_members)
        forest.resize_probes(final_size / _FINAL_SIZE_OVER_PROBE)
        return forest.with_jumps(forest.of_all_sources(members, self.schedule.n_splits))

    def rough_check(self, probe: Probe, earlier: Sequence[Noise]) -> Verdict:
        if earlier:
            return self.as_it_stands(earlier[-1].carried_to(probe.n_bags))
        # Without this, nothing is known of the result. It costs about one more final stage.
        probe.before_evaluating = lambda: None
        forest = ForestNoise(self.stage, probe)
        self._members = members = self._first_look(forest)
        if self.stage.is_smooth:
            return self.as_it_stands(super().rough_check(probe, earlier).noise)
        return self.as_it_stands(forest.of_all_sources(members, _SPLITS_AT_THE_DEADLINE))

    def as_it_stands(self, noise: Noise) -> Verdict:
        return self.at_size(noise, self.stage.size)

    def at_size(self, noise: Noise, size: int) -> Verdict:
        """The verdict if the forest gets this size, whether or not it suffices."""
        return self._judge(replace(noise, confirmed_size=size), size)

    def final_stage_advice(self, verdict: Verdict) -> tuple[float, str]:
        stage, fixed = self.stage, super().final_stage_advice(verdict)
        at_cap = math.sqrt(verdict.terms.member[verdict.worst] / stage.cap), stage.advice_at_cap
        return max(fixed, at_cap) if verdict.size == stage.cap else fixed

    def notes(self, verdict: Verdict) -> list[str]:
        size = verdict.size or 0
        return [self.stage.describe(size)] if size > self.stage.size else []
