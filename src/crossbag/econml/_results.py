"""EconML's own inference results, as a callable in ``targets`` may return them."""

from itertools import product
from typing import Any

import numpy as np
from econml.inference import (
    EmpiricalInferenceResults,
    NormalInferenceResults,
    PopulationSummaryResults,
)

from crossbag.engine._callables import read_targets
from crossbag.stability._final_stage import Scores

_KINDS = {"intercept": "intercept", "ate": "ATE", "att": "ATT"}


def targets_of(result: Any) -> Scores:
    return read_targets(result, _read)


def _read(result: Any) -> Scores | None:
    if isinstance(result, PopulationSummaryResults):
        has_errors = result.pred_stderr is not None or result.mean_pred_stderr is not None
        se = result.stderr_mean if has_errors else None
        return Scores(result.mean_point, se, names=_names(result, result.mean_point, "mean effect"))
    if isinstance(result, NormalInferenceResults | EmpiricalInferenceResults):
        values, kind = result.point_estimate, _KINDS.get(result.inf_type, "")
        return Scores(values, result.stderr, names=_names(result, values, kind))
    return None


def _names(result: Any, values: Any, kind: str) -> list[str] | None:
    """The host's arrays have axes for outcomes and treatments, after rows or before features."""
    outcomes = _several(result.output_names, result.d_y, "Y")
    treatments = _several(result.treatment_names, result.d_t or 1, "T")
    count = np.size(values) // (len(outcomes) * len(treatments))
    if getattr(result, "inf_type", "") == "coefficient":
        axes = [outcomes, treatments, _named(result.feature_names, count, "X")]
    else:
        axes = [[kind] if kind else [f"row {i}" for i in range(count)], outcomes, treatments]
    names = [", ".join(filter(None, parts)) for parts in product(*axes)]
    return names if len(names) == np.size(values) else None


def _named(given: Any, count: int, letter: str) -> list[str]:
    is_usable = given is not None and len(given) == count
    return [*map(str, given)] if is_usable else [f"{letter}{i}" for i in range(count)]


def _several(given: Any, count: int, letter: str) -> list[str]:
    return _named(given, count, letter) if count > 1 else [""]
