"""Call the user's own targets, and try them on made-up predictions before any bag is fitted."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from contextvars import ContextVar
from typing import Any

import numpy as np

from crossbag._results import Scores, TargetError, read
from crossbag._settings import CrossBag, has_tolerance
from crossbag._types import Floats, Predictions
from crossbag.bags._pool import Layout
from crossbag.engine._problem import Problem
from crossbag.learners._global_state import isolated
from crossbag.learners._logs import without_logs
from crossbag.learners._stacking import observed_values
from crossbag.stability._statistic import ESTIMATE, tabulate, target_names
from crossbag.stability._tolerance import check_eps_count, check_scale

_is_in_a_target = ContextVar("is_in_a_target", default=False)
# A standard error below this share of a target's move under other predictions is rounding error.
_NO_ERROR = 1e-10


def call_target(function: Callable[[Any], Any], fitted: Any) -> Scores:
    """The one way to a callable in ``targets``. ``fitted`` has had the host's whole fit."""
    token = _is_in_a_target.set(True)
    try:
        result = function(fitted)
    except Exception as error:
        raise TargetError(
            f"The callable in targets failed: {type(error).__name__}: {error}\nIt gets a copy of "
            "the estimator, fitted as yours will be, but without any bootstrap inference."
        ) from error
    finally:
        _is_in_a_target.reset(token)
    return read(result)


def refuse_a_run_inside_a_target() -> None:
    if _is_in_a_target.get():
        raise ValueError(
            "it starts a cross-bagged fit of its own, as sensitivity_benchmark does, and the noise "
            "of that fit would not be measured. Make that call after the fit instead."
        )


def try_targets(problem: Problem, settings: CrossBag) -> None:
    """Refuse targets that fail, that do not suit the tolerance, or that ignore the predictions."""
    statistic, with_limits = problem.statistic, settings.targets == "interval"
    if statistic.names is not None:
        check_eps_count(settings, len(statistic.names))
        if settings.targets != "effects":
            return
    found: list[tuple[Floats, Floats]] = []
    failure, names = None, statistic.names
    with isolated(), np.errstate(all="ignore"), without_logs():
        for predictions in _made_up(problem):
            try:
                scores = statistic.scores(predictions, 0)
            except TargetError as error:
                failure = failure or error
            except Exception:  # a host need not take such predictions, and the first check tells
                continue
            else:
                found.append(tabulate(scores, with_limits))
                names = names or scores.names
                if statistic.names or _moves(found).any():
                    break
    statistic.stage.forget_predictions()
    if not found:
        if failure:
            raise failure
        return
    (table, scale), moves = found[-1], _moves(found)
    if len(found) > 1 and not moves.any() and _is_deaf(settings.targets, table[ESTIMATE]):
        raise ValueError(
            "The callable in targets gives the same result whatever the learners predict, so its "
            "stability would mean nothing. It must read its argument, and not an estimator "
            "outside it: write lambda model: model.effect(X), not lambda model: est.effect(X)."
        )
    check_eps_count(settings, len(scale) // (3 if with_limits else 1))
    if np.isnan(scale).all() and np.isfinite(table[ESTIMATE, :1]).any():
        do_without_standard_errors(settings)
    elif np.isfinite(table[ESTIMATE]).all():
        names = target_names(names, len(scale), with_limits)
        check_scale(settings, scale, names, is_zero=np.abs(scale) < _NO_ERROR * moves)


def do_without_standard_errors(settings: CrossBag) -> None:
    """Raise if these settings need any."""
    if settings.targets == "interval":
        raise TargetError("targets='interval' needs standard_error=.")
    if settings.eps is not None:
        return
    if callable(settings.targets):
        raise TargetError(
            "The callable in targets gives no standard errors, so it needs eps, in the targets' "
            "own units. Or have it return the host's own result, such as model.gate(groups) or "
            "est.effect_inference(X)."
        )
    if settings.targets == "effects":
        raise TargetError(
            "targets='effects' needs eps here, in the effects' own units: this final model gives "
            "no standard errors for the rows."
        )
    if has_tolerance(settings):
        raise TargetError(
            "eps_se needs standard errors, and the statistic gives none. Give a tolerance in its "
            "own units, as in resampling=CrossBag(eps), or standard_error=."
        )


def _moves(found: list[tuple[Floats, Floats]]) -> Floats:
    """How far each target has moved from its first value. One that is not finite may have."""
    first, last = found[0][0][ESTIMATE], found[-1][0][ESTIMATE]
    if len(found) < 2 or first.shape != last.shape:
        return np.full(len(last), np.nan if found[1:] else 0.0)
    return np.abs(last - first)


def _is_deaf(targets: Any, values: Floats) -> bool:
    """For targets that have not moved. A count or a verdict may not have, and yet be sound."""
    if callable(targets) and not (values % 1).any():
        with isolated(), suppress(Exception):
            return targets(None) is not None
        return False
    return callable(targets)


def _made_up(problem: Problem) -> Iterator[Predictions]:
    """Each target's mean, moved towards its value in a random row: any row, a low or a high one.

    An output whose target is not known is about 1/2.
    """
    layout, rng = Layout(problem.steps, problem.sampler.n_rows), np.random.default_rng(0)
    for weight, low, high in (0.01, 0, 1), (0.6, 0, 1), (0.6, 0, 0.3), (0.6, 0.7, 1):
        pooled = layout.unpack(0.5 + weight * rng.uniform(-0.5, 0.5, layout.n_predictions))
        for fit in (fit for fit in problem.fits if fit.name in pooled):
            observed = observed_values(fit.y[fit.training_rows], fit.classes)
            values = pooled[fit.name].reshape(len(pooled[fit.name]), observed.shape[1], -1)
            ranks = (len(observed) * rng.uniform(low, high, values.shape[::2])).astype(np.intp)
            drawn = np.moveaxis(observed[np.argsort(observed[:, -1])[ranks]], 2, 1)
            values[:] = (1 - weight) * observed.mean(axis=0)[:, None] + weight * drawn
        yield pooled
