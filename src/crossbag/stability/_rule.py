"""One check of a run: measure the seed error, and put it into the inequality.

``_seed_error`` and ``_jumps`` measure. ``_stopping`` has the inequality, and so decides what is
claimed. ``_projection`` and ``_schedule`` decide only how much work a run spends on the way.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from crossbag._types import Floats
from crossbag.stability._jumps import with_jumps
from crossbag.stability._projection import bags_needed
from crossbag.stability._schedule import Schedule, final_stage_is_hopeless
from crossbag.stability._seed_error import Noise, Probe
from crossbag.stability._statistic import ESTIMATE, FinalStage
from crossbag.stability._stopping import Verdict, least_eps, terms_of
from crossbag.stability._tolerance import tolerances


class Rule:
    """The rule where only bags can be added. ``ForestRule`` can also grow the final stage."""

    def __init__(self, schedule: Schedule, stage: FinalStage | None = None) -> None:
        self.schedule, self.settings = schedule, schedule.settings
        self.stage = stage or FinalStage()
        #: What a dict in ``eps`` gives each target. The run sets it once their names are known.
        self.eps_by_name: Any = math.nan

    def tolerance(self, measured: Noise | Probe) -> Floats:
        return tolerances(
            self.settings, measured.scale, measured.values[ESTIMATE], self.eps_by_name
        )

    def most_bags(self, noise: Noise) -> int:
        return max(noise.n_bags, self.settings.n_bags or self.settings.max_bags)

    def judge(self, noise: Noise) -> Verdict:
        """What can be claimed from these measurements, and how many bags the tolerance needs."""
        eps, terms = self.tolerance(noise), terms_of(noise, self.settings.delta)
        bags = noise.n_bags, self.most_bags(noise)
        return Verdict(noise, terms, eps, *least_eps(terms, *bags), bags_needed(terms, eps, *bags))

    def check(self, probe: Probe, earlier: Sequence[Noise]) -> Verdict:
        """Measure no more than the decision needs. A claim always rests on steps 2 and 3."""
        schedule = self.schedule
        if noise := self.carried_over(probe, earlier):
            verdict = self.judge(replace(noise, values=probe.values, scale=probe.scale))
            if final_stage_is_hopeless(verdict):
                return verdict  # no claim can follow, so the miss is not measured again
        # 1. A few splits tell whether the end is near.
        verdict = self._measured(probe, schedule.rough_splits)
        # 2. If so, take all the splits.
        if schedule.needs_all_splits(verdict):
            verdict = self._measured(probe, schedule.n_splits)
        # 3. Before the run ends, look for jumps, unless the final stage rules out a claim anyway.
        if schedule.may_end(verdict) and not (verdict.terms.final_stage > verdict.eps**2).any():
            noise = with_jumps(probe, verdict.noise, verdict.eps, schedule.known_to_jump)
            verdict = self.judge(noise)
        return verdict

    def _measured(self, probe: Probe, n_splits: int) -> Verdict:
        return self.judge(probe.with_other_draws(probe.measure(n_splits)))

    def carried_over(self, probe: Probe, earlier: Sequence[Noise]) -> Noise | None:
        """The last check's measurements, scaled to the present bags, if they still stand."""
        if earlier and self.schedule.still_stands(self.judge(earlier[-1])):
            return earlier[-1].carried_to(probe.n_bags)
        return None

    # For a run that has met its deadline, and claims nothing

    def rough_check(self, probe: Probe, earlier: Sequence[Noise]) -> Verdict:
        """About what the run has reached."""
        return self._measured(probe, self.schedule.rough_splits)

    def as_it_stands(self, noise: Noise) -> Verdict:
        """The verdict if no more work can be done."""
        return self.judge(noise)

    # For the report

    def final_stage_advice(self, verdict: Verdict) -> tuple[float, str]:
        """The part of the worst target's tolerance that bags cannot reduce, and its cure."""
        return math.sqrt(verdict.terms.final_stage[verdict.worst]), self.stage.advice

    def notes(self, verdict: Verdict) -> list[str]:
        return []
