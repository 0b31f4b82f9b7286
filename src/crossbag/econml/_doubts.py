"""What the checks of inference need from an EconML estimator."""

from collections.abc import Iterator

import numpy as np
from econml.iv.dml import DMLIV, NonParamDMLIV, OrthoIV

from crossbag._results import Scores
from crossbag._types import Output, Predictions
from crossbag.econml._effects import Effects
from crossbag.econml._final_stage import Draw, FinalFitter
from crossbag.econml._first_stage import FirstStage
from crossbag.econml._host import DoublyRobustIV
from crossbag.econml._targets import CallableTargets, Targets, constant_effect
from crossbag.stability._statistic import Statistic
from crossbag.validity import _instruments
from crossbag.validity._doubt import Doubt


def average_effects(first: FirstStage, final: FinalFitter) -> Statistic | None:
    """For a final forest, a constant effect; for a callable or the rows, the default targets."""
    has_forest = final.forest is not None
    if not has_forest and not isinstance(final.targets, CallableTargets | Effects):
        return None

    def statistic(pooled: Predictions, seed: int) -> Scores:
        nuisances = first.nuisances(pooled)
        if has_forest:
            return constant_effect(final.staged, final.data, nuisances)
        return Targets().scores(final.alone(nuisances, Draw(0)), final.data, nuisances)

    names = Targets().names(final.staged, final.data) or []
    return Statistic(statistic, names)


def weak_instruments(first: FirstStage, final: FinalFitter, pooled: Predictions) -> Iterator[Doubt]:
    """Each column of the treatment must be predicted by the instruments."""
    est, inputs = final.staged.est, first.inputs
    if not isinstance(est, OrthoIV | DMLIV | NonParamDMLIV | DoublyRobustIV):
        return
    nuisances = [np.reshape(each, (len(inputs.Y), -1)) for each in first.nuisances(pooled)]
    is_prediction = Output("model_t_xwz") in pooled and Output("dummy_z") not in pooled
    if isinstance(est, DMLIV | NonParamDMLIV):
        observed, expected = (
            inputs.T.reshape(nuisances[1].shape),
            pooled[Output("model_t_xw")][..., 0],
        )
        expected = expected.reshape(len(observed), -1)[:, -observed.shape[1] :]
        treatments, instruments = observed - expected, nuisances[1]
    else:
        treatments, instruments = nuisances[1:3] if isinstance(est, OrthoIV) else nuisances[2:4]

    def strength(column: int) -> float:
        own = instruments[:, column] if is_prediction else instruments
        stage = _instruments.InstrumentResiduals(
            treatments[:, column], own, is_prediction, inputs.sample_weight, inputs.groups
        )
        if not isinstance(est, DoublyRobustIV):
            return stage.f_statistic()
        # These classes divide by a covariance whose sign may change with the covariates.
        signed = stage._replace(instruments=instruments * nuisances[4], is_prediction=True)
        return max(stage.f_statistic(), signed.f_statistic())

    yield from _instruments.weak_instruments(min(map(strength, range(treatments.shape[1]))))
