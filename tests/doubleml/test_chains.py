"""Models with a preliminary estimate, against the sample itself or the host over many splits."""

import pickle
from contextlib import nullcontext

import doubleml
import numpy as np
import pandas as pd
import pytest
from doubleml.utils._estimation import _default_kde
from doubleml_cases import ALL_CASES, OTHER_CASES, X_COLS, frame
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import LogisticRegression

from crossbag import CrossBag, InferenceWarning
from crossbag.doubleml import DoubleMLCVAR
from crossbag.doubleml._density import density_at_zero
from tests import toys

FAST = toys.fast_learners()


@pytest.mark.parametrize(
    "name",
    [
        *("PLR IV-type", "PLIV IV-type", "PLPR IV-type", "PLIV partial XZ", "SSM nonignorable"),
        *("CVAR", "PQ", "LPQ", *OTHER_CASES),
    ],
)
@pytest.mark.filterwarnings("ignore:Propensity")
@toys.DOUBTFUL
def test_against_the_hosts_median_over_splits(name):
    case, rounds = ALL_CASES[name], 7 if name in OTHER_CASES else 15
    model = case.build(learners=FAST, resampling=CrossBag(n_bags=32, random_state=0)).fit()
    np.random.seed(0)
    host = case.build(case.drop_in._host, FAST, n_rep=rounds).fit()
    # A quarter of a standard error is for the smaller training sets, and the rest for the seeds.
    noise = np.hypot(model.stability.seed_se, 1.25 * host.all_coef.std(axis=1) / np.sqrt(rounds))
    se = np.median(host.all_se, axis=1)
    assert (np.abs(model.coef - host.coef) < se / 4 + 3 * noise).all()
    assert model.se == pytest.approx(se, rel=0.25)
    np.testing.assert_allclose(model.stability.estimate, model.coef)
    assert "32 bags" in str(model)


def test_a_far_tail_gives_the_samples_own_cvar():
    rng = np.random.default_rng(0)
    df = pd.DataFrame(rng.normal(size=(1000, 4)), columns=["y", *X_COLS])
    df["d"] = 1.0 * (rng.random(1000) < 0.3)
    treated = np.sort(df.y[df.d == 1])
    tail = treated[-round(0.05 * len(treated)) :]
    options = {"quantile": 0.95, "resampling": CrossBag(random_state=0)}
    model = DoubleMLCVAR(doubleml.DoubleMLData(df, "y", "d"), FAST["r"], FAST["c"], **options).fit()
    se = np.std(np.maximum(treated - tail[0], 0)) / 0.05 / np.sqrt(len(treated))
    assert model.coef[0] == pytest.approx(tail.mean(), abs=se / 4)
    assert model.se[0] == pytest.approx(se, rel=0.25)


def test_iv_type_with_a_weak_instrument_is_as_steady_as_partialling_out():
    df = frame(400).assign(z1=lambda df: 0.3 * df.z1 + np.random.default_rng(1).normal(size=400))
    data, settings = doubleml.DoubleMLData(df, "y", "dose", X_COLS, "z1"), CrossBag(n_bags=128)
    np.random.seed(0)
    chained, plain = (
        ALL_CASES[name].build(None, FAST, data, resampling=settings).fit().stability.seed_se
        for name in ("PLIV IV-type", "PLIV")
    )
    assert chained < 1.5 * plain


@given(st.integers(0, 1000), st.booleans())
def test_the_quick_density_is_the_hosts(seed, mostly_tied):
    rng = np.random.default_rng(seed)
    u = rng.standard_t(3, size=(50, 1)) * (rng.random((50, 1)) > 0.8 * mostly_tied)
    weights = rng.normal(1, 1, 50)
    np.testing.assert_allclose(density_at_zero(u, weights), _default_kde(u, weights.copy()), 1e-9)


def test_the_logistic_model_pickles_and_takes_some_external_predictions():
    learners = {"r": toys.Line(), "c": LogisticRegression()}
    model = ALL_CASES["LPLR"].build(None, learners, resampling=CrossBag(n_bags=16), n_folds_inner=2)
    known = np.zeros((240, 1))
    model.fit(external_predictions={"dose": {"ml_m": known}})
    assert not model.predictions["ml_m"].any()
    assert pickle.loads(pickle.dumps(model)).summary.equals(model.summary)
    with pytest.raises(NotImplementedError, match="ml_a belong to particular folds"):
        model.fit(external_predictions={"dose": {"ml_a": known}})


@pytest.mark.parametrize("n_iterations", [1, 3])
@pytest.mark.parametrize("specification", ["cutoff", "interacted cutoff and score"])
def test_rdflex_gives_the_hosts_result_on_the_same_predictions(specification, n_iterations):
    case, learners = ALL_CASES["RDFlex fuzzy"], {"r": toys.Fixed(), "c": toys.FixedClassifier()}
    options = {"learners": learners, "fs_specification": specification}
    host = case.build(case.drop_in._host, **options).fit(n_iterations)
    model = case.build(**options, resampling=CrossBag(n_bags=2, rho=0.1)).fit(n_iterations)
    np.testing.assert_allclose([model.coef, model.se], [host.coef, host.se], rtol=1e-6)
    np.testing.assert_allclose(model.h, host.h, rtol=1e-6)


@pytest.mark.parametrize(("name", "warns"), [("SSM nonignorable", True), ("SSM", False)])
def test_the_report_warns_of_nonignorable_selection_on_small_data(name, warns):
    model = ALL_CASES[name].build(None, toys.fast_learners(), resampling=CrossBag(n_bags=4))
    with pytest.warns(InferenceWarning, match="resampling=None") if warns else nullcontext():
        model.fit()
    assert ("nonignorable selection" in " ".join(model.stability.notes)) == warns
