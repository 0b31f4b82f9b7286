"""Does each margin of the stopping rule earn its place? Rerun with it and without it.

Each margin is tried on the kind of problem that it is meant for, at delta = 0.05. r is the share of
the other seeds that lie eps or more from a converged run, over delta. The promise holds up to 1.
The two margins in standard errors of the variance are tried on exactly Gaussian noise.
"""

from contextlib import nullcontext
from functools import partial
from unittest.mock import patch

import numpy as np
from sklearn.ensemble import RandomForestClassifier
from stopping_rule import simulate
from workloads import command_line, header, refuted, row

from crossbag import CrossBag, Nuisance, cross_bag
from crossbag.bags._pool import Pool
from crossbag.stability import _jumps, _stopping

DELTA = 0.05
WITHOUT = {
    "stopping": (_stopping, "FOR_STOPPING", 0),
    "the limit": (_stopping, "AT_THE_LIMIT", _stopping.FOR_STOPPING),
    "heavy tails": (_stopping, "_fewer_for_heavy_tails", lambda noise: noise.df),
    "erratic bags": (Pool, "erratic_rows", lambda *_: (np.empty(0, int), 0.0)),
    "jumps": (_stopping, "_jump", lambda noise: 0.0),
    "probabilities of 0": (_jumps, "jump_at_edges", lambda probe: np.zeros(len(probe.scale))),
}


class LeastSquares:
    def fit(self, X, y):
        self.coef_ = np.linalg.lstsq(np.column_stack([np.ones(len(X)), X]), y)[0]
        return self

    def predict(self, X):
        return self.coef_[0] + X @ self.coef_[1:]


def gaussian(n_splits, oracle, max_bags, n_seeds):
    generators = [np.random.default_rng(0)] * (10 * n_seeds)
    runs = simulate(generators, oracle, DELTA, n_splits, max_bags=max_bags)
    return runs.r * DELTA, runs.claims.mean(), runs.bags.mean(), None


def reruns(nuisances, statistic, eps, n_seeds, **options):
    settings = partial(CrossBag, eps, DELTA, max_bags=1000, **options)
    reports = [
        cross_bag(nuisances, statistic, resampling=settings(random_state=seed)).stability
        for seed in range(n_seeds)
    ]
    estimates, eps, claims, bags = (
        np.array([getattr(report, name) for report in reports])
        for name in ("estimate", "eps", "converged", "n_bags")
    )
    rate, lower = refuted(estimates, eps, claims)
    return rate, claims.mean(), bags.mean(), lower


def small_arm(n_seeds):
    """A counterfactual mean from least squares on 24 treated rows and 9 features."""
    rng = np.random.default_rng(0)
    X, treated = rng.normal(size=(120, 9)), np.arange(120) < 24
    nuisance = Nuisance(LeastSquares(), X, X[:, 0] + rng.normal(size=120), train=treated)
    return reruns({"g": nuisance}, lambda p: p["g"].mean(), 1.0, n_seeds)


class Contaminated(LeastSquares):
    """One fit in 25 is off by a constant, as a network that fails to train would be."""

    def predict(self, X):
        return super().predict(X) + 2.0 * (np.random.random() < 0.04)


def contaminated(n_seeds):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(120, 3))
    nuisance = Nuisance(Contaminated(), X, X[:, 0] + rng.normal(size=120))
    return reruns({"g": nuisance}, lambda p: p["g"].mean(), 0.08, n_seeds, min_bags=128)


def rough_weights(n_seeds):
    """Inverse weighting by a small forest under poor overlap."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(150, 2))
    d = 1 * (1.5 * X[:, 0] + rng.logistic(size=150) > 0)
    nuisance = Nuisance(RandomForestClassifier(1), X, d)
    return reruns({"m": nuisance}, lambda p: np.mean(d / p["m"].clip(0.01)), 0.15, n_seeds)


class Seldom:
    """Gives the first row a probability of 0, except in one fit in 25."""

    def fit(self, X, y):
        self.classes_ = np.array([0, 1])
        return self

    def predict_proba(self, X):
        chance = np.where(X[:, 0] == 0, np.random.random() < 0.04, 0.5)
        return np.column_stack([1 - chance, chance])


def unseen_class(n_seeds):
    """Inverse weighting with a treated row to which hardly any bag gives a chance."""
    d = 1 - np.arange(40) % 2
    nuisance = Nuisance(Seldom(), np.arange(40.0)[:, None], d)
    return reruns({"m": nuisance}, lambda p: np.mean(d / p["m"].clip(0.01)), 0.5, n_seeds)


DESIGNS = {
    "Gaussian, 127 splits": (partial(gaussian, 127, 60, 20_000), ["stopping"]),
    "Gaussian, 15 splits": (partial(gaussian, 15, 400, 20_000), ["stopping"]),
    "Gaussian, just beyond max_bags": (partial(gaussian, 127, 77, 64), ["the limit"]),
    "small arm": (small_arm, ["erratic bags"]),
    "contaminated": (contaminated, ["heavy tails"]),
    "rough weights": (rough_weights, ["jumps"]),
    "an unseen class": (unseen_class, ["probabilities of 0"]),
}


def main():
    args = command_line(__doc__, seeds=(int, 200))
    header("design", "without the margin for", "claims", "mean bags", "r", "lower limit")
    for name, (study, margins) in DESIGNS.items():
        for margin in ["", *margins] if args.match.search(name) else ():
            with patch.object(*WITHOUT[margin]) if margin else nullcontext():
                rate, claims, bags, lower = study(2 if args.quick else args.seeds)
            limit = "" if lower is None else f"{lower / DELTA:.2f}"
            row(name, margin, f"{claims:.0%}", f"{bags:.0f}", f"{rate / DELTA:.2f}", limit)


if __name__ == "__main__":
    main()
