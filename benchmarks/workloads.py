"""The data, learners and command line that the benchmarks share."""

import argparse
import re
import shlex
import sys
import time
import warnings
from pathlib import Path

import causaldata
import doubleml
import numpy as np
import pandas as pd
from doubleml import DoubleMLData
from matplotlib.figure import Figure
from sklearn.base import clone
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

from crossbag import compare_methods
from crossbag.doubleml import DoubleMLIRM
from crossbag.studies._pairs import share_interval

CONTROLS = "sex race age education smokeintensity smokeyrs exercise active wt71"
W = ["W1", "W2", "W3", "W4"]
_SAVED = []
# One for all baselines, so that each forest is compared with scikit-learn's only once.
_PERMITS = []


def command_line(description, **options):
    """Parse --quick, --match, --save and a flag for each of ``options``: (type, default)."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a short run, to check the code")
    parser.add_argument("--match", default="", type=re.compile, help="run only these rows")
    parser.add_argument("--save", type=Path, help="write each row to this file too, as it ends")
    for name, (kind, default) in options.items():
        reading = {"action": "store_true"} if kind is bool else {"type": kind}
        parser.add_argument(f"--{name.replace('_', '-')}", **reading, default=default)
    warnings.simplefilter("ignore")
    args = parser.parse_args()
    _SAVED[:] = [args.save] if args.save else []
    for path in _SAVED:
        command = shlex.join([Path(sys.argv[0]).name, *sys.argv[1:]])
        path.write_text(f"Written by `{command}`.\n\n")
    return args


def say(text):
    print(text, flush=True)
    for path in _SAVED:
        with path.open("a") as file:
            print(text, file=file)


def refuted(estimates, eps, converged, level=0.95, far=None):
    """The share of the other seeds that refute a converged run, and its lower confidence limit.

    ``far`` says which seeds lie beyond each run's tolerance, if the estimates do not.
    """
    far = (
        (np.abs(estimates[:, None] - estimates) >= eps[:, None]).any(axis=2) if far is None else far
    )
    far = far & converged[:, None]
    if not converged.any():
        return 0.0, 0.0
    # Each run's part in the refutations, on either side, is what the jackknife needs.
    counts = (far.sum(axis=0) + far.sum(axis=1)) / 2
    lower = share_interval(counts, level)[0] / converged.mean()
    return far.sum() / (converged.sum() * (len(far) - 1)), lower


def header(*names):
    row(*names)
    say("|---" * len(names) + "|")


def row(*cells):
    say("| " + " | ".join(map(str, cells)) + " |")


def timed(function, *args, clock=time.process_time, **kwargs):
    began = clock()
    result = function(*args, **kwargs)
    return result, clock() - began


def nhefs():
    columns = ["wt82_71", "qsmk", *CONTROLS.split()]
    frame = causaldata.nhefs_complete.load_pandas().data[columns].astype(float)
    return DoubleMLData(frame, "wt82_71", "qsmk")


def paper100():
    return pd.read_csv(Path(__file__).with_name("paper100.csv"))


def as_data(frame):
    return DoubleMLData(frame, "Y", "A", W)


def forests(n_trees=500, **settings):
    settings = {"min_samples_leaf": 5} | settings
    return RandomForestRegressor(n_trees, **settings), RandomForestClassifier(n_trees, **settings)


def irm(data, learners, seed, resampling=None):
    np.random.seed(seed)
    if resampling is None:
        return doubleml.DoubleMLIRM(data, *learners).fit().coef[0]
    return DoubleMLIRM(data, *learners, resampling=resampling).fit().stability


def quick(forest, seed):
    """Trees like the whole ``forest``'s, sooner. For baselines that are not timed."""
    from crossbag import fast  # here, so that earlier releases can run a study

    if not _PERMITS:
        _PERMITS.append(fast.Permit())
    model = clone(forest).set_params(random_state=seed)
    fast.put_stand_ins(model, _PERMITS[0])
    return model


def show_comparison(audits, eps, delta, picture):
    """Print the methods' table and, given a path, save their curves."""
    figure = Figure(figsize=(8.5, 4), layout="constrained")
    table = compare_methods(audits, eps, delta, ax=figure.subplots())
    header("method", "seeds", "mean", "seed SD", "r", "95% interval", "seconds")
    for m in table.itertuples():
        r = f"{m.r:.2f}", f"{m.r_lower:.2f} to {m.r_upper:.2f}"
        row(m.method, m.n_seeds, f"{m.mean:.4f}", f"{m.seed_se:.4f}", *r, f"{m.seconds:.3g}")
    if picture:
        figure.savefig(picture, dpi=110)
