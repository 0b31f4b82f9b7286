"""The stopping rule alone, on exactly Gaussian bag noise: its failure rate and its cost.

r is the share of pairs of runs that differ by eps or more, over delta. "bags / oracle" compares
the mean bag count with that of someone who knows the variance.
"""

import numpy as np
from scipy.stats import norm
from workloads import command_line, header, row

from crossbag import CrossBag
from crossbag.stability._rule import Rule
from crossbag.stability._schedule import Schedule
from crossbag.stability._seed_error import Noise


def one_run(rule, rng, n_splits, n_groups=128):
    sums, n_bags, goal = np.zeros(n_groups), 0, rule.settings.min_bags
    zero, ones = np.zeros(1), np.ones((4, 1))
    while True:
        added = np.bincount(np.arange(n_bags, goal) % n_groups, minlength=n_groups)
        sums += rng.normal(size=n_groups) * np.sqrt(added)
        n_bags = goal
        used = min(n_bags, n_groups)
        sizes = np.bincount(np.arange(n_bags) % n_groups)
        squares = np.cumsum((sums[:used] / np.sqrt(sizes)) ** 2)
        for df in (15, min(n_splits, used - 1)):
            # Hadamard contrasts are a rotation of the group sums, with the same distribution.
            bag_se = np.sqrt(squares[df - 1] / df / n_bags)
            noise = Noise(n_bags, df, ones, ones[0], bag_se * ones, 0 * ones, zero, zero)
            verdict = rule.judge(noise)
            if not rule.schedule.needs_all_splits(verdict):
                break
        if rule.schedule.is_last(verdict):
            return n_bags, verdict.converged
        goal = rule.schedule.next_check(verdict)


def refuted_share(rule, rng, runs):
    """The chance that another run refutes a claim, the share of claims, and the mean bag count."""
    bags, claims = np.transpose([one_run(rule, rng, rule.schedule.n_splits) for _ in range(runs)])
    # Given two bag counts, the difference of the estimates is exactly normal.
    chances = 2 * norm.sf(rule.settings.eps / np.sqrt(1 / bags + 1 / bags[claims > 0, None]))
    return chances.mean() if claims.any() else 0.0, claims.mean(), bags.mean()


def main():
    runs = 20 if command_line(__doc__).quick else 1000
    rng = np.random.default_rng(0)
    header("splits", "delta", "oracle bags", "r", "bags / oracle")
    for n_splits in (127, 31):
        for delta in (0.05, 0.01):
            for oracle in (40, 100, 400, 2000):
                eps = norm.isf(delta / 2) * np.sqrt(2 / oracle)
                rule = Rule(Schedule(CrossBag(eps, delta), n_splits))
                rate, _, bags = refuted_share(rule, rng, runs)
                row(n_splits, delta, oracle, f"{rate / delta:.2f}", f"{bags / oracle:.2f}")


if __name__ == "__main__":
    main()
