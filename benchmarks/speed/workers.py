"""Two workers against one, on the clock, for DoubleMLIRM on NHEFS. Both cores must be idle.

A short trial sets each row's bag count, so that one worker takes about --seconds. Every round
then runs one worker, two that have yet to start, and the same two again. The ceiling is what the
machine gives two running workers that each fit half the bags, with nothing to send or wait for.
"""

import time
import warnings

import numpy as np
from joblib import Parallel, delayed
from joblib.externals.loky import get_reusable_executor
from threadpoolctl import threadpool_limits

from benchmarks.speed.performance import boosted
from benchmarks.workloads import command_line, forests, header, irm, nhefs, row, timed
from crossbag import CrossBag

TRIAL_BAGS = 64


def seconds(data, learners, n_bags, n_jobs):
    warnings.simplefilter("ignore")
    resampling = CrossBag(n_bags=n_bags, n_jobs=n_jobs)
    return timed(irm, data, learners, 0, resampling, clock=time.perf_counter)[1]


def one_round(data, learners, n_bags):
    alone, new, running = (seconds(data, learners, n_bags, n_jobs) for n_jobs in (1, 2, 2))
    for size in (TRIAL_BAGS // 4, n_bags // 2):  # the first pass makes the imports
        halves = Parallel(2)(delayed(seconds)(data, learners, size, 1) for _ in range(2))
    get_reusable_executor(reuse=True).shutdown(wait=True)
    return alone, alone / new, alone / running, alone / np.mean(halves)


def main():
    args = command_line(__doc__, rounds=(int, 3), seconds=(float, 40))
    data = nhefs()
    rows = [("LightGBM", boosted()), ("forests", forests(50))]
    if args.quick:
        for learner in rows[0][1]:
            learner.set_params(n_estimators=2)
    header("learners", "bags", "seconds alone", "new workers", "running workers", "ceiling")
    with threadpool_limits(1):
        for name, learners in rows:
            if not args.match.search(name):
                continue
            n_bags, rounds = TRIAL_BAGS, 1
            if not args.quick:
                trial = min(seconds(data, learners, TRIAL_BAGS, 1) for _ in range(2))
                n_bags, rounds = round(TRIAL_BAGS * args.seconds / trial), args.rounds
            results = np.array([one_round(data, learners, n_bags) for _ in range(rounds)])
            cells = [f"{np.median(x):.2f} ({x.min():.2f} to {x.max():.2f})" for x in results.T]
            row(name, n_bags, *cells)


if __name__ == "__main__":
    main()
