"""The data, learners and command line that the benchmarks share."""

import argparse
import re
import time
import warnings
from pathlib import Path

import causaldata
import pandas as pd
from doubleml import DoubleMLData
from matplotlib.figure import Figure
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

from crossbag import compare_methods
from crossbag.learners._forest import with_quick_forest

CONTROLS = "sex race age education smokeintensity smokeyrs exercise active wt71"
W = ["W1", "W2", "W3", "W4"]


def command_line(description, **options):
    """Parse --quick, --match and one flag for each of ``options``, given as (type, default)."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a short run, to check the code")
    parser.add_argument("--match", default="", type=re.compile, help="run only these rows")
    for name, (kind, default) in options.items():
        parser.add_argument(f"--{name.replace('_', '-')}", type=kind, default=default)
    warnings.simplefilter("ignore")
    return parser.parse_args()


def header(*names):
    row(*names)
    print("|---" * len(names) + "|")


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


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


def quick(forest, seed):
    """The same predictions as the whole ``forest``, sooner. For baselines that are not timed."""
    return with_quick_forest(forest, forest.n_estimators).set_params(random_state=seed)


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
