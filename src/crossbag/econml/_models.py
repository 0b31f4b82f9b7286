"""The table of EconML's estimators."""

from typing import Any

import econml.dml
import econml.dr
import econml.iv.dml
import econml.iv.dr
import econml.panel.dml
import econml.policy
import econml.score

from crossbag._drop_in import Refused, drop_in
from crossbag.econml._base import CrossBagged, DoublyRobust, Tunable

_POLICY = (
    "A policy is a choice of splits, which has no tolerance to meet. Fit a cross-bagged "
    "DRLearner, and give its effects to econml.policy.PolicyTree or PolicyForest."
)


@drop_in
class DML(CrossBagged, econml.dml.DML):
    pass


@drop_in
class LinearDML(CrossBagged, econml.dml.LinearDML):
    pass


@drop_in
class SparseLinearDML(CrossBagged, econml.dml.SparseLinearDML):
    pass


@drop_in
class KernelDML(CrossBagged, econml.dml.KernelDML):
    pass


@drop_in
class NonParamDML(CrossBagged, econml.dml.NonParamDML):
    pass


@drop_in
class CausalForestDML(Tunable, econml.dml.CausalForestDML):
    pass


@drop_in
class DRLearner(DoublyRobust, econml.dr.DRLearner):
    pass


@drop_in
class LinearDRLearner(DoublyRobust, econml.dr.LinearDRLearner):
    pass


@drop_in
class SparseLinearDRLearner(DoublyRobust, econml.dr.SparseLinearDRLearner):
    pass


@drop_in
class ForestDRLearner(DoublyRobust, econml.dr.ForestDRLearner):
    pass


@drop_in
class OrthoIV(CrossBagged, econml.iv.dml.OrthoIV):
    pass


@drop_in
class DMLIV(CrossBagged, econml.iv.dml.DMLIV):
    pass


@drop_in
class NonParamDMLIV(CrossBagged, econml.iv.dml.NonParamDMLIV):
    pass


@drop_in
class DRIV(CrossBagged, econml.iv.dr.DRIV):
    pass


@drop_in
class LinearDRIV(CrossBagged, econml.iv.dr.LinearDRIV):
    pass


@drop_in
class SparseLinearDRIV(CrossBagged, econml.iv.dr.SparseLinearDRIV):
    pass


@drop_in
class ForestDRIV(CrossBagged, econml.iv.dr.ForestDRIV):
    pass


@drop_in
class IntentToTreatDRIV(CrossBagged, econml.iv.dr.IntentToTreatDRIV):
    pass


@drop_in
class LinearIntentToTreatDRIV(CrossBagged, econml.iv.dr.LinearIntentToTreatDRIV):
    pass


@drop_in
class DynamicDML(CrossBagged, econml.panel.dml.DynamicDML):
    pass


@drop_in
class DRPolicyTree(Refused, econml.policy.DRPolicyTree):
    _reason = _POLICY


@drop_in
class DRPolicyForest(Refused, econml.policy.DRPolicyForest):
    _reason = _POLICY


@drop_in
class RScorer(Refused, econml.score.RScorer):
    _reason = (
        "It scores models that it has not seen when it is fitted, so there is no target to "
        "stabilise. Use the score() of a cross-bagged estimator, or its residuals_."
    )


def _left_on_folds() -> dict[Any, str]:
    """Other classes that split at random, for ``patch`` to warn of."""
    from econml.orf import DMLOrthoForest, DROrthoForest
    from econml.solutions.causal_analysis import CausalAnalysis
    from econml.validate import DRTester

    local = "It fits its nuisances anew around each point that it predicts for."
    return {
        DMLOrthoForest: local,
        DROrthoForest: local,
        CausalAnalysis: "It builds its own estimators. Fit LinearDML or CausalForestDML instead.",
        DRTester: "It cross-fits with code of its own.",
    }
