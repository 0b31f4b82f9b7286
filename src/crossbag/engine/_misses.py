"""Why a run missed its tolerance, and what to do about it.

The constants here choose the wording of advice, and are not tuned.
"""

import math

import numpy as np

from crossbag.reporting._progress import duration
from crossbag.stability._growth import Growable
from crossbag.stability._rule import Rule
from crossbag.stability._stopping import (
    MIN_BAGS_TO_CLAIM,
    MIN_TIMES_OUT,
    Verdict,
    may_have_no_variance,
)

# A tolerance that is offered is this much above the projection, which has an error of its own.
_OFFER = 1.25
# The final stage is blamed if its part is above these shares of eps and of the bags' part.
_OF_EPS, _OF_THE_BAGS = 0.7, 0.5


def _too_few(n_bags: int, times_out: int) -> str:
    if n_bags >= MIN_BAGS_TO_CLAIM and times_out >= MIN_TIMES_OUT:
        return ""
    times = "once" if times_out == 1 else f"{times_out} times"
    return (
        f"{n_bags} bags, which leave some row out only {times}, are too few to measure "
        "the seed error well"
    )


def tolerance_reached(verdict: Verdict, names: tuple[str, ...], times_out: int) -> str:
    if np.isinf(verdict.noise.bag_se).all():
        return "The seed error could not be measured."
    i, few = verdict.worst, _too_few(verdict.noise.n_bags, times_out)
    reached = f"The tolerance reached is {verdict.achieved_eps[i]:.3g} for {names[i]!r}"
    return f"{reached}, but {few}." if few else f"{reached}."


def out_of_time(
    rule: Rule, verdict: Verdict, names: tuple[str, ...], times_out: int, seconds_per_bag: float
) -> str:
    settings, n_bags, rest = rule.settings, verdict.noise.n_bags, ""
    low, high = (settings.n_bags,) * 2 if settings.n_bags else rule.schedule.range_of_bags(verdict)
    forest = rule.stage if isinstance(rule.stage, Growable) else None
    if forest and not forest.is_average:
        rest = " That may be too low, since the final forest's noise was not measured in full."
    if n_bags < high < math.inf:
        counts = dict.fromkeys(
            f"{float(f'{end:.2g}') if low < high else end:,.0f}" for end in (low, high)
        )
        times = dict.fromkeys(duration(end * seconds_per_bag) for end in (low, high))
        pace = f", or {' to '.join(times)} in all" if seconds_per_bag else ""
        trees = ", and then the time for its final forest" if forest else ""
        rest += f" It needs {' to '.join(counts)} bags{pace}{trees}."
    keep = "the same call goes on" if settings.checkpoint else "a checkpoint would keep the bags"
    return (
        f"The estimate is not known to be seed-stable: max_seconds={settings.max_seconds:g} ended "
        f"the run after {n_bags:,} bags. {tolerance_reached(verdict, names, times_out)}{rest} "
        f"Raise max_seconds or n_jobs; {keep}."
    )


def how_far(rule: Rule, verdict: Verdict, names: tuple[str, ...]) -> str:
    i = verdict.worst
    return (
        f"The estimate is not seed-stable: after {verdict.noise.n_bags:,} bags, another seed could "
        f"move {names[i]!r} by {verdict.achieved_eps[i]:.3g}, and the tolerance is "
        f"{verdict.eps[i]:.3g} (delta={rule.settings.delta})."
    )


def explain_miss(
    rule: Rule, verdict: Verdict, names: tuple[str, ...], times_out: int, jump_cause: str
) -> str:
    settings, noise, i = rule.settings, verdict.noise, verdict.worst
    if few := _too_few(noise.n_bags, times_out):
        return f"The estimate is not known to be seed-stable: {few}. Use more bags."
    eps, achieved, jump = verdict.eps[i], verdict.achieved_eps[i], noise.jump[i]
    text = how_far(rule, verdict, names)
    if not math.isfinite(achieved):
        return f"{text} It is not finite for some subsets of the bags: clip what it divides by."

    if may_have_no_variance(noise):
        return f"{text} A few bags predict so erratically that more bags may not help."

    def reachable(value: float) -> str:
        value *= _OFFER
        if settings.eps_se is None or np.isfinite(np.resize(rule.eps_by_name, len(names))[i]):
            return f"eps={value:.2g}"
        return f"eps={value:.2g} (eps_se={settings.eps_se * value / max(eps, 1e-300):.2g})"

    final, advice = rule.final_stage_advice(verdict)
    if final > _OF_EPS * eps and final > _OF_THE_BAGS * math.sqrt(verdict.terms.bags[i]):
        return (
            f"{text} The final stage is random, and its own seed accounts for {final:.3g}, which "
            f"more bags cannot reduce. {advice}, or use {reachable(achieved)}."
        )
    if jump > eps / 2 and (jump_cause or noise.is_step):
        cause = jump_cause or "The statistic is not continuous in the predictions"
        return (
            f"{text} {cause}: it jumps by about {jump:.3g} within the reach of the seed, and more "
            f"bags may not change that. {reachable(achieved)} is in reach; min_bags forces more."
        )
    if settings.n_bags is not None:
        advice = f"Raise n_bags or leave it unset, or use {reachable(achieved)}."
    else:
        best = reachable(verdict.best_eps[i])
        advice = f"With max_bags={settings.max_bags:,}, {best} is in reach."
    count = f"about {verdict.projected:,.0f}" if verdict.projected < 1e15 else "endless"
    return f"{text} Reaching it would take {count} bags. {advice}"
