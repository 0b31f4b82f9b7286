"""A bag on which a learner keeps failing gets random rows, unless many bags need them."""

import re

import numpy as np
import pytest
from doubleml import DoubleMLData
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.feature_selection import SelectFpr, f_regression
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline

from crossbag import CrossBag, Nuisance, cross_bag
from crossbag.bags._sampler import BagSampler, TwoWaySampler
from crossbag.doubleml import DoubleMLPLR
from tests import toys
from tests.toys import Line, X, Y

FEW = {"eps": 100, "n_bags": 64}


class Fussy(Line):
    """Fails on about ``share`` of all training sets, by a digit that every outcome affects."""

    def __init__(self, share=0.1):
        self.share, self.penalty = share, 1.0

    def fit(self, X, y):
        if 1000 * y.sum() % 1 < self.share:
            raise ValueError("not these rows")
        return super().fit(X, y)


def test_only_the_failed_bags_get_rows_and_the_note_counts_them(bags):
    toys.regress(**FEW)
    plain = np.array([bag.in_bag for bag in bags])
    bags.clear()
    report = toys.regress(Fussy(), **FEW).stability
    ours = np.array([bag.in_bag for bag in bags])
    fails = 1000 * (plain @ Y) % 1 < 0.1
    assert (ours >= plain).all()
    np.testing.assert_array_equal((ours > plain).any(axis=1), fails)
    assert report.converged
    assert report.notes == (
        f"Learner 'g' failed on {fails.sum()} of 64 bags. Each of those was topped up with random "
        f"rows until it ran, {(ours > plain).sum() / fails.sum():.0f} on average.",
    )


def test_plain_subsamples_get_no_rows():
    with pytest.raises(RuntimeError, match="not these rows"):
        toys.regress(Fussy(), top_up=False, **FEW)


@settings(max_examples=10)
@given(st.integers(0, 119), st.integers(0, 1000))
def test_a_rows_outcome_never_reaches_its_prediction(row, seed):
    features = np.column_stack(
        [X, np.arange(120) // 4 == row // 4]
    )  # its rare level is tried first

    def predictions(y):
        resampling = CrossBag(n_bags=32, random_state=seed)
        nuisances = {"g": Nuisance(Fussy(), features, y)}
        return cross_bag(nuisances, lambda p: 0.0, resampling=resampling).predictions["g"]

    before, after = predictions(Y), predictions(Y + np.pi * (np.arange(120) == row))
    assert before[row] == after[row]
    assert (before != after).any()


def test_a_learner_that_fails_on_many_bags_is_an_error_also_on_resuming(tmp_path):
    messages = []
    for _ in range(2):
        with pytest.raises(RuntimeError, match=r"(?s)not these rows.*too many") as caught:
            toys.regress(Fussy(0.5), checkpoint=tmp_path / "run", **FEW)
        messages.append(str(caught.value))
    assert messages[0] == messages[1]


def test_a_checkpoint_keeps_the_count(tmp_path):
    toys.regress(Fussy(), eps=100, n_bags=32, checkpoint=tmp_path / "run")
    resumed = toys.regress(Fussy(), checkpoint=tmp_path / "run", **FEW).stability
    whole = toys.regress(Fussy(), **FEW).stability
    assert (resumed.estimate, resumed.notes) == (whole.estimate, whole.notes)


class CannotPredictOneRow(Line):
    def predict(self, X):
        return np.where(X[:, 0] == toys.X[0, 0], np.nan, super().predict(X))


@pytest.mark.parametrize("rho", [0.5, 0.8])
def test_random_rows_do_not_hide_a_row_that_cannot_be_predicted(rho):
    with pytest.raises(RuntimeError, match="not finite"):
        toys.regress(CannotPredictOneRow(), rho=rho, eps=100)


@given(st.integers(0, 1000), st.booleans())
def test_clusters_are_added_whole_and_some_stay_out(seed, two_way):
    groups = np.column_stack(np.divmod(np.arange(120), 10))
    sampler = (
        TwoWaySampler(120, 0.5, {}, groups) if two_way else BagSampler(120, 0.5, {}, groups[:, 0])
    )
    sampler.has_last_resort = True
    bags = [sampler.draw(seed, 3, rows) for rows in [[], *sampler.random_rows(seed, 3)]]
    assert (np.diff([1 * bag.in_bag for bag in bags], axis=0) >= 0).all()
    assert bags[-1].out_of_bag.sum() == (1 if two_way else 10)
    for bag in bags:
        for way in groups.T[: 1 + two_way]:
            assert not np.isin(way[bag.out_of_bag], way[bag.in_bag]).any()


@pytest.mark.parametrize("case", ["a screen that keeps no column", "a column seen in 5 rows"])
def test_learners_that_fit_on_folds(case):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 4))
    d = 0.27 * x[:, 0] + rng.normal(size=400)
    y = d + x[:, 1] + rng.normal(size=400)
    learner = make_pipeline(SelectFpr(f_regression), LinearRegression())
    if "5 rows" in case:
        x[5:, 3], learner = np.nan, HistGradientBoostingRegressor(max_iter=5)
    data = DoubleMLData.from_arrays(x, y, d, force_all_x_finite="allow-nan")
    resampling = CrossBag(n_bags=64, random_state=0)
    model = DoubleMLPLR(data, learner, learner, resampling=resampling).fit()
    assert model.coef[0] == pytest.approx(1, abs=3 * model.se[0])
    if "screen" in case:  # whether boosting fails there depends on scikit-learn's release
        assert re.search(r"failed on \d+ of 64 bags", " ".join(model.stability.notes))
