"""Judge a checkpoint by what its learners do. A digest cannot see an edited helper or global."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import takewhile
from typing import Any

import numpy as np

from crossbag._types import Floats
from crossbag.bags._job import Job
from crossbag.engine._problem import Problem
from crossbag.engine._state import WILD_PREDICTIONS, State
from crossbag.fast.forests._tree_counts import Planner, TreeCounts
from crossbag.learners._global_state import isolated
from crossbag.learners._scarce import is_bounded
from crossbag.learners._seeds import parts_of
from crossbag.learners._steps import Fit

_MOST_VALUES, _WITNESS_TREES = 4096, 2
# Threads and machines differ in the last digits, and an iterative solver magnifies that.
_SAME = 1e-5

NOT_REPRODUCIBLE = (
    "A learner gives other predictions for the same rows and seed, as one with a time budget does. "
    "The checkpoint's bags agree with it within that noise and were kept, but a small change to "
    "the learner could have gone unseen, and the result cannot be replayed from its seed."
)


def witness(job: Job, forest_path: bool) -> list[Floats]:
    """A sample of each output of the first bag."""
    bag = job.sampler.draw(job.seed, 0)
    bag.trees = TreeCounts(_WITNESS_TREES if forest_path else None, by_kernel=False)
    with isolated():
        outputs = job.layout.unpack(job.predictions(bag, job.steps))
    return [values.ravel()[:: 1 + values.size // _MOST_VALUES] for values in outputs.values()]


def agrees(stored: list[Floats], refit: Callable[[], list[Floats]], state: State) -> bool:
    """Whether a refit gives the stored values, or as nearly as it gives its own again."""
    first = refit()
    sizes = [_SAME * _distance(values, 0 * values) for values in stored]
    gaps = np.array([_distance(*pair) for pair in zip(stored, first, strict=True)])
    if (gaps <= sizes).all():
        return True
    again = [[_distance(*pair) for pair in zip(refit(), first, strict=True)] for _ in range(3)]
    if (gaps <= sizes + 3 * np.max(again, axis=0)).all():
        state.notices.append(NOT_REPRODUCIBLE)
        return True
    return False


def _distance(first: Floats, second: Floats) -> float:
    return float(np.sqrt(np.mean((first - second) ** 2)))


def corrections_since_version_1(problem: Problem, state: State) -> Iterator[str]:
    """The changes of method that give this problem another limit than its stored bags have."""
    yield from filter(None, [problem.corrected, *(step.corrected for step in problem.steps)])
    sampler = problem.sampler
    is_scarce = any(item.is_covariate or len(item.rows) < 20 for item in sampler.needs.sets)
    if is_scarce and any(sampler.draw(state.seed, i).tally for i in range(state.pool.n_bags)):
        yield "every bag now holds its share of the scarce rows"
    pool, used = state.pool, len(state.pool.group_sizes)
    for fit in problem.fits:
        if fit.learner.seeds.draws_when_built():
            yield f"the draws in {fit.name!r} are now repeated for each bag"
        if not is_bounded(fit.learner.template) and _has_fixed_folds(fit.learner.template):
            yield f"the inner folds of {fit.name!r} no longer follow the order of the rows"
        if fit in problem.steps and fit.limits is not None:
            low, high = np.min(fit.limits[0]), np.max(fit.limits[1])
            means = (pool.group_mean(g)[pool.layout.blocks[fit.name][0]] for g in range(used))
            if any(((values < low) | (values > high)).any() for values in means):
                yield WILD_PREDICTIONS


def _has_fixed_folds(learner: Any) -> bool:
    return any(
        "cv" in settings
        and not getattr(settings["cv"], "shuffle", False)
        and not (settings["cv"] is None and type(part).__name__.startswith("Ridge"))
        for part, settings in parts_of(learner)
    )


def version_1_agrees(job: Job, state: State, planner: Planner) -> bool:
    """Such a file has no witness, so refit its last group of bags as that release did."""
    pool = state.pool
    group = len(pool.group_sizes) - 1
    indices = range(group, pool.n_bags, len(pool.sums))
    # A bag's seeds are drawn in turn, so the fits after a chain cannot be reached.
    steps = list(takewhile(lambda step: isinstance(step, Fit), job.steps))
    bags = [job.sampler.draw(job.seed, index, fill=False) for index in indices]
    in_pilot = bool(state.trees.plan) and group < max(
        32, job.sampler.bags_until(job.seed, 5, 128)[0]
    )
    if in_pilot or (np.sum([bag.out_of_bag for bag in bags], axis=0) != pool.counts[group]).any():
        return True

    trees = state.trees if state.trees.plan else planner.of_version_1(state.trees.fewest)

    def outputs(cells: Floats) -> list[Floats]:
        return [job.layout.unpack(cells)[name] for step in steps for name in step.shapes]

    def refit() -> list[Floats]:
        total = np.zeros(job.layout.n_cells)
        with isolated():
            for index in indices:
                bag = job.sampler.draw(job.seed, index, fill=False)
                bag.trees, bag.as_version_1 = replace(trees, by_kernel=False), True
                total += job.predictions(bag, steps)
        return outputs(total)

    return agrees(outputs(pool.sums[group]), refit, state)
