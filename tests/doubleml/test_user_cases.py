"""Inputs of the kinds that users report."""

import doubleml
import numpy as np
import pandas as pd
import pytest
from doubleml import DoubleMLData
from doubleml_cases import ALL_CASES, CASES, X_COLS, frame, quick_learners
from sklearn.base import BaseEstimator
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LassoCV, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeClassifier

import crossbag.doubleml
from crossbag import CrossBag, StabilityWarning
from crossbag.doubleml import DoubleMLIRM, DoubleMLPLIV, DoubleMLPLR
from crossbag.patching import _drop_in
from tests import toys
from tests.toys import Line, LineClassifier

MAIN = pytest.mark.parametrize("name", ["IRM", "PLR", "IIVM"])
LOOSE = CrossBag(eps_se=1, random_state=0)


def data(df, d="d", **roles):
    return DoubleMLData(df, "y", d, X_COLS, **roles)


def with_frame(name, df, **roles):
    like = CASES[name].data()
    return data(df, like.d_cols, z_cols=like.z_cols, **roles)


@MAIN
@toys.DOUBTFUL
def test_an_unseeded_forest_in_a_pipeline_repeats_on_any_workers(name):
    learners = quick_learners()
    learners["r"] = make_pipeline(StandardScaler(), RandomForestRegressor(8, max_depth=2))
    first, again, paired = (
        CASES[name].build(None, learners, resampling=CrossBag(eps_se=1, random_state=0, n_jobs=n))
        for n in (1, 1, 2)
    )
    assert first.fit().stability == again.fit().stability == paired.fit().stability
    assert learners["r"][-1].random_state is None
    assert not hasattr(learners["r"][-1], "estimators_")


SCRIPT = """
import numpy as np
from crossbag import CrossBag
from doubleml_cases import CASES
np.random.seed(0)
reports = [CASES[n].build(resampling=CrossBag(1)).fit().stability for n in ("IRM", "PLR", "IIVM")]
text = repr([report.to_dict() for report in reports])
"""


@toys.DOUBTFUL
def test_two_processes_that_seed_only_numpy():
    here = {}
    exec(SCRIPT, here)
    assert toys.run_python(SCRIPT + "print(text)").stdout.strip() == here["text"]


@pytest.mark.filterwarnings("ignore:The proportion of observations")
@pytest.mark.parametrize("name", ["IRM", "IIVM"])
@toys.DOUBTFUL
def test_a_level_seen_three_times_fits_and_once_is_named(name):
    def fit(count):
        rare = 1.0 * (np.arange(200) < count)
        df = with_frame(name, frame(200).assign(d=rare, taken=rare))
        return CASES[name].build(data=df, resampling=CrossBag(1e6, random_state=0)).fit()

    assert np.isfinite(fit(3).coef).all()
    with pytest.raises(ValueError, match=r"Treatment level 1\.0 has 1 row"):
        fit(1)


def test_thirty_groups_with_lasso_cv(bags):
    df, lasso = frame(150).assign(cluster=np.arange(150) // 5), LassoCV(alphas=[0.1, 1], cv=2)
    DoubleMLPLR(data(df, "dose", cluster_cols="cluster"), lasso, lasso, resampling=LOOSE).fit()
    assert {tuple(np.unique(np.bincount(df.cluster, bag.in_bag))) for bag in bags} == {(0, 5)}


def test_two_events_among_the_treated(bags):
    df = frame()
    events = np.flatnonzero(df.d)[:2]
    df["y"] = 1.0 * np.where(df.d, df.index.isin(events), df.y > 0)
    model = DoubleMLIRM(data(df), LogisticRegression(), LineClassifier(), resampling=LOOSE).fit()
    assert model.stability.one_class_bags == sum(not b.in_bag[events].any() for b in bags) > 0
    assert model.coef[0] == pytest.approx(-0.5, abs=0.15)


def test_a_full_grown_tree_on_a_binary_outcome():
    df = frame().assign(y=lambda df: 1.0 * (df.y > 0))
    model = DoubleMLIRM(data(df), DecisionTreeClassifier(), LineClassifier(), resampling=LOOSE)
    assert len(np.unique(model.fit().predictions["ml_g0"])) > 2


def test_three_treatments_see_each_other_under_one_promise():
    columns = ["dose", "dose2", "d"]
    model = DoubleMLPLR(data(frame(), columns), Line(), Line(), resampling=CrossBag(random_state=0))
    model.fit(store_models=True)
    assert model.stability.names == tuple(columns)
    assert model.stability.converged
    assert len(model.models["ml_m"]["dose2"][0][0].coef_) == 1 + 3 + 2
    design = np.column_stack([frame()[columns + X_COLS], np.ones(240)])
    least_squares = np.linalg.lstsq(design, frame().y)[0][:3]
    assert (np.abs(model.coef - least_squares) < 0.25 * model.se).all()


def test_ten_instruments():
    df, names = frame(), [f"iv{i}" for i in range(10)]
    df[names] = df[["z1"]].to_numpy() + np.random.default_rng(1).normal(size=(240, 10))
    model = DoubleMLPLIV(data(df, "dose", z_cols=names), Line(), Line(), Line(), resampling=LOOSE)
    assert model.fit().coef[0] == pytest.approx(0.3, abs=3 * model.se[0])
    assert len(model.predictions) == 12


@MAIN
@toys.DOUBTFUL
def test_missing_covariates_on_the_forest_path(name):
    df = frame()
    df[X_COLS] = df[X_COLS].mask(np.random.default_rng(0).random((240, 3)) < 0.1)
    holes = with_frame(name, df, force_all_x_finite="allow-nan")
    model, clean = (CASES[name].build(data=d, resampling=LOOSE).fit() for d in (holes, None))
    assert model.stability.trees_per_bag
    assert model.coef == pytest.approx(clean.coef, abs=2 * clean.se[0])


@MAIN
@toys.DOUBTFUL
def test_a_cent_on_an_outcome_in_dollars(name):
    dollars = with_frame(name, frame().assign(y=lambda df: 1e4 * df.y))
    model = CASES[name].build(data=dollars, resampling=CrossBag(0.01, random_state=0))
    with pytest.warns(StabilityWarning, match=r"about [\d,]+ bags.*eps=\S+ is in reach"):
        assert model.fit().stability.n_bags == 32
    assert "NOT seed-stable" in str(model)


@MAIN
@toys.DOUBTFUL
def test_an_old_n_rep_gives_one_warning_and_one_fit(name):
    with pytest.warns(UserWarning, match="n_rep=10 is not used") as caught:
        model = CASES[name].build(n_rep=10, resampling=LOOSE).fit()
    assert sum(warning.category is UserWarning for warning in caught) == 1
    assert model.all_coef.shape == (1, 1)
    assert model.coef == CASES[name].build(resampling=LOOSE).fit().coef


def test_an_unused_n_folds_is_mentioned_once_per_process(monkeypatch):
    monkeypatch.setattr(_drop_in, "_mentioned", [])
    with pytest.warns(UserWarning, match="n_folds=3 is not used") as caught:
        for name, n_folds in (("IRM", 3), ("PLR", 4)):
            CASES[name].build(n_folds=n_folds, resampling=LOOSE)
    assert len(caught) == 1


@MAIN
@pytest.mark.parametrize("kind", [int, bool])
@toys.DOUBTFUL
def test_odd_columns_and_index_give_the_clean_result(name, kind):
    clean = frame().assign(x2=lambda df: 1.0 * (df.x2 > 0), y=lambda df: np.round(10 * df.y))
    odd = clean.astype({"d": int, "taken": int, "z": int, "y": int, "x2": kind})
    odd.index = pd.Index([f"row {i % 7}" for i in range(240)])
    first, second = (
        CASES[name].build(data=with_frame(name, df), resampling=LOOSE).fit() for df in (clean, odd)
    )
    assert first.summary.equals(second.summary)


@pytest.mark.parametrize(
    "name", ["LPLR", "LPLR instrument", "IIVM", "APO", "SSM", "DIDCS", "DIDBinary", "DIDCSBinary"]
)
def test_losses_are_measured_on_the_hosts_rows(name):
    case, settings = ALL_CASES[name], CrossBag(1e3, n_bags=24, random_state=0)
    model = case.build(None, toys.fast_learners(), resampling=settings).fit()
    host = case.build(case.drop_in._host, toys.fast_learners()).fit()
    for key in (key for key in host.params_names if "inner" not in key):
        np.testing.assert_array_equal(model.nuisance_targets[key], host.nuisance_targets[key], key)


def with_lone_doses(doses, **roles):
    df = frame()
    df.loc[: len(doses) - 1, "level"] = doses
    return data(df, "level", **roles)


@pytest.mark.parametrize(
    ("name", "doses", "roles"),
    [
        ("APOS", [9], {}),
        ("APO", [7, 8, 9], {}),
        ("APO", [9, 9], {"cluster_cols": "cluster"}),
        ("APO", [8, 9], {"cluster_cols": "cluster"}),
    ],
)
@pytest.mark.filterwarnings("ignore:The least populated class")  # from the host's own folds
def test_a_lone_dose_that_nobody_asks_about(name, doses, roles, bags):
    given = with_lone_doses(doses, **roles)
    model = CASES[name].build(None, toys.fast_learners(), given, resampling=LOOSE).fit()
    assert model.stability.converged
    assert 0 < np.mean([bag.in_bag[0] for bag in bags]) < 1
    if not roles:
        learners = {"r": toys.Fixed(), "c": toys.FixedClassifier()}
        ours = CASES[name].build(None, learners, given, resampling=LOOSE).fit()
        np.testing.assert_allclose(
            ours.summary, CASES[name].build(ours._host, learners, given).fit().summary
        )


@pytest.mark.parametrize("options", [{"treatment_level": 9}, {"treatment_levels": [0, 9]}])
@pytest.mark.filterwarnings("ignore:The proportion of observations with treatment level")
def test_a_lone_dose_that_is_asked_about_is_refused(options):
    case = CASES["APO" if "treatment_level" in options else "APOS"]
    # DoubleML itself refuses a level with fewer than 5 rows, so these 8 share a cluster or are one.
    roles = {"cluster_cols": "cluster"} if case.model == "APO" else {}
    given = with_lone_doses([9] * 8 if roles else [9], **roles)
    with pytest.raises(ValueError, match=r"level 9\.0 has 1 |less than 5"):
        case.build(None, toys.fast_learners(), given, resampling=LOOSE, **options).fit()


class WithoutTags(BaseEstimator):
    fit, predict, penalty = Line.fit, Line.predict, 1.0


def test_a_warning_about_a_learner_gives_its_own_name():
    with pytest.warns(UserWarning) as caught:
        model = DoubleMLPLR(data(frame()), WithoutTags(), Line(), resampling=LOOSE)
        caught.clear()
        model.fit()
    assert all("WithoutTags() is (probably) neither" in str(each.message) for each in caught)


@toys.DOUBTFUL
def test_an_erratic_learner_that_the_score_never_reads_costs_no_claim():
    rng = np.random.default_rng(1)
    X, d = rng.normal(size=(300, 10)), 1 * (np.arange(300) < 22)
    data = doubleml.DoubleMLData.from_arrays(X, d + X[:, 0] + rng.normal(size=300), d)

    def fit(score):
        settings = CrossBag(eps_se=2, max_bags=64, random_state=0)
        learners = toys.Line(1e-9), toys.LineClassifier()
        return crossbag.doubleml.DoubleMLIRM(
            data, *learners, score=score, resampling=settings
        ).fit()

    assert fit("ATTE").stability.converged
    with pytest.warns(StabilityWarning, match="too small for learner 'ml_g1'"):
        fit("ATE")
