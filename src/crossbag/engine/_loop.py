"""Adaptive cross-bagging: add bags, measure the seed error, stop or go on."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from crossbag._checks import draw_seed
from crossbag._types import Predictions
from crossbag._warnings import StabilityWarning, warn
from crossbag.engine._allocation import make_plan, pilot_size
from crossbag.engine._checkpoint import Checkpoint, check_path
from crossbag.engine._explain import build_report
from crossbag.engine._job import Job, isolated
from crossbag.engine._pool import Layout, Pool
from crossbag.engine._problem import Problem
from crossbag.engine._progress import progress_bar
from crossbag.engine._report import StabilityReport
from crossbag.engine._seed_error import Probe, statistic_seed
from crossbag.engine._settings import CrossBag
from crossbag.engine._start import balance_forests, check_training_rows, first_check, trees_per_bag
from crossbag.engine._state import State
from crossbag.engine._stopping import Rule, Verdict, check_eps_count
from crossbag.engine._workers import Workers

_ROUGH_SPLITS = 15


@dataclass(frozen=True)
class Run:
    predictions: Predictions
    report: StabilityReport
    job: Job
    warnings: list[tuple[str, type[Warning]]]

    def warn(self) -> None:
        """Call last, so that a filter that turns warnings into errors loses no result."""
        for message, category in self.warnings:
            warn(message, category)


def run(problem: Problem, settings: CrossBag) -> Run:
    state, checkpoint = _begin(problem, settings)
    job = Job(problem.steps, problem.sampler, state.pool.layout, state.seed, state.trees)
    rule = Rule(settings, problem.final_stage)
    bar = progress_bar(settings.progress, "cross-bagging", "bag", state.goal, state.pool.n_bags)
    try:
        with Workers(job, settings.n_jobs) as workers, bar:
            if pilot := pilot_size(problem, settings, state):
                _add_bags(pilot, state, workers, bar, checkpoint)
                state.follow(make_plan(problem, rule, state))
                bar.total = state.goal = first_check(problem, settings, state.seed, state.trees)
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
    report, miss = build_report(problem, rule, state, verdict)
    warnings = state.learner_warnings() + ([(miss, StabilityWarning)] if miss else [])
    return Run(state.pool.layout.unpack(state.pool.mean()), report, job, warnings)


def check_before_fitting(settings: CrossBag, names: Sequence[str] | None) -> Path | None:
    """Check the settings that need no learner, and return the checkpoint's path."""
    if names is not None:
        check_eps_count(settings, len(names) * (3 if settings.targets == "interval" else 1))
    return check_path(settings.checkpoint)


def _begin(problem: Problem, settings: CrossBag) -> tuple[State, Checkpoint | None]:
    check_training_rows(problem)
    balance_forests(problem)
    layout = Layout(problem.steps, problem.sampler.n_rows)
    path = check_before_fitting(settings, problem.names)
    checkpoint = None if path is None else Checkpoint(path, problem, settings)
    # Drawn even on resuming, so that the user's generator ends up where it would have.
    seed = draw_seed(settings.random_state)
    state = checkpoint.load(layout) if checkpoint else None
    if state is None:
        state = State(Pool(problem.steps, layout), seed, trees_per_bag(problem, settings, seed), 0)
    state.goal = max(state.goal, first_check(problem, settings, state.seed, state.trees))
    return state, checkpoint


def _add_bags(
    goal: int, state: State, workers: Workers, bar: Any, checkpoint: Checkpoint | None
) -> None:
    for result in workers.fit(state.pool.n_bags, goal, state.plan):
        state.add(result)
        bar.update()
        if checkpoint:
            checkpoint.save_if_due(state)
    if checkpoint:
        checkpoint.save(state)  # a check can take longer than the time between saves


def _check(problem: Problem, rule: Rule, state: State) -> Verdict:
    """Measure no more precisely than the decision needs."""
    has_final_forest = rule.stage.n_trees > 0
    if has_final_forest and state.checks:
        # Each evaluation grows a forest, so this is Stein's two-stage rule: measure only once.
        return rule.judge(state.checks[0].carried_to(state.pool.n_bags))
    with isolated(statistic_seed(state.seed, 0)), np.errstate(all="ignore"):
        probe = Probe(state.pool, problem, state.seed, rule.settings.targets == "interval")
        rule.tolerance(probe.scale)
        if has_final_forest:
            return rule.judge(probe.measure(problem.n_splits))
        verdict = rule.judge(probe.measure(_ROUGH_SPLITS))
        if rule.is_near(verdict):
            verdict = rule.judge(probe.measure(problem.n_splits))
        if rule.is_last(verdict) and not (verdict.from_final_stage > verdict.eps).any():
            verdict = rule.judge(probe.with_jumps(verdict.noise))
    return verdict


def _show(bar: Any, verdict: Verdict, goal: int, max_bags: int) -> None:
    with np.errstate(all="ignore"):
        worst = np.argmax(np.nan_to_num(verdict.achieved_eps / verdict.eps))
    bar.total = max(goal, int(min(verdict.projected, max_bags)))
    reached = f"eps reached {verdict.achieved_eps[worst]:.3g}, wanted {verdict.eps[worst]:.3g}"
    bar.set_postfix_str(reached, refresh=False)
