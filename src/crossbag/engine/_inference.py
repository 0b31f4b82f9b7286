"""Run the checks of the interval on a finished pool, and collect what they find."""

from itertools import islice
from typing import Any

import numpy as np

from crossbag._types import Floats, Predictions
from crossbag.adjustments._adjustment import Adjustments
from crossbag.engine._more_rows import Comparison, compare_with_folds
from crossbag.engine._run import Run
from crossbag.stability._seed_error import Probe
from crossbag.stability._statistic import ESTIMATE, statistic_seed
from crossbag.validity._doubt import Doubt
from crossbag.validity._overlap import overlap_doubts
from crossbag.validity._repeated_rows import repeated_rows
from crossbag.validity._shift import Estimator
from crossbag.validity._shrinkage import Shrinkage, falling_predictions, large_move
from crossbag.validity._small_groups import dependent_residuals


def check_the_interval(
    run: Run, final: Predictions
) -> tuple[dict[str, Any], list[str], list[Doubt]]:
    """Fields of the report, its notes, and the doubts in the order in which to try their remedies.

    ``final`` has the predictions that the estimate uses, which may be recalibrated.
    """
    problem, sampler, host = run.problem, run.problem.sampler, run.problem.host
    with run.probe() as probe:
        estimators = _estimators(run, probe) if host.has_interval else []
    # The first stands for the targets, or for the first few of them.
    shows_targets = bool(estimators) and (
        estimators[0].names is probe.names or host.averages_are_targets
    )

    def by_target(sizes: Floats) -> Floats:
        found = np.full(len(probe.names), np.nan)
        found[: len(sizes) * shows_targets] = sizes if shows_targets else ()
        return found

    folds = compare_with_folds(run, estimators[0]) if estimators else Comparison()
    rho_shift = None if folds.shift is None or not shows_targets else by_target(folds.shift.size)
    if rho_shift is not None and estimators[0].names is probe.names and probe.rows.n_sets:
        rho_shift[-probe.rows.n_sets :] = np.nan  # a root mean square hides its rows' moves
    too_few_rows = list(folds.doubts(host.rows_of_folds, sampler.share_at(sampler.rho)))

    with run.probe() as probe:
        measurable, left_alone = problem.recalibrations()
        learned = [each for each in measurable if probe.pool.has_varied(each.nuisance.name)]
        left_alone |= {
            e.nuisance.name: "the same in every bag" for e in measurable if e not in learned
        }
        pooled = Adjustments(probe.pool, problem.combinations).nuisances(probe.mean)
        shrinkage = Shrinkage(measurable, pooled)
        shifts = [shrinkage.shift(each, learned) for each in estimators]
        move = next(filter(None, map(large_move, shifts)), "")
        notes = [*filter(None, [folds.note]), *falling_predictions(learned, pooled)]
        notes += shrinkage.notes(move, left_alone) if run.settings.recalibrate else ()
        doubts = list(host.doubts(final))
        if estimators and (copies := list(repeated_rows(problem.fits, sampler.unit_of_row))):
            doubts = copies + doubts  # their leak passes for shrinkage, and for a lack of rows
        elif estimators:  # without a standard error there is no interval to doubt
            is_shrunk = bool(move) and not run.settings.recalibrate
            stacks = [each.nuisance.name for each in problem.combinations]
            doubts += islice(
                overlap_doubts(measurable, final, estimators[-1], stacks, is_shrunk), 1
            )
            if is_shrunk:
                doubts.append(shrinkage.doubt(move, host.rows_of_folds * bool(too_few_rows)))
            doubts += [*too_few_rows, *dependent_residuals(sampler, measurable, pooled)]
    figures = {
        "calibration_slopes": shrinkage.slopes,
        "recalibration_shift": by_target(shifts[0].size if shifts else np.empty(0)),
        "rho_shift": rho_shift,
    }
    return figures, notes, doubts


def _estimators(run: Run, probe: Probe) -> list[Estimator]:
    """The targets, if they show a shift; and then the model's average effects, if it has others."""
    statistic, averages = run.problem.statistic, run.problem.host.averages
    found, seed = [], statistic_seed(probe.seed, 0)
    # A forest moves by its own noise under any change, which would pass for a shift.
    if np.isfinite(probe.scale).any() and not probe.stage.is_chaotic:
        known = (
            None if run.settings.recalibrate else np.array([probe.values[ESTIMATE], probe.scale])
        )
        found.append(
            Estimator(lambda p: statistic.scores(p, seed), probe.names, probe.with_limits, known)
        )
    if averages:
        found.append(Estimator(lambda p: averages.scores(p, 0), averages.names or ()))
    return found
