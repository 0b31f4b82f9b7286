"""A user cannot tell that a fast path ran, except by the clock and the report."""

import re
import warnings

import doubleml
import joblib
import numba
import numpy as np
import pytest
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import (
    GradientBoostingRegressor,
    RandomForestClassifier,
    RandomForestRegressor,
    VotingRegressor,
)
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_selection import RFE, SelectFromModel
from sklearn.linear_model import Lasso, LassoCV, LinearRegression, LogisticRegression
from sklearn.metrics import make_scorer, r2_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline

from crossbag import CrossBag, Nuisance, cross_bag, fast
from crossbag.doubleml import DoubleMLPLR
from crossbag.econml import LinearDML
from crossbag.fast import _paths, _places
from crossbag.fast._release import RELEASE
from crossbag.fast.kernel import Ranks, _forest
from crossbag.fast.kernel._settings import read_settings
from crossbag.fast.penalised import QuickLasso
from crossbag.fast.penalised._logistic_path import Solver
from tests.fast import composites
from tests.fast.penalised.cases import penalty_options
from tests.fast.permits import compared, quick
from tests.toys import REPLACED_WORKER, D, X, Y

FOREST = RandomForestRegressor(3, max_depth=2)


def settings(fast_paths=True, **others):
    return CrossBag(n_bags=8, random_state=0, fast_paths=fast_paths, **others)


def run(learner, fast_paths=True, features=X, y=Y, **others):
    nuisances = {"g": Nuisance(learner, features, y)}
    return cross_bag(nuisances, lambda p: p["g"].std(), resampling=settings(fast_paths, **others))


def route_back_to_own(learner, **options):
    ours, own = (run(learner, on, **options) for on in (True, False))
    np.testing.assert_array_equal(ours.predictions["g"], own.predictions["g"])
    return ours.stability.fast_paths["g"]


def econml(forest, fast_paths=True):
    est = LinearDML(model_y=forest, model_t=LinearRegression(), resampling=settings(fast_paths))
    return est.fit(Y, D, W=X)


@pytest.mark.parametrize("seeds", [range(8), range(8, 16)], ids=str)
def test_random_composites_do_what_they_do_without_fast_paths(seeds):
    outcomes = [composites.check(seed, threads=seed % 4 == 3) for seed in seeds]
    assert outcomes.count("fast path") >= 2, outcomes


# Places


def selecting(selector):
    return Pipeline([("sel", selector), ("ols", LinearRegression())])


SELECTING = GridSearchCV(
    selecting(SelectFromModel(Lasso(), max_features=1, threshold=-np.inf)),
    {"sel__estimator": [FOREST, Lasso(5)]},
    cv=2,
)


def test_a_forest_in_a_grid_for_a_selector_keeps_its_importances():
    d = 2 * X[:, 2] + np.random.default_rng(1).normal(size=len(X))
    data = doubleml.DoubleMLData.from_arrays(X, 0.5 * d + 2 * X[:, 2], d)
    model = DoubleMLPLR(data, SELECTING, SELECTING, resampling=CrossBag(n_bags=2, random_state=0))
    assert model.fit().coef[0] == pytest.approx(0.5, abs=0.02)


def last(model):
    return Pipeline([("m", model)])


TRANSFORMED = TransformedTargetRegressor(LinearRegression())


@pytest.mark.parametrize(
    ("estimator", "grid", "is_allowed"),
    [
        (last(LinearRegression()), {"m": [FOREST]}, True),
        (last(TRANSFORMED), [{}, {"m__regressor": [FOREST]}], True),
        (last("passthrough"), {"m": [TRANSFORMED], "m__regressor": [FOREST]}, False),
        (VotingRegressor([("a", LinearRegression())]), {"a": [FOREST]}, True),
        (selecting(RFE(LinearRegression())), {"sel__estimator": [FOREST]}, False),
        (selecting("passthrough"), {"sel": [VotingRegressor([("a", FOREST)])]}, False),
        (last(RFE(LinearRegression())), {"m__estimator": [FOREST]}, False),
        (last(GridSearchCV(SELECTING, {})), {"m": [RFE(None)], "m__estimator": [FOREST]}, False),
        (GradientBoostingRegressor(), {"init": [FOREST]}, False),
        (GridSearchCV(FOREST, {}), {"scoring": [composites.by_attributes]}, False),
        (GridSearchCV(FOREST, {}, scoring=[make_scorer(r2_score)]), {}, True),
        (GridSearchCV(FOREST, {}, scoring={"own": composites.by_attributes}), {}, False),
    ],
)
def test_a_stand_in_stands_only_where_its_predictions_alone_are_read(estimator, grid, is_allowed):
    found = [part for part, _ in fast.stand_ins_in(GridSearchCV(estimator, grid))]
    assert any(part is FOREST for part in found) == is_allowed


def test_a_new_parameter_of_a_wrapper_or_a_learner_falls_back(monkeypatch):
    monkeypatch.setitem(_places._WRAPPERS, "sklearn.VotingRegressor", ("estimators", "n_jobs"))
    assert "no fast path" in route_back_to_own(VotingRegressor([("a", FOREST)]))
    monkeypatch.setattr(QuickLasso, "known", QuickLasso.known - {"positive"})
    monkeypatch.setattr("crossbag.fast._settings._readings", {})
    assert route_back_to_own(Lasso(0.1)) == "own learner (the unknown parameter positive)"


# Comparisons


@pytest.mark.parametrize("learner", [SELECTING, SELECTING.estimator], ids=["search", "pipeline"])
def test_the_whole_learner_shows_a_place_that_was_wrongly_allowed(learner, monkeypatch):
    monkeypatch.setattr(_places, "_is_place", lambda *_: True)
    if learner is not SELECTING:
        learner = selecting(SelectFromModel(FOREST))
        monkeypatch.setattr(_paths, "in_places", lambda model: [model.steps[0][1].estimator])
    route = route_back_to_own(learner)
    assert ("other candidates" if learner is SELECTING else "importance") in route


def test_the_whole_learner_shows_a_small_difference_that_it_magnifies(monkeypatch):
    predict = QuickLasso.predict_quickly
    monkeypatch.setattr(QuickLasso, "predict_quickly", lambda *given: predict(*given) + 0.05)
    learner = TransformedTargetRegressor(Lasso(0.1), func=np.arcsinh, inverse_func=np.sinh)
    assert "whole learner's predictions differ" in route_back_to_own(learner)
    search = GridSearchCV(Lasso(), {"alpha": [0.1]}, cv=2, scoring="neg_max_error")
    monkeypatch.setattr(QuickLasso, "predict_quickly", lambda *given: predict(*given) + 1)
    assert "scores of its search differ" in route_back_to_own(search)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_the_verdict_under_threads_is_that_without():
    learner = CalibratedClassifierCV(LogisticRegression(max_iter=5), cv=2, n_jobs=2)
    options = {"features": X * [1, 30, 1000] + 100, "y": D}
    with joblib.parallel_config("sequential"):
        alone = run(learner, **options)
    with joblib.parallel_config("threading", n_jobs=2):
        threaded = run(learner, **options)
    assert "does not agree" in alone.stability.fast_paths["g"]
    assert threaded.stability.fast_paths == alone.stability.fast_paths
    assert threaded.estimate == pytest.approx(alone.estimate, rel=1e-12)


def test_settings_of_a_kind_that_was_not_compared_are_left_to_scikit_learn():
    model = quick(Lasso(0.1))
    assert compared(model, X, Y).n_passed
    model.permit.phase = fast.TrialPhase.IN_USE
    assert model.set_params(alpha=0.2).fit(X, Y).is_quick_
    assert not model.set_params(positive=True).fit(X, Y).is_quick_
    assert not QuickLasso(0.1).fit(X, Y).is_quick_


# Warnings and errors


def heard(learner, fast_paths, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", REPLACED_WORKER)
        route = run(learner, fast_paths, **options).stability.fast_paths["g"]
    # The duality gap in a message may be that of another bag.
    return route, [(w.category, re.sub(r"\d\.\d+e\S+", "", str(w.message))) for w in caught]


UNSCALED = {"features": X * [1, 30, 1000], "y": D}
TWINS = {"features": np.c_[X, X[:, 0] + 0.1 * np.cos(np.arange(120))]}


@pytest.mark.parametrize(
    ("learner", "options", "route"),
    [
        (LogisticRegression(solver="saga"), UNSCALED, "own learner (saga may not converge)"),
        (
            LogisticRegression(solver="liblinear", max_iter=1, **penalty_options(1)),
            {"y": D},
            "penalised solver",
        ),
        (LassoCV(alphas=[0.001, 0.3], cv=2, max_iter=3), TWINS, "penalised solver"),
        (FOREST, {"y": Y[:, None]}, "kernel"),
        (RandomForestRegressor(2, oob_score=True), {}, "kernel"),
        (GradientBoostingRegressor(n_estimators=2), {"y": Y[:, None]}, "boosting kernel"),
    ],
    ids=["saga", "liblinear", "lasso path", "column", "out-of-bag score", "boosting"],
)
def test_a_learners_warnings_come_once_each(learner, options, route):
    (taken, ours), (_, own) = (heard(learner, on, **options) for on in (True, False))
    assert taken == route
    assert ours == own
    # Before release 1.7, scikit-learn words that of the path unlike that of the last fit.
    assert len(own) == (2 if isinstance(learner, LassoCV) and RELEASE < (1, 7) else 1)


def test_a_worker_process_repeats_the_warnings_too():
    alone, shared = (heard(FOREST, True, y=Y[:, None], n_jobs=n_jobs) for n_jobs in (1, 2))
    assert alone == shared
    assert (shared[0], len(shared[1])) == ("kernel", 1)


def test_a_filter_for_scikit_learns_modules_hides_a_fast_paths_warning():
    warnings.filterwarnings("ignore", module="sklearn")  # any other warning fails the test
    assert run(FOREST, y=Y[:, None]).stability.fast_paths == {"g": "kernel"}


def test_a_solver_that_stops_short_only_in_later_bags_warns_of_those():
    model = quick(Lasso(0.001, max_iter=20))
    assert not compared(model, np.c_[X, np.cos(np.arange(120))], Y).mismatch
    model.permit.phase = fast.TrialPhase.IN_USE
    for _ in range(2):  # the second time in the words that it has kept
        with pytest.warns(ConvergenceWarning, match="Objective did not converge"):
            assert model.fit(TWINS["features"], Y).is_quick_
    model.fit(X, Y)


@pytest.mark.parametrize(
    "wrong",
    [{"criterion": "gini"}, {"n_jobs": 0}, {"oob_score": "x"}, {"max_features": "auto"}],
    ids=" ".join,
)
@pytest.mark.parametrize("host", [run, econml])
def test_a_wrong_setting_gets_scikit_learns_error(host, wrong):
    errors = []
    for fast_paths in (True, False):
        with pytest.raises((RuntimeError, ValueError), match=next(iter(wrong))) as error:
            host(RandomForestRegressor(3, **wrong), fast_paths)
        errors.append((error.type, str(error.value)))
    assert errors[0] == errors[1]


def broken():
    raise RuntimeError("no such target machine")


@pytest.mark.parametrize("reason", ["compiler is switched off", "no such target machine"])
def test_without_a_working_compiler_the_users_learner_runs(reason, monkeypatch):
    if "off" in reason:
        monkeypatch.setattr(numba.config, "DISABLE_JIT", True)
    monkeypatch.setattr(_forest, "kernel", broken)
    ours, own = econml(FOREST), econml(FOREST, fast_paths=False)
    assert (ours.ate(), ours.nuisance_scores_y) == (own.ate(), own.nuisance_scores_y)
    assert re.match(f"own learner.*{reason}", ours.stability_.fast_paths["model_y"])
    assert reason in route_back_to_own(FOREST)


def test_a_kernel_that_fails_in_a_later_bag_leaves_it_to_scikit_learn(monkeypatch, bags):
    kernel = _forest.kernel
    monkeypatch.setattr(_forest, "kernel", lambda: broken() if bags else kernel())
    report = run(FOREST).stability
    assert re.match(r"kernel, scikit-learn .*no such target", report.fast_paths["g"])
    assert len(bags) == report.n_bags


@pytest.mark.parametrize("works_at_first", [True, False])
def test_a_checkpoint_goes_on_where_the_compiler_differs(works_at_first, monkeypatch, tmp_path):
    reports = []
    for n_bags, works in ((8, works_at_first), (12, not works_at_first)):
        monkeypatch.setattr(numba.config, "DISABLE_JIT", not works)
        resampling = CrossBag(n_bags=n_bags, random_state=0, checkpoint=tmp_path / "run")
        nuisances = {"g": Nuisance(FOREST, X, Y)}
        reports.append(cross_bag(nuisances, lambda p: 0.0, resampling=resampling).stability)
    assert re.match("kernel, own learner", reports[1].fast_paths["g"])


# What reaches compiled code


@pytest.mark.parametrize(
    ("train", "y", "test"),
    [([0, 120], [0, 1], [0]), ([0, 1], [0, 2], [0]), ([0, 1], [0], [0]), ([0, 1], [0, 1], [-1])],
)
def test_the_tree_kernel_checks_indices_and_labels(train, y, test):
    forest, ranks = RandomForestClassifier(), Ranks(X)
    given = np.array(train), np.array(y, float), None, ranks, np.array(test)
    with pytest.raises(ValueError, match=r"index|codes|do not match"):
        _forest.grow(read_settings(forest, 2, 3, 2, None), ranks, *given, 1, 0)


@pytest.mark.parametrize("y", [D - 1, 2 * D, D[1:]])
def test_the_logistic_solvers_check_labels(y):
    solver = Solver("lbfgs", 1.0, 1e-4, 10, np.zeros(1, np.intp))
    with pytest.raises(ValueError, match=r"codes|do not match"):
        solver.path(X, y, np.ones(120), np.ones(1), 0.0, np.zeros((1, 4)))
