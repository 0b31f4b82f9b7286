"""A run from start to finish. ``until_stable`` is the paper's algorithm, in its three steps."""

from contextlib import ExitStack, suppress

import numpy as np

from crossbag._settings import CrossBag
from crossbag.engine._deadline import Deadline
from crossbag.engine._finished import Finished, finish
from crossbag.engine._launch import Launch, OutOfTime, launch
from crossbag.engine._problem import Problem
from crossbag.engine._run import Run
from crossbag.fast import announcing_compilation
from crossbag.stability._stopping import Verdict


def solve(problem: Problem, settings: CrossBag, begun: Launch | None = None) -> Finished:
    begun = begun or launch(settings)
    with begun.progress, announcing_compilation(begun.progress.compiling), ExitStack() as on_exit:
        run = Run(problem, settings, begun, on_exit)
        deadline = Deadline(run)
        verdict = until_stable(run)
        run.record.ran_out_of_time = verdict is None or begun.has_hurried
        verdict = verdict or deadline.last_verdict()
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
