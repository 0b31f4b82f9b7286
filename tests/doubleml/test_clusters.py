"""Inference with clusters, against DoubleML's own formula."""

import tracemalloc

import doubleml
import numpy as np
import pandas as pd
import pytest
from doubleml.utils._estimation import _var_est
from scipy import stats

from crossbag import CrossBag, InferenceWarning
from crossbag.doubleml import DoubleMLAPO, DoubleMLIIVM, DoubleMLIRM, DoubleMLPLR
from crossbag.doubleml._few_clusters import cluster_variance
from tests.toys import D, Line, LineClassifier, X, Y


def survey(n_rows, ways):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(n_rows, 3)), columns=["x", "d", "y"])
    frame = frame.assign(state=rng.integers(0, 50, n_rows), year=rng.integers(0, 5, n_rows))
    return doubleml.DoubleMLData(frame, "y", "d", ["x"], cluster_cols=ways)


@pytest.mark.parametrize("ways", [["state"], ["state", "year"]])
def test_the_variance_is_the_hosts(ways):
    data, rows = survey(300, ways), np.arange(300)
    labels = [np.unique(each) for each in data.cluster_vars.T]
    psi, slope = data.y, 1 + data.d**2
    expected = _var_est(psi, slope, [(rows, rows)], True, data.cluster_vars, [(labels, labels)], 1)
    assert cluster_variance(psi, slope, data.cluster_vars) == pytest.approx(expected, rel=1e-12)


def test_memory_grows_with_the_rows_and_not_with_their_square():
    data = survey(20_000, ["state", "year"])  # one year's products alone would take 128 MB
    tracemalloc.start()
    model = DoubleMLPLR(
        data, Line(), Line(), resampling=CrossBag(n_bags=8, rho=0.4, random_state=0)
    )
    model.fit().sensitivity_analysis()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6


FEW = CrossBag(n_bags=16, random_state=0)
FIRM, YEAR = np.arange(120) // 3, np.arange(120) % 5


@pytest.mark.parametrize("cls", [DoubleMLIRM, DoubleMLAPO])
def test_a_group_of_all_rows_has_the_models_own_standard_error(cls):
    data = doubleml.DoubleMLData.from_arrays(X, Y + FIRM % 3, D, cluster_vars=FIRM)
    level = [1] * (cls is DoubleMLAPO)
    model = cls(data, Line(), LineClassifier(), *level, resampling=FEW).fit()
    of_groups, everyone = model.gapo if level else model.gate, pd.DataFrame({"all": [True] * 120})
    assert of_groups(everyone).summary["std err"].item() == pytest.approx(model.se[0])
    assert of_groups(everyone, cov_type="HC0").summary["std err"].item() != pytest.approx(
        model.se[0], rel=0.01
    )


def two_way(cls, *learners, **data):
    clusters = np.column_stack([FIRM, YEAR])
    data = doubleml.DoubleMLData.from_arrays(X, Y, D, cluster_vars=clusters, **data)
    return cls(data, *learners, resampling=CrossBag(n_bags=32, random_state=0)).fit()


def test_arithmetic_keeps_the_clusters_and_students_t():
    model = two_way(DoubleMLPLR, Line(), Line())
    own = model.framework
    for result in (1 * own, own * 3 - own - own, 0.5 * (own + own)):
        np.testing.assert_allclose(result.summary, model.summary)
    with pytest.warns(InferenceWarning, match="^Multiply the standard errors by 1.42"):
        model.gate(pd.DataFrame({"all": [True] * 120}))


@pytest.mark.filterwarnings("ignore:Report an Anderson-Rubin")
def test_the_robust_set_ends_where_the_clustered_score_test_rejects():
    z = np.where(np.arange(120) % 7, D, 1 - D)
    model = two_way(DoubleMLIIVM, Line(), LineClassifier(), LineClassifier(), z=z)
    ((low, high),) = model.robust_confset(0.9)
    for end in (low, high):
        psi = np.ravel(model.psi_elements["psi_a"] * end + model.psi_elements["psi_b"])
        totals = np.hstack([np.bincount(way, psi - psi.mean()) for way in (FIRM, YEAR)])
        variance = totals @ totals * 5 / 4
        assert abs(psi.sum()) / np.sqrt(variance) == pytest.approx(stats.t.ppf(0.95, 4))


def test_few_clusters_warn_with_the_factor_of_the_jackknife():
    firm = np.arange(120) % 8
    data = doubleml.DoubleMLData.from_arrays(X, Y, D + firm / 8, cluster_vars=firm)
    with pytest.warns(InferenceWarning, match="^Multiply the standard error by") as caught:
        model = DoubleMLPLR(data, Line(), Line(), resampling=FEW).fit()
    a, b = (np.ravel(model.psi_elements[name]) for name in ("psi_a", "psi_b"))
    moves = np.array([-b[firm != g].sum() / a[firm != g].sum() for g in range(8)]) - model.coef
    factor = stats.t.ppf(0.975, 7) * np.sqrt(7 / 8 * moves @ moves) / (1.96 * model.se[0])
    assert f"by {factor:.2f}." in str(caught[0].message)
