"""The table of EconML's estimators.

A class's docstring here is one paragraph of its ``help()``. The other paragraphs are in ``_help``.
"""

from typing import Any

import econml.dml
import econml.dr
import econml.iv.dml
import econml.iv.dr
import econml.panel.dml
import econml.policy
import econml.score
import econml.validate.drtester

from crossbag.econml._base import CrossBagged, Tunable
from crossbag.econml._host import OrthoLearner
from crossbag.econml._policy import Policy
from crossbag.econml._scorer import Scorer
from crossbag.patching._drop_in import drop_in


@drop_in
class DML(CrossBagged, econml.dml.DML):
    """If ``model_final`` is random, its noise counts in the seed error, and a forest there is grown
    as far as the tolerance needs, up to a cap.
    """


@drop_in
class LinearDML(CrossBagged, econml.dml.LinearDML):
    pass


@drop_in
class SparseLinearDML(CrossBagged, econml.dml.SparseLinearDML):
    pass


@drop_in
class KernelDML(CrossBagged, econml.dml.KernelDML):
    """The random features add seed noise that bags do not remove, so this estimator seldom meets
    the tolerance at its default ``dim``.
    """


@drop_in
class NonParamDML(CrossBagged, econml.dml.NonParamDML):
    """If ``model_final`` is random, its noise counts in the seed error, and a forest there is grown
    as far as the tolerance needs, up to a cap.
    """


@drop_in
class CausalForestDML(Tunable, econml.dml.CausalForestDML):
    """The final forest has seed noise of its own. If that would break the tolerance, the forest is
    grown beyond ``n_estimators``, and the report gives its size as ``final_stage_trees``. The
    attribute ``ate_`` is a separate estimate, and is not a default target.
    """


@drop_in
class DRLearner(CrossBagged, econml.dr.DRLearner):
    """If ``model_final`` is random, its noise counts in the seed error, and a forest there is grown
    as far as the tolerance needs, up to a cap.
    """


@drop_in
class LinearDRLearner(CrossBagged, econml.dr.LinearDRLearner):
    pass


@drop_in
class SparseLinearDRLearner(CrossBagged, econml.dr.SparseLinearDRLearner):
    pass


@drop_in
class ForestDRLearner(CrossBagged, econml.dr.ForestDRLearner):
    """The final forest has seed noise of its own. If that would break the tolerance, the forest is
    grown beyond ``n_estimators``, and the report gives its size as ``final_stage_trees``.
    """


@drop_in
class OrthoIV(CrossBagged, econml.iv.dml.OrthoIV):
    pass


@drop_in
class DMLIV(CrossBagged, econml.iv.dml.DMLIV):
    """If ``model_final`` is random, its noise counts in the seed error, and a forest there is grown
    as far as the tolerance needs, up to a cap.
    """


@drop_in
class NonParamDMLIV(CrossBagged, econml.iv.dml.NonParamDMLIV):
    """If ``model_final`` is random, its noise counts in the seed error, and a forest there is grown
    as far as the tolerance needs, up to a cap.
    """


@drop_in
class DRIV(CrossBagged, econml.iv.dr.DRIV):
    """The preliminary effect model is fitted inside each bag."""


@drop_in
class LinearDRIV(CrossBagged, econml.iv.dr.LinearDRIV):
    """The preliminary effect model is fitted inside each bag."""


@drop_in
class SparseLinearDRIV(CrossBagged, econml.iv.dr.SparseLinearDRIV):
    """The preliminary effect model is fitted inside each bag."""


@drop_in
class ForestDRIV(CrossBagged, econml.iv.dr.ForestDRIV):
    """The preliminary effect model is fitted inside each bag. The final forest has seed noise of
    its own. If that would break the tolerance, the forest is grown beyond ``n_estimators``, and
    the report gives its size as ``final_stage_trees``.
    """


@drop_in
class IntentToTreatDRIV(CrossBagged, econml.iv.dr.IntentToTreatDRIV):
    """The preliminary effect model is fitted inside each bag."""


@drop_in
class LinearIntentToTreatDRIV(CrossBagged, econml.iv.dr.LinearIntentToTreatDRIV):
    """The preliminary effect model is fitted inside each bag."""


@drop_in
class DynamicDML(CrossBagged, econml.panel.dml.DynamicDML):
    """All the periods of a unit enter and leave a bag together."""


@drop_in
class DRPolicyTree(Policy, econml.policy.DRPolicyTree):
    """The default target is the policy's estimated value. The report's ``policy_change_share`` is
    the share of rows whose recommendation another seed would change; the tolerance does not
    cover it. One honest tree depends on its own random split, and seldom meets the tolerance:
    set ``honest=False``, or use ``DRPolicyForest``.
    """


@drop_in
class DRPolicyForest(Policy, econml.policy.DRPolicyForest):
    """The default target is the policy's estimated value. The report's ``policy_change_share`` is
    the share of rows whose recommendation another seed would change; the tolerance does not
    cover it.
    """


@drop_in
class RScorer(Scorer, econml.score.RScorer):
    """The models to score are not known when the scorer is fitted. So the default targets are the
    average effect and its slope along each standardised column of ``X``. To make the scores
    themselves stable, return them from a callable in ``CrossBag(targets=...)``.
    """


def _base_classes() -> list[type]:
    """What cross-fitted estimators derive from, for ``patch`` to warn of unknown ones."""
    return [OrthoLearner]


def _left_on_folds() -> dict[Any, str]:
    """Other classes that split at random, for ``patch`` to warn of."""
    from econml.orf import DMLOrthoForest, DROrthoForest

    local = "It fits its nuisances anew around each point that it predicts for."
    found = {DMLOrthoForest: local, DROrthoForest: local}
    if old_name := getattr(econml.validate.drtester, "DRtester", None):
        found[old_name] = "Call it by its present name, DRTester."
    return found
