"""The end of a run: trace its noise, check its interval, and fill in its report."""

import math
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr

from crossbag._settings import has_tolerance
from crossbag._types import Floats, Predictions
from crossbag._warnings import InferenceWarning, Notice
from crossbag.adjustments._adjustment import Adjustments
from crossbag.engine._diagnosis import diagnose
from crossbag.engine._explain import explain, notes_on_the_bags
from crossbag.engine._inference import check_the_interval
from crossbag.engine._launch import time_limit
from crossbag.engine._provenance import record_of
from crossbag.engine._run import Run
from crossbag.engine._super_learners import fitted_models
from crossbag.learners._bag import ONE_CLASS, ROWS_ADDED
from crossbag.reporting._report import StabilityReport
from crossbag.stability._statistic import ESTIMATE, LOWER, SE, UPPER, statistic_seed
from crossbag.stability._stopping import Verdict
from crossbag.validity._doubt import in_one_warning

# Fewer bags than this would give predictions so far off that no statistic is linear in them. Not
# tuned: it is the longest step that the check of a final forest takes too.
_FEW_BAGS = 8
# A bag holds whole units, so it is seldom exactly the share that was asked for.
_NEAR_RHO = 0.025

#: The command line's, which hear of each run that has no host.
listeners: list[Callable[["Finished"], None]] = []
#: If it holds a list, each run's report is added to that, whatever its caller goes on to return.
reports_given: ContextVar[list[StabilityReport] | None] = ContextVar("reports_given", default=None)


@dataclass(frozen=True)
class Finished:
    """What the engine hands back to an adapter."""

    predictions: Predictions
    report: StabilityReport
    run: Run
    warnings: list[Notice]

    def warn(self) -> None:
        """Call last, so that a filter that turns warnings into errors loses no result."""
        if (reports := reports_given.get()) is not None:
            reports.append(self.report)
        for listener in () if self.run.problem.host.module else listeners:
            listener(self)
        for notice in self.warnings:
            notice.give()

    def fitted_models(self, n_bags: int) -> list[dict[Any, Any]]:
        """The user's own learners, at their full size, fitted on the first few bags."""
        return fitted_models(self.run.job, self.run.adjustments, n_bags) if n_bags else []

    def under_other_seeds(self, count: int, noisier: float) -> Iterator[tuple[Predictions, int]]:
        """Predictions as far from this run's as another's would be, each with such a run's seed.

        That run has ``noisier`` times this one's variance, but no more than a few bags would give.
        """
        pool = self.run.record.pool
        noisier = min(noisier, max(1, pool.n_bags / _FEW_BAGS))
        halves = pool.halves(range(min(count, pool.n_splits)), pool.mean(), math.sqrt(1 + noisier))
        for index, (flat, _, _) in enumerate(halves, 1):
            yield self.run.adjustments.nuisances(flat), statistic_seed(self.report.seed, index)


def finish(run: Run, verdict: Verdict) -> Finished:
    problem, record, settings, noise = run.problem, run.record, run.settings, verdict.noise
    with run.probe() as probe:
        if not record.ran_out_of_time:
            probe.before_evaluating = lambda: None
        diagnosis = diagnose(probe, verdict, problem)
        predictions = run.adjustments.nuisances(probe.mean.copy())
    run.time_limit = time_limit(run.deadline)
    figures, remarks, doubts = check_the_interval(run, predictions)
    names, rho = probe.names, _share_seen(run)
    converged, notes, warnings = explain(run, verdict, names, diagnosis)
    seed_se, by_row = np.hypot(noise.bag_se, verdict.final_se), noise.by_row(verdict.size)
    by_row = by_row if by_row.ndim else np.empty((0, 0))
    routes = {name: ", ".join(sorted(taken)) for name, taken in record.routes.items() if taken}
    forests = (record.routes[str(fit.name)] for fit in problem.fits if fit.learner.n_members)
    report = StabilityReport(
        converged=converged,
        has_tolerance=has_tolerance(settings) or record.ran_out_of_time,
        noise_shares=diagnosis.shares,
        noisy_rows=diagnosis.rows,
        **record_of(problem, settings, record.seed),
        n_bags=noise.n_bags,
        delta=settings.delta,
        seed=record.seed,
        names=names,
        estimate=noise.values[ESTIMATE],
        eps=verdict.eps,
        achieved_eps=verdict.achieved_eps,
        seed_se=seed_se[ESTIMATE],
        bag_seed_se=noise.bag_se[ESTIMATE],
        final_stage_seed_se=verdict.final_se[ESTIMATE],
        standard_error=noise.scale,
        standard_error_seed_se=seed_se[SE],
        lower_seed_se=seed_se[LOWER],
        upper_seed_se=seed_se[UPPER],
        flip_probability=_flip_probability(noise.values, seed_se),
        rho=rho,
        trees_per_bag=record.members.fewest or None,
        forest_route=", ".join(sorted(set().union(*forests))) or None,
        fast_paths=routes,
        **_by_candidate(run.adjustments),
        row_seed_se=dict(zip(names[len(names) - len(by_row) :], by_row, strict=True)),
        recalibrated=settings.recalibrate,
        **figures,
        final_stage_trees=verdict.size,
        one_class_bags=record.tally[ONE_CLASS],
        notes=(
            *problem.host.notes,
            *run.rule.notes(verdict),
            *notes_on_the_bags(run, rho),
            *notes,
            *remarks,
            *map(str, doubts),
        ),
        history=tuple(
            {
                "n_bags": check.noise.n_bags,
                "estimate": check.noise.values[ESTIMATE],
                "eps": check.eps,
                "achieved_eps": check.achieved_eps,
            }
            for check in [*map(run.rule.judge, record.checks), verdict]
        ),
    )
    warnings += [Notice(in_one_warning(doubts), InferenceWarning)] * bool(doubts)
    return Finished(predictions, report, run, [*record.learner_warnings(), *warnings])


def _share_seen(run: Run) -> float:
    """The share of the units in the average bag, unless that is as near to rho as makes no odds."""
    sampler, record = run.problem.sampler, run.record
    share = (
        sampler.share_at(sampler.rho)
        + record.tally[ROWS_ADDED] / record.pool.n_bags / sampler.n_rows
    )
    return sampler.rho if abs(share - sampler.rho) <= _NEAR_RHO else round(share, 3)


def _flip_probability(values: Floats, seed_se: Floats) -> Floats:
    """The chance that the confidence limit nearest to zero has the other sign in another run."""
    positive = values[ESTIMATE] > 0
    limit = np.where(positive, values[LOWER], values[UPPER])
    spread = np.where(positive, seed_se[LOWER], seed_se[UPPER])
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(ndtr(-np.abs(limit) / (math.sqrt(2) * spread)))


def _by_candidate(adjustments: Adjustments) -> dict[str, Any]:
    """For each nuisance that has candidates: their weights, and their losses."""
    weights, losses = {}, {}
    if adjustments.combinations:
        mean = adjustments.pool.mean()
        pooled = adjustments.pool.layout.unpack(mean)
        for each, own in zip(adjustments.combinations, adjustments.weights(mean), strict=True):
            name, labels = str(each.nuisance.name), each.candidates
            weights[name] = dict(zip(labels, own.tolist(), strict=True))
            losses[name] = dict(zip(labels, each.losses(pooled).tolist(), strict=True))
    return {"learner_weights": weights, "learner_losses": losses}
