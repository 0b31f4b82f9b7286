"""Two workers against one, on the clock, for DoubleMLIRM on NHEFS. Both cores must be idle.

A short trial sets each row's bag count, so that one worker takes about the stated time. Every round
then runs one worker, two that have yet to start, and the same two again.
"""

import time

import numpy as np
from joblib.externals.loky import get_reusable_executor
from performance import boosted, irm
from threadpoolctl import threadpool_limits
from workloads import command_line, forests, header, nhefs, row, timed

from crossbag import CrossBag

TRIAL_BAGS = 64


def seconds(data, learners, n_bags, n_jobs):
    resampling = CrossBag(n_bags=n_bags, n_jobs=n_jobs)
    return timed(irm, data, learners, 0, resampling, clock=time.perf_counter)[1]


def one_round(data, learners, n_bags):
    alone, new, running = (seconds(data, learners, n_bags, n_jobs) for n_jobs in (1, 2, 2))
    get_reusable_executor(reuse=True).shutdown(wait=True)
    return alone, alone / new, alone / running, new - running


def main():
    args = command_line(__doc__, rounds=(int, 3))
    data = nhefs()
    rows = [("LightGBM", boosted(), 20), ("LightGBM", boosted(), 60), ("forests", forests(50), 60)]
    header("learners", "bags", "seconds alone", "new workers", "running workers", "start-up (s)")
    with threadpool_limits(1):
        for name, learners, length in rows[2:] if args.quick else rows:
            if not args.match.search(name):
                continue
            n_bags, rounds = TRIAL_BAGS, 1
            if not args.quick:
                trial = min(seconds(data, learners, TRIAL_BAGS, 1) for _ in range(2))
                n_bags, rounds = round(TRIAL_BAGS * length / trial), args.rounds
            results = np.array([one_round(data, learners, n_bags) for _ in range(rounds)])
            cells = [f"{np.median(x):.2f} ({x.min():.2f} to {x.max():.2f})" for x in results.T]
            row(name, n_bags, *cells)


if __name__ == "__main__":
    main()
