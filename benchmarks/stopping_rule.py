"""The stopping rule alone, on exactly Gaussian bag noise: its failure rate and its cost.

r is the share of pairs of runs that differ by eps or more, over delta. "bags / oracle" compares
the mean bag count with that of someone who knows the variance.
"""

import argparse

import numpy as np
from scipy.stats import norm

from crossbag import CrossBag
from crossbag.stability._seed_error import Noise
from crossbag.stability._stopping import Rule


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
            if not rule.is_near(verdict):
                break
        if rule.is_last(verdict):
            return n_bags
        goal = rule.next_count(verdict)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    runs = 20 if parser.parse_args().quick else 1000
    rng = np.random.default_rng(0)
    print("| splits | delta | oracle bags | r | bags / oracle |\n|---|---|---|---|---|")
    for n_splits in (127, 31):
        for delta in (0.05, 0.01):
            for oracle in (40, 100, 400, 2000):
                eps = norm.isf(delta / 2) * np.sqrt(2 / oracle)
                rule = Rule(CrossBag(eps, delta), n_splits=n_splits)
                bags = np.array([one_run(rule, rng, n_splits) for _ in range(runs)])
                # Given two bag counts, the difference of the estimates is exactly normal.
                r = np.mean(2 * norm.sf(eps / np.sqrt(1 / bags + 1 / bags[:, None]))) / delta
                print(f"| {n_splits} | {delta} | {oracle} | {r:.2f} | {bags.mean() / oracle:.2f} |")


if __name__ == "__main__":
    main()
