"""DoubleML's estimators under their own names, taking ``resampling=CrossBag(...)``."""

from crossbag.doubleml import _models
from crossbag.doubleml._few_clusters import _StudentFramework  # noqa: F401
from crossbag.doubleml._models import (
    DoubleMLAPO,
    DoubleMLAPOS,
    DoubleMLCVAR,
    DoubleMLDID,
    DoubleMLDIDBinary,
    DoubleMLDIDCS,
    DoubleMLDIDCSBinary,
    DoubleMLDIDMulti,
    DoubleMLIIVM,
    DoubleMLIRM,
    DoubleMLLPLR,
    DoubleMLLPQ,
    DoubleMLPLIV,
    DoubleMLPLR,
    DoubleMLPQ,
    DoubleMLQTE,
    DoubleMLSSM,
    RDFlex,
    _base_classes,  # noqa: F401
)

__all__ = [
    "DoubleMLAPO",
    "DoubleMLAPOS",
    "DoubleMLCVAR",
    "DoubleMLDID",
    "DoubleMLDIDBinary",
    "DoubleMLDIDCS",
    "DoubleMLDIDCSBinary",
    "DoubleMLDIDMulti",
    "DoubleMLIIVM",
    "DoubleMLIRM",
    "DoubleMLLPLR",
    "DoubleMLLPQ",
    "DoubleMLPLIV",
    "DoubleMLPLR",
    "DoubleMLPQ",
    "DoubleMLQTE",
    "DoubleMLSSM",
    "RDFlex",
]

if hasattr(_models, "DoubleMLPLPR"):
    from crossbag.doubleml._models import DoubleMLPLPR

    __all__ += ["DoubleMLPLPR"]
