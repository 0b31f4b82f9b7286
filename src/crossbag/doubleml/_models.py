"""The table of DoubleML's models: each host class with its recipe.

A class's docstring here is one paragraph of its ``help()``. The other paragraphs are in ``_help``.
"""

import importlib.util

import doubleml
import doubleml.did
import doubleml.double_ml
import doubleml.rdd

from crossbag.doubleml import (
    _composite,
    _did,
    _interactive,
    _logistic,
    _partially_linear,
    _quantiles,
)
from crossbag.doubleml._clustered_results import WithCapos, WithCates, WithRobustSet
from crossbag.doubleml._discontinuity import Discontinuity
from crossbag.doubleml._single import Single
from crossbag.patching._drop_in import drop_in


@drop_in
class DoubleMLPLR(WithCates, doubleml.DoubleMLPLR):
    """The targets are the coefficients of the treatments. Clusters enter and leave a bag whole."""

    _recipe = _partially_linear.PLR


@drop_in
class DoubleMLPLIV(Single, doubleml.DoubleMLPLIV):
    """The targets are the coefficients of the treatments. Clusters enter and leave a bag whole.
    With two-way clusters, the standard error can be much smaller than with DoubleML's folds.
    """

    _recipe = _partially_linear.PLIV


if hasattr(doubleml, "DoubleMLPLPR"):  # not in the first releases of 0.11

    @drop_in
    class DoubleMLPLPR(Single, doubleml.DoubleMLPLPR):
        """All the rows of a unit enter and leave a bag together."""

        _recipe = _partially_linear.PLPR


@drop_in
class DoubleMLIRM(WithCates, doubleml.DoubleMLIRM):
    """Bags are drawn within each treatment arm, and propensities are clipped after pooling."""

    _recipe = _interactive.IRM


@drop_in
class DoubleMLIIVM(WithRobustSet, doubleml.DoubleMLIIVM):
    """Bags are drawn within each combination of treatment and instrument."""

    _recipe = _interactive.IIVM


@drop_in
class DoubleMLAPO(WithCapos, doubleml.DoubleMLAPO):
    """Bags are drawn within each treatment level, and propensities are clipped after pooling."""

    _recipe = _interactive.APO


@drop_in
class DoubleMLSSM(Single, doubleml.DoubleMLSSM):
    """Bags are drawn within each combination of treatment and selection."""

    _recipe = _interactive.SSM


@drop_in
class DoubleMLDID(Single, doubleml.did.DoubleMLDID):
    """Bags are drawn within the treated and within the control units."""

    _recipe = _did.DID


@drop_in
class DoubleMLDIDCS(Single, doubleml.did.DoubleMLDIDCS):
    """Bags are drawn within each combination of treatment and period."""

    _recipe = _did.DIDCS


@drop_in
class DoubleMLDIDBinary(Single, doubleml.did.DoubleMLDIDBinary):
    """Bags of whole units are drawn within each cohort."""

    _recipe = _did.DIDBinary


@drop_in
class DoubleMLDIDCSBinary(Single, doubleml.did.DoubleMLDIDCSBinary):
    """Bags are drawn within each combination of cohort and period."""

    _recipe = _did.DIDCSBinary


@drop_in
class DoubleMLPQ(Single, doubleml.DoubleMLPQ):
    """A quantile jumps between observed outcomes. If another seed could cause a jump larger than
    the tolerance, the fit warns and names a tolerance that is within reach. ``n_folds`` still
    sets the cross-validation inside each bag.
    """

    _recipe = _quantiles.PQ
    _inner_folds = 5


@drop_in
class DoubleMLLPQ(Single, doubleml.DoubleMLLPQ):
    """A quantile jumps between observed outcomes. If another seed could cause a jump larger than
    the tolerance, the fit warns and names a tolerance that is within reach. ``n_folds`` still
    sets the cross-validation inside each bag.
    """

    _recipe = _quantiles.LPQ
    _inner_folds = 5


@drop_in
class DoubleMLCVAR(Single, doubleml.DoubleMLCVAR):
    """Bags are drawn within each treatment arm. ``n_folds`` still sets the cross-validation inside
    each bag.
    """

    _recipe = _quantiles.CVAR
    _inner_folds = 5


@drop_in
class DoubleMLAPOS(_composite.APOS, doubleml.DoubleMLAPOS):
    """The targets are the average potential outcomes, which share their bags and are covered
    jointly. To make a contrast stable, return it from a callable in ``CrossBag(targets=...)``.
    """


@drop_in
class DoubleMLQTE(_composite.QTE, doubleml.DoubleMLQTE):
    """The targets are the effects at all the quantiles, which share their bags and are covered
    jointly. A quantile jumps between observed outcomes. If another seed could cause a jump
    larger than the tolerance, the fit warns and names a tolerance that is within reach.
    ``n_folds`` still sets the cross-validation inside each bag.
    """


@drop_in
class DoubleMLDIDMulti(_composite.DIDMulti, doubleml.did.DoubleMLDIDMulti):
    """The targets are the group-time effects, which share their bags and are covered jointly. To
    make an aggregate such as an event study stable, return it from a callable in
    ``CrossBag(targets=...)``.
    """


@drop_in
class DoubleMLLPLR(Single, doubleml.DoubleMLLPLR):
    """The nested cross-fitting that this model needs runs inside each bag, so it costs more than
    the linear models.
    """

    _recipe = _logistic.LPLR


@drop_in
class RDFlex(Discontinuity, doubleml.rdd.RDFlex):
    """The targets are the conventional, bias-corrected and robust estimates. Each bag finds its own
    bandwidth for the learners' weights, and the final bandwidth comes from the pooled residuals.
    """


def _base_classes() -> list[type]:
    """What cross-fitted models derive from, for ``patch`` to warn of those without a drop-in."""
    bases = [doubleml.double_ml.DoubleML]
    if importlib.util.find_spec("doubleml.double_ml_base"):  # after 0.11.4
        bases.append(importlib.import_module("doubleml.double_ml_base").DoubleMLBase)
    return bases
