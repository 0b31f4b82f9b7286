"""The performance table's fits with this code and with another checkout, as ratios in one run.

    python -m benchmarks.speed.against --other PATH

Each side has a process of its own, and they take turns with the same seeds, so that a busy machine
slows both. A ratio is of processor time, and is the median over the seeds. Each fit first runs on
a few bags, to load its fast paths. The costly rows stop at a fixed number of bags, below what
their tolerance needs. That overstates whatever a run pays only once.
"""

import json
import os
import re
import subprocess
import sys
from argparse import Namespace
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.speed.performance import workloads
from benchmarks.workloads import command_line, header, row, timed
from crossbag import CrossBag

ROOT = Path(__file__).parents[2]
#: The most bags, for rows that would take much over ten seconds.
MOST_BAGS = {
    "LightGBM": 48,
    "XGBoost": 48,
    "gradient boosting": 300,
    "30,000": 100,
    "CausalForestDML": 32,
    "quadratic": 32,
}


def measure(table, seed, name):
    """The seconds and the bags of one fit. Without a seed, it only loads the fast paths."""
    fit, learners, resampling, _ = table[name]
    most = next((bags for part, bags in MOST_BAGS.items() if part in name), None)
    if seed is None:  # EconML's own choice of learners would take long even so
        fit, learners, _, _ = table[name if learners else "NHEFS, linear"]
        seed, resampling = 0, CrossBag(n_bags=2, rho=0.1)
    elif most and resampling.n_bags is None:
        resampling = replace(resampling, n_bags=most)
    report, seconds = timed(fit, learners, seed, resampling)
    return seconds, report.n_bags


@contextmanager
def in_a_process(checkout):
    """``measure``, with the source of ``checkout``."""
    settings = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    settings["PYTHONPATH"] = os.pathsep.join([str(checkout.resolve() / "src"), str(ROOT)])
    command = [sys.executable, __file__, *sys.argv[1:], "--serves", "1"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, env=os.environ | settings, text=True, **pipes) as side:

        def ask(*question):
            print(json.dumps(question), file=side.stdin, flush=True)
            return json.loads(next(line for line in side.stdout if line[:5] == "done ")[5:])

        yield ask


def compare(names, sides, least_seconds):
    header("work", "seeds", "bags", "other's bags", "seconds", "/ other")
    for name in names:
        for side in sides:
            side(None, name)
        results = []
        while not results or np.sum(results, axis=(0, 1))[0] < least_seconds:
            results.append([side(len(results), name) for side in sides])
        seconds, bags = np.transpose(results, (2, 1, 0))
        counts, ratio = (f"{each.mean():.0f}" for each in bags), np.median(seconds[0] / seconds[1])
        row(name, len(results), *counts, f"{seconds[0].mean():.2f}", f"{ratio:.2f}")


def main():
    counts = {"seconds": (float, 10), "serves": (int, 0)}
    args = command_line(__doc__, other=(Path, ROOT), sipp=(str, None), **counts)
    table = workloads(Namespace(**(vars(args) | {"match": re.compile("")})))
    if args.serves:
        for line in sys.stdin:
            print("done", json.dumps(measure(table, *json.loads(line))), flush=True)
    elif args.quick:
        compare([*table][:2], [partial(measure, table)] * 2, 0)
    else:
        with in_a_process(ROOT) as ours, in_a_process(args.other) as theirs:
            compare(filter(args.match.search, table), (ours, theirs), args.seconds)


if __name__ == "__main__":
    main()
