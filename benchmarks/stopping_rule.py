"""The stopping rule alone, on exactly Gaussian noise: its failure rate and its cost.

r is the share of pairs of runs that differ by eps or more, over delta. The oracle is someone who
knows the variances. With --constants, each constant that should save work is switched off in turn,
on the designs that it is meant for.
"""

import math
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from itertools import product
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
from scipy.stats import norm
from workloads import command_line, header, row

from crossbag import CrossBag
from crossbag.stability import _projection, _rule, _schedule
from crossbag.stability._forest_rule import ForestRule
from crossbag.stability._growth import N_PARTS, Growable
from crossbag.stability._schedule import Schedule, TwoStageSchedule
from crossbag.stability._seed_error import Noise

N_GROUPS = 128


class GaussianProbe:
    """Stands in for a pool whose bags each move the estimate by N(0, 1), and counts evaluations."""

    values, scale = np.ones((4, 1)), np.ones(1)

    def __init__(self, rng, final_se, member_se):
        self.rng, self.final_se, self.member_se = rng, final_se, member_se
        self.sums, self.n_bags, self.evaluations = np.zeros(N_GROUPS), 0, 0

    def add_bags(self, goal):
        added = np.bincount(np.arange(self.n_bags, goal) % N_GROUPS, minlength=N_GROUPS)
        self.sums += self.rng.normal(size=N_GROUPS) * np.sqrt(added)
        self.n_bags, self.splits = goal, 0
        self.evaluations += 1
        self.reseeded = self.rng.normal(size=N_GROUPS) if self.final_se else np.zeros(N_GROUPS)

    def measure(self, n_splits):
        sizes = np.bincount(np.arange(self.n_bags) % N_GROUPS)
        df = min(n_splits, len(sizes) - 1)
        self.evaluations += (3 if self.final_se else 2) * (df - self.splits)
        self.splits, zero = df, np.zeros(1)
        # Hadamard contrasts are a rotation of the group sums, with the same distribution.
        bag_se = np.sqrt(np.mean(self.sums[:df] ** 2 / sizes[:df]) / self.n_bags)
        final_se = self.final_se * np.sqrt(np.mean(self.reseeded[:df] ** 2))
        errors = bag_se * self.values, final_se * self.values
        return Noise(self.n_bags, df, self.values, self.scale, *errors, zero, zero)

    def with_other_draws(self, noise):
        return noise

    def with_jumps(self, noise, *_):
        self.evaluations += 2 * min(self.splits, 31)
        return noise

    def before_evaluating(self):
        pass


class Forest(Growable):
    size, cap = 100, 50_000
    describe = from_blocks = with_errors = None


class GaussianForestRule(ForestRule):
    def _by_refits(self, forest):
        probe, df = forest.probe, N_PARTS - 1
        growth_se = probe.member_se * np.sqrt(probe.rng.chisquare(df) / df) * probe.values
        return replace(probe.measure(self.schedule.n_splits), growth_se=growth_se)


class Runs(NamedTuple):
    r: float
    claims: np.ndarray
    bags: np.ndarray
    members: np.ndarray
    evaluations: np.ndarray


def one_run(rule, probe):
    schedule, checks = rule.schedule, []
    goal = max(rule.settings.min_bags, schedule.first_check(bags_are_cheap=False))
    while True:
        probe.add_bags(goal)
        verdict = rule.check(probe, checks)
        if schedule.is_last(verdict):
            return verdict.converged, probe.n_bags, verdict.size or 1, probe.evaluations
        checks.append(verdict.noise)
        goal = schedule.next_check(verdict)


def simulate(generators, oracle, delta=0.05, splits=127, final=0, members=0, **settings):
    """One run for each generator.

    The oracle would need ``oracle`` bags if they were the only noise, and likewise ``members``. A
    random final stage takes the share ``final`` of the variance that the tolerance allows.
    """
    settings = CrossBag(norm.isf(delta / 2) * np.sqrt(2 / oracle), delta, **settings)
    rule = _rule.Rule(Schedule(settings, splits))
    if members:
        rule = GaussianForestRule(TwoStageSchedule(settings, splits), Forest())
    errors = np.sqrt(final / oracle), np.sqrt(members / oracle)
    with patch.object(_rule, "with_jumps", GaussianProbe.with_jumps):
        runs = [one_run(rule, GaussianProbe(rng, *errors)) for rng in generators]
    claims, bags, sizes, evaluations = np.transpose(runs)
    # Given two runs' bags and members, the difference of their estimates is exactly normal.
    variances = 1 / bags + (final + members / sizes) / oracle
    chances = 2 * norm.sf(settings.eps / np.sqrt(variances + variances[claims > 0, None]))
    return Runs(chances.mean() / delta if claims.any() else 0.0, claims, bags, sizes, evaluations)


ORACLES = [{"oracle": bags} for bags in (50, 150, 500, 1500)]
DESIGNS = {
    "127 splits": ORACLES,
    "31 splits": [each | {"splits": 31} for each in ORACLES],
    "out of reach": [{"oracle": bags, "max_bags": 2000} for bags in (20_000, 100_000)],
    "final stage near eps": [{"oracle": 200, "final": share} for share in (0.4, 0.5, 0.6, 0.7)],
    "final stage beyond eps": [{"oracle": 500, "final": share} for share in (5, 20)],
    "forest": [
        {"oracle": bags, "members": members, "splits": 31}
        for bags, members in product((30, 80, 120), (500, 5000))
    ],
}
# Three guards against adding too many bags after a rough check. Each covers for the others.
NEAR = (_schedule, "_NEAR_IF_CHEAP", 2.5)
SHORTFALL = (Schedule, "_shortfall", lambda *_: 0)
MORE_DF = (Schedule, "_with_more_df", lambda _, verdict: verdict.projected)
STEPS = [
    (_schedule, "_ROUGH_SPLITS", 127),
    (_schedule, "_LONGEST_STEP", 1000),
    (_schedule, "_LEAST_STEP", 0),
]
#: A switch is where a constant is, its name, and the value that switches it off. A list is several.
SWITCHES = {
    "127 splits": [*STEPS, NEAR, SHORTFALL, MORE_DF, [NEAR, SHORTFALL, MORE_DF]],
    "31 splits": [*STEPS, (_schedule, "_NEAR_IF_COSTLY", 10), [SHORTFALL, MORE_DF]],
    "out of reach": [(_schedule, "_HOPELESS_BAGS", math.inf)],
    "final stage near eps": [(_projection, "_LEAST_REMAINDER", 0)],
    "final stage beyond eps": [
        (_projection, "_MINOR_SHARE", 0),
        (_schedule, "_HOPELESS_FINAL_STAGE", math.inf),
    ],
    "forest": [
        (_projection, "_MEMBERS_PER_BAG", 1),
        (_schedule, "_FIRST_CHECK", 32),
        (_schedule, "_REACH_WITH_A_FOREST", 4),
    ],
}


@contextmanager
def switched_off(switches):
    """Gives their names."""
    switches = switches if isinstance(switches, list) else [switches]
    with ExitStack() as stack:
        for switch in switches:
            stack.enter_context(patch.object(*switch))
        yield ", ".join(
            f"`{name}`" + ("" if callable(value) else f" = {value:g}")
            for _, name, value in switches
        )


def change(values, usual):
    """The change of a mean in percent, with its standard error from the paired runs.

    Each row is one case of a design. They count equally, however long their runs are.
    """
    difference = 100 * (values - usual) / usual.mean(axis=-1, keepdims=True)
    return f"{difference.mean():+.1f} ± {difference.std() / np.sqrt(usual.size):.1f}%"


def without_each_constant(n_runs, match):
    def study(design):
        parts = [
            simulate((np.random.default_rng([i, run]) for run in range(n_runs)), **options)
            for i, options in enumerate(DESIGNS[design])
        ]
        rates, *columns = zip(*parts, strict=True)
        return Runs(np.mean(rates), *map(np.array, columns))

    header("design", "switched off", "claims", "r", "bags", "members", "evaluations")
    for design in filter(match.search, DESIGNS):
        for switch in [[], *SWITCHES[design]]:
            with switched_off(switch) as name:
                runs = study(design)
            if not switch:
                usual, costs = runs, [f"{each.mean():.0f}" for each in runs[2:]]
            else:
                costs = list(map(change, runs[2:], usual[2:]))
            costs[1] = costs[1] if design == "forest" else ""
            row(design, name, f"{runs.claims.mean():.0%}", f"{runs.r:.2f}", *costs)


def main():
    args = command_line(__doc__, constants=(bool, False))
    if args.constants or args.quick:
        without_each_constant(1 if args.quick else 120, args.match)
    if not args.constants:
        generators = [np.random.default_rng(0)] * (5 if args.quick else 1000)
        header("splits", "delta", "oracle bags", "r", "bags / oracle")
        for splits, delta, oracle in product((127, 31), (0.05, 0.01), (40, 100, 400, 2000)):
            runs = simulate(generators, oracle, delta, splits)
            row(splits, delta, oracle, f"{runs.r:.2f}", f"{runs.bags.mean() / oracle:.2f}")


if __name__ == "__main__":
    main()
