"""Run the checks in ``validity`` on a finished pool, and collect what they find."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from crossbag._types import Floats, Predictions
from crossbag.adjustments._adjustment import Adjustments
from crossbag.adjustments._recalibration import Recalibration, recalibrations
from crossbag.bags._sampler import BagSampler
from crossbag.engine._run import Run
from crossbag.stability._seed_error import Probe
from crossbag.stability._statistic import statistic_seed
from crossbag.validity._constant_learners import constant_learner, is_constant_on_bags
from crossbag.validity._overlap import (
    LARGE_MOVE,
    has_poor_overlap,
    poor_overlap,
    stacked_with_ridge,
)
from crossbag.validity._shift import Estimator
from crossbag.validity._shrinkage import LARGE_SHIFT, Shrinkage, in_chains
from crossbag.validity._small_groups import dependent_residuals, design_effect


@dataclass(frozen=True)
class Findings:
    slopes: dict[str, Any]
    #: For each target, in standard errors.
    shift: Floats
    notes: list[str]
    #: Each becomes an ``InferenceWarning``.
    doubts: list[str]


def check_the_interval(run: Run, probe: Probe, final: Predictions) -> Findings:
    """``final`` has the predictions that the estimate uses, which may be recalibrated."""
    problem, sampler, host, names = run.problem, run.problem.sampler, run.problem.host, probe.names
    measurable, reasons = recalibrations(problem.nuisances, sampler)
    candidates = [fit for each in problem.combinations for fit in each.candidates.values()]
    reasons |= in_chains(problem.fits, [*problem.nuisances, *candidates])
    pooled = Adjustments(probe.pool, problem.combinations).nuisances(probe.mean)
    shrinkage, seed = Shrinkage(measurable, pooled, sampler.rho), statistic_seed(probe.seed, 0)
    targets = Estimator(lambda each: problem.statistic.scores(each, seed), names, probe.with_limits)
    sizes, shifts, estimator = np.full(len(names), np.nan), [], targets
    # A forest moves by its own noise under any change, which would pass for a shift.
    if np.isfinite(probe.scale).any() and not probe.stage.is_chaotic:
        shifts.append(shrinkage.shift(targets))
        sizes = shifts[-1].size
    if averages := host.averages:
        estimator = Estimator(lambda each: averages.scores(each, 0), averages.names or ())
        shifts.append(shrinkage.shift(estimator))
        if host.averages_are_targets:
            sizes[: len(estimator.names)] = shifts[-1].size
    large = next((shift for shift in shifts if shift.exceeds(LARGE_SHIFT)), None)
    doubts = [shrinkage.doubt(large)] if large and not run.settings.recalibrate else []
    doubts += _constant_learners(sampler, measurable, pooled, estimator)
    if shifts:  # without a standard error there is no interval to doubt
        doubts += _small_groups(sampler, measurable, pooled)
        doubts += () if large else _poor_overlap(measurable, pooled, estimator)
    doubts += host.doubts(final)
    notes = shrinkage.notes(large, reasons) if run.settings.recalibrate else ()
    return Findings(shrinkage.slopes, sizes, list(notes), doubts)


def _constant_learners(
    sampler: BagSampler,
    measurable: Sequence[Recalibration],
    pooled: Predictions,
    estimator: Estimator,
) -> Iterator[str]:
    # With two-way clusters, a row is in a bag only if both of its clusters are.
    share = sampler.rho ** (1 if sampler.crossed is None else 2)
    for each in measurable:
        fit = each.nuisance
        is_constant = is_constant_on_bags(fit, each.on_training_rows(pooled), sampler.rho)
        if is_constant and estimator.depends_on(fit.name, pooled):
            yield constant_learner(fit, int(share * len(fit.training_rows)))
            return  # each further learner would cost a fit, and has the same remedy


def _poor_overlap(
    measurable: Sequence[Recalibration], pooled: Predictions, estimator: Estimator
) -> Iterator[str]:
    if has_poor_overlap(measurable, pooled) and (stacked := stacked_with_ridge(measurable, pooled)):
        shift = estimator.shift(pooled, stacked)
        if shift.exceeds(LARGE_MOVE):
            yield poor_overlap(measurable, stacked, shift)


def _small_groups(
    sampler: BagSampler, measurable: Sequence[Recalibration], pooled: Predictions
) -> Iterator[str]:
    """A score multiplies two learners' residuals, so the second largest design effect counts."""
    groups, effects = [item.rows for item in sampler.top_up.sets], []
    for each in measurable if groups and sampler.unit is None else ():
        residuals = np.full(sampler.n_rows, np.nan)
        residuals[each.pooled_rows] = each.residuals(pooled)[:, -1]
        effects.append((design_effect(residuals, groups), str(each.nuisance.name)))
    for effect, name in sorted(effects)[-2:-1]:
        yield from dependent_residuals(name, effect)
