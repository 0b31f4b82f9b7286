"""Adaptive cross-bagging: add bags, measure the seed error, stop or go on."""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from crossbag._checks import draw_seed
from crossbag._settings import CrossBag
from crossbag._types import Predictions
from crossbag._warnings import Notice, warn
from crossbag.bags._job import Job
from crossbag.bags._pool import Layout, Pool
from crossbag.bags._workers import Workers
from crossbag.checkpoints._checkpoint import Checkpoint, Seeding, saved_seeding
from crossbag.checkpoints._file import check_path
from crossbag.checkpoints._state import State
from crossbag.engine._diagnosis import diagnose
from crossbag.engine._explain import build_report
from crossbag.engine._plan import pilot_size, plan_members
from crossbag.engine._problem import Problem
from crossbag.engine._routes import choose_routes
from crossbag.engine._start import NEVER_OUT, first_check, planner_for, rule_for, suit_the_learners
from crossbag.fast import announcing_compilation
from crossbag.learners._global_state import isolated
from crossbag.reporting._progress import RunProgress
from crossbag.reporting._report import StabilityReport
from crossbag.stability._check import check, check_in_a_hurry
from crossbag.stability._seed_error import Probe, statistic_seed
from crossbag.stability._stopping import Verdict, check_eps_count

# Fewer bags than this would give predictions so far off that no statistic is linear in them.
_FEW_BAGS = 8
_MOST_FURTHER_BAGS = 1000


class Start(NamedTuple):
    seed: int
    #: Whether that seed also replaces the user's in a featurizer of the treatment.
    seeds_featurizer: bool
    #: When the budget ends, on the monotonic clock.
    deadline: float
    progress: RunProgress

    @property
    def final_seed(self) -> int:
        """The seed for whatever the real fit draws outside the bags."""
        return statistic_seed(self.seed, 0)


@dataclass(frozen=True)
class Run:
    predictions: Predictions
    report: StabilityReport
    job: Job
    pool: Pool
    warnings: list[Notice]

    def warn(self) -> None:
        """Call last, so that a filter that turns warnings into errors loses no result."""
        for message, category in self.warnings:
            warn(message, category)

    def under_other_seeds(self, count: int, noisier: float) -> Iterator[tuple[Predictions, int]]:
        """Predictions as far from this run's as another's would be, each with such a run's seed.

        That run has ``noisier`` times this one's variance, but no more than a few bags would give.
        """
        noisier = min(noisier, max(1, self.pool.n_bags / _FEW_BAGS))
        splits = range(min(count, self.pool.n_splits))
        halves = self.pool.halves(splits, self.pool.mean(), math.sqrt(1 + noisier))
        for index, (cells, _, _) in enumerate(halves, 1):
            yield self.pool.layout.unpack(cells), statistic_seed(self.report.seed, index)


def start(settings: CrossBag) -> Start:
    """Check the checkpoint's path, settle the run's seed, and start its clock."""
    saved = saved_seeding(settings)
    # Drawn even on resuming, so that the user's generator ends up where it would have.
    seed = draw_seed(settings.random_state)
    deadline = time.monotonic() + (settings.max_seconds or math.inf)
    return Start(*(saved or Seeding(seed)), deadline, RunProgress(settings.progress))


def check_targets(settings: CrossBag, names: Sequence[str] | None) -> None:
    if names is not None:
        check_eps_count(settings, len(names) * (3 if settings.targets == "interval" else 1))


def run(problem: Problem, settings: CrossBag, begun: Start | None = None) -> Run:
    begun = begun or start(settings)
    with begun.progress:
        loop = _Loop(problem, settings, begun)
        state = loop.state
        try:
            with loop.workers:
                verdict = loop.until_stable() or loop.at_the_deadline()
        finally:
            if loop.checkpoint and state.whole and state.pool.n_bags:
                loop.checkpoint.save(state)
    with loop.probing() as probe:
        diagnosis = diagnose(probe, problem, verdict)
    report, warnings = build_report(problem, loop.rule, state, verdict, diagnosis)
    return Run(state.pool.layout.unpack(state.pool.mean()), report, loop.job, state.pool, warnings)


class _Loop:
    def __init__(self, problem: Problem, settings: CrossBag, begun: Start) -> None:
        check_targets(settings, problem.names)
        layout = Layout(problem.steps, problem.sampler.n_rows)
        suit_the_learners(problem, settings)
        self.problem, self.deadline = problem, begun.deadline
        self.rule = rule_for(problem, settings)
        self.job = job = Job(problem.steps, problem.sampler, layout, begun.seed)
        self.workers = Workers(job, settings.n_jobs)
        self.progress = begun.progress
        with announcing_compilation(self.progress.compiling):
            routes = choose_routes(job, settings)
        self.planner = planner = planner_for(problem, settings, begun.seed)
        path = check_path(settings.checkpoint)
        self.checkpoint = path and Checkpoint(
            path, job, settings, problem.final_stage, problem.chooses_learners
        )
        state = self.checkpoint.load(planner.limit) if self.checkpoint else None
        if state is None:
            state = State(Pool(problem.steps, layout), begun.seed, planner.at_first(), 0)
        state.note_routes(routes)
        self.state = state
        self._probe: Probe | None = None
        if state.checks and not self._has_the_same_statistic():
            state.checks, state.goal = [], state.pool.n_bags
        state.goal = max(state.goal, first_check(problem, settings, planner, state.members))
        self.progress.begin(state.goal, state.pool.n_bags, self.workers.count)

    def _has_the_same_statistic(self) -> bool:
        """Whether a checkpoint's checks were made on the statistic of this run."""
        with self.probing() as probe:
            return probe.gives_again(self.state.checks[-1], self.state.last_checked)

    def until_stable(self) -> Verdict | None:
        """The last check's verdict, or None if time ran out before it."""
        state, rule = self.state, self.rule
        # 1. Fit the learners on more bags and pool their out-of-bag predictions.
        while self._pilot() and self._add_bags(state.goal):
            with self.probing() as probe:
                # 2. Measure how far another seed would move the estimate.
                verdict = check(probe, rule, self.problem.n_splits, state.checks, self._is_late)
                # 3. Stop, or aim at the bag count that the tolerance needs.
                if verdict is None or rule.is_last(verdict):
                    return verdict
            state.aim_at(rule.next_count(verdict), verdict.noise)
            total = max(state.goal, int(min(verdict.projected, rule.settings.max_bags)))
            worst = verdict.worst
            self.progress.project(total, verdict.achieved_eps[worst], verdict.eps[worst])
        return None

    def at_the_deadline(self) -> Verdict:
        """Measure what was reached. No claim is made here, so none can depend on the clock."""
        self.state.ran_out_of_time = True
        with self.probing() as probe:
            return check_in_a_hurry(probe, self.rule, self.state.checks)

    def _is_late(self) -> bool:
        return time.monotonic() >= self.deadline

    def _pilot(self) -> bool:
        while size := pilot_size(self.rule, self.planner, self.state):
            if not self._add_bags(size):
                return False
            try:
                with self.probing() as probe:
                    plan_members(probe, self.problem, self.rule, self.planner, self.state)
            except Exception:  # so thin a pool can break a statistic; a real fault recurs later
                plan_members(None, self.problem, self.rule, self.planner, self.state)
            self.progress.bar.total = self.state.goal
        return True

    def _add_bags(self, goal: int) -> bool:
        """False if time ran out first. Even then, every row gets a prediction."""
        state = self.state
        at_least = min(goal, max(2, self.planner.bags_until(1, goal)[0]))
        for stop, deadline in ((at_least, math.inf), (goal, self.deadline)):
            bags = range(state.pool.n_bags, stop)
            for result in self.workers.fit(bags, state.members, deadline):
                state.add(result)
                self.progress.bar.update()
                if self.checkpoint:
                    self.checkpoint.save_if_due(state)
        while not state.pool.counts.any(axis=0).all():  # a failed learner took some row each time
            if state.pool.n_bags >= goal + _MOST_FURTHER_BAGS:
                raise ValueError(NEVER_OUT.format(n_bags=state.pool.n_bags))
            bags = range(state.pool.n_bags, state.pool.n_bags + 1)
            state.add(*self.workers.fit(bags, state.members, math.inf))
        if self.checkpoint:
            self.checkpoint.save(state)  # a check can take longer than the time between saves
        return state.pool.n_bags >= goal

    @contextmanager
    def probing(self) -> Iterator[Probe]:
        problem, state, with_limits = (
            self.problem,
            self.state,
            self.rule.settings.targets == "interval",
        )
        with isolated(statistic_seed(state.seed, 0)), np.errstate(all="ignore"):
            if self._probe is None or self._probe.n_bags != state.pool.n_bags:
                stage = problem.final_stage
                self._probe = Probe(state.pool, problem.statistic, stage, state.seed, with_limits)
                self.rule.tolerance(self._probe.scale)
            yield self._probe
