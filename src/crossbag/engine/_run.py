"""A run under way: how it is set up, and how it adds bags to its pool."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from crossbag._settings import CrossBag
from crossbag.adjustments._adjustment import Adjustments
from crossbag.bags._job import Job
from crossbag.bags._pool import Layout, Pool
from crossbag.bags._rare_sets import rare_sets
from crossbag.bags._workers import Workers
from crossbag.checkpoints._checkpoint import Checkpoint
from crossbag.checkpoints._record import RunRecord
from crossbag.engine._callables import try_targets
from crossbag.engine._launch import Launch, time_limit
from crossbag.engine._planner import NEVER_OUT, Planner
from crossbag.engine._problem import Problem
from crossbag.engine._routes import choose_routes
from crossbag.engine._super_learners import with_candidates
from crossbag.learners._encoders import check_levels
from crossbag.learners._global_state import isolated
from crossbag.learners._logs import without_logs
from crossbag.stability._forest_rule import ForestRule
from crossbag.stability._growth import Growable
from crossbag.stability._rule import Rule
from crossbag.stability._schedule import Schedule, TwoStageSchedule
from crossbag.stability._seed_error import Probe
from crossbag.stability._statistic import statistic_seed
from crossbag.stability._stopping import MIN_BAGS_TO_CLAIM, MIN_TIMES_OUT
from crossbag.stability._tolerance import check_eps_count, check_scale, eps_by_name

# A statistic whose steps keep their size converges only if it happens to lie far from all of them.
# So it gets this many bags times rows, and at least this many bags, before a step ends the run. Not
# tuned: it limits the work spent on such luck, to 1,000 bags on 3,000 rows.
_ROWS_OF_PATIENCE, _LEAST_PATIENCE = 3_000_000, 256
# A row that failed learners have taken into this many further bags will never be out. Not tuned: it
# only ends a loop that would be endless.
_MOST_FURTHER_BAGS = 1000


class Run:
    def __init__(self, problem: Problem, settings: CrossBag, begun: Launch, on_exit: ExitStack):
        """However the run ends, ``on_exit`` stops its workers and saves its bags."""
        self.settings, self.deadline, self.progress = settings, begun.deadline, begun.progress
        #: Raises ``OutOfTime`` once no more may be measured.
        self.time_limit: Callable[[], None] = time_limit(math.inf)
        self._probe: Probe | None = None
        #: False until this call has fitted a bag.
        self.has_added_bags = False

        # 1. What each bag fits, and the rows that it must hold for that.
        self.problem = ready = with_candidates(problem)
        layout = Layout(ready.steps, ready.sampler.n_rows)
        _suit_the_learners(ready, settings)
        ready.sampler.round_size = rounds = begun.round_size or _round_size(ready, settings)
        self.job = job = Job(ready.steps, ready.sampler, layout, begun.seed)

        # 2. Whether the targets work, and suit the tolerance.
        try_targets(problem, settings)

        # 3. Which learners a fast path may stand in for.
        routes = choose_routes(job, settings)

        # 4. When to stop, and how many members an ensemble fits in a bag.
        self.rule = _rule_for(ready, settings)
        self._planner = planner = Planner(ready, self.rule, begun.seed)

        # 5. The bags so far: those of a checkpoint, or none.
        self.checkpoint, saved = None, None
        if settings.checkpoint is not None:
            self.checkpoint = on_exit.enter_context(Checkpoint(job, settings, self.rule.stage))
            saved = self.checkpoint.load(planner.limit, ready.chooses_learners)
        pool = saved.pool if saved else Pool(ready.steps, layout, round_size=rounds)
        self.record = record = saved or RunRecord(pool, begun.seed, planner.at_first(), goal=0)
        record.note_routes(routes)

        # 6. The way from the pool to the targets. Saved checks of another statistic are dropped.
        corrections = ready.recalibrations()[0] if settings.recalibrate else []
        self.adjustments = Adjustments(pool, ready.combinations, corrections)
        if record.checks:
            with self.probe() as probe:
                if not probe.gives_again(record.checks[-1], record.last_checked):
                    record.checks, record.goal = [], pool.n_bags

        # 7. The bag count of the first check.
        record.goal = max(record.goal, planner.first_check(record.members))
        on_exit.callback(self.save)
        self.workers = on_exit.enter_context(Workers(job, settings.n_jobs))
        self.progress.begin(record.goal, pool.n_bags, self.workers.count)

    @contextmanager
    def probe(self) -> Iterator[Probe]:
        """The statistic on the pool as it stands, shielded from the user's global state."""
        settings, seed = self.settings, self.record.seed
        with isolated(statistic_seed(seed, 0)), np.errstate(all="ignore"), without_logs():
            if self._probe is None:  # it is kept until the pool changes
                with_limits = settings.targets == "interval"
                self._probe = new = Probe(
                    self.adjustments, self.problem.statistic, seed, with_limits
                )
                check_eps_count(settings, len(new.names) // (3 if with_limits else 1))
                self.rule.eps_by_name = eps_by_name(settings, new.names, new.keys)
                check_scale(settings, new.scale, new.names, self.rule.eps_by_name)
            self._probe.before_evaluating = self.time_limit
            yield self._probe

    def reach_the_goal(self) -> bool:
        """Add the bags for the next check. False if time ran out first."""
        record, planner = self.record, self._planner
        while size := planner.pilot_size(record):  # pause to set the members per bag
            if not self.add_bags(size):
                return False
            try:
                with self.probe() as probe:
                    planner.plan(probe, record)
            except Exception:  # so small a pool can break a statistic; a real fault recurs later
                planner.plan(None, record)
            self.progress.bar.total = record.goal
        if not self.add_bags(record.goal):
            return False
        with np.errstate(all="ignore"):
            if names := self.adjustments.too_noisy():
                record.pool.retire(names)
                self._probe = None
        return True

    def add_bags(self, goal: int) -> bool:
        """False if time ran out first. Even then, every row gets a prediction."""
        pool, settings = self.record.pool, self.settings
        fewest = max(2 * pool.round_size, self._planner.bags_until(1, goal)[0])
        self._fit_up_to(min(goal, fewest), math.inf)
        self._fit_up_to(goal, self.deadline)
        # The goal foresees how often rows are out, but not those that a failed learner took in.
        is_free = settings.n_bags is None and pool.n_bags >= goal
        while pool.fewest_times_out < (
            MIN_TIMES_OUT if is_free and pool.n_bags < settings.max_bags else 1
        ):
            if pool.n_bags >= goal + _MOST_FURTHER_BAGS:
                raise ValueError(NEVER_OUT.format(n_bags=pool.n_bags))
            self._fit_up_to(pool.n_bags + 1, math.inf)
        self.save()  # a check can take longer than the time between saves
        return pool.n_bags >= goal

    def _fit_up_to(self, n_bags: int, deadline: float) -> None:
        record, pool = self.record, self.record.pool
        bags = range(pool.n_bags, n_bags)
        for result in self.workers.fit(bags, record.members, pool.retired, deadline):
            self.job.refuse_a_failing_learner(result, record.tally, pool.n_bags)
            record.add(result)
            self.progress.add_bag()
            # Only now: a resumed run finishes its first check, or it might never get past it.
            self._probe, self.time_limit = None, time_limit(self.deadline)
            self.has_added_bags = True
            if self.checkpoint and self.checkpoint.is_due():
                self.save()

    def save(self) -> None:
        if self.checkpoint and self.record.whole and self.record.pool.n_bags:
            self.checkpoint.save(self.record)


def _suit_the_learners(problem: Problem, settings: CrossBag) -> None:
    """Tell the sampler which rows the fits cannot do without, and refuse what no bag can give."""
    sampler, sets = problem.sampler, []
    known: dict[Any, Any] = {}
    for fit in problem.fits:
        pooled_row = np.arange(sampler.n_rows) if fit.rows is None else fit.rows
        rows, units = fit.training_rows, sampler.unit_of_row[pooled_row]
        if not len(rows) or not np.ptp(units[rows]):
            count = f"1 training {sampler.noun}" if len(rows) else "0 training rows"
            raise ValueError(
                f"Learner {fit.name!r} has {count}, and needs some both in and out of a bag."
            )
        check_levels(str(fit.name), fit.learner.template, fit.X, rows, units, fit.feature_names)
        if settings.top_up:
            fit.rare_sets = rare_sets(fit, sampler.largest_rare_set, known)
            sets += fit.in_pooled_rows(fit.rare_sets)
    sampler.has_last_resort = settings.top_up
    sampler.always_hold([item for item in sets if item.kind == "covariate"])


def _round_size(problem: Problem, settings: CrossBag) -> int:
    """Rounds are the units of the seed error, so a run must be able to take enough of them."""
    size = problem.sampler.best_round_size
    return size if settings.n_bags is None and settings.max_bags >= size * MIN_BAGS_TO_CLAIM else 1


def _rule_for(problem: Problem, settings: CrossBag) -> Rule:
    statistic = problem.statistic
    patience = max(_LEAST_PATIENCE, _ROWS_OF_PATIENCE / problem.sampler.n_rows)
    patience = patience if statistic.has_fixed_steps else math.inf
    options = settings, statistic.n_splits, bool(statistic.jump_cause), patience
    stage, rounds = statistic.stage, problem.sampler.round_size
    if not isinstance(stage, Growable):
        return Rule(Schedule(*options, rounds), stage)
    return ForestRule((Schedule if stage.is_smooth else TwoStageSchedule)(*options, rounds), stage)
