"""The end of a run that ``max_seconds`` cuts short. No claim is made here."""

import math
import time
from contextlib import suppress
from dataclasses import replace

import numpy as np

from crossbag.engine._launch import OutOfTime, time_limit
from crossbag.engine._run import Run
from crossbag.stability._forest_rule import ForestRule
from crossbag.stability._stopping import Verdict

# After the deadline, measuring what was reached may take as long as this many bags, which is about
# one ordinary fit, or this many seconds if that is longer.
_BAGS_OF_GRACE, _SECONDS_OF_GRACE = 5, 0.25
# The ways to divide the time between bags and trees that are compared.
_DIVISIONS = 20


class Deadline:
    """With a final forest it looks ahead, since the trees can be grown only after the last bag."""

    def __init__(self, run: Run) -> None:
        self._run = run
        #: The verdict whose plan did not fit into the time, or whose forest is being grown.
        self._cut_short: Verdict | None = None
        if isinstance(run.rule, ForestRule):
            run.rule.on_verdict = self._look_ahead

    def _look_ahead(self, verdict: Verdict) -> None:
        run, rule, n_bags = self._run, self._run.rule, verdict.noise.n_bags
        assert isinstance(rule, ForestRule)
        size, stage = rule.size_in_the_end(verdict), rule.stage
        if is_last := rule.schedule.is_last(verdict):
            seconds = (size - stage.n_grown) * stage.seconds_per_member * (size > stage.size)
        else:
            more = min(verdict.projected, run.settings.max_bags) - n_bags
            seconds = more * run.progress.seconds_per_bag + size * stage.seconds_per_member
        # A resumed run that has all its bags grows its forest, or it might never get further.
        is_late = run.has_added_bags and seconds > max(0, run.deadline - time.monotonic())
        self._cut_short = verdict if is_last or is_late else None
        if is_late:
            raise OutOfTime

    def last_verdict(self) -> Verdict:
        """Spend any time that is left, and measure what was reached if that is quick."""
        run, checks = self._run, self._run.record.checks
        if self._cut_short and isinstance(run.rule, ForestRule):
            return self._with_the_time_left(run.rule, self._cut_short)
        grace = max(_SECONDS_OF_GRACE, _BAGS_OF_GRACE * run.progress.seconds_per_bag)
        run.time_limit = time_limit(time.monotonic() + grace)
        with run.probe() as probe:
            with suppress(OutOfTime):
                return run.rule.rough_check(probe, checks)
            noise = checks[-1].carried_to(probe.n_bags) if checks else probe.unmeasured()
            return run.rule.as_it_stands(replace(noise, values=probe.values, scale=probe.scale))

    def _with_the_time_left(self, rule: ForestRule, verdict: Verdict) -> Verdict:
        """Take the bags V and members m that minimise the terms B / V + F / m in that time."""
        run, stage, terms, n_bags = self._run, rule.stage, verdict.terms, verdict.noise.n_bags

        def members(more_bags: float) -> float:
            left = run.deadline - time.monotonic() - more_bags * run.progress.seconds_per_bag
            is_same_pool = not more_bags and run.record.pool.n_bags == n_bags
            count = max(0, left) / stage.seconds_per_member + stage.n_grown * is_same_pool
            return (
                min(max(stage.size, count), rule.size_in_the_end(verdict))
                if left > 0 or not more_bags
                else 0
            )

        def noise_with(more_bags: int) -> float:
            if not (count := members(more_bags)):
                return math.inf
            total = terms.bags * n_bags / (n_bags + more_bags) + terms.member / count
            return float(np.max(np.nan_to_num(total / verdict.eps**2)))

        if not rule.schedule.is_last(verdict):  # a checkpoint then goes on as a whole run would
            run.record.aim_at(goal := rule.schedule.next_check(verdict), verdict.noise, ())
            options = np.linspace(0, goal - n_bags, _DIVISIONS).astype(int).tolist()
            run.add_bags(min(goal, rule.schedule.in_rounds(n_bags + min(options, key=noise_with))))
        noise = verdict.noise.carried_to(run.record.pool.n_bags)
        return rule.at_size(noise, stage.size_for(members(0)))
