"""EconML's estimators under their own names, taking ``resampling=CrossBag(...)``."""

try:
    import econml  # noqa: F401
except ModuleNotFoundError as error:
    if error.name != "econml":
        raise
    raise ModuleNotFoundError(
        "crossbag.econml needs EconML, which is crossbag's `econml` extra. Install it with: "
        'pip install "econml>=0.16,<0.18"',
        name="econml",
    ) from None

from crossbag.econml._analysis import CausalAnalysis
from crossbag.econml._dowhy import CrossBaggedDoWhy as _CrossBaggedDoWhy  # noqa: F401
from crossbag.econml._effects_at import NewRows as _NewRows  # noqa: F401
from crossbag.econml._effects_at import effects_at
from crossbag.econml._kept_forests import CLASSES as _FOREST_CLASSES
from crossbag.econml._models import (
    DML,
    DMLIV,
    DRIV,
    CausalForestDML,
    DRLearner,
    DRPolicyForest,
    DRPolicyTree,
    DynamicDML,
    ForestDRIV,
    ForestDRLearner,
    IntentToTreatDRIV,
    KernelDML,
    LinearDML,
    LinearDRIV,
    LinearDRLearner,
    LinearIntentToTreatDRIV,
    NonParamDML,
    NonParamDMLIV,
    OrthoIV,
    RScorer,
    SparseLinearDML,
    SparseLinearDRIV,
    SparseLinearDRLearner,
    _base_classes,  # noqa: F401
    _left_on_folds,  # noqa: F401
)
from crossbag.econml._stand_ins import SelectorAsLearner as _SelectorAsLearner  # noqa: F401
from crossbag.econml._tester import DRTester

globals().update(_FOREST_CLASSES)

__all__ = [
    "DML",
    "DMLIV",
    "DRIV",
    "CausalAnalysis",
    "CausalForestDML",
    "DRLearner",
    "DRPolicyForest",
    "DRPolicyTree",
    "DRTester",
    "DynamicDML",
    "ForestDRIV",
    "ForestDRLearner",
    "IntentToTreatDRIV",
    "KernelDML",
    "LinearDML",
    "LinearDRIV",
    "LinearDRLearner",
    "LinearIntentToTreatDRIV",
    "NonParamDML",
    "NonParamDMLIV",
    "OrthoIV",
    "RScorer",
    "SparseLinearDML",
    "SparseLinearDRIV",
    "SparseLinearDRLearner",
    "effects_at",
]
