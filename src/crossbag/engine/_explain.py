"""Decide whether a finished run makes its claim, and put into words what it has to tell."""

from collections.abc import Iterator

import numpy as np

from crossbag._settings import has_tolerance
from crossbag._warnings import Notice, StabilityWarning
from crossbag.bags._failures import notes_on_random_rows
from crossbag.engine._diagnosis import Diagnosis
from crossbag.engine._misses import explain_miss, how_far, out_of_time, tolerance_reached
from crossbag.engine._run import Run
from crossbag.engine._super_learners import super_learner_in
from crossbag.learners._bag import ROWS_ADDED
from crossbag.stability._stopping import MIN_TIMES_OUT, Verdict

_NOT_KNOWN = "The estimate is not known to be seed-stable"
# Topping up is mentioned if it adds more than this many rows to the average bag.
_ROWS_WORTH_A_NOTE = 1


def explain(
    run: Run, verdict: Verdict, names: tuple[str, ...], diagnosis: Diagnosis
) -> tuple[bool, list[str], list[Notice]]:
    """Whether the run has converged, its notes and its warnings.

    A claim needs the inequality to hold, and no reason to withhold it.
    """
    rule, record, times_out = run.rule, run.record, run.record.pool.fewest_times_out
    is_met = verdict.converged and times_out >= MIN_TIMES_OUT and not record.ran_out_of_time
    reasons = list(_reasons_to_withhold(run))
    if diagnosis.too_small and is_met:  # otherwise the miss gives this advice
        reasons.append(f"{_NOT_KNOWN}. {diagnosis.advice()}")
    notices = [*record.notices, *filter(None, [run.checkpoint.trouble if run.checkpoint else ""])]
    notes, miss = [*notices, *reasons], ""
    warnings = [*map(Notice, notices), *(Notice(text, StabilityWarning) for text in reasons)]
    if record.ran_out_of_time:
        miss = out_of_time(rule, verdict, names, times_out, run.progress.seconds_per_bag)
    elif not has_tolerance(rule.settings):
        notes.append(tolerance_reached(verdict, names, times_out))
    elif not is_met and not np.isnan(verdict.eps).all():
        miss = how_far(rule, verdict, names)
        if not diagnosis.too_small:  # which would be the whole explanation
            miss = explain_miss(rule, verdict, names, times_out, run.problem.statistic.jump_cause)
    if miss:
        notes.append(f"{miss} {diagnosis.advice()}".strip())
        warnings.append(Notice(notes[-1], StabilityWarning))
    elif diagnosis.too_small and not is_met:  # no claim was asked for, but the fit is erratic
        notes.append(diagnosis.too_small)
        warnings.append(Notice(notes[-1]))
    # In a run that met its tolerance, a few noisy rows are news only if they may be data errors.
    elif diagnosis.finding and (diagnosis.has_outliers or not is_met):
        notes.append(diagnosis.finding)
    return is_met and not reasons, notes, warnings


def _reasons_to_withhold(run: Run) -> Iterator[str]:
    """Why no claim can be made, however small the measured seed error."""
    learners = (each for step in run.problem.steps for each in step.learners.values())
    in_learners = (text for each in learners for text in each.seeds.out_of_reach)
    if out_of_reach := sorted({*run.rule.stage.out_of_reach, *in_learners}):
        yield f"{_NOT_KNOWN}: {' '.join(out_of_reach)}"
    for correction in run.record.corrections:
        yield f"{_NOT_KNOWN}: {correction}. Choose a new checkpoint path to start again."


def notes_on_the_bags(run: Run, share_seen: float) -> Iterator[str]:
    """What the bags and their learners did unasked, whether or not the tolerance was met."""
    sampler, fits, fixed = run.problem.sampler, run.problem.fits, run.settings.n_bags
    n_bags, tally, sets = run.record.pool.n_bags, run.record.tally, sampler.top_up.sets
    if fixed and n_bags > fixed:
        yield f"{n_bags - fixed} bags were added to n_bags={fixed}, to leave every row out once."
    if share_seen != sampler.rho:
        yield (
            f"Bags held {share_seen:.0%} of the {sampler.noun}s, and not {sampler.rho:.0%}: a bag "
            f"takes whole {sampler.noun}s from each stratum, leaves one out, and may be topped up."
        )
    if (added := tally[ROWS_ADDED] / n_bags) > _ROWS_WORTH_A_NOTE:
        shown = "; ".join(f"the {len(item.rows)} rows with {item.label}" for item in sets[:3])
        more = f"; and {len(sets) - 3} more sets" if len(sets) > 3 else ""
        why = f"so that each has one of {shown}{more}" if sets else "so that its learners can run"
        yield f"Bags were topped up with {added:.1f} rows on average, {why}."
    yield from notes_on_random_rows(tally, n_bags)
    if chained := [repr(fit.name) for fit in fits if super_learner_in(fit)]:
        yield (
            f"Where {', '.join(chained[:3])} is part of a chain or a choice, the super learner "
            "finds its weights by folds inside each bag."
        )
    if splitters := sorted({fit.learner.ordered_by for fit in fits} - {""}):
        yield (
            f"A learner with {splitters[0]} saw its rows in the data's order, so that order counts "
            "as data: the promise does not cover another."
        )
