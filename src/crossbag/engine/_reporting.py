"""Fill in the ``StabilityReport`` of a finished run."""

import math
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtr

from crossbag._settings import CrossBag, has_tolerance
from crossbag._types import Floats
from crossbag._version import __version__
from crossbag.adjustments._adjustment import Adjustments
from crossbag.checkpoints._state import State
from crossbag.engine._diagnosis import Diagnosis
from crossbag.engine._inference import Findings
from crossbag.learners._bag import Tally
from crossbag.reporting._report import StabilityReport
from crossbag.stability._final_stage import ESTIMATE, LOWER, SE, UPPER
from crossbag.stability._stopping import Verdict


def build_report(
    checks: Sequence[Verdict],
    state: State,
    adjustments: Adjustments,
    diagnosis: Diagnosis,
    findings: Findings,
    settings: CrossBag,
    *,
    converged: bool,
    names: tuple[str, ...],
    notes: Sequence[str],
    rho: float,
    host: str,
    ensembles: Sequence[str],
) -> StabilityReport:
    """The last of the ``checks`` ended the run. ``ensembles`` names the nuisances with members."""
    verdict, noise = checks[-1], checks[-1].noise
    seed_se = np.hypot(noise.bag_se, verdict.final_se)
    forest_routes = {route for name in ensembles for route in state.routes[name]}
    weights, losses = _by_candidate(adjustments)
    by_row = noise.by_row(verdict.size)
    by_row = by_row if by_row.ndim else np.empty((0, 0))
    return StabilityReport(
        converged=converged,
        has_tolerance=has_tolerance(settings) or state.ran_out_of_time,
        noise_shares=diagnosis.shares,
        noisy_rows=diagnosis.rows,
        versions=_versions(host),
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
        rho=rho,
        trees_per_bag=state.members.fewest or None,
        forest_route=", ".join(sorted(forest_routes)) or None,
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
            for check in checks
        ),
    )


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
