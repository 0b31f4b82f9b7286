"""The table of DoubleML's models: each host class with its recipe."""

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
from crossbag.doubleml._discontinuity import Discontinuity
from crossbag.doubleml._single import Single
from crossbag.patching._drop_in import drop_in


@drop_in
class DoubleMLPLR(Single, doubleml.DoubleMLPLR):
    _recipe = _partially_linear.PLR


@drop_in
class DoubleMLPLIV(Single, doubleml.DoubleMLPLIV):
    _recipe = _partially_linear.PLIV


if hasattr(doubleml, "DoubleMLPLPR"):  # not in the first releases of 0.11

    @drop_in
    class DoubleMLPLPR(Single, doubleml.DoubleMLPLPR):
        _recipe = _partially_linear.PLPR


@drop_in
class DoubleMLIRM(Single, doubleml.DoubleMLIRM):
    _recipe = _interactive.IRM


@drop_in
class DoubleMLIIVM(Single, doubleml.DoubleMLIIVM):
    _recipe = _interactive.IIVM


@drop_in
class DoubleMLAPO(Single, doubleml.DoubleMLAPO):
    _recipe = _interactive.APO


@drop_in
class DoubleMLSSM(Single, doubleml.DoubleMLSSM):
    _recipe = _interactive.SSM


@drop_in
class DoubleMLDID(Single, doubleml.did.DoubleMLDID):
    _recipe = _did.DID


@drop_in
class DoubleMLDIDCS(Single, doubleml.did.DoubleMLDIDCS):
    _recipe = _did.DIDCS


@drop_in
class DoubleMLDIDBinary(Single, doubleml.did.DoubleMLDIDBinary):
    _recipe = _did.DIDBinary


@drop_in
class DoubleMLDIDCSBinary(Single, doubleml.did.DoubleMLDIDCSBinary):
    _recipe = _did.DIDCSBinary


@drop_in
class DoubleMLPQ(Single, doubleml.DoubleMLPQ):
    _recipe = _quantiles.PQ
    _inner_folds = 5


@drop_in
class DoubleMLLPQ(Single, doubleml.DoubleMLLPQ):
    _recipe = _quantiles.LPQ
    _inner_folds = 5


@drop_in
class DoubleMLCVAR(Single, doubleml.DoubleMLCVAR):
    _recipe = _quantiles.CVAR
    _inner_folds = 5


@drop_in
class DoubleMLAPOS(_composite.APOS, doubleml.DoubleMLAPOS):
    pass


@drop_in
class DoubleMLQTE(_composite.QTE, doubleml.DoubleMLQTE):
    pass


@drop_in
class DoubleMLDIDMulti(_composite.DIDMulti, doubleml.did.DoubleMLDIDMulti):
    pass


@drop_in
class DoubleMLLPLR(Single, doubleml.DoubleMLLPLR):
    _recipe = _logistic.LPLR


@drop_in
class RDFlex(Discontinuity, doubleml.rdd.RDFlex):
    pass


def _base_class() -> type:
    """What a user's own cross-fitted models derive from, for ``patch`` to warn of."""
    return doubleml.double_ml.DoubleML  # type: ignore[no-any-return]
