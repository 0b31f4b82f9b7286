"""EconML's private names, each looked up on an object that EconML itself has built."""

import econml.policy
import pytest
from econml.grf import CausalForest
from econml.grf._base_grf import BaseGRF
from econml.sklearn_extensions.model_selection import SklearnCVSelector
from econml.solutions.causal_analysis import CausalAnalysis
from econml_cases import CASES
from sklearn.linear_model import RidgeCV

from tests import toys
from tests.private_names import missing, unlisted, used_elsewhere

EVERY_ESTIMATOR = """
    _prefit _postfit _fit_nuisances _fit_final _get_inference _get_inference_options _inference
    _input_names _cached_values _d_y _d_t _models_nuisance _ortho_learner_model_nuisance
    _ortho_learner_model_final _gen_ortho_learner_model_nuisance _gen_ortho_learner_model_final
"""


def fitted(name):
    case = CASES[name]
    return case.fit(cls=case.drop_in._host, learners=toys.fast_learners(), random_state=0)


@pytest.fixture(scope="module")
def owners():
    names = ("LinearDML", "LinearDRLearner", "LinearDRIV", "DynamicDML")
    dml, dr, driv, panel = estimators = [fitted(name) for name in names]
    first, second = driv._ortho_learner_model_nuisance
    data = CASES["LinearDML"].data()
    forest = CausalForest(4, n_jobs=1).fit(data["X"], data["T"], data["Y"])
    analysis = CausalAnalysis([0], [], n_jobs=1, mc_iters=1).fit(toys.X, toys.Y)
    search = SklearnCVSelector(RidgeCV()).train(True, 2, toys.X, toys.Y)
    # EconML 0.16 does not trim.
    trimming = "_compute_trim_mask" if hasattr(dr, "trimming_threshold") else ""
    return [
        *((est, EVERY_ESTIMATOR) for est in estimators),
        (dml._inference, "_est"),
        (dml._ortho_learner_model_nuisance._model_y, "_model"),
        (dml._ortho_learner_model_final, "_model_final"),
        (dml._ortho_learner_model_final._model_final, "_model"),
        (dr._ortho_learner_model_final, trimming),
        (driv._ortho_learner_model_final, "_effect_estimate _model_final"),
        (first, "_prel_model_effect"),
        (second, "_model_tz_xw _projection _fit_cov_directly _get_target"),
        (panel._ortho_learner_model_nuisance, "_model_y_trained _model_t_trained"),
        (panel._ortho_learner_model_final, "_model_final_trained"),
        (econml.policy.DRPolicyTree, "_gen_drpolicy_learner"),
        (econml.policy.DRPolicyForest, "_gen_drpolicy_learner"),
        (forest, "_predict_point_and_var _make_estimator subsample_random_seed_ slices_"),
        (search, "_best_model _best_score"),
        (analysis, "_cache _results"),
    ]


def test_the_host_still_has_every_private_name_that_is_used(owners):
    assert missing(owners) == [], "EconML has changed: update econml/_host.py"


def test_every_private_name_that_is_used_is_looked_up(owners):
    assert set(unlisted(econml, owners)) <= {"_compute_trim_mask"}


def test_a_renamed_name_is_noticed(owners, monkeypatch):
    monkeypatch.delattr(BaseGRF, "_predict_point_and_var")
    assert missing(owners) == ["CausalForest._predict_point_and_var"]


def test_they_have_one_home():
    assert used_elsewhere(econml) == {}
