"""Decide for each nuisance whether a fast path or the user's own learner is to be fitted."""

from functools import partial

import numpy as np

from crossbag._settings import CrossBag
from crossbag._types import Floats, Output
from crossbag.bags._job import Job
from crossbag.fast import (
    BehindScalers,
    OnAnyBag,
    Record,
    Rows,
    Table,
    flattened,
    has_only_scalers,
    stand_in_for,
)
from crossbag.learners._steps import Fit, Step
from crossbag.learners._trial import Task, try_fast_paths


def choose_routes(job: Job, settings: CrossBag) -> dict[Output, set[str]]:
    """Try the stand-ins on the first bags, and keep those that agree with the user's learners.

    The outcome depends on the run's seed alone. Returns each nuisance's routes so far.
    """
    learners = {name: each for step in job.steps for name, each in step.learners.items()}
    for learner in learners.values() if settings.fast_paths else ():
        learner.take_fast_paths(settings.forest_path)
    _share_tables(job)
    records = {name: Record() for name in learners}

    def predict(step: Step, index: int, quick: bool) -> list[Floats]:
        fit = partial(job.predictions, steps=[step])
        bag, flat = job.topped_up(index, fit, explains=False, records=records, quick=quick)
        outputs, (_, test) = job.layout.unpack(flat), bag.rows_of(step.rows)
        return [outputs[name][test] for name in step.shapes]

    try_fast_paths([Task(step.learners.values(), partial(predict, step)) for step in job.steps])
    for step in job.steps:
        if type(step) is Fit and step.learner.n_members and step.tables:
            is_alone = stand_in_for(step.learner.template)
            step.on_any_bag = _on_any_bag(step) if is_alone else _behind_scalers(step)
    return {
        name: {f"own learner ({each.why_own})"} if each.why_own else records[name].routes
        for name, each in learners.items()
    }


def _share_tables(job: Job) -> None:
    tables: dict[int, Table] = {}
    for fit in job.fits:
        template = fit.learner.template
        if not fit.learner.why_own and (stand_in_for(template) or has_only_scalers(template)):
            for X in fit.features:
                tables[id(X)] = tables.get(id(X)) or Table(X)
            fit.tables = [tables[id(X)] for X in fit.features]


def _on_any_bag(fit: Fit) -> OnAnyBag | None:
    rows = np.arange(len(fit.y)) if fit.mask is None else np.flatnonzero(fit.mask)
    has_all_classes = fit.classes is None or np.array_equal(np.unique(fit.y[rows]), fit.classes)
    if isinstance(fit.predict_on, list) or not has_all_classes:
        return None
    stand_in = fit.learner.fresh(0, quick=True)
    X, points = Rows(fit.tables[0], rows), fit.tables[-1]
    return stand_in.on_any_bag(X, flattened(fit.y), fit.weights, points, fit.classes)  # type: ignore[no-any-return]


def _behind_scalers(fit: Fit) -> OnAnyBag | None:
    learner, X = fit.learner, fit.tables[0].values
    if fit.predict_on is not None or not learner.permit.passed or X is None:
        return None
    pipeline = learner.fresh(0, quick=True)
    return BehindScalers(pipeline, X, flattened(fit.y), fit.weights, fit.classes)
