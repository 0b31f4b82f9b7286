"""A run from start to finish. ``until_stable`` is the paper's algorithm, in its three steps."""

import time
from contextlib import ExitStack, suppress
from dataclasses import replace

import numpy as np

from crossbag._settings import CrossBag
from crossbag.engine._finished import Finished, finish
from crossbag.engine._launch import Launch, OutOfTime, launch, time_limit
from crossbag.engine._problem import Problem
from crossbag.engine._run import Run
from crossbag.fast import announcing_compilation
from crossbag.stability._stopping import Verdict

# After the deadline, measuring what was reached may take as long as this many bags, which is about
# one ordinary fit, or this many seconds if that is longer.
_BAGS_OF_GRACE, _SECONDS_OF_GRACE = 5, 0.25


def solve(problem: Problem, settings: CrossBag, begun: Launch | None = None) -> Finished:
    begun = begun or launch(settings)
    with begun.progress, announcing_compilation(begun.progress.compiling), ExitStack() as on_exit:
        run = Run(problem, settings, begun, on_exit)
        verdict = until_stable(run) or _at_the_deadline(run)
        run.save()
        return finish(run, verdict)


def until_stable(run: Run) -> Verdict | None:
    """Gives the last verdict, or None if time ran out first."""
    rule, record = run.rule, run.record
    with suppress(OutOfTime):
        # 1. Fit the learners on more bags and pool their out-of-bag predictions.
        while run.reach_the_goal():
            # 2. Measure how far another seed would move the estimate.
            with run.probe() as probe:
                verdict = rule.check(probe, record.checks)

            # 3. Stop, or aim at the bag count that the tolerance needs.
            if rule.schedule.is_last(verdict):
                return verdict
            with np.errstate(all="ignore"):
                retired = run.adjustments.out_of_the_running()
            record.aim_at(rule.schedule.next_check(verdict), verdict.noise, retired)
            total = max(record.goal, int(min(verdict.projected, rule.settings.max_bags)))
            run.progress.project(
                total, verdict.achieved_eps[verdict.worst], verdict.eps[verdict.worst]
            )
    return None


def _at_the_deadline(run: Run) -> Verdict:
    """Measure what was reached, if that is quick. No claim is made here."""
    grace = max(_SECONDS_OF_GRACE, _BAGS_OF_GRACE * run.progress.seconds_per_bag)
    run.record.ran_out_of_time, run.time_limit = True, time_limit(time.monotonic() + grace)
    checks = run.record.checks
    with run.probe() as probe:
        with suppress(OutOfTime):
            return run.rule.rough_check(probe, checks)
        noise = checks[-1].carried_to(probe.n_bags) if checks else probe.unmeasured()
        return run.rule.as_it_stands(replace(noise, values=probe.values, scale=probe.scale))
