"""Turn a finished run into a report, and a miss into advice."""

import math
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy.special import ndtr

from crossbag._settings import has_tolerance
from crossbag._types import Floats, Predictions
from crossbag._version import __version__
from crossbag._warnings import Notice, StabilityWarning
from crossbag.bags._pool import Pool
from crossbag.bags._stacks import Stack
from crossbag.checkpoints._state import State
from crossbag.engine._diagnosis import Diagnosis
from crossbag.engine._problem import Problem
from crossbag.engine._super_learners import super_learner_in
from crossbag.learners._bag import Tally
from crossbag.learners._seeds import parts_of
from crossbag.learners._tables import n_features
from crossbag.reporting._progress import duration
from crossbag.reporting._report import StabilityReport
from crossbag.stability._final_stage import ESTIMATE, LOWER, SE, UPPER
from crossbag.stability._rule import Rule, Verdict
from crossbag.stability._stopping import MIN_BAGS_TO_CLAIM, MIN_TIMES_OUT, may_have_no_variance

# Topping up is mentioned if it adds more than this many rows to the average bag.
_ROWS_WORTH_A_NOTE = 1
# A tolerance that is offered is this much above the projection, which has an error of its own.
_OFFER = 1.25
# The final stage is blamed if its part is above these shares of eps and of the bags' part.
_OF_EPS, _OF_THE_BAGS = 0.7, 0.5


def build_report(
    problem: Problem,
    rule: Rule,
    state: State,
    verdict: Verdict,
    diagnosis: Diagnosis,
    seconds_per_bag: float,
) -> tuple[StabilityReport, list[Notice]]:
    """The report, and the warnings that go with it."""
    settings, noise = rule.settings, verdict.noise
    names = _names(problem.names, len(verdict.eps), settings.targets == "interval")
    seed_se = np.hypot(noise.bag_se, verdict.final_se)
    times_out = state.pool.fewest_times_out
    is_met = verdict.converged and times_out >= MIN_TIMES_OUT and not state.ran_out_of_time
    blockers = list(_blockers(problem, state))
    cramped = _cramped_learner(problem, state)
    troubles = state.notices
    notes = [*problem.notes, *_what_was_done(problem, rule, state, verdict), *troubles, *blockers]
    notices: list[Notice] = [(text, UserWarning) for text in troubles]
    notices += [(text, StabilityWarning) for text in blockers]
    miss = ""
    if state.ran_out_of_time:
        miss = _out_of_time(rule, verdict, names, times_out, seconds_per_bag)
    elif not has_tolerance(settings):
        notes.append(_tolerance_reached(verdict, names, times_out))
    elif not is_met and not np.isnan(verdict.eps).all():
        miss = (
            _how_far(rule, verdict, names)
            if cramped
            else _explain_miss(problem, rule, verdict, names, times_out)
        )
    if miss:
        miss = " ".join(
            filter(None, [miss, cramped and diagnosis.finding, cramped or diagnosis.advice()])
        )
    if miss or cramped:
        notices.append((miss, StabilityWarning) if miss else (cramped, UserWarning))
    # In a run that met its tolerance, a few noisy rows are news only if they may be data errors.
    finding = diagnosis.finding if diagnosis.has_outliers or not is_met else ""
    notes += filter(None, [miss or cramped or finding])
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
        learner_weights=_by_candidate(state.pool, lambda s, p: s.weights(p, state.pool.retired)),
        learner_losses=_by_candidate(state.pool, lambda s, p: np.diag(s.error_products(p))),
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


def _by_candidate(pool: Pool, figures: Callable[[Stack, Predictions], Floats]) -> dict[str, Any]:
    pooled = pool.layout.unpack(pool.mean()) if pool.layout.stacks else {}
    return {
        stack.nuisance.name: dict(
            zip(stack.candidates, figures(stack, pooled).tolist(), strict=True)
        )
        for stack in pool.layout.stacks
    }


def _forest_route(problem: Problem, state: State) -> str | None:
    thinned = (fit.name for fit in problem.fits if fit.learner.n_members)
    return ", ".join(sorted({route for name in thinned for route in state.routes[name]})) or None


def _what_was_done(problem: Problem, rule: Rule, state: State, verdict: Verdict) -> Iterator[str]:
    """Whatever the run did that the user did not ask for."""
    n_bags, fixed = state.pool.n_bags, rule.settings.n_bags
    yield from rule.notes(verdict)
    if fixed and n_bags > fixed:
        yield f"{n_bags - fixed} bags were added to n_bags={fixed}, to leave every row out once."
    if (added := state.tally[Tally.ROWS_ADDED] / n_bags) > _ROWS_WORTH_A_NOTE:
        sets = problem.sampler.top_up.sets
        shown = "; ".join(f"the {len(item.rows)} rows with {item.label}" for item in sets[:3])
        more = f"; and {len(sets) - 3} more sets" if len(sets) > 3 else ""
        why = f"so that each has one of {shown}{more}" if sets else "so that its learners can run"
        yield f"Bags were topped up with {added:.1f} rows on average, {why}."
    if chained := [repr(fit.name) for fit in problem.fits if super_learner_in(fit)]:
        yield (
            f"Where {', '.join(chained[:3])} is part of a chain or a choice, the super learner "
            "finds its weights by folds inside each bag."
        )
    if splitters := sorted({fit.learner.ordered_by for fit in problem.fits} - {""}):
        yield (
            f"A learner with {splitters[0]} saw its rows in the data's order, so that order counts "
            "as data: the promise does not cover another."
        )


def _cramped_learner(problem: Problem, state: State) -> str:
    """Advice on the first erratic learner that has fewer than two rows per coefficient, if any."""
    for fit in problem.fits:
        in_bag, width = int(problem.sampler.rho * len(fit.training_rows)), n_features(fit.X)
        if in_bag < 2 * (width + 1) and len(
            state.pool.erratic_rows(state.pool.mean(), fit.name)[0]
        ):
            parts = parts_of(fit.learner.template)
            is_penalised = any({"alpha", "alphas"} & settings.keys() for _, settings in parts)
            rows = "row" if in_bag == 1 else "rows"
            cure = "give it a stronger penalty" if is_penalised else "use a learner with a penalty"
            return (
                f"A bag is too small for learner {fit.name!r}: it gets {in_bag} {rows} for "
                f"{width} features, and its predictions swing from bag to bag. Raise rho, or "
                f"{cure}."
            )
    return ""


def _blockers(problem: Problem, state: State) -> Iterator[str]:
    """Why no claim can be made, however small the measured seed error."""
    hidden = {*problem.out_of_reach}
    hidden.update(name for fit in problem.fits for name in fit.learner.seeds.out_of_reach)
    if hidden:
        yield (
            f"The estimate is not known to be seed-stable: {', '.join(sorted(hidden))} holds "
            "weights from its constructor, and cannot be built anew for each bag, so a draw there "
            "would go unmeasured. Give it get_params and set_params, or draw in fit."
        )
    for correction in state.corrections:
        yield (
            f"The estimate is not known to be seed-stable: {correction}. Choose a new checkpoint "
            "path to start again."
        )


def _too_few(n_bags: int, times_out: int) -> str:
    if n_bags >= MIN_BAGS_TO_CLAIM and times_out >= MIN_TIMES_OUT:
        return ""
    times = "once" if times_out == 1 else f"{times_out} times"
    return (
        f"{n_bags} bags, which leave some row out only {times}, are too few to measure "
        "the seed error well"
    )


def _tolerance_reached(verdict: Verdict, names: tuple[str, ...], times_out: int) -> str:
    if np.isinf(verdict.noise.bag_se).all():
        return "The seed error could not be measured."
    i, few = verdict.worst, _too_few(verdict.noise.n_bags, times_out)
    reached = f"The tolerance reached is {verdict.achieved_eps[i]:.3g} for {names[i]!r}"
    return f"{reached}, but {few}." if few else f"{reached}."


def _out_of_time(
    rule: Rule, verdict: Verdict, names: tuple[str, ...], times_out: int, seconds_per_bag: float
) -> str:
    settings, n_bags, rest = rule.settings, verdict.noise.n_bags, ""
    low, high = (settings.n_bags,) * 2 if settings.n_bags else rule.bags_needed(verdict)
    if n_bags < high < math.inf:
        counts = dict.fromkeys(
            f"{float(f'{end:.2g}') if low < high else end:,.0f}" for end in (low, high)
        )
        times = dict.fromkeys(duration(end * seconds_per_bag) for end in (low, high))
        pace = f", or {' to '.join(times)} in all" if seconds_per_bag else ""
        rest = f" It needs {' to '.join(counts)} bags{pace}."
    keep = "the same call goes on" if settings.checkpoint else "a checkpoint would keep the bags"
    return (
        f"The estimate is not known to be seed-stable: max_seconds={settings.max_seconds:g} ended "
        f"the run after {n_bags:,} bags. {_tolerance_reached(verdict, names, times_out)}{rest} "
        f"Raise max_seconds or n_jobs; {keep}."
    )


def _how_far(rule: Rule, verdict: Verdict, names: tuple[str, ...]) -> str:
    i = verdict.worst
    return (
        f"The estimate is not seed-stable: after {verdict.noise.n_bags:,} bags, another seed could "
        f"move {names[i]!r} by {verdict.achieved_eps[i]:.3g}, and the tolerance is "
        f"{verdict.eps[i]:.3g} (delta={rule.settings.delta})."
    )


def _explain_miss(
    problem: Problem, rule: Rule, verdict: Verdict, names: tuple[str, ...], times_out: int
) -> str:
    settings, noise, i = rule.settings, verdict.noise, verdict.worst
    if few := _too_few(noise.n_bags, times_out):
        return f"The estimate is not known to be seed-stable: {few}. Use more bags."
    eps, achieved, jump = verdict.eps[i], verdict.achieved_eps[i], noise.jump[i]
    text = _how_far(rule, verdict, names)
    if not math.isfinite(achieved):
        return f"{text} It is not finite for some subsets of the bags: clip what it divides by."

    if may_have_no_variance(noise):
        return f"{text} A few bags predict so erratically that more bags may not help."

    def reachable(value: float) -> str:
        value *= _OFFER
        if settings.eps_se is None:
            return f"eps={value:.2g}"
        return f"eps={value:.2g} (eps_se={settings.eps_se * value / max(eps, 1e-300):.2g})"

    final, advice = rule.final_stage_advice(verdict)
    if final > _OF_EPS * eps and final > _OF_THE_BAGS * math.sqrt(verdict.squares.bags[i]):
        return (
            f"{text} The final stage is random, and its own seed accounts for {final:.3g}, which "
            f"more bags cannot reduce. {advice}, or use {reachable(achieved)}."
        )
    if jump > eps / 2 and (problem.jump_cause or noise.is_step):
        cause = problem.jump_cause or "The statistic is not continuous in the predictions"
        return (
            f"{text} {cause}: it jumps by about {jump:.3g} within the reach of the seed, and more "
            f"bags may not change that. {reachable(achieved)} is in reach; min_bags forces more."
        )
    if settings.n_bags is not None:
        advice = f"Raise n_bags or leave it unset, or use {reachable(achieved)}."
    else:
        best = reachable(verdict.best_eps[i])
        advice = f"With max_bags={settings.max_bags:,}, {best} is in reach."
    return f"{text} Reaching it would take about {verdict.projected:,.0f} bags. {advice}"
