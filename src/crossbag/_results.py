"""The one reader of results, for a callable in ``targets``, a statistic and an audit.

Libraries' results are known by the names of their classes, so that none has to be imported.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from crossbag._types import Floats


class TargetError(TypeError, ValueError):
    """A function of the user's has failed, or has returned something that holds no estimates."""


class Scores(NamedTuple):
    """A statistic's value, with one entry per target in each array."""

    estimate: Any
    #: The standard error that the user's intervals are built from, if there is one.
    se: Any = None
    #: The yardstick for ``eps_se``, where it is not ``se``.
    scale: Any = None
    #: The degrees of freedom of the Student's t that those intervals use.
    df: float = math.inf
    #: The targets' names, where only the statistic knows them.
    names: Sequence[str] | None = None
    #: For each of the last few targets, a column with the rows that it stands for: see ``_rows``.
    rows: Any = None
    #: Gives both limits at a confidence level, where they are not estimate -+ t * se.
    interval: Callable[[float], Any] | None = None
    #: The result's ``StabilityReport``, if it has one.
    report: Any = None
    #: For each target, the key of the dict that it came from, if any.
    keys: Sequence[str] | None = None

    def flat(self) -> tuple[Floats, Floats]:
        """The estimates and their standard errors, which are NaN where there are none."""
        estimate = np.array(self.estimate, dtype=np.float64).ravel()
        se = np.array(np.nan * estimate if self.se is None else self.se, dtype=np.float64).ravel()
        if se.shape != estimate.shape:
            raise TargetError(f"There are {estimate.size} targets but {se.size} standard errors.")
        return estimate, se

    def limits(self, level: float = 0.95) -> Floats:
        """The lower and the upper confidence limits, as two rows."""
        if self.interval:
            return np.reshape(self.interval(level), (2, -1))
        (estimate, se), share = self.flat(), (1 + level) / 2
        reach = se * (ndtri(share) if self.df == math.inf else stdtrit(self.df, share))
        return np.array([estimate - reach, estimate + reach])


def read(result: Any) -> Scores:
    """The estimates in ``result``, with whatever names, errors and report it has."""
    if (scores := result if isinstance(result, Scores) else _of_a_library(result)) is not None:
        return scores
    if isinstance(result, Mapping) and result:
        return joined([(label(key), read(each)) for key, each in result.items()])
    if isinstance(result, list | tuple) and not all(map(_is_plain, result)):
        return joined([(str(position), read(each)) for position, each in enumerate(result)])
    try:
        values = np.array(result, dtype=np.float64)
    except (TypeError, ValueError):
        values = None
    if values is None or result is None:
        has_cells = isinstance(result, pd.Series | pd.DataFrame | np.ndarray)
        raise TargetError(
            "The function must return numbers, a Series, a dict, a fitted DoubleML model, or a "
            "result of DoubleML, EconML, statsmodels or DoWhy, such as est.ate_inference(X). It "
            f"returned a {type(result).__name__}{' that holds more than numbers' * has_cells}."
        )
    if isinstance(result, pd.Series | pd.DataFrame):
        return Scores(values, names=[", ".join(map(label, at)) for at in product(*result.axes)])
    return Scores(values)


def with_errors(scores: Scores, errors: Any) -> Scores:
    """``scores`` with these standard errors, matched by name if both have the same names."""
    given, names = read(errors), list(scores.names or ())
    se = given.flat()[0]
    if given.names and sorted(given.names) == sorted(set(names)):
        se = pd.Series(se, given.names)[names].to_numpy()
    return scores._replace(se=se, interval=None)


def read_pair(result: Any) -> Scores:
    """As ``read``, but a tuple of two is an estimate and its standard error."""
    if not (isinstance(result, tuple) and len(result) == 2):
        return read(result)
    scores = read(result[0])
    if result[1] is None:
        return scores
    scores = with_errors(scores, result[1])
    estimate, se = np.ravel(scores.estimate), np.ravel(scores.se)
    if np.isnan(se).all():
        return scores._replace(se=None)
    if se.shape != estimate.shape or (se < 0).any():
        raise TargetError(
            f"A pair is read as (estimate, standard error), but {se} cannot be that of {estimate}. "
            "Return several estimates as a list."
        )
    return scores


def with_limits(scores: Scores) -> Scores:
    """The targets, and then their 95% limits as further targets, on the same scale."""
    estimate, se = scores.flat()
    if np.isnan(se).all():
        raise TargetError("The target 'interval' needs an estimate with standard errors.")
    return Scores(
        np.append(estimate, scores.limits()),
        np.append(se, np.full(2 * len(se), np.nan)),
        np.tile(np.ravel(se if scores.scale is None else scores.scale), 3),
        names=target_names(scores.names, 3 * len(se), True),
    )


def target_names(given: Sequence[str] | None, n_targets: int, with_limits: bool) -> tuple[str, ...]:
    count = n_targets // 3 if with_limits else n_targets
    if given is None:
        given = ["estimate"] if count == 1 else [f"target {i}" for i in range(count)]
    suffixes = ("", " (2.5 %)", " (97.5 %)") if with_limits else ("",)
    return tuple(f"{name}{suffix}" for suffix in suffixes for name in given)


def label(key: Any) -> str:
    return ", ".join(map(str, key)) if isinstance(key, tuple) else str(key)


def joined(parts: Sequence[tuple[str, Scores]]) -> Scores:
    """All the parts' targets, each named after its part. An empty key adds nothing to a name.

    Targets that stand for many rows go last.
    """
    names: list[str] = []
    keys, is_rows = [], []
    for key, part in parts:
        own = part.names or [*map(str, range(np.size(part.estimate)))]
        names += (
            [f"{key}: {name}" if key else name for name in own] if own[1:] or not key else [key]
        )
        n_sets = 0 if part.rows is None else part.rows.shape[1]
        keys += [key] * len(own)
        is_rows += [False] * (len(own) - n_sets) + [True] * n_sets
    order = np.argsort(is_rows, kind="stable")
    estimate, se = np.hstack([part.flat() for _, part in parts])[:, order]
    scales = [np.ravel(part.flat()[1] if part.scale is None else part.scale) for _, part in parts]
    rows = [part.rows for _, part in parts if part.rows is not None]
    return Scores(
        estimate,
        se if any(part.se is not None for _, part in parts) else None,
        np.hstack(scales)[order] if any(part.scale is not None for _, part in parts) else None,
        names=[names[i] for i in order],
        rows=np.hstack([_lengthened(each, max(map(len, rows))) for each in rows]) if rows else None,
        interval=lambda level: np.hstack([part.limits(level) for _, part in parts])[:, order],
        report=next((part.report for _, part in parts if part.report is not None), None),
        keys=[keys[i] for i in order],
    )


def _lengthened(rows: Floats, length: int) -> Floats:
    """``rows`` repeated to this length, and scaled so that every mean of products is kept."""
    source = np.arange(length) % len(rows)
    return rows[source] * np.sqrt(length / len(rows) / np.bincount(source)[source, None])


def _is_plain(item: Any) -> bool:
    return np.isscalar(item) or isinstance(item, np.ndarray | list | tuple | pd.Series)


def _of_a_library(result: Any) -> Scores | None:
    if _is_plain(result) or isinstance(result, pd.DataFrame):  # whose labels pose as attributes
        return None
    for cls in type(result).__mro__:
        if cls.__name__ in _READERS:
            return _READERS[cls.__name__](result)
    for estimate, se in _ATTRIBUTES:
        if hasattr(result, estimate):
            scores, errors = read(getattr(result, estimate)), getattr(result, se, None)
            scores = scores if errors is None else with_errors(scores, errors)
            if (framework := getattr(result, "framework", None)) is not None:
                scores = scores._replace(names=(own := _framework(framework)).names, df=own.df)
            if getattr(result, "use_t", False):
                scores = scores._replace(df=getattr(result, "df_resid_inference", result.df_resid))
            return scores._replace(report=getattr(result, "stability", None))
    return None


# DoubleML


def _framework(result: Any) -> Scores:
    names, df = result.treatment_names, getattr(result, "df", math.inf)
    return Scores(result.thetas, result.ses, df=df, names=names and [*map(label, np.ravel(names))])


def _best_linear_predictor(result: Any) -> Scores:
    # In some releases this is a list, with one regression for each repetition.
    fits = result.blp_model if isinstance(result.blp_model, list) else [result.blp_model]
    figures = (result.coef, result.se) if fits[1:] else (fits[0].params, fits[0].bse)
    return Scores(*figures, names=[*map(label, result.basis.columns)])


def _aggregation(result: Any) -> Scores:
    overall = _framework(result.overall_aggregated_framework)
    return joined([("", _framework(result.aggregated_frameworks)), ("overall", overall)])


# EconML


def _population_summary(result: Any) -> Scores:
    has_errors = result.pred_stderr is not None or result.mean_pred_stderr is not None
    se = result.stderr_mean if has_errors else None
    return Scores(result.mean_point, se, names=_names(result, result.mean_point, "mean effect"))


def _inference(result: Any) -> Scores:
    kind = {"intercept": "intercept", "ate": "ATE", "att": "ATT"}.get(result.inf_type, "")
    names = _names(result, result.point_estimate, kind)
    return Scores(result.point_estimate, result.stderr, names=names)


def _bootstrap(result: Any) -> Scores:
    return _inference(result)._replace(interval=lambda level: result.conf_int(1 - level))


def _names(result: Any, values: Any, kind: str) -> list[str] | None:
    """EconML's arrays have axes for outcomes and treatments, after rows or before features."""
    outcomes, treatments = (
        numbered(given, count, letter) if count > 1 else [""]
        for given, count, letter in [
            (result.output_names, result.d_y, "Y"),
            (result.treatment_names, result.d_t or 1, "T"),
        ]
    )
    count = np.size(values) // (len(outcomes) * len(treatments))
    if getattr(result, "inf_type", "") == "coefficient":
        axes = [outcomes, treatments, numbered(result.feature_names, count, "X")]
    else:
        axes = [[kind] if kind else [f"row {i}" for i in range(count)], outcomes, treatments]
    names = [", ".join(filter(None, parts)) for parts in product(*axes)]
    return names if len(names) == np.size(values) else None


def numbered(given: Any, count: int, letter: str) -> list[str]:
    """The ``given`` names, with X0, X1 and so on for those that are missing."""
    names = given if given is not None and len(given) == count else [None] * count
    return [f"{letter}{i}" if str(name) == "None" else str(name) for i, name in enumerate(names)]


def by_treatment(tested: Any, *kinds: str) -> list[str]:
    return [f"{kind}, treatment {level}" for kind in kinds for level in tested.treatments[1:]]


# DoWhy


def _causal_estimate(result: Any) -> Scores:
    """DoWhy's public standard error would start a bootstrap wherever it has no formula."""
    estimator, se = getattr(result, "estimator", None), None
    with suppress(AttributeError, NotImplementedError):
        se = estimator._estimate_std_error()  # type: ignore[union-attr]
    report = getattr(getattr(estimator, "estimator", None), "stability_", None)
    return Scores(result.value, se, report=report)


_READERS: dict[str, Callable[[Any], Scores]] = {
    "DoubleMLFramework": _framework,
    "DoubleMLBLP": _best_linear_predictor,
    "DoubleMLDIDAggregation": _aggregation,
    "PopulationSummaryResults": _population_summary,
    "NormalInferenceResults": _inference,
    "EmpiricalInferenceResults": _bootstrap,
    "BLPEvaluationResults": lambda r: Scores(r.params, r.errs, names=by_treatment(r, "BLP slope")),
    "UpliftEvaluationResults": lambda r: Scores(r.params, r.errs, names=by_treatment(r, "uplift")),
    "CalibrationEvaluationResults": lambda r: Scores(
        r.cal_r_squared, names=by_treatment(r, "calibration R squared")
    ),
    "EvaluationResults": lambda r: read({"BLP": r.blp, "QINI": r.qini, "AUTOC": r.toc, "": r.cal}),
    "CausalEstimate": _causal_estimate,
}
# Where DoubleML's models, crossbag's results, statsmodels' and look-alikes keep the two figures.
_ATTRIBUTES = (
    ("coef", "se"),
    ("estimate", "standard_error"),
    ("mean_point", "stderr_mean"),
    ("point_estimate", "stderr"),
    ("params", "bse"),
)
