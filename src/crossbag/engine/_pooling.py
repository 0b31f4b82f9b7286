"""Add bags to a run's pool: step 1 of the method page."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from crossbag._settings import CrossBag
from crossbag.bags._job import Job
from crossbag.bags._workers import Workers
from crossbag.checkpoints._checkpoint import Checkpoint
from crossbag.checkpoints._state import State
from crossbag.engine._planner import NEVER_OUT, Planner
from crossbag.engine._probes import Probes, TimeLimit
from crossbag.engine._start import Start
from crossbag.stability._stopping import MIN_TIMES_OUT

# A row that failed learners have taken into this many further bags will never be out. Not tuned: it
# only ends a loop that would be endless.
_MOST_FURTHER_BAGS = 1000


class Pooling:
    def __init__(
        self,
        job: Job,
        state: State,
        planner: Planner,
        probes: Probes,
        checkpoint: Checkpoint | None,
        settings: CrossBag,
        begun: Start,
    ) -> None:
        self._job, self._state, self._planner, self._probes = job, state, planner, probes
        self._checkpoint, self._settings = checkpoint, settings
        self._deadline, self._progress = begun.deadline, begun.progress
        self._workers, self._bags_before = Workers(job, settings.n_jobs), state.pool.n_bags

    @contextmanager
    def under_way(self) -> Iterator[None]:
        """However the run ends, its workers are stopped and its bags are saved."""
        state = self._state
        self._progress.begin(state.goal, state.pool.n_bags, self._workers.count)
        try:
            with self._workers:
                yield
        finally:
            if self._checkpoint and state.whole and state.pool.n_bags:
                self._checkpoint.save(state)

    @property
    def time_limit(self) -> TimeLimit:
        """A resumed run finishes the check that it begins with, or it might never get past it."""
        return None if self._state.pool.n_bags == self._bags_before else self._deadline.enforce

    def reach_the_goal(self) -> bool:
        """Add the bags for the next check. False if time ran out first."""
        if not (self._pilot() and self._add_bags(self._state.goal)):
            return False
        with np.errstate(all="ignore"):
            if names := self._probes.adjustments.too_noisy():
                self._state.pool.retire(names)
                self._probes.forget()
        return True

    def _pilot(self) -> bool:
        """Pause wherever the planner wants to set the members per bag."""
        state, planner = self._state, self._planner
        while size := planner.pilot_size(state):
            if not self._add_bags(size):
                return False
            try:
                with self._probes.current(self.time_limit) as probe:
                    planner.plan(probe, state)
            except Exception:  # so small a pool can break a statistic; a real fault recurs later
                planner.plan(None, state)
            self._progress.bar.total = state.goal
        return True

    def _add_bags(self, goal: int) -> bool:
        """False if time ran out first. Even then, every row gets a prediction."""
        state, settings = self._state, self._settings
        self._fit_up_to(min(goal, max(2, self._planner.bags_until(1, goal)[0])), math.inf)
        self._fit_up_to(goal, self._deadline.at)
        # The goal foresees how often rows are out, but not those that a failed learner took in.
        is_free = settings.n_bags is None and state.pool.n_bags >= goal
        while state.pool.fewest_times_out < (
            MIN_TIMES_OUT if is_free and state.pool.n_bags < settings.max_bags else 1
        ):
            if state.pool.n_bags >= goal + _MOST_FURTHER_BAGS:
                raise ValueError(NEVER_OUT.format(n_bags=state.pool.n_bags))
            self._fit_up_to(state.pool.n_bags + 1, math.inf)
        if self._checkpoint:
            self._checkpoint.save(state)  # a check can take longer than the time between saves
        return state.pool.n_bags >= goal

    def _fit_up_to(self, n_bags: int, deadline: float) -> None:
        state = self._state
        bags = range(state.pool.n_bags, n_bags)
        for result in self._workers.fit(bags, state.members, state.pool.retired, deadline):
            self._job.refuse_a_failing_learner(result, state.tally, state.pool.n_bags)
            state.add(result)
            self._progress.add_bag()
            if self._checkpoint:
                self._checkpoint.save_if_due(state)
