"""The share of a fit that goes on checks of the seed error, for every model in the tables.

Each is one fit. The calibration's models have the default tolerance and at most 2,000 bags, and the
speed table's rows their own settings. Every evaluation of the statistic counts as a check, and so
do the diagnosis, the plans and a policy's share of changes.
"""

import sys
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from unittest.mock import patch

from threadpoolctl import threadpool_limits

from benchmarks.speed.performance import workloads
from benchmarks.workloads import command_line, header, row, timed
from crossbag import CrossBag
from crossbag.econml._policy import Policy
from crossbag.engine import _finished, _run
from crossbag.engine._planner import Planner
from crossbag.stability._forest_rule import ForestRule
from crossbag.stability._rule import Rule

sys.path.append(str(Path(__file__).parents[1]))
from calibration import models

MEASURING = [(_finished, "diagnose"), (Planner, "plan"), (_run, "Probe")]
MEASURING += [(Rule, "check"), (ForestRule, "check"), (Policy, "_change_share")]


def share_of_checks(fit):
    spent = []

    def clocked(function):
        def call(*args):
            before = len(spent)
            result, seconds = timed(function, *args)
            spent[before:] = [seconds]  # which holds that of any call inside it
            return result

        return call

    with ExitStack() as stack:
        for owner, name in MEASURING:
            stack.enter_context(patch.object(owner, name, clocked(getattr(owner, name))))
        report, seconds = timed(fit)
    return report, seconds, sum(spent) / seconds


def main():
    args = command_line(__doc__, sipp=(str, None))
    settings = CrossBag(max_bags=32 if args.quick else 2000, random_state=0)
    table = [
        (name, partial(fit, resampling=settings))
        for host in ("doubleml", "econml")
        for name, fit in models(host).items()
    ]
    table += [
        (name, partial(fit, learners, 0, resampling))
        for name, (fit, learners, resampling, _) in workloads(args).items()
    ]
    header("model", "converged", "bags", "seconds", "share of checks")
    with threadpool_limits(1):
        table[0][1](resampling=CrossBag(n_bags=8))  # loads the kernel
        for name, fit in table[:2] if args.quick else table:
            if args.match.search(name):
                report, seconds, share = share_of_checks(fit)
                row(name, report.converged, report.n_bags, f"{seconds:.1f}", f"{share:.0%}")


if __name__ == "__main__":
    main()
