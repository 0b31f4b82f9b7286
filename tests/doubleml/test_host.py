"""DoubleML's private names, each looked up on an object that DoubleML itself has built."""

import doubleml
import pytest
from doubleml_cases import ALL_CASES

from tests import toys
from tests.private_names import missing, unlisted, used_elsewhere

EVERY_SINGLE_MODEL = """
    _dml_data _is_cluster_data _learner _params _predict_method _check_fit _nuisance_est _est_coef
    _compute_score _compute_score_deriv _initialize_arrays _i_treat _i_rep _n_folds _smpls
    _smpls_cluster _n_obs_sample_splitting _format_resampling_info_str _framework _all_se
    _se_causal_pars
"""
COMPOSITE = "_dml_data _n_folds "
QUANTILE = "_treatment _compute_ipw_score _coef_start_val _ps_processor "
DID = "_score_elements _y_data_subset _g_data_subset _ps_processor "
SINGLE = {
    "PLR clusters": "_score_elements _n_folds_per_cluster",
    "PLIV": "_score_elements _partialX _partialZ _partialXZ",
    "PLPR cre_general": "_score_elements _d_mean",
    "LPLR": """
        _score_elements _double_sample_splitting _initialize_ml_nuisance_params _coef_start_val
    """,
    **dict.fromkeys(("IRM", "APO", "IIVM", "SSM"), "_score_elements _ps_processor"),
    **dict.fromkeys(("DID", "DIDCS"), "_score_elements _clipping_threshold"),
    "DIDBinary": DID,
    "DIDCSBinary": DID + "_t_data_subset",
    **dict.fromkeys(("PQ", "LPQ"), QUANTILE + "_kde"),
    "CVAR": QUANTILE,
}
NAMES = {name: f"{EVERY_SINGLE_MODEL} {names}" for name, names in SINGLE.items()} | {
    "APOS": COMPOSITE + "_modellist _smpls _initialize_dml_model _check_external_predictions",
    "QTE": COMPOSITE + "_modellist_0 _modellist_1 _smpls _initialize_dml_model",
    "DIDMulti": COMPOSITE + "_modellist _check_external_predictions",
    "RDFlex sharp": """
        _dml_data _score _fs_specification _predict_method _learner _fs_kernel_function
        _check_iterations _initialize_arrays _M_Y _M_D _h _rdd_obj _all_coef _all_se _all_ci
        _fit_nuisance_model
    """,
}


@pytest.fixture(scope="module")
def owners():
    built = [
        (ALL_CASES[name].build(ALL_CASES[name].drop_in._host, toys.fast_learners()), names)
        for name, names in NAMES.items()
        if "PLPR" not in name or hasattr(doubleml, "DoubleMLPLPR")
    ]
    return [*built, (ALL_CASES["PLR"].data(), "_X")]


def test_the_host_still_has_every_private_name_that_is_used(owners):
    assert missing(owners) == [], "DoubleML has changed: update doubleml/_host.py"


def test_every_private_name_that_is_used_is_looked_up(owners):
    # Two attributes of the drop-in classes, the common ending of three names listed above, and one
    # of a model that the oldest DoubleML lacks.
    assert set(unlisted(doubleml, owners)) <= {
        "_as_given",
        "_resampling",
        "_data_subset",
        "_d_mean",
    }


def test_a_renamed_name_is_noticed_though_other_classes_keep_it(owners, monkeypatch):
    monkeypatch.delattr(doubleml.DoubleMLIRM, "_score_elements")
    assert missing(owners) == ["DoubleMLIRM._score_elements"]


def test_they_have_one_home():
    assert used_elsewhere(doubleml) == {}
