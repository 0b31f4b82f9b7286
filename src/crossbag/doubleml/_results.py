"""DoubleML's own results, as a callable in ``targets`` may return them."""

import math
from typing import Any

import numpy as np
from doubleml import DoubleMLBLP, DoubleMLFramework
from doubleml.did import DoubleMLDIDAggregation

from crossbag._settings import CrossBag
from crossbag.engine._callables import joined, label, read_targets
from crossbag.stability._final_stage import Scores


def check_targets(settings: CrossBag) -> None:
    if settings.targets == "effects":
        raise ValueError(
            "targets='effects' is for EconML's CATEs. In DoubleML, give a callable that returns "
            "what you will report, such as targets=lambda model: model.gate(groups), or "
            "model.cate(basis)."
        )


def targets_of(result: Any) -> Scores:
    return read_targets(result, _read)


def _read(result: Any) -> Scores | None:
    """``gate`` and ``cate`` give a BLP, and ``causal_contrast`` a framework."""
    if isinstance(result, DoubleMLBLP):
        # In some releases this is a list, with one regression for each repetition.
        fitted = result.blp_model[0] if isinstance(result.blp_model, list) else result.blp_model
        return Scores(fitted.params, fitted.bse, names=[*map(label, result.basis.columns)])
    if isinstance(result, DoubleMLDIDAggregation):
        frameworks = {
            "": result.aggregated_frameworks,
            "overall": result.overall_aggregated_framework,
        }
        return joined({key: targets_of(each) for key, each in frameworks.items()})
    if isinstance(result, DoubleMLFramework):
        names = result.treatment_names
        df = getattr(result, "df", math.inf)
        return Scores(
            result.thetas, result.ses, df=df, names=names and [*map(label, np.ravel(names))]
        )
    return None
