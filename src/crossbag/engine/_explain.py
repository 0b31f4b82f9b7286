"""Turn a finished run into a report, and a miss into advice."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from crossbag._types import Floats
from crossbag.engine._problem import Problem
from crossbag.engine._report import StabilityReport
from crossbag.engine._seed_error import ESTIMATE, LOWER, SE, UPPER
from crossbag.engine._start import largest_forest
from crossbag.engine._state import State
from crossbag.engine._stopping import MIN_BAGS_TO_CLAIM, MIN_TIMES_OUT, Rule, Verdict


def build_report(
    problem: Problem, rule: Rule, state: State, verdict: Verdict
) -> tuple[StabilityReport, str]:
    """The report, and the warning to give if the tolerance was missed."""
    settings, noise, stage = rule.settings, verdict.noise, rule.stage
    names = _names(problem.names, len(verdict.eps), settings.targets == "interval")
    seed_se = np.hypot(noise.bag_se, verdict.final_se)
    times_out = int(state.pool.counts.sum(axis=0).min())
    converged = verdict.converged and times_out >= MIN_TIMES_OUT
    notes, miss = [], ""
    if verdict.n_trees > stage.n_trees:
        notes.append(
            f"The final forest was grown from {stage.n_trees:,} to {verdict.n_trees:,} trees "
            f"(the cap is {stage.max_trees:,})."
        )
    if converged and settings.n_bags is None and noise.n_bags >= settings.max_bags:
        notes.append(
            f"The tolerance was met only at max_bags={settings.max_bags:,}, where the seed error "
            "may have looked small by chance. Raise max_bags and try another seed."
        )
    if not converged and not np.isnan(verdict.eps).all():
        miss = _explain_miss(problem, rule, verdict, names, times_out)
        notes.append(miss)
    history = [*map(rule.judge, state.checks), verdict]
    report = StabilityReport(
        converged=converged,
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
        rho=settings.rho,
        trees_per_bag=state.trees if largest_forest(problem) else None,
        final_stage_trees=verdict.n_trees or None,
        one_class_bags=state.one_class_bags,
        notes=tuple(notes),
        history=tuple(
            {
                "n_bags": check.noise.n_bags,
                "estimate": check.noise.values[ESTIMATE],
                "eps": check.eps,
                "achieved_eps": check.achieved_eps,
            }
            for check in history
        ),
    )
    return report, miss


def _names(given: Sequence[str] | None, n_targets: int, with_limits: bool) -> tuple[str, ...]:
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


def _explain_miss(
    problem: Problem, rule: Rule, verdict: Verdict, names: tuple[str, ...], times_out: int
) -> str:
    settings, n_bags = rule.settings, verdict.noise.n_bags
    if n_bags < MIN_BAGS_TO_CLAIM or times_out < MIN_TIMES_OUT:
        return (
            f"The estimate is not known to be seed-stable: {n_bags} bags, which leave some row out "
            f"only {times_out} times, are too few to measure its seed error. Use more bags."
        )
    with np.errstate(all="ignore"):
        i = int(np.argmax(np.nan_to_num(verdict.achieved_eps / verdict.eps)))
    eps, achieved, jump = verdict.eps[i], verdict.achieved_eps[i], verdict.noise.jump[i]
    bags, final = verdict.from_bags[i], verdict.from_final_stage[i]
    text = (
        f"The estimate is not seed-stable: after {n_bags:,} bags, another seed could move "
        f"{names[i]!r} by {achieved:.3g}, and the tolerance is {eps:.3g} (delta={settings.delta})."
    )
    if not math.isfinite(achieved):
        return f"{text} It is not finite for some subsets of the bags: clip what it divides by."

    def reachable(value: float) -> str:
        value *= 1.25  # the projection has an error of its own
        if settings.eps_se is None:
            return f"eps={value:.2g}"
        return f"eps={value:.2g} (eps_se={settings.eps_se * value / max(eps, 1e-300):.2g})"

    if final > 0.9 * eps and final > 0.5 * bags and verdict.n_trees == rule.stage.max_trees:
        return (
            f"{text} The final stage is random, and its own seed accounts for {final:.3g}, which "
            f"more bags cannot reduce. {rule.stage.advice}, or use {reachable(achieved)}."
        )
    if jump > eps / 2 and (problem.jump_cause or jump > 0.4 * bags):
        cause = problem.jump_cause or "The statistic is not smooth in the predictions"
        return (
            f"{text} {cause}: it jumps by about {jump:.3g} within the reach of the seed, and more "
            f"bags may not change that. {reachable(achieved)} is in reach."
        )
    best = math.hypot(bags * math.sqrt(min(1.0, n_bags / settings.max_bags)), final)
    if settings.n_bags is not None:
        advice = f"Raise n_bags or leave it unset, or use {reachable(achieved)}."
    else:
        advice = f"With max_bags={settings.max_bags:,}, {reachable(best)} is in reach."
    return f"{text} Reaching it would take about {verdict.projected:,.0f} bags. {advice}"
