"""Run the checks in ``validity`` on a finished pool, and collect what they find."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from crossbag._types import Floats, Predictions
from crossbag.adjustments._adjustment import Adjustments
from crossbag.adjustments._recalibration import Recalibration, recalibrations
from crossbag.engine._problem import Problem
from crossbag.stability._final_stage import ESTIMATE, statistic_seed, tabulate
from crossbag.stability._seed_error import Probe
from crossbag.validity._constant_learners import constant_learner, is_constant_on_bags
from crossbag.validity._shrinkage import Shift, Shrinkage, in_chains
from crossbag.validity._small_groups import dependent_residuals, design_effect

Evaluate = Callable[[Predictions], tuple[Floats, Floats]]


@dataclass(frozen=True)
class Findings:
    slopes: dict[str, Any]
    #: For each target, in standard errors.
    shift: Floats
    notes: list[str]
    #: Each becomes an ``InferenceWarning``.
    doubts: list[str]


def recalibrations_of(problem: Problem) -> tuple[list[Recalibration], dict[str, str]]:
    """One for each nuisance that can be recalibrated; and for each of the others, why not."""
    found, reasons = recalibrations(problem.nuisances, problem.sampler.unit_of_row)
    candidates = [fit for each in problem.combinations for fit in each.candidates.values()]
    return found, reasons | in_chains(problem.fits, [*problem.nuisances, *candidates])


def check_inference(probe: Probe, problem: Problem, names: Sequence[str], is_on: bool) -> Findings:
    """``is_on`` says whether the run's own predictions are recalibrated."""
    measurable, left_alone = recalibrations_of(problem)
    pooled = Adjustments(probe.pool, problem.combinations).nuisances(probe.mean)
    shrinkage = Shrinkage(measurable, pooled)
    sizes, shifts, evaluate = _shifts(shrinkage, probe, problem, names)
    large = next((shift for shift in shifts if shift.is_large), None)
    doubts = [shrinkage.doubt(large)] if large and not is_on else []
    doubts += _constant_learners(problem, measurable, pooled, evaluate)
    if shifts:  # without a standard error there is no interval to doubt
        doubts += _small_groups(problem, measurable, pooled)
    doubts += problem.doubts(probe.adjustments.nuisances(probe.mean.copy()) if is_on else pooled)
    notes = list(shrinkage.notes(large, left_alone)) if is_on else []
    return Findings(shrinkage.slopes, sizes, notes, doubts)


def _shifts(
    shrinkage: Shrinkage, probe: Probe, problem: Problem, names: Sequence[str]
) -> tuple[Floats, list[Shift], Evaluate]:
    """The shift of each target, the shifts to judge, and the cheapest way to an estimate."""
    seed, average = statistic_seed(probe.seed, 0), problem.average
    sizes, shifts = np.full(len(names), np.nan), []

    def targets(pooled: Predictions) -> tuple[Floats, Floats]:
        return tabulate(problem.statistic(pooled, seed), probe.with_limits)

    # A forest moves by its own noise under any change, which would pass for a shift.
    if np.isfinite(probe.scale).any() and not problem.final_stage.is_chaotic:
        shifts.append(shrinkage.shift(targets, names))
        sizes = shifts[0].size
    if average is None:
        return sizes, shifts, targets

    def averages(pooled: Predictions) -> tuple[Floats, Floats]:
        return tabulate(average.statistic(pooled), False)

    shifts.append(shrinkage.shift(averages, average.names))
    if average.leads_the_targets:
        sizes[: len(average.names)] = shifts[-1].size
    return sizes, shifts, averages


def _constant_learners(
    problem: Problem, measurable: Sequence[Recalibration], pooled: Predictions, evaluate: Evaluate
) -> Iterator[str]:
    sampler = problem.sampler
    # With two-way clusters, a row is in a bag only if both of its clusters are.
    share = sampler.rho ** (1 if sampler.crossed is None else 2)
    for each in measurable:
        fit = each.nuisance
        if is_constant_on_bags(each, each.on_training_rows(pooled), sampler.rho) and _is_used(
            fit.name, pooled, evaluate
        ):
            yield constant_learner(fit, int(share * len(fit.training_rows)))
            return  # each further learner would cost a fit, and has the same remedy


def _is_used(name: str, pooled: Predictions, evaluate: Evaluate) -> bool:
    """A host may learn a nuisance that its score ignores, as that of the treated for an ATTE."""
    tables = []
    for factor in (1, 0.9):
        changed = {k: v * factor if k == name else v.copy() for k, v in pooled.items()}
        try:
            tables.append(evaluate(changed)[0][ESTIMATE])
        except Exception:
            return True
    return not np.allclose(*tables, rtol=1e-12, atol=0)


def _small_groups(
    problem: Problem, measurable: Sequence[Recalibration], pooled: Predictions
) -> Iterator[str]:
    """A score multiplies two learners' residuals, so the second largest design effect counts."""
    groups, effects = [item.rows for item in problem.sampler.top_up.sets], []
    for each in measurable if groups and problem.sampler.unit is None else ():
        residuals = np.full(problem.sampler.n_rows, np.nan)
        residuals[each.pooled_rows] = each.residuals(pooled)[:, -1]
        effects.append((design_effect(residuals, groups), each.nuisance.name))
    for effect, name in sorted(effects)[-2:-1]:
        yield from dependent_residuals(name, effect)
