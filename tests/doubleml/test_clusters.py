"""Inference with clusters, against DoubleML's own formula."""

import tracemalloc

import doubleml
import numpy as np
import pandas as pd
import pytest
from doubleml.utils._estimation import _var_est

from crossbag import CrossBag
from crossbag.doubleml import DoubleMLPLR
from crossbag.doubleml._few_clusters import cluster_variance
from tests.toys import Line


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
