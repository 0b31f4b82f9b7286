"""One check of a run whose final stage is a forest, which the paper does not cover.

The forest's m members add the term c s^2 / m to the inequality in ``_stopping``. So the run chooses
m as well as the number of bags. ``_growth`` measures s, and ``_projection`` divides the tolerance.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from crossbag._settings import has_tolerance
from crossbag.stability._growth import ForestNoise, Growable
from crossbag.stability._projection import (
    bags_needed,
    members_in_the_end,
    members_needed,
    times_too_large,
)
from crossbag.stability._rule import Rule
from crossbag.stability._schedule import Schedule
from crossbag.stability._seed_error import Noise, Probe
from crossbag.stability._stopping import Verdict, least_eps, terms_of

# A forest that will be large is noisy, so those refitted on halves have at least 1 / 250 its size.
# 31 pairs of them then cost a quarter of the final forest. Without it, the effects at three rows of
# benchmarks/targets.py, at eps_se=0.15, are projected to need 1.3 to 1.6 times the bags (2 seeds).
_FINAL_SIZE_OVER_PROBE = 250


class ForestRule(Rule):
    stage: Growable

    def __init__(self, schedule: Schedule, stage: Growable) -> None:
        super().__init__(schedule, stage)
        self.most_members = stage.cap if has_tolerance(self.settings) else stage.size
        #: Whether eps is a share of standard errors that change with the number of members.
        self._eps_moves = stage.has_own_errors and self.settings.eps_se is not None

    def judge(self, noise: Noise) -> Verdict:
        return self._judge(noise, self.most_members)

    def _judge(self, noise: Noise, most_members: int) -> Verdict:
        """The verdict at the least m that satisfies the inequality, with the bags so far."""
        eps, terms = self.tolerance(noise), terms_of(noise, self.settings.delta)
        needed = max(members_needed(terms, eps, most_members), noise.confirmed_size)
        size = self.stage.size_for(min(needed, most_members))
        planned = max(members_in_the_end(terms, eps, most_members), self.stage.size)
        bags = noise.n_bags, self.most_bags(noise)
        achieved, best = least_eps(terms, *bags, size, most_members)
        projected = bags_needed(terms, eps, *bags, planned, most_members)
        return Verdict(noise, terms, eps, achieved, best, projected, size)

    def check(self, probe: Probe, earlier: Sequence[Noise]) -> Verdict:
        stage, forest = self.stage, ForestNoise(self.stage, probe)
        # 1. Measure with small forests, unless an earlier check has.
        noise = self.carried_over(probe, earlier) or self._measure(forest)
        verdict = self.judge(noise)
        # 2. Before the run ends, measure at the final size whatever small forests cannot show.
        while self.schedule.is_last(verdict) and noise.confirmed_size < (size := verdict.size or 0):
            if size > stage.size:
                probe.before_evaluating()  # growing it is the longest piece of work
            if stage.is_average and not self._eps_moves:
                break
            noise = noise if stage.is_average else forest.at_the_final_size(noise, size)
            scale = forest.standard_errors(size) if self._eps_moves else noise.scale
            verdict = self.judge(noise := replace(noise, scale=scale, confirmed_size=size))
        return verdict

    def _measure(self, forest: ForestNoise) -> Noise:
        members = forest.of_the_members(self._eps_moves)
        term, eps = terms_of(members, self.settings.delta).member, self.tolerance(members)
        final_size = min(times_too_large(term, eps**2), self.most_members)
        forest.resize_probes(final_size / _FINAL_SIZE_OVER_PROBE)
        return forest.with_jumps(forest.of_all_sources(members, self.schedule.n_splits))

    def rough_check(self, probe: Probe, earlier: Sequence[Noise]) -> Verdict:
        if earlier:
            return self.as_it_stands(earlier[-1].carried_to(probe.n_bags))
        forest = ForestNoise(self.stage, probe)
        members = forest.of_the_members(self._eps_moves)
        return self.as_it_stands(forest.of_all_sources(members, self.schedule.n_splits))

    def as_it_stands(self, noise: Noise) -> Verdict:
        return self._judge(noise, self.stage.size)

    def final_stage_advice(self, verdict: Verdict) -> tuple[float, str]:
        stage, fixed = self.stage, super().final_stage_advice(verdict)
        at_cap = math.sqrt(verdict.terms.member[verdict.worst] / stage.cap), stage.advice_at_cap
        return max(fixed, at_cap) if verdict.size == stage.cap else fixed

    def notes(self, verdict: Verdict) -> list[str]:
        size = verdict.size or 0
        return [self.stage.describe(size)] if size > self.stage.size else []
