"""Decide whether a finished run makes its claim, and say why if it does not."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from crossbag._settings import has_tolerance
from crossbag._warnings import Notice, StabilityWarning
from crossbag.checkpoints._state import State
from crossbag.engine._diagnosis import Diagnosis
from crossbag.engine._misses import explain_miss, how_far, out_of_time, tolerance_reached
from crossbag.stability._rule import Rule
from crossbag.stability._stopping import MIN_TIMES_OUT, Verdict

_NOT_KNOWN = "The estimate is not known to be seed-stable"


class Outcome(NamedTuple):
    converged: bool
    notes: list[str]
    warnings: list[Notice]


def explain(
    rule: Rule,
    state: State,
    verdict: Verdict,
    names: tuple[str, ...],
    diagnosis: Diagnosis,
    out_of_reach: Sequence[str],
    jump_cause: str,
    seconds_per_bag: float,
) -> Outcome:
    """A claim needs the inequality to hold, and no reason to withhold it."""
    times_out = state.pool.fewest_times_out
    is_met = verdict.converged and times_out >= MIN_TIMES_OUT and not state.ran_out_of_time
    reasons = list(_reasons_to_withhold(out_of_reach, state.corrections, diagnosis, is_met))
    notes, miss = [*state.notices, *reasons], ""
    warnings: list[Notice] = [(text, UserWarning) for text in state.notices]
    warnings += [(text, StabilityWarning) for text in reasons]
    if state.ran_out_of_time:
        miss = out_of_time(rule, verdict, names, times_out, seconds_per_bag)
    elif not has_tolerance(rule.settings):
        notes.append(tolerance_reached(verdict, names, times_out))
    elif not is_met and not np.isnan(verdict.eps).all():
        miss = how_far(rule, verdict, names)
        if not diagnosis.too_small:  # which would be the whole explanation
            miss = explain_miss(rule, verdict, names, times_out, jump_cause)
    if miss:
        notes.append(f"{miss} {diagnosis.advice()}".strip())
        warnings.append((notes[-1], StabilityWarning))
    elif diagnosis.too_small and not is_met:  # no claim was asked for, but the fit is erratic
        notes.append(diagnosis.too_small)
        warnings.append((notes[-1], UserWarning))
    # In a run that met its tolerance, a few noisy rows are news only if they may be data errors.
    elif diagnosis.finding and (diagnosis.has_outliers or not is_met):
        notes.append(diagnosis.finding)
    return Outcome(is_met and not reasons, notes, warnings)


def _reasons_to_withhold(
    out_of_reach: Sequence[str], corrections: Sequence[str], diagnosis: Diagnosis, is_met: bool
) -> Iterator[str]:
    """Why no claim can be made, however small the measured seed error."""
    if out_of_reach:
        yield f"{_NOT_KNOWN}: {' '.join(out_of_reach)}"
    for correction in corrections:
        yield f"{_NOT_KNOWN}: {correction}. Choose a new checkpoint path to start again."
    if diagnosis.too_small and is_met:  # otherwise the miss gives this advice
        yield f"{_NOT_KNOWN}. {diagnosis.advice()}"
