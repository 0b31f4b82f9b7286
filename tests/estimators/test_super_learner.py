import pickle

import doubleml_cases
import econml_cases
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from sklearn.base import clone
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import BayesianRidge, LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import ParameterGrid, cross_val_predict
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor
from sklearn.utils.estimator_checks import check_estimator

from crossbag import CrossBag, Nuisance, SuperLearnerClassifier, SuperLearnerRegressor, cross_bag
from crossbag.learners._stacking import convex_weights
from tests import toys
from tests.checkpoints.test_checkpoint import interrupt_at
from tests.toys import D, Line, LineClassifier, X, Y


def by_a_general_optimiser(predictions, y, weights=None):
    def loss(w):
        errors = (np.tensordot(w, predictions, 1) - y).reshape(len(y), -1)
        return np.average((errors**2).sum(axis=1), weights=weights)

    count, whole = len(predictions), {"type": "eq", "fun": lambda w: w.sum() - 1}
    start = np.full(count, 1 / count)
    return minimize(loss, start, bounds=[(0, 1)] * count, constraints=whole, tol=1e-14).x


@given(st.integers(0, 1000), st.integers(1, 6), st.sampled_from([1e-9, 1, 1e9]))
def test_the_weights_are_the_best_on_the_simplex_in_any_units(seed, count, unit):
    rng = np.random.default_rng(seed)
    errors = rng.normal(size=(count, 30)) + rng.uniform(0, 3, (count, 1)) * rng.normal(size=30)
    found = convex_weights(unit**2 * errors @ errors.T)
    np.testing.assert_allclose(found, by_a_general_optimiser(errors, np.zeros(30)), atol=1e-5)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "model",
    [
        SuperLearnerRegressor([("a", Ridge()), ("b", DummyRegressor())], cv=2),
        SuperLearnerClassifier(
            [("a", LogisticRegression(tol=1e-10)), ("b", DummyClassifier())], cv=2
        ),
    ],
    ids=["regressor", "classifier"],
)
def test_scikit_learns_estimator_checks(model):
    check_estimator(model)


PAIR = [("line", Line(30)), ("near", KNeighborsRegressor(5))]


def test_alone_it_takes_its_weights_from_folds():
    model = SuperLearnerRegressor(PAIR, cv=3).fit(X, Y)
    held_out = np.array([cross_val_predict(each, X, Y, cv=3) for _, each in PAIR])
    weights = by_a_general_optimiser(held_out, Y)
    np.testing.assert_allclose(list(model.weights_.values()), weights, atol=1e-5)
    expected = weights @ [each.predict(X) for each in model.estimators_]
    np.testing.assert_allclose(model.predict(X), expected, atol=1e-4)
    assert clone(model).set_params(line__penalty=2).get_params()["line__penalty"] == 2


def pooled(learner, y=Y, n_bags=12, **options):
    settings = CrossBag(n_bags=n_bags, random_state=0)
    nuisances = {"g": Nuisance(learner, X, y, **options)}
    return cross_bag(nuisances, lambda p: p["g"].mean(), resampling=settings)


STUMP = DecisionTreeRegressor(max_depth=2, min_samples_leaf=8)
LEVELS = np.digitize(Y, [0, 1.5])
WEIGHTS = np.random.default_rng(0).uniform(0, 2, 120)


@pytest.mark.parametrize(
    ("candidates", "y", "options"),
    [
        ([Line(30), STUMP], Y, {}),
        ([Line(30), STUMP], Y, {"sample_weight": WEIGHTS, "train": D == 1}),
        ([Line(30), STUMP], Y, {"predict_on": X + 1}),
        ([Line(30), STUMP], Y[:, None], {"predict_on": [X + 1, X - 1]}),
        ([LineClassifier(), LogisticRegression(tol=1e-10)], D, {}),
        ([LineClassifier(), DecisionTreeClassifier(max_depth=1)], LEVELS, {"predict_on": [X]}),
    ],
)
def test_pooled_weights_against_candidates_that_were_pooled_apart(candidates, y, options):
    """These learners draw nothing, and a seed gives each run the same bags."""
    is_class = hasattr(candidates[0], "predict_proba")
    cls = SuperLearnerClassifier if is_class else SuperLearnerRegressor
    result = pooled(cls(list(zip("ab", candidates, strict=True)), cv=None), y, **options)
    rows, observed = options.get("train", Y == Y), np.eye(3)[y] if y is LEVELS else y
    at_X = [pooled(c, y, **(options | {"predict_on": None})).predictions["g"] for c in candidates]
    row_weights = WEIGHTS[rows] if "sample_weight" in options else None
    weights = by_a_general_optimiser(np.array(at_X)[:, rows], observed[rows], row_weights)
    assert list(result.stability.learner_weights["g"].values()) == pytest.approx(weights, abs=1e-4)
    apart = [pooled(each, y, **options).predictions["g"] for each in candidates]
    np.testing.assert_allclose(result.predictions["g"], np.tensordot(weights, apart, 1), atol=1e-3)
    errors = ((at_X[0] - observed)[rows] ** 2).reshape(rows.sum(), -1).sum(axis=1)
    expected = np.average(errors, weights=row_weights)
    assert result.stability.learner_losses["g"]["a"] == pytest.approx(expected)


def test_several_outcomes_count_alike_in_any_units():
    learner = SuperLearnerRegressor([("a", BayesianRidge()), ("b", KNeighborsRegressor())])
    first, second = (
        pooled(learner, np.column_stack([Y, unit * (X[:, 2] > 0.0)])).stability.learner_weights["g"]
        for unit in (1, 1000)
    )
    assert 0 < first["a"] < 1
    assert first["a"] == pytest.approx(second["a"], abs=1e-3)


def test_identical_and_constant_candidates():
    candidates = [
        ("a", Line()),
        ("b", Line()),
        ("far", DummyRegressor(strategy="constant", constant=1e9)),
    ]
    result = pooled(SuperLearnerRegressor(candidates))
    weights = result.stability.learner_weights["g"]
    assert weights == pytest.approx({"a": 0.5, "b": 0.5, "far": 0}, abs=1e-4)
    np.testing.assert_allclose(result.predictions["g"], pooled(Line()).predictions["g"], atol=0.1)


@pytest.mark.parametrize("fit", [pooled, lambda learner, y: learner.fit(X, y)])
@pytest.mark.parametrize(
    ("learner", "message"),
    [
        (SuperLearnerRegressor([("a", Line()), ("bad", Ridge(-1))]), "bad.*alpha"),
        (SuperLearnerRegressor([("a", Line()), ("a", Line())]), "named 'a'"),
        (SuperLearnerRegressor([Line()]), "pairs"),
        (SuperLearnerRegressor([("logit", LogisticRegression())]), "'logit' is a classifier"),
        (SuperLearnerClassifier([("svc", SVC())]), "'svc' has no predict_proba"),
    ],
)
def test_a_bad_candidate_is_named(fit, learner, message):
    with pytest.raises((ValueError, TypeError, RuntimeError), match=message):
        fit(learner, D)


def test_each_candidate_has_its_own_fast_path_after_a_pipelines_steps():
    learner = SuperLearnerRegressor([("forest", RandomForestRegressor(40)), ("line", Line())])
    report = pooled(make_pipeline(StandardScaler(), learner), n_bags=32).stability
    assert report.fast_paths["g, forest"] == "kernel"
    assert report.trees_per_bag < 40
    assert pickle.loads(pickle.dumps(report)) == report
    assert "out-of-bag loss" in str(report)
    assert "out-of-bag loss" in report._repr_html_()
    (panel,) = (ax for ax in report.plot().figure.axes if ax.get_xlabel() == "weight")
    assert [bar.get_width() for bar in panel.patches] == list(report.learner_weights["g"].values())


def with_a_loser(**settings):
    candidates = [("line", Line()), ("tree", STUMP), ("loser", DummyRegressor())]
    return toys.regress(SuperLearnerRegressor(candidates), **({"eps": 0.02} | settings)).stability


def test_a_candidate_out_of_the_running_stops_costing_fits_and_keeps_the_limit(bags, tmp_path):
    report = with_a_loser()
    fitted = [bag.index for bag in bags if "g, loser" not in map(str, bag.retired)]
    assert fitted == list(range(len(fitted)))
    assert len(fitted) + 20 < report.n_bags
    whole = with_a_loser(n_bags=report.n_bags, eps=1)
    assert whole.learner_weights["g"]["loser"] == report.learner_weights["g"]["loser"] == 0
    assert report.estimate == pytest.approx(whole.estimate, abs=1e-9)
    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        interrupt_at(patch, len(fitted) + 20)
        with_a_loser(checkpoint=tmp_path / "run")
    assert with_a_loser(checkpoint=tmp_path / "run").estimate == report.estimate


def test_the_seed_error_holds_the_noise_of_the_weights():
    learner = SuperLearnerRegressor([("line", Line(30)), ("noisy", toys.Seedless())])
    reports = [toys.regress(learner, n_bags=32, random_state=s).stability for s in range(40)]
    reported = np.sqrt(np.mean([report.seed_se**2 for report in reports]))
    # The spread of 40 runs has a standard error of 11%.
    assert 0.72 < reported / np.std([report.estimate for report in reports], ddof=1) < 1.4


def test_a_claim_waits_until_a_noisy_candidate_has_its_weight():
    """Its noise has mean zero, so in the limit the noisy candidate is the same as a plain line."""
    noisy, plain = (
        SuperLearnerRegressor([("shrunk", Line(30)), ("line", each)])
        for each in (toys.Seedless(), Line())
    )
    limit = toys.regress(plain, n_bags=256).stability.estimate
    for seed in range(8):
        report = toys.regress(noisy, eps=0.3, delta=0.05, random_state=seed).stability
        assert report.converged
        assert report.estimate == pytest.approx(limit, abs=0.3)


def doubled():
    """Two copies of a learner are that learner, whatever their weights."""
    kinds = {"r": SuperLearnerRegressor, "c": SuperLearnerClassifier}
    fixed = {"r": toys.Fixed(), "c": toys.FixedClassifier()}
    return fixed, {k: kinds[k]([("a", each), ("b", each)], cv=2) for k, each in fixed.items()}


FEW = CrossBag(n_bags=4, random_state=0)
CHAINS = ("PLR IV-type", "SSM nonignorable", "CVAR", "LPLR", "RDFlex sharp")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "name",
    [
        "PLR",
        "PLR clusters",
        "PLIV",
        "IRM",
        "IIVM",
        "APOS",
        "SSM",
        "DIDMulti",
        "PLPR fd_exact",
        *CHAINS,
    ],
)
@toys.DOUBTFUL
def test_doublemls_models(name):
    case = doubleml_cases.ALL_CASES[name]
    alone, stacked = (case.build(None, each, resampling=FEW).fit() for each in doubled())
    np.testing.assert_allclose(
        stacked.coef, alone.coef, atol=0.2 * alone.se[0] * (name in CHAINS) + 1e-9
    )
    assert ("by folds inside each bag" in " ".join(stacked.stability.notes)) == (name in CHAINS)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "name",
    ["LinearDML three levels", "LinearDRLearner", "OrthoIV", "DRIV", "DynamicDML", "RScorer"],
)
@toys.DOUBTFUL
def test_econmls_estimators(name):
    case = econml_cases.ALL_CASES[name]
    alone, stacked = (case.fit(learners=each, resampling=FEW).stability_ for each in doubled())
    np.testing.assert_allclose(stacked.estimate, alone.estimate, atol=1e-9)
    assert stacked.learner_weights


def test_stored_models_predict_with_the_pooled_weights():
    learner = SuperLearnerRegressor([("line", LinearRegression()), ("tree", STUMP)])
    model = doubleml_cases.CASES["PLR"].build(None, {"r": learner}, resampling=FEW)
    stored = model.fit(store_models=True).models["ml_l"]["dose"][0][0]
    assert stored.weights_ == model.stability.learner_weights["ml_l"]
    expected = np.dot(list(stored.weights_.values()), [m.predict(X) for m in stored.estimators_])
    np.testing.assert_allclose(stored.predict(X), expected)


def test_a_grid_of_pipelines_can_be_named_by_its_settings():
    pipeline = make_pipeline(StandardScaler(), Ridge())
    grid = ParameterGrid({"ridge__alpha": [1, 100]})
    candidates = {str(each): clone(pipeline).set_params(**each) for each in grid}
    named = SuperLearnerRegressor(list(candidates.items()))
    plain = SuperLearnerRegressor(list(zip("ab", candidates.values(), strict=True)))
    result = toys.regress(named, n_bags=8)
    assert result.estimate == toys.regress(plain, n_bags=8).estimate
    assert list(result.stability.learner_weights["g"]) == list(candidates)
    np.testing.assert_array_equal(named.fit(X, Y).predict(X), plain.fit(X, Y).predict(X))


@given(st.lists(st.text("a_", min_size=1, max_size=5), min_size=1, max_size=4, unique=True))
def test_every_parameter_can_be_set_whatever_the_names(names):
    outer = make_pipeline(SuperLearnerRegressor([(name, Line()) for name in names]))
    values = {f"superlearnerregressor__{name}__penalty": i for i, name in enumerate(names)}
    assert values.items() <= outer.set_params(**values).get_params().items()
    assert [learner.penalty for _, learner in outer[0].estimators] == list(range(len(names)))


def test_a_name_that_is_anothers_parameter_is_refused():
    with pytest.raises(ValueError, match="cannot be named 'a__penalty'"):
        SuperLearnerRegressor([("a", Line()), ("a__penalty", Line())]).fit(X, Y)
