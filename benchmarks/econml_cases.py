"""Small data for every EconML class. The tests and the calibration share this table."""

from dataclasses import dataclass, field

import numpy as np
from doubleml_cases import frame, quick_learners
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression

import crossbag.econml

N_ROWS = 300


@dataclass(frozen=True)
class Case:
    model: str
    #: For each learner's argument: r for a regressor, c for a classifier.
    learners: dict
    treatment: str
    instrument: str = ""
    options: dict = field(default_factory=dict)

    @property
    def drop_in(self):
        return getattr(crossbag.econml, self.model)

    def build(self, cls=None, learners=None, **options):
        learners = learners or quick_learners()
        given = {name: learners[kind] for name, kind in self.learners.items()}
        return (cls or self.drop_in)(**(given | self.options | options))

    def data(self):
        df = frame(N_ROWS)
        data = {"Y": df.y, "T": df[self.treatment], "X": df[["x0"]], "W": df[["x1", "x2"]]}
        if self.instrument:
            data["Z"] = df[self.instrument]
        if self.model == "DynamicDML":
            data["groups"] = np.arange(N_ROWS) // 2
        if self.model == "RScorer":
            data["y"] = data.pop("Y")
        return data

    def fit(self, **options):
        return self.build(**options).fit(**self.data())


_DML, _DR = {"model_y": "r", "model_t": "r"}, {"model_propensity": "c", "model_regression": "r"}
_IV = {"model_y_xw": "r", "model_t_xw": "r"}
_DMLIV = _IV | {"model_t_xwz": "r"}
_DRIV = _IV | {"model_z_xw": "r", "model_tz_xw": "r"}
_ITT = {"model_y_xw": "r", "model_t_xwz": "c"}
_BINARY = {"discrete_treatment": True}
_LINE = {"model_final": LinearRegression(fit_intercept=False)}
_FOREST = {"n_estimators": 20, "min_samples_leaf": 20, "n_jobs": 1}
_FINAL_FOREST = {"model_final": RandomForestRegressor(20, min_samples_leaf=30)}
_ALPHAS = {"alpha": 0.01, "alpha_cov": 0.01, "n_jobs": 1}
_INTERCEPT = {"fit_cate_intercept": True}
_CLIP = {"cov_clip": 0.3} | _INTERCEPT

CASES = {
    "DML": Case("DML", _DML, "dose", options=_LINE),
    "LinearDML": Case("LinearDML", _DML, "dose"),
    "LinearDML three levels": Case("LinearDML", _DML | {"model_t": "c"}, "level", options=_BINARY),
    "LinearDML auto": Case("LinearDML", {}, "d", options=_BINARY),
    "SparseLinearDML": Case("SparseLinearDML", _DML, "dose", options=_ALPHAS),
    "KernelDML": Case("KernelDML", _DML, "dose", options={"dim": 5}),
    "NonParamDML": Case("NonParamDML", _DML, "dose", options=_FINAL_FOREST),
    "CausalForestDML": Case(
        "CausalForestDML", _DML | {"model_t": "c"}, "d", options=_BINARY | _FOREST
    ),
    "DRLearner": Case("DRLearner", _DR, "d"),
    "LinearDRLearner": Case("LinearDRLearner", _DR, "level"),
    "LinearDRLearner auto": Case("LinearDRLearner", {}, "d"),
    "SparseLinearDRLearner": Case("SparseLinearDRLearner", _DR, "d", options=_ALPHAS),
    "ForestDRLearner": Case("ForestDRLearner", _DR, "d", options=_FOREST),
    "OrthoIV": Case("OrthoIV", _IV | {"model_z_xw": "r"}, "dose", "z1"),
    "OrthoIV projection": Case(
        "OrthoIV", _IV | {"model_t_xwz": "r"}, "dose", "z1", {"projection": True}
    ),
    "DMLIV": Case("DMLIV", _DMLIV, "dose", "z1"),
    "NonParamDMLIV": Case(
        "NonParamDMLIV", _DMLIV, "dose", "z1", {"model_final": LinearRegression()}
    ),
    "DRIV": Case("DRIV", _DRIV, "dose", "z1", _CLIP | {"fit_cov_directly": False}),
    "LinearDRIV": Case("LinearDRIV", _DRIV, "dose", "z1", _CLIP),
    "SparseLinearDRIV": Case(
        "SparseLinearDRIV",
        _IV | {"model_t_xwz": "r", "model_tz_xw": "r"},
        "dose",
        "z1",
        _CLIP | _ALPHAS | {"projection": True, "prel_cate_approach": "dmliv"},
    ),
    "ForestDRIV": Case("ForestDRIV", _DRIV, "dose", "z1", {"cov_clip": 0.3} | _FOREST),
    "IntentToTreatDRIV": Case("IntentToTreatDRIV", _ITT, "taken", "z", _INTERCEPT),
    "LinearIntentToTreatDRIV": Case("LinearIntentToTreatDRIV", _ITT, "taken", "z"),
    "DynamicDML": Case("DynamicDML", _DML, "dose"),
}

#: Classes that give no effects of their own, and so have tests of their own.
OTHER_CASES = {
    "DRPolicyTree": Case("DRPolicyTree", _DR, "d", options={"max_depth": 1, "honest": False}),
    "DRPolicyForest": Case("DRPolicyForest", _DR, "d", options=_FOREST),
    "RScorer": Case("RScorer", _DML, "dose"),
}
ALL_CASES = CASES | OTHER_CASES
