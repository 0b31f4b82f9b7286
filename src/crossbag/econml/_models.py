"""The table of EconML's estimators."""

from typing import Any

import econml.dml
import econml.dr
import econml.iv.dml
import econml.iv.dr
import econml.panel.dml
import econml.policy
import econml.score

from crossbag.econml._base import CrossBagged, Tunable
from crossbag.econml._host import OrthoLearner
from crossbag.econml._policy import Policy
from crossbag.econml._scorer import Scorer
from crossbag.patching._drop_in import drop_in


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
class DRLearner(CrossBagged, econml.dr.DRLearner):
    pass


@drop_in
class LinearDRLearner(CrossBagged, econml.dr.LinearDRLearner):
    pass


@drop_in
class SparseLinearDRLearner(CrossBagged, econml.dr.SparseLinearDRLearner):
    pass


@drop_in
class ForestDRLearner(CrossBagged, econml.dr.ForestDRLearner):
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
class DRPolicyTree(Policy, econml.policy.DRPolicyTree):
    pass


@drop_in
class DRPolicyForest(Policy, econml.policy.DRPolicyForest):
    pass


@drop_in
class RScorer(Scorer, econml.score.RScorer):
    pass


def _base_class() -> type:
    """What a user's own cross-fitted estimators derive from, for ``patch`` to warn of."""
    return OrthoLearner  # type: ignore[no-any-return]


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
