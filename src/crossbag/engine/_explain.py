"""Turn a finished run into a report, and the warnings that go with it."""

import math
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtr

from crossbag._settings import has_tolerance
from crossbag._types import Floats
from crossbag._version import __version__
from crossbag._warnings import InferenceWarning, Notice, StabilityWarning
from crossbag.adjustments._adjustment import Adjustments
from crossbag.checkpoints._state import State
from crossbag.engine._diagnosis import Diagnosis
from crossbag.engine._inference import Findings
from crossbag.engine._misses import explain_miss, how_far, out_of_time, tolerance_reached
from crossbag.engine._notes import reasons_to_withhold, what_was_done
from crossbag.engine._problem import Problem
from crossbag.learners._bag import Tally
from crossbag.reporting._report import StabilityReport
from crossbag.stability._final_stage import ESTIMATE, LOWER, SE, UPPER
from crossbag.stability._rule import Rule
from crossbag.stability._stopping import MIN_TIMES_OUT, Verdict


def build_report(
    problem: Problem,
    rule: Rule,
    state: State,
    verdict: Verdict,
    names: tuple[str, ...],
    diagnosis: Diagnosis,
    findings: Findings,
    adjustments: Adjustments,
    seconds_per_bag: float,
) -> tuple[StabilityReport, list[Notice]]:
    """The report, and the warnings that go with it."""
    settings, noise = rule.settings, verdict.noise
    seed_se = np.hypot(noise.bag_se, verdict.final_se)
    times_out = state.pool.fewest_times_out
    is_met = verdict.converged and times_out >= MIN_TIMES_OUT and not state.ran_out_of_time
    blockers = list(reasons_to_withhold(problem, state))
    too_small = diagnosis.too_small
    if too_small and is_met:
        advice, too_small = " ".join(filter(None, [diagnosis.finding, too_small])), ""
        blockers.append(f"The estimate is not known to be seed-stable. {advice}")
    troubles = state.notices
    notes = [*problem.notes, *what_was_done(problem, rule, state, verdict), *troubles, *blockers]
    notices: list[Notice] = [(text, UserWarning) for text in troubles]
    notices += [(text, StabilityWarning) for text in blockers]
    miss = ""
    if state.ran_out_of_time:
        miss = out_of_time(rule, verdict, names, times_out, seconds_per_bag)
    elif not has_tolerance(settings):
        notes.append(tolerance_reached(verdict, names, times_out))
    elif not is_met and not np.isnan(verdict.eps).all():
        miss = (
            how_far(rule, verdict, names)
            if too_small
            else explain_miss(problem, rule, verdict, names, times_out)
        )
    if miss:
        miss = " ".join(
            filter(None, [miss, too_small and diagnosis.finding, too_small or diagnosis.advice()])
        )
    if miss or too_small:
        notices.append((miss, StabilityWarning) if miss else (too_small, UserWarning))
    # In a run that met its tolerance, a few noisy rows are news only if they may be data errors.
    finding = diagnosis.finding if diagnosis.has_outliers or not is_met else ""
    notes += filter(None, [miss or too_small or finding])
    notes += [*findings.notes, *findings.doubts]
    notices += [(text, InferenceWarning) for text in findings.doubts]
    weights, losses = _by_candidate(adjustments)
    by_row = noise.by_row(verdict.size)
    by_row = by_row if by_row.ndim else np.empty((0, 0))
    report = StabilityReport(
        converged=is_met and not blockers,
        has_tolerance=has_tolerance(settings) or state.ran_out_of_time,
        noise_shares=diagnosis.shares,
        noisy_rows=diagnosis.rows,
        versions=_versions(problem.host),
        n_bags=noise.n_bags,
        delta=settings.delta,
        seed=state.seed,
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
        rho=problem.sampler.rho,
        trees_per_bag=state.members.fewest or None,
        forest_route=_forest_route(problem, state),
        fast_paths={
            name: ", ".join(sorted(taken)) for name, taken in state.routes.items() if taken
        },
        learner_weights=weights,
        learner_losses=losses,
        row_seed_se=dict(zip(names[len(names) - len(by_row) :], by_row, strict=True)),
        recalibrated=settings.recalibrate,
        calibration_slopes=findings.slopes,
        recalibration_shift=findings.shift,
        final_stage_trees=verdict.size,
        one_class_bags=state.tally[Tally.ONE_CLASS],
        notes=tuple(notes),
        history=tuple(
            {
                "n_bags": check.noise.n_bags,
                "estimate": check.noise.values[ESTIMATE],
                "eps": check.eps,
                "achieved_eps": check.achieved_eps,
            }
            for check in [*map(rule.judge, state.checks), verdict]
        ),
    )
    return report, state.learner_warnings() + notices


def _versions(host: str) -> dict[str, str]:
    modules = {host: host, "scikit-learn": "sklearn", "numpy": "numpy"}
    found = {name: sys.modules[module].__version__ for name, module in modules.items() if name}
    return {"crossbag": __version__} | found


def target_names(given: Sequence[str] | None, n_targets: int, with_limits: bool) -> tuple[str, ...]:
    count = n_targets // 3 if with_limits else n_targets
    if given is None:
        given = ["estimate"] if count == 1 else [f"target {i}" for i in range(count)]
    suffixes = ("", " (2.5 %)", " (97.5 %)") if with_limits else ("",)
    return tuple(f"{name}{suffix}" for suffix in suffixes for name in given)


def _flip_probability(values: Floats, seed_se: Floats) -> Floats:
    """The chance that the confidence limit nearest to zero has the other sign in another run."""
    positive = values[ESTIMATE] > 0
    limit = np.where(positive, values[LOWER], values[UPPER])
    spread = np.where(positive, seed_se[LOWER], seed_se[UPPER])
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(ndtr(-np.abs(limit) / (math.sqrt(2) * spread)))


def _by_candidate(adjustments: Adjustments) -> tuple[dict[str, Any], dict[str, Any]]:
    """For each nuisance that has candidates: their weights, and their losses."""
    weights, losses = {}, {}
    if adjustments.combinations:
        mean = adjustments.pool.mean()
        pooled = adjustments.pool.layout.unpack(mean)
        for each, own in zip(adjustments.combinations, adjustments.weights(mean), strict=True):
            name, labels = each.nuisance.name, each.candidates
            weights[name] = dict(zip(labels, own.tolist(), strict=True))
            losses[name] = dict(zip(labels, each.losses(pooled).tolist(), strict=True))
    return weights, losses


def _forest_route(problem: Problem, state: State) -> str | None:
    ensembles = (fit.name for fit in problem.fits if fit.learner.n_members)
    return ", ".join(sorted({route for name in ensembles for route in state.routes[name]})) or None
