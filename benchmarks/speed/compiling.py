"""What the first fit of an installation pays for compiling a fast path, in processor seconds.

A new process fits a few bags with an empty cache, and then another does so with the full one.
"""

import contextlib
import io
import os
import subprocess
import sys
import tempfile

from benchmarks.workloads import command_line, header, row

LEARNERS = [
    "RandomForestRegressor()",
    "GradientBoostingRegressor(n_estimators=5)",
    "LassoCV()",
    "LogisticRegressionCV()",
    "LogisticRegressionCV(solver='liblinear', penalty='l1')",
]
FIT = """
import time
from sklearn.ensemble import *
from sklearn.linear_model import *
from crossbag import CrossBag, Nuisance, cross_bag
from crossbag.datasets import make_treatment_data
frame = make_treatment_data(100, random_state=0)
nuisances = {{"m": Nuisance({learner}, frame.filter(like="W"), frame.A)}}
began = time.process_time()
fit = cross_bag(nuisances, lambda p: p["m"].mean(), resampling=CrossBag(n_bags=8, random_state=0))
print(fit.stability.fast_paths["m"], time.process_time() - began, sep="|")
"""


def first_and_second_fit(learner, is_quick):
    code = FIT.format(learner=learner)
    if is_quick:  # in this process, with whatever is compiled already
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(code, {})
        route, seconds = printed.getvalue().split("|")
        return route, float(seconds), float(seconds)
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-W", "ignore", "-c", code]
        environment = os.environ | {"NUMBA_CACHE_DIR": folder}
        runs = (subprocess.check_output(command, env=environment, text=True) for _ in range(2))
        (route, first), (_, second) = (each.split("|") for each in runs)
    return route, float(first), float(second)


def main():
    args = command_line(__doc__)
    header("learner", "route", "first fit", "later fits", "compiling")
    for learner in filter(args.match.search, LEARNERS[: 2 if args.quick else None]):
        route, first, second = first_and_second_fit(learner, args.quick)
        row(f"`{learner}`", route, f"{first:.1f}", f"{second:.1f}", f"{first - second:.1f}")


if __name__ == "__main__":
    main()
