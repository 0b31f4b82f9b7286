import pickle
import sys
import types
from importlib.machinery import ModuleSpec

import doubleml
import doubleml.irm.irm
import doubleml_cases
import econml.dml
import econml.orf
import econml_cases
import joblib
import numpy as np
import pytest
from doubleml import DoubleMLIRM as ImportedEarlier

import crossbag
from crossbag import CrossBag
from tests import toys

SETTINGS = CrossBag(10, random_state=0)
IRM, LINEAR = doubleml_cases.CASES["IRM"], econml_cases.CASES["LinearDML"]
FAST = toys.fast_learners()


def test_importing_crossbag_touches_no_host():
    code = "import sys, crossbag; print([n for n in ('doubleml', 'econml') if n in sys.modules])"
    assert toys.run_python(code).stdout.strip() == "[]"


def test_every_import_path_takes_resampling():
    expected = IRM.build(learners=FAST, resampling=SETTINGS).fit().stability
    crossbag.patch()
    for cls in (doubleml.DoubleMLIRM, doubleml.irm.irm.DoubleMLIRM, ImportedEarlier):
        model = IRM.build(cls, FAST, resampling=SETTINGS).fit()
        assert isinstance(model, cls)
        assert model.stability == expected


@pytest.mark.parametrize("name", doubleml_cases.CASES)
def test_an_unchanged_doubleml_script_is_cross_bagged(name):
    case = doubleml_cases.CASES[name]
    with crossbag.patch(SETTINGS):
        model = case.build(case.drop_in._host, FAST)
    assert type(model) is case.drop_in
    assert model.resampling is SETTINGS


@pytest.mark.parametrize("constructor", ["_partialX", "_partialZ", "_partialXZ"])
def test_plivs_other_constructors_take_resampling(constructor):
    data = doubleml_cases.CASES["PLIV partial Z"].data()
    learners = [toys.Line()] * (1 if constructor == "_partialZ" else 3)
    with crossbag.patch():
        model = getattr(doubleml.DoubleMLPLIV, constructor)(data, *learners, resampling=SETTINGS)
    assert model.fit().stability.converged


@pytest.mark.parametrize("name", econml_cases.CASES)
def test_an_unchanged_econml_script_is_cross_bagged(name):
    case = econml_cases.CASES[name]
    with crossbag.patch(SETTINGS):
        est = case.build(case.drop_in._host)
    assert type(est) is case.drop_in
    assert est.resampling is SETTINGS


@pytest.mark.parametrize("name", ["QTE CVaR", "DIDMulti"])
def test_a_composite_fits_under_the_patch_as_outside_it(name):
    case = doubleml_cases.CASES[name]
    expected = case.build(learners=FAST, resampling=SETTINGS).fit().stability
    with crossbag.patch(SETTINGS):
        assert case.build(case.drop_in._host, FAST).fit().stability == expected


def test_a_plain_patch_changes_no_stock_result():
    def stock():
        np.random.seed(0)
        model = IRM.build(doubleml.DoubleMLIRM, FAST).fit()
        return type(model), model.coef[0]

    before = stock()
    with crossbag.patch():
        assert stock() == before


def test_unpatch_restores_everything():
    classes = (doubleml.DoubleMLIRM, doubleml.DoubleMLPLIV, econml.dml.LinearDML)
    before = [dict(vars(cls)) for cls in classes]
    crossbag.patch()
    crossbag.patch(SETTINGS)
    with crossbag.patch():
        assert type(IRM.build(doubleml.DoubleMLIRM)) is doubleml.DoubleMLIRM
    assert IRM.build(doubleml.DoubleMLIRM).resampling is SETTINGS
    crossbag.unpatch()
    assert [dict(vars(cls)) for cls in classes] == before
    with pytest.raises(TypeError, match="resampling"):
        IRM.build(doubleml.DoubleMLIRM, resampling=SETTINGS)


class Mine(doubleml.DoubleMLIRM):
    pass


class MyRLearner(econml.dml._rlearner._RLearner):
    def __init__(self):
        unset = dict.fromkeys(("discrete_outcome", "discrete_treatment", "treatment_featurizer"))
        super().__init__(**unset, categories="auto", cv=2, random_state=0)

    _gen_model_y = _gen_model_t = _gen_rlearner_model_final = None


ROWS = np.arange(240)
FOLDS = [(ROWS[:120], ROWS[120:]), (ROWS[120:], ROWS[:120])]
GRIDS = {name: {"penalty": [1.0, 9.0]} for name in ("ml_l", "ml_m")}
GIVEN = {"dose": {"ml_l": np.zeros((240, 2)) + np.array([0, 0.1])}}


@pytest.mark.parametrize(
    ("name", "n_rep", "script"),
    [
        ("IRM", 2, lambda model: model.set_sample_splitting(FOLDS).fit()),
        ("APOS", 1, lambda model: model.set_sample_splitting(FOLDS).fit()),
        ("PQ", 1, lambda model: model.set_sample_splitting(FOLDS).fit()),
        ("PLR", 1, lambda model: model.tune(GRIDS, tune_on_folds=True).fit()),
        ("PLR", 2, lambda model: model.fit(external_predictions=GIVEN)),
    ],
)
def test_a_script_that_needs_its_folds_goes_on_as_written(name, n_rep, script):
    def summary():
        case = doubleml_cases.CASES[name]
        np.random.seed(0)
        return script(case.build(case.drop_in._host, FAST, n_rep=n_rep)).summary

    expected = summary()
    with crossbag.patch(SETTINGS), pytest.warns(UserWarning) as caught:
        assert summary().equals(expected)
    assert sum(f"{name} is not cross-bagged" in str(each.message) for each in caught) == 1


def test_whatever_stays_on_folds_is_named():
    crossbag.patch(SETTINGS)
    for name, build in {
        "MyRLearner": MyRLearner,
        "LinearDML": lambda: econml.dml.LinearDML(use_ray=True),
        "DMLOrthoForest": econml.orf.DMLOrthoForest,
        "Mine": lambda: IRM.build(Mine),
    }.items():
        with pytest.warns(UserWarning, match=f"{name} is not cross-bagged"):
            build()
    with pytest.raises(NotImplementedError, match=r"crossbag\.doubleml\.DoubleMLIRM"):
        IRM.build(Mine, resampling=SETTINGS)


LOADER = """
import pickle, sys
model, est = pickle.load(open(sys.argv[1], "rb"))
print(model.summary, model.stability, est.ate([[0.5]]), est.stability_)
"""


@toys.DOUBTFUL
def test_models_made_under_the_patch_open_in_a_new_process(tmp_path):
    with crossbag.patch():
        model = IRM.build(doubleml.DoubleMLIRM, resampling=SETTINGS).fit()
        est = LINEAR.build(econml.dml.LinearDML, cv=SETTINGS).fit(**LINEAR.data())
        (tmp_path / "saved").write_bytes(pickle.dumps((model, est)))
    expected = f"{model.summary} {model.stability} {est.ate([[0.5]])} {est.stability_}\n"
    assert toys.run_python(LOADER, tmp_path / "saved").stdout == expected


def is_cross_bagged(seed):
    data = doubleml.DoubleMLData.from_arrays(toys.X, toys.Y, toys.D)
    return 1.0 * hasattr(doubleml.DoubleMLPLR(data, toys.Line(), toys.Line()), "stability")


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_an_audits_workers_are_patched_for_as_long_as_this_process_is(backend):
    def in_workers():
        with joblib.parallel_config(backend):
            return crossbag.seed_audit(is_cross_bagged, 4, n_jobs=2).estimates.tolist()

    with crossbag.patch(CrossBag()):
        assert in_workers() == [1] * 4
        assert is_cross_bagged(0)
    assert in_workers() == [0] * 4


@pytest.mark.filterwarnings("ignore:DRtester has been renamed")
def test_an_old_name_that_stays_on_folds_warns():
    from econml.validate.drtester import DRtester

    with crossbag.patch(CrossBag()), pytest.warns(UserWarning, match="present name, DRTester"):
        DRtester(model_regression=toys.Line(), model_propensity=toys.LineClassifier(), cate=None)


def test_a_model_on_a_later_base_class_of_doubleml_warns(monkeypatch):
    module = types.ModuleType("doubleml.double_ml_base")
    module.__spec__ = ModuleSpec(module.__name__, None)
    code = """
class DoubleMLBase:
    def __init__(self): pass
class PLR(DoubleMLBase):
    def __init__(self): super().__init__()
def for_its_own_ends(): return PLR()
"""
    exec(code, vars(module))
    monkeypatch.setitem(sys.modules, module.__name__, module)
    with crossbag.patch(CrossBag()):
        module.for_its_own_ends()
        with pytest.warns(UserWarning, match="PLR is not cross-bagged"):
            module.PLR()
