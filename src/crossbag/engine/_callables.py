"""What a callable in ``targets`` returns: numbers, perhaps with names and standard errors."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from crossbag._settings import CrossBag
from crossbag._types import Predictions
from crossbag.bags._pool import Layout
from crossbag.engine._problem import Problem
from crossbag.learners._global_state import isolated
from crossbag.learners._logs import without_logs
from crossbag.learners._stacking import observed_values
from crossbag.stability._final_stage import Scores

#: Gives the scores of one of a host's own results, and None for anything else.
Reader = Callable[[Any], Scores | None]


def read_targets(result: Any, of_the_host: Reader) -> Scores:
    """A host's result gives names and standard errors. A Series or a dict gives names."""
    if (scores := of_the_host(result)) is not None:
        return scores
    if isinstance(result, pd.Series):
        return Scores(result.to_numpy(), names=[label(key) for key in result.index])
    if isinstance(result, Mapping) and result:
        return joined({label(key): read_targets(each, of_the_host) for key, each in result.items()})
    if isinstance(result, list | tuple) and any(of_the_host(each) is not None for each in result):
        return read_targets(dict(enumerate(result)), of_the_host)
    try:
        return Scores(np.array(result, dtype=np.float64))
    except (TypeError, ValueError) as error:
        raise TypeError(
            "The callable in targets must return numbers, a Series, a dict, or one of the host's "
            f"own results with standard errors. It returned a {type(result).__name__}."
        ) from error


def label(key: Any) -> str:
    return ", ".join(map(str, key)) if isinstance(key, tuple) else str(key)


def joined(parts: Mapping[str, Scores]) -> Scores:
    """All the parts' targets, each named after its part. An empty key adds nothing to a name."""
    estimates, errors, names = [], [], []
    for key, part in parts.items():
        estimates.append(values := np.ravel(part.estimate))
        errors.append(np.full(len(values), np.nan) if part.se is None else np.ravel(part.se))
        own = part.names or range(len(values))
        names += (
            [f"{key}: {name}".removeprefix(": ") for name in own]
            if values[1:].size or not key
            else [key]
        )
    has_errors = all(part.se is not None for part in parts.values())
    return Scores(
        np.concatenate(estimates),
        np.concatenate(errors) if has_errors else None,
        df=min(part.df for part in parts.values()),
        names=names,
    )


def require_standard_errors(problem: Problem, settings: CrossBag) -> None:
    """Refuse targets that give ``eps_se`` nothing to refer to, before any bag is fitted.

    They are tried once on made-up predictions. If that fails, the first check will tell.
    """
    if settings.eps is not None or settings.targets in ("estimate", "interval"):
        return
    scores = None
    with isolated(), np.errstate(all="ignore"), without_logs(), suppress(Exception):
        scores = problem.statistic(_made_up_predictions(problem), 0)
    if scores is None or scores.se is not None or scores.scale is not None:
        return
    if callable(settings.targets):
        raise ValueError(
            "The callable in targets gives no standard errors, so it needs eps, in the targets' "
            "own units. Or have it return the host's own result, such as model.gate(groups) or "
            "est.effect_inference(X)."
        )
    raise ValueError(
        "targets='effects' needs eps here, in the effects' own units: this final model gives no "
        "standard errors for the rows."
    )


def _made_up_predictions(problem: Problem) -> Predictions:
    """The mean of each target, or 1/2 where that is unknown, and a little noise."""
    layout, rng = Layout(problem.steps, problem.sampler.n_rows), np.random.default_rng(0)
    pooled = layout.unpack(np.full(layout.n_predictions, 0.5))
    for fit in (fit for fit in problem.fits if fit.name in pooled):
        means = observed_values(fit.y[fit.training_rows], fit.classes).mean(axis=0)
        pooled[fit.name].reshape(len(pooled[fit.name]), len(means), -1)[:] = means[:, None]
    return {name: values * rng.uniform(0.99, 1, values.shape) for name, values in pooled.items()}
