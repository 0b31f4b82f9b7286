"""Call the user's own targets, and try them on made-up predictions before any bag is fitted."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

import numpy as np

from crossbag._results import Scores, TargetError, joined, label, read, target_names, with_limits
from crossbag._settings import CrossBag, asks_for_effects, has_tolerance
from crossbag._types import Floats, Predictions
from crossbag.bags._pool import Layout
from crossbag.engine._problem import Problem
from crossbag.learners._global_state import isolated
from crossbag.learners._logs import without_logs
from crossbag.learners._stacking import observed_values
from crossbag.stability._statistic import ESTIMATE, tabulate
from crossbag.stability._tolerance import check_eps_count, check_scale, eps_by_name

_is_in_a_target = ContextVar("is_in_a_target", default=False)
_is_on_trial = ContextVar("is_on_trial", default=False)
# Sums in several threads can differ by this share of their size.
_SAME = 1e-9
# A standard error below this share of a target's move under other predictions is rounding error.
_NO_ERROR = 1e-10


def call_target(targets: Any, fitted: Any, usual: Callable[[Any], Scores]) -> Scores:
    """The one way to a callable or a dict in ``targets``. ``fitted`` has had the host's whole fit.

    ``usual`` gives the targets for each entry of such a dict that is no callable.
    """

    def value_of(target: Any, where: str) -> Scores:
        if not callable(target):
            return with_limits(usual(target)) if target == "interval" else usual(target)
        return repeatable(lambda: read(_called(target, fitted, where)), where)

    if not isinstance(targets, Mapping):
        return value_of(targets, "The callable in targets")
    return joined(
        [(label(k), value_of(v, f"The callable in targets[{k!r}]")) for k, v in targets.items()]
    )


def _called(function: Callable[[Any], Any], fitted: Any, where: str) -> Any:
    try:
        with inside_a_target():
            return function(fitted)
    except Exception as error:
        raise TargetError(
            f"{where} failed: {type(error).__name__}: {error}\nIt gets a copy of the estimator, "
            "fitted as yours will be, but without any bootstrap inference. Under cross_bagged, it "
            "gets what the function returns."
        ) from error


@contextmanager
def inside_a_target() -> Iterator[None]:
    token = _is_in_a_target.set(True)
    try:
        yield
    finally:
        _is_in_a_target.reset(token)


def repeatable(evaluate: Callable[[], Scores], where: str) -> Scores:
    """``evaluate()``. In the trial before the bags, it must give the same under another seed."""
    scores = evaluate()
    if _is_on_trial.get():
        with isolated(1):
            first, second = scores.flat()[0], evaluate().flat()[0]
        if first.shape != second.shape or (np.abs(first - second) > _SAME * np.abs(first)).any():
            raise TargetError(
                f"{where} is random: the same predictions gave it two results. More bags cannot "
                "steady that. Do the random part, such as a bootstrap or joint bands, afterwards. "
                "A random learner belongs among the nuisances."
            )
    return scores


def refuse_a_run_inside_a_target() -> None:
    if _is_in_a_target.get():
        raise ValueError(
            "it starts a cross-bagged fit of its own, as sensitivity_benchmark does, and the noise "
            "of that fit would not be measured. Make that call after the fit instead."
        )


def try_targets(problem: Problem, settings: CrossBag) -> None:
    """Refuse targets that fail, that do not suit the tolerance, or that ignore the predictions."""
    statistic, has_limits = problem.statistic, settings.targets == "interval"
    if statistic.names is not None:
        check_eps_count(settings, len(statistic.names))
        eps_by_name(settings, [*statistic.names] * (3 if has_limits else 1), None)
        if not asks_for_effects(settings):
            return
    found: list[tuple[Floats, Floats]] = []
    failure, names, keys = None, statistic.names, None
    with isolated(), np.errstate(all="ignore"), without_logs():
        for predictions in _made_up(problem):
            token = _is_on_trial.set(not found)
            try:
                scores = statistic.scores(predictions, 0)
            except TargetError as error:
                failure = failure or error
            except Exception:  # a host need not take such predictions, and the first check tells
                continue
            else:
                found.append(tabulate(scores, has_limits))
                names, keys = names or scores.names, scores.keys
                moved = _moves(found) != 0
                if statistic.names or (moved.all() if keys else moved.any()):
                    break
            finally:
                _is_on_trial.reset(token)
    if not found:
        if failure:
            raise failure
        return
    (table, scale), moves = found[-1], _moves(found)
    given = settings.targets
    for key, target in given.items() if isinstance(given, Mapping) else [(None, given)]:
        own = slice(None) if target is given else np.array(keys) == label(key)
        if len(found) > 1 and not moves[own].any() and _is_deaf(target, table[ESTIMATE, own]):
            raise ValueError(
                f"The callable in targets{'' if target is given else [key]} gives the same result "
                "whatever the learners predict, so its stability would mean nothing. It must read "
                "its argument, and not an estimator outside it: write lambda model: "
                "model.effect(X), not lambda model: est.effect(X)."
            )
    check_eps_count(settings, len(scale) // (3 if has_limits else 1))
    names = target_names(names, len(scale), has_limits)
    by_name = eps_by_name(settings, names, keys)
    if np.isnan(scale).all() and np.isfinite(table[ESTIMATE, :1]).any():
        do_without_standard_errors(settings)
    if np.isfinite(table[ESTIMATE]).all():
        check_scale(settings, scale, names, by_name, is_zero=np.abs(scale) < _NO_ERROR * moves)


def do_without_standard_errors(settings: CrossBag) -> None:
    """Raise if these settings need any."""
    if settings.targets == "interval":
        raise TargetError("targets='interval' needs standard_error=.")
    if settings.eps is not None:
        return
    if callable(settings.targets) or isinstance(settings.targets, Mapping):
        raise TargetError(
            "The callable in targets gives no standard errors, so it needs eps, in the targets' "
            "own units. Or have it return the host's own result, such as model.gate(groups) or "
            "est.effect_inference(X)."
        )
    if asks_for_effects(settings):
        raise TargetError(
            f"targets={settings.targets!r} needs eps here, in the effects' own units: this final "
            "model gives no standard errors for the rows."
        )
    if has_tolerance(settings):
        raise TargetError(
            "eps_se needs standard errors, and the statistic gives none. Give a tolerance in its "
            "own units, as in resampling=CrossBag(eps), or standard_error=. A function under "
            "cross_bagged can return the pair (estimate, standard error)."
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
