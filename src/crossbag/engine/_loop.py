"""Adaptive cross-bagging: add bags, measure the seed error, stop or go on."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from crossbag._checks import draw_seed
from crossbag._settings import CrossBag
from crossbag._types import Predictions
from crossbag._warnings import Notice, warn
from crossbag.adjustments._adjustment import Adjustments
from crossbag.bags._job import Job
from crossbag.bags._pool import Layout, Pool
from crossbag.bags._workers import Workers
from crossbag.checkpoints._checkpoint import Checkpoint, Seeding, saved_seeding
from crossbag.checkpoints._file import check_path
from crossbag.checkpoints._state import State
from crossbag.engine._deadline import Deadline, OutOfTime, grace
from crossbag.engine._diagnosis import Diagnosis, diagnose
from crossbag.engine._explain import build_report, target_names
from crossbag.engine._inference import check_inference, recalibrations_of
from crossbag.engine._notes import too_small_a_bag
from crossbag.engine._planner import Planner
from crossbag.engine._problem import Problem
from crossbag.engine._routes import choose_routes
from crossbag.engine._start import NEVER_OUT, rule_of, suit_the_learners
from crossbag.engine._super_learners import fitted_models, with_candidates
from crossbag.fast import announcing_compilation
from crossbag.learners._global_state import isolated
from crossbag.learners._logs import without_logs
from crossbag.reporting._progress import RunProgress
from crossbag.reporting._report import StabilityReport
from crossbag.stability._final_stage import statistic_seed
from crossbag.stability._seed_error import Probe
from crossbag.stability._stopping import MIN_TIMES_OUT, Verdict
from crossbag.stability._tolerance import check_eps_count

# Fewer bags than this would give predictions so far off that no statistic is linear in them.
_FEW_BAGS = 8
# A row that failed learners have taken into this many further bags will never be out.
_MOST_FURTHER_BAGS = 1000


class Start(NamedTuple):
    seed: int
    #: Whether that seed also replaces the user's in a featurizer of the treatment.
    seeds_featurizer: bool
    deadline: Deadline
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
    adjustments: Adjustments
    warnings: list[Notice]

    def warn(self) -> None:
        """Call last, so that a filter that turns warnings into errors loses no result."""
        for message, category in self.warnings:
            warn(message, category)

    def fitted_models(self, n_bags: int) -> list[dict[str, Any]]:
        """The user's own learners, at their full size, fitted on the first few bags."""
        return fitted_models(self.job, self.adjustments, n_bags) if n_bags else []

    def under_other_seeds(self, count: int, noisier: float) -> Iterator[tuple[Predictions, int]]:
        """Predictions as far from this run's as another's would be, each with such a run's seed.

        That run has ``noisier`` times this one's variance, but no more than a few bags would give.
        """
        pool = self.adjustments.pool
        noisier = min(noisier, max(1, pool.n_bags / _FEW_BAGS))
        halves = pool.halves(range(min(count, pool.n_splits)), pool.mean(), math.sqrt(1 + noisier))
        for index, (flat, _, _) in enumerate(halves, 1):
            yield self.adjustments.nuisances(flat), statistic_seed(self.report.seed, index)


def start(settings: CrossBag) -> Start:
    """Check the checkpoint's path, settle the run's seed, and start its clock."""
    saved = saved_seeding(settings)
    # Drawn even on resuming, so that the user's generator ends up where it would have.
    drawn = Seeding(draw_seed(settings.random_state))
    deadline = Deadline.after(settings.max_seconds)
    return Start(*(saved or drawn), deadline, RunProgress(settings.progress))


def check_targets(settings: CrossBag, names: Sequence[str] | None) -> None:
    if names is not None:
        check_eps_count(settings, len(names) * (3 if settings.targets == "interval" else 1))


def run(problem: Problem, settings: CrossBag, begun: Start | None = None) -> Run:
    begun, problem = begun or start(settings), with_candidates(problem)
    with begun.progress, announcing_compilation(begun.progress.compiling):
        loop = _Loop(problem, settings, begun)
        state = loop.state
        try:
            with loop.workers:
                verdict = loop.until_stable() or loop.at_the_deadline()
        finally:
            if loop.checkpoint and state.whole and state.pool.n_bags:
                loop.checkpoint.save(state)
    with loop.probing(loop.last_call) as probe:
        names = target_names(problem.names or probe.names, len(verdict.eps), probe.with_limits)
        diagnosis = Diagnosis(too_small=too_small_a_bag(problem.fits, problem.sampler.rho, probe))
        with suppress(OutOfTime):
            diagnosis = diagnose(probe, problem, verdict, diagnosis.too_small)
        findings = check_inference(probe, problem, names, settings.recalibrate)
        predictions = loop.adjustments.nuisances(probe.mean.copy())
    report, warnings = build_report(
        problem,
        loop.rule,
        state,
        verdict,
        names,
        diagnosis,
        findings,
        loop.adjustments,
        begun.progress.seconds_per_bag,
    )
    return Run(predictions, report, loop.job, loop.adjustments, warnings)


class _Loop:
    def __init__(self, problem: Problem, settings: CrossBag, begun: Start) -> None:
        check_targets(settings, problem.names)
        layout = Layout(problem.steps, problem.sampler.n_rows)
        suit_the_learners(problem, settings)
        self.problem, self.deadline, self.progress = problem, begun.deadline, begun.progress
        self.rule = rule_of(problem, settings)
        self.job = job = Job(problem.steps, problem.sampler, layout, begun.seed)
        routes = choose_routes(job, settings)
        self.planner = planner = Planner(problem, self.rule, begun.seed)
        path, stage = check_path(settings.checkpoint), problem.final_stage
        self.checkpoint = path and Checkpoint(path, job, settings, stage, problem.chooses_learners)
        saved = self.checkpoint.load(planner.limit) if self.checkpoint else None
        self.state = state = saved or State(
            Pool(problem.steps, layout), begun.seed, planner.at_first(), goal=0
        )
        state.note_routes(routes)
        corrections = recalibrations_of(problem)[0] if settings.recalibrate else []
        self.adjustments = Adjustments(state.pool, problem.combinations, corrections)
        self.workers, self._bags_before = Workers(job, settings.n_jobs), state.pool.n_bags
        self._probe: Probe | None = None
        #: Raises ``OutOfTime`` when a run that has met its deadline may measure no more.
        self.last_call: Callable[[], None] | None = None
        if state.checks:
            with self.probing() as probe:
                if not probe.gives_again(state.checks[-1], state.last_checked):
                    state.checks, state.goal = [], state.pool.n_bags
        state.goal = max(state.goal, planner.first_check(state.members))
        self.progress.begin(state.goal, state.pool.n_bags, self.workers.count)

    def until_stable(self) -> Verdict | None:
        """The paper's adaptive algorithm. Gives the last verdict, or None if time ran out first."""
        state, rule = self.state, self.rule
        with suppress(OutOfTime):
            # 1. Fit the learners on more bags and pool their out-of-bag predictions.
            while self._pilot() and self._add_bags(state.goal):
                self._drop_noisy_candidates()
                # 2. Measure how far another seed would move the estimate.
                with self.probing(self._time_limit()) as probe:
                    verdict = rule.check(probe, state.checks)
                # 3. Stop, or aim at the bag count that the tolerance needs.
                if rule.schedule.is_last(verdict):
                    return verdict
                with np.errstate(all="ignore"):
                    retired = self.adjustments.out_of_the_running()
                state.aim_at(rule.schedule.next_check(verdict), verdict.noise, retired)
                total = max(state.goal, int(min(verdict.projected, rule.settings.max_bags)))
                worst = verdict.worst
                self.progress.project(total, verdict.achieved_eps[worst], verdict.eps[worst])
        return None

    def at_the_deadline(self) -> Verdict:
        """Measure what was reached, if that is quick. No claim is made here."""
        state, rule = self.state, self.rule
        state.ran_out_of_time, self.last_call = True, grace(self.progress.seconds_per_bag)
        with self.probing(self.last_call) as probe:
            with suppress(OutOfTime):
                return rule.rough_check(probe, state.checks)
            noise = (
                state.checks[-1].carried_to(probe.n_bags) if state.checks else probe.unmeasured()
            )
            return rule.as_it_stands(replace(noise, values=probe.values, scale=probe.scale))

    def _drop_noisy_candidates(self) -> None:
        with np.errstate(all="ignore"):
            if names := self.adjustments.too_noisy():
                self.state.pool.retire(names)
                self._probe = None

    def _time_limit(self) -> Callable[[], None] | None:
        """A resumed run finishes the check that it begins with, or it might never get past it."""
        return None if self.state.pool.n_bags == self._bags_before else self.deadline.enforce

    def _pilot(self) -> bool:
        while size := self.planner.pilot_size(self.state):
            if not self._add_bags(size):
                return False
            try:
                with self.probing(self._time_limit()) as probe:
                    self.planner.plan(probe, self.state)
            except Exception:  # so small a pool can break a statistic; a real fault recurs later
                self.planner.plan(None, self.state)
            self.progress.bar.total = self.state.goal
        return True

    def _add_bags(self, goal: int) -> bool:
        """False if time ran out first. Even then, every row gets a prediction."""
        state, settings = self.state, self.rule.settings
        self._fit_up_to(min(goal, max(2, self.planner.bags_until(1, goal)[0])), math.inf)
        self._fit_up_to(goal, self.deadline.at)
        # The goal foresees how often rows are out, but not those that a failed learner took in.
        is_free = settings.n_bags is None and state.pool.n_bags >= goal
        while state.pool.fewest_times_out < (
            MIN_TIMES_OUT if is_free and state.pool.n_bags < settings.max_bags else 1
        ):
            if state.pool.n_bags >= goal + _MOST_FURTHER_BAGS:
                raise ValueError(NEVER_OUT.format(n_bags=state.pool.n_bags))
            self._fit_up_to(state.pool.n_bags + 1, math.inf)
        if self.checkpoint:
            self.checkpoint.save(state)  # a check can take longer than the time between saves
        return state.pool.n_bags >= goal

    def _fit_up_to(self, n_bags: int, deadline: float) -> None:
        state = self.state
        bags = range(state.pool.n_bags, n_bags)
        for result in self.workers.fit(bags, state.members, state.pool.retired, deadline):
            self.job.refuse_a_failing_learner(result, state.tally, state.pool.n_bags)
            state.add(result)
            self.progress.add_bag()
            if self.checkpoint:
                self.checkpoint.save_if_due(state)

    @contextmanager
    def probing(self, time_limit: Callable[[], None] | None = None) -> Iterator[Probe]:
        problem, state, pool = self.problem, self.state, self.state.pool
        with isolated(statistic_seed(state.seed, 0)), np.errstate(all="ignore"), without_logs():
            if self._probe is None or self._probe.n_bags != pool.n_bags:
                limits = self.rule.settings.targets == "interval"
                self._probe = Probe(
                    self.adjustments, problem.statistic, problem.final_stage, state.seed, limits
                )
                self.rule.tolerance(self._probe.scale)
            self._probe.before_evaluating = time_limit or (lambda: None)
            yield self._probe
