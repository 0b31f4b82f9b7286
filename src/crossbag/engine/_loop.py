"""Adaptive cross-bagging: add bags, measure the seed error, stop or go on."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from crossbag._checks import draw_seed
from crossbag._settings import CrossBag
from crossbag._types import Predictions
from crossbag._warnings import Notice, warn
from crossbag.bags._job import Job
from crossbag.bags._pool import Layout, Pool
from crossbag.bags._workers import Workers
from crossbag.engine._checkpoint import Checkpoint, check_path, peek
from crossbag.engine._explain import build_report
from crossbag.engine._problem import Problem
from crossbag.engine._start import (
    bags_needed,
    first_check,
    pilot_size,
    planner_for,
    suit_the_learners,
)
from crossbag.engine._state import State
from crossbag.forests._tree_counts import WHOLE_FORESTS, Planner
from crossbag.learners._global_state import isolated
from crossbag.reporting._progress import progress_bar
from crossbag.reporting._report import StabilityReport
from crossbag.stability._final_stage import Growable
from crossbag.stability._seed_error import Probe, statistic_seed
from crossbag.stability._stopping import Rule, Verdict, check_eps_count

_ROUGH_SPLITS = 15
# A growable stage is dear to measure, so its check is carried this far before it is repeated.
_CARRIED_AT_MOST = 8


class Start(NamedTuple):
    seed: int
    #: Whether the run goes on from bags in a version-1 checkpoint.
    has_old_bags: bool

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

    def announce(self, fitted: Any) -> None:
        """Call last, so that a filter that turns warnings into errors loses no result."""
        for message, category in self.warnings:
            warn(message, category)

    def under_other_seeds(self, count: int) -> Iterator[tuple[Predictions, int]]:
        """Predictions as far from this run's as another seed's would be, each with such a seed."""
        splits = range(min(count, self.pool.n_splits))
        halves = self.pool.halves(splits, self.pool.mean(), math.sqrt(2))
        for index, (cells, _, _) in enumerate(halves, 1):
            yield self.pool.layout.unpack(cells), statistic_seed(self.report.seed, index)


def start(settings: CrossBag) -> Start:
    """Check the checkpoint's path, and settle the run's seed."""
    saved = peek(check_path(settings.checkpoint))
    # Drawn even on resuming, so that the user's generator ends up where it would have.
    seed = draw_seed(settings.random_state)
    return Start(seed, False) if saved is None else Start(*saved)


def check_targets(settings: CrossBag, names: Sequence[str] | None) -> None:
    if names is not None:
        check_eps_count(settings, len(names) * (3 if settings.targets == "interval" else 1))


def run(problem: Problem, settings: CrossBag, begun: Start | None = None) -> Run:
    state, planner, checkpoint = _begin(problem, settings, begun or start(settings))
    job = Job(problem.steps, problem.sampler, state.pool.layout, state.seed)
    rule = Rule(settings, problem.final_stage, bool(problem.jump_cause))
    bar = progress_bar(settings.progress, "cross-bagging", "bag", state.goal, state.pool.n_bags)
    try:
        with Workers(job, settings.n_jobs) as workers, bar:
            if pilot := pilot_size(rule, planner, state):
                _add_bags(pilot, state, workers, bar, checkpoint)
                _plan(problem, rule, planner, state)
                bar.total = state.goal
            while True:
                # 1. Fit the learners on more bags and pool their out-of-bag predictions.
                _add_bags(state.goal, state, workers, bar, checkpoint)
                # 2. Measure how far another seed would move the estimate.
                verdict = _check(problem, rule, state)
                # 3. Stop, or aim at the bag count that the tolerance needs.
                if rule.is_last(verdict):
                    break
                state.aim_at(rule.next_count(verdict), verdict.noise)
                _show(bar, verdict, state.goal, settings.max_bags)
    finally:
        if checkpoint and state.whole and state.pool.n_bags:
            checkpoint.save(state)
    report, warnings = build_report(problem, rule, state, verdict)
    return Run(state.pool.layout.unpack(state.pool.mean()), report, job, state.pool, warnings)


def _begin(
    problem: Problem, settings: CrossBag, begun: Start
) -> tuple[State, Planner, Checkpoint | None]:
    check_targets(settings, problem.names)
    layout = Layout(problem.steps, problem.sampler.n_rows)
    suit_the_learners(problem, settings.forest_path)
    planner, path = planner_for(problem, settings, begun.seed), check_path(settings.checkpoint)
    job = Job(problem.steps, problem.sampler, layout, begun.seed)
    checkpoint = None if path is None else Checkpoint(path, problem, settings, job, planner)
    state = checkpoint.load() if checkpoint else None
    if state is None:
        trees = planner.at_first() if settings.forest_path else WHOLE_FORESTS
        state = State(Pool(problem.steps, layout), begun.seed, trees, 0)
    state.goal = max(state.goal, first_check(problem, settings, planner, state.trees))
    return state, planner, checkpoint


def _plan(problem: Problem, rule: Rule, planner: Planner, state: State) -> None:
    try:
        with _probing(problem, rule, state) as probe:
            needs = bags_needed(probe, problem, rule)
    except Exception:  # so thin a pool can break a statistic; a real fault recurs at the check
        needs = None
    share_out = float(state.pool.counts.sum()) / (state.pool.n_bags * problem.sampler.n_rows)
    floor, n_units = rule.settings.min_bags, problem.sampler.n_units
    state.trees = planner.after_the_pilot(state.trees, needs, share_out, n_units, floor)
    state.goal = first_check(problem, rule.settings, planner, state.trees)


def _add_bags(
    goal: int, state: State, workers: Workers, bar: Any, checkpoint: Checkpoint | None
) -> None:
    for result in workers.fit(state.pool.n_bags, goal, state.trees):
        state.add(result)
        bar.update()
        if checkpoint:
            checkpoint.save_if_due(state)
    if checkpoint:
        checkpoint.save(state)  # a check can take longer than the time between saves


@contextmanager
def _probing(problem: Problem, rule: Rule, state: State) -> Iterator[Probe]:
    with_limits = rule.settings.targets == "interval"
    with isolated(statistic_seed(state.seed, 0)), np.errstate(all="ignore"):
        probe = Probe(state.pool, problem.statistic, rule.stage, state.seed, with_limits)
        rule.tolerance(probe.scale)
        yield probe


def _check(problem: Problem, rule: Rule, state: State) -> Verdict:
    """Measure no more precisely than the decision needs."""
    with _probing(problem, rule, state) as probe:
        if isinstance(rule.stage, Growable):
            return _check_growable(probe, rule, rule.stage, state, problem.n_splits)
        verdict = rule.judge(probe.measure(min(_ROUGH_SPLITS, problem.n_splits)))
        if rule.is_near(verdict):
            verdict = rule.judge(probe.measure(problem.n_splits))
        if rule.is_last(verdict) and not (verdict.from_final_stage > verdict.eps).any():
            verdict = rule.judge(probe.with_jumps(verdict.noise, verdict.eps))
    return verdict


def _check_growable(
    probe: Probe, rule: Rule, stage: Growable, state: State, n_splits: int
) -> Verdict:
    """Stein's two-stage rule: measure once, and take the bags and the size that this calls for."""
    n_bags, last = state.pool.n_bags, state.checks[-1] if state.checks else None
    if last is not None and rule.judge(last).projected <= _CARRIED_AT_MOST * last.n_bags / 2:
        noise = last.carried_to(n_bags)
    else:
        noise = probe.measure(n_splits)
        noise = probe.with_jumps(noise, rule.tolerance(noise.scale))
    verdict = rule.judge(noise)
    while not stage.is_average and rule.is_last(verdict) and noise.confirmed_size < verdict.size:
        size = stage.size_for(min(max(verdict.size, 1.3 * noise.confirmed_size), rule.cap))
        noise = probe.confirmed(noise, stage, size)
        verdict = rule.judge(noise)
    return verdict


def _show(bar: Any, verdict: Verdict, goal: int, max_bags: int) -> None:
    worst = verdict.worst
    bar.total = max(goal, int(min(verdict.projected, max_bags)))
    reached = f"eps reached {verdict.achieved_eps[worst]:.3g}, wanted {verdict.eps[worst]:.3g}"
    bar.set_postfix_str(reached, refresh=False)
