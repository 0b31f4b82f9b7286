"""The work for a range of bags, in the form in which it travels to workers and back."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
from sklearn import config_context, get_config

from crossbag._types import Floats, Mask, Output
from crossbag.bags._caught import Caught, Filter, collect, follow, users_filters
from crossbag.bags._failures import count_random_rows, explain_failure, too_many_failures
from crossbag.bags._pool import Layout
from crossbag.bags._sampler import BagSampler
from crossbag.bags._top_up import remedies
from crossbag.learners._bag import Bag, LearnerError
from crossbag.learners._global_state import isolated, repeated_after_imports, seed_global_state
from crossbag.learners._logs import asks_for_logs, without_logs
from crossbag.learners._members import MemberCounts
from crossbag.learners._steps import Fit, Step, fits_in
from crossbag.learners._threads import catboost_within_its_threads, thread_pools

Result = TypeVar("Result")


class BagResult(NamedTuple):
    out_of_bag: Mask
    flat: Floats
    tally: Counter[str]
    warnings: list[Caught]
    routes: dict[Output, set[str]]
    failure: tuple[Output, str] | None = None


@dataclass(frozen=True)
class Job:
    steps: Sequence[Step]
    sampler: BagSampler
    layout: Layout
    seed: int
    #: scikit-learn keeps its configuration by thread, so workers have to be told.
    config: dict[str, Any] = field(default_factory=get_config)
    filters: list[Filter] = field(default_factory=users_filters)

    def run(
        self,
        indices: range,
        members: MemberCounts,
        retired: Collection[Output],
        one_thread: bool = False,
    ) -> list[BagResult]:
        work: dict[str, Any] = {"members": members, "retired": retired, "one_thread": one_thread}
        with (
            isolated(),
            config_context(**self.config),
            thread_pools().limit(limits=1) if one_thread else nullcontext(),
            catboost_within_its_threads(),
        ):
            follow(self.filters)
            return [self.topped_up(i, self._fit, quick=True, **work)[1] for i in indices]

    def fitted_models(self, n_bags: int) -> list[dict[Output, Any]]:
        with isolated():
            bags = [self.topped_up(i, self._fit, keeps_models=True)[0] for i in range(n_bags)]
        return [bag.models for bag in bags]

    @property
    def fits(self) -> list[Fit]:
        return fits_in(self.steps)

    @cached_property
    def _verbose(self) -> set[Output]:
        learners = (pair for step in self.steps for pair in step.learners.items())
        return {name for name, learner in learners if asks_for_logs(learner.template)}

    @repeated_after_imports
    def topped_up(
        self, index: int, fit: Callable[[Bag], Result], explains: bool = True, **work: Any
    ) -> tuple[Bag, Result]:
        """Bag ``index`` and ``fit(bag)``.

        Where a learner fails, try with more of its rare rows, and at last with random rows.
        """

        def attempt(bag: Bag) -> tuple[Bag, Result]:
            vars(bag).update(work)
            with without_logs(unless=lambda: bag.shows_logs or bag.working in self._verbose):
                return bag, fit(bag)

        trials: Iterator[list[int]] = iter([[]])
        failures: dict[Output, tuple[Bag, LearnerError]] = {}
        tried: set[int] = set()
        while (rows := next(trials, None)) is not None:
            bag = self.sampler.draw(self.seed, index, rows)
            try:
                return attempt(bag)
            except LearnerError as error:
                tried.update(rows)
                if bag.working not in failures:  # any earlier learner runs with these rows
                    failures[bag.working] = bag, error
                    trials = self._remedies(bag, rows)
        failed, failure = failures.popitem()[1]
        # A row that was tried stays in, since its outcome may be why that trial failed.
        for rows in self.sampler.random_rows(self.seed, index):
            bag = self.sampler.draw(self.seed, index, [*tried, *rows])
            count_random_rows(bag, failed.working, str(failure))
            with suppress(LearnerError):
                return attempt(bag)
        advice = self._advice(failed.working, failed) if explains else []
        raise LearnerError("\n".join([str(failure), *advice])) from failure.__cause__

    def refuse_a_failing_learner(self, result: BagResult, tally: Counter[str], index: int) -> None:
        """Raise if bag ``index`` is one too many with random rows. ``tally`` is of those before."""
        if result.failure and (finding := too_many_failures(tally, index, self.sampler.rho)):
            with isolated(), without_logs():
                advice = self._advice(result.failure[0], self.sampler.draw(self.seed, index))
            raise LearnerError("\n".join([result.failure[1], finding, *advice]))

    def _advice(self, name: Output, bag: Bag) -> list[str]:
        return [explain_failure(fit, bag) for fit in self.fits if fit.name == name]

    def _remedies(self, bag: Bag, rows: list[int]) -> Iterator[list[int]]:
        blamed = [fit for fit in self.fits if fit.name == bag.working] or self.fits
        sets = [item for fit in blamed for item in fit.in_pooled_rows(fit.rare_sets)]
        order = bag.rng.random(len(bag.in_bag))
        return (rows + more for more in remedies(sets, bag.in_bag, self.sampler.unit_of_row, order))

    def _fit(self, bag: Bag) -> BagResult:
        caught, bag.shows_logs = collect(bag), bag.index == 0
        flat = self.predictions(bag, self.steps)
        routes = {name: record.routes for name, record in bag.records.items() if record.routes}
        return BagResult(
            bag.out_of_bag, flat, bag.tally, list(caught.values()), routes, bag.failure
        )

    def predictions(self, bag: Bag, steps: Sequence[Step]) -> Floats:
        """What ``steps`` predict, as one flat vector. The caller isolates the global generators."""
        seed = bag.seed()
        if not (bag.quick and all(step.on_any_bag for step in steps)):  # those never draw from them
            seed_global_state(seed)
        flat = np.zeros(self.layout.n_predictions)
        columns = self.layout.unpack(flat)
        everyone = bag.rows_of(None)
        for step in (step for step in steps if step.shapes.keys().isdisjoint(bag.retired)):
            train, test = everyone if step.rows is None else bag.rows_of(step.rows)
            if step.minds_order:
                train = bag.shuffled(train, step.rows)
            for name, values in step.run(bag, train, test).items():
                columns[name][test] = values
        return flat
