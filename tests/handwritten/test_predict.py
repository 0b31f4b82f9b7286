"""``cross_val_predict``, against scikit-learn's own and against a plain loop over the same bags."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from sklearn import model_selection as ms
from sklearn.base import clone
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import RandomForestClassifier
from sklearn.isotonic import IsotonicRegression
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge, RidgeClassifier
from sklearn.multiclass import OneVsRestClassifier
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

from crossbag import CrossBag, StabilityWarning, cross_val_predict
from crossbag.stability._rows import Sketch
from tests.toys import D, Line, X, Y

FEW = CrossBag(n_bags=16, rho=0.5, random_state=0)
WORDS = np.array(["low", "mid", "high"])[X.argmax(axis=1)]
TWO = np.column_stack([D, Y > 0])
KNN = KNeighborsClassifier(7)
CASES = {
    "regression": (Line(), X, Y, "predict"),
    "a frame": (LinearRegression(), pd.DataFrame(X).add_prefix("x"), pd.Series(Y), "predict"),
    "lists": (LinearRegression(), X.tolist(), Y.tolist(), "predict"),
    "sparse": (Ridge(), sparse.coo_matrix(X), Y, "predict"),
    "a vector": (IsotonicRegression(out_of_bounds="clip"), X[:, 0], Y, "predict"),
    "a column kept": (LinearRegression(), X, Y[:, None], "predict"),
    "a column dropped": (DecisionTreeRegressor(max_depth=1), X, Y[:, None], "predict"),
    "two outcomes": (LinearRegression(), X, np.column_stack([Y, 1000 * D]), "predict"),
    "two classes": (KNN, X, D + 1, "predict_proba"),
    "booleans": (KNN, X, D == 1, "predict"),
    "words": (KNN, X, WORDS, "predict"),
    "words' chances": (KNN, X, pd.Series(WORDS, dtype="category"), "predict_proba"),
    "logarithms": (LogisticRegression(), X, WORDS, "predict_log_proba"),
    "a margin": (RidgeClassifier(), X, D, "decision_function"),
    "three margins": (RidgeClassifier(), X, WORDS, "decision_function"),
    "a kernel": (SVC(kernel="precomputed"), X @ X.T, D, "decision_function"),
    "two labels": (KNN, X, TWO, "predict"),
    "two labels' chances": (KNN, X, np.column_stack([D, Y.round().clip(0, 2)]), "predict_proba"),
    "one against the rest": (OneVsRestClassifier(KNN), X, TWO + 1, "predict_proba"),
}


@pytest.mark.parametrize("case", CASES)
def test_the_output_is_like_scikit_learns(case):
    learner, features, y, method = CASES[case]
    ours = cross_val_predict(learner, features, y, method=method, resampling=FEW)
    theirs = ms.cross_val_predict(learner, features, y, method=method)
    assert type(ours) is type(theirs)
    for a, b in zip(
        *([v] if isinstance(v, np.ndarray) else v for v in (ours, theirs)), strict=True
    ):
        assert a.shape == b.shape
        if method == "predict" and b.dtype.kind != "f":
            assert a.dtype == b.dtype and (a == b).mean() > 0.7
        else:  # a column of another class would correlate negatively
            columns = zip(a.reshape(120, -1).T, b.reshape(120, -1).T, strict=True)
            assert min(np.corrcoef(*pair)[0, 1] for pair in columns) > 0.5


def by_hand(bags, predict):
    """Each row's values from the bags that left it out."""
    values = np.array([predict(bag.in_bag) for bag in bags], dtype=float)
    outside = np.array([bag.out_of_bag for bag in bags])
    return np.einsum("vi...,vi->i...", values, outside / outside.sum(axis=0))


def test_labels_are_the_commonest_and_never_a_mean(bags):
    labels = np.array([1, 5, 20])[np.digitize(Y, [0, 1])]
    ours = cross_val_predict(KNN, X, labels, resampling=FEW)
    votes = by_hand(
        bags, lambda r: clone(KNN).fit(X[r], labels[r]).predict(X)[:, None] == [1, 5, 20]
    )
    assert set(ours) == {1, 5, 20}
    chosen = votes[np.arange(120), np.searchsorted([1, 5, 20], ours)]
    np.testing.assert_allclose(chosen, votes.max(axis=1))


def test_logarithms_are_taken_after_pooling():
    tree = DecisionTreeClassifier()
    logs, chances = (
        cross_val_predict(tree, X, D, method=method, resampling=FEW)
        for method in ("predict_log_proba", "predict_proba")
    )
    assert np.isfinite(logs).mean() > 0.5
    np.testing.assert_allclose(np.exp(logs), chances)


def test_a_class_that_the_training_rows_lack_keeps_its_column():
    labels = np.digitize(Y, [0, 1])
    p = cross_val_predict(KNN, X, labels, train=labels != 1, method="predict_proba", resampling=FEW)
    assert p.shape == (120, 3) and not p[:, 1].any()
    assert p[labels == 2, 2].mean() > 0.5 > p[labels == 0, 2].mean()


@pytest.mark.parametrize("key", ["sample_weight", "ridge__sample_weight"])
def test_train_and_weights_give_a_plain_loops_result(bags, key):
    learner = make_pipeline(StandardScaler(), Ridge()) if "__" in key else Ridge()
    weights, y = np.exp(X[:, 1]), np.where(D == 1, Y, np.nan)
    ours = cross_val_predict(learner, X, y, train=D == 1, params={key: weights}, resampling=FEW)

    def predict(rows):
        rows = rows & (D == 1)
        return clone(learner).fit(X[rows], Y[rows], **{key: weights[rows]}).predict(X)

    np.testing.assert_allclose(ours, by_hand(bags, predict))


class WithOffset(Line):
    def fit(self, X, y, offset, factor):
        return super().fit(X, factor[0] * (y - np.asarray(offset)))


def test_only_params_with_an_entry_per_row_are_cut(bags):
    params = {"offset": pd.Series(X[:, 0], index=range(120, 0, -1)), "factor": [2, 0]}
    ours = cross_val_predict(WithOffset(), X, Y, params=params, resampling=FEW)
    expected = by_hand(bags, lambda r: Line().fit(X[r], 2 * (Y - X[:, 0])[r]).predict(X))
    np.testing.assert_allclose(ours, expected)


@pytest.mark.parametrize(
    ("cv", "settings", "rho"),
    [
        (None, {}, 0.8),
        (2, {}, 0.5),
        (ms.KFold(10), {"eps": 0.5}, 0.9),
        (ms.KFold(4), {"rho": "folds"}, 0.75),
        (5, {"rho": 0.5}, 0.5),
    ],
)
def test_a_rho_that_is_not_stated_is_the_share_of_cv(bags, cv, settings, rho):
    resampling = CrossBag(n_bags=None if "eps" in settings else 16, **settings)
    _, report = cross_val_predict(Line(), X, Y, cv=cv, resampling=resampling, return_stability=True)
    assert report.rho == rho and {bag.in_bag.sum() for bag in bags} == {round(120 * rho)}


@pytest.mark.parametrize(("cv", "is_stratified"), [(2, True), (ms.KFold(2), False)])
def test_bags_are_stratified_where_the_folds_would_be(bags, cv, is_stratified):
    cross_val_predict(KNN, X, D, cv=cv, resampling=FEW)
    assert (len({D[bag.in_bag].sum() for bag in bags}) == 1) == is_stratified


def test_a_class_of_one_row_is_no_error():
    labels = np.r_[2, D[1:]]
    p = cross_val_predict(KNN, X, labels, method="predict_proba", resampling=FEW)
    assert p[0, 2] == 0 and p[:, 2].any()


def test_a_decision_function_is_never_taken_from_rows_that_lack_a_class():
    with pytest.raises(RuntimeError, match="no decision function for a class"):
        cross_val_predict(RidgeClassifier(), X, D, train=D == 1, method="decision_function")


@pytest.mark.parametrize("cv", [None, ms.GroupKFold(3), ms.StratifiedGroupKFold(3), "routed"])
def test_groups_stay_whole(bags, cv):
    groups = np.arange(120) // 4
    options = {"groups": groups, "cv": cv}
    if cv == "routed":
        options = {"params": {"groups": groups}, "cv": ms.GroupKFold(3)}
    with sklearn.config_context(enable_metadata_routing=cv == "routed"):
        cross_val_predict(KNN, X, D, resampling=FEW, **options)
    assert bags and all(not np.ptp(1 * bag.in_bag.reshape(30, 4), axis=1).any() for bag in bags)


def test_the_splitters_seed_serves_if_there_is_no_other():
    def predict(seed, **settings):
        cv = ms.KFold(2, shuffle=True, random_state=seed)
        return cross_val_predict(Line(), X, Y, cv=cv, resampling=CrossBag(n_bags=16, **settings))

    assert (predict(1) == predict(1)).all() and (predict(1) != predict(2)).all()
    assert (predict(1, random_state=2) == predict(2)).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cv": ms.TimeSeriesSplit()}, "cannot stand in.*TimeSeriesSplit"),
        ({"cv": ms.LeaveOneOut()}, "cannot stand in"),
        ({"cv": ms.PredefinedSplit(D)}, "cannot stand in"),
        ({"cv": list(ms.KFold().split(X))}, "cannot stand in.*a list"),
        ({"cv": 1}, "cannot stand in"),
        ({"cv": ms.GroupKFold()}, "needs groups"),
        ({"cv": ms.StratifiedKFold()}, "class label"),
        ({"cv": CrossBag()}, "as resampling"),
        ({"groups": D[:9]}, "each of 120 rows"),
        ({"method": "transform"}, "method must be"),
        ({"method": "predict_proba"}, "has no predict_proba"),
        ({"y": None}, "needs a target"),
        ({"resampling": CrossBag(targets="interval")}, "cross_bagged"),
    ],
)
def test_bad_input_is_refused_before_any_bag(bags, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        cross_val_predict(Line(), X, **({"y": Y} | options))
    assert not bags


def test_the_default_tolerance_is_a_fiftieth_of_the_residuals():
    y = np.column_stack([Y, 1000 * D])
    p, report = cross_val_predict(Line(), X, y, cv=2, return_stability=True)
    np.testing.assert_allclose(report.eps, np.sqrt(((y - p) ** 2).mean(axis=0)) / 50)
    assert report.converged and report.rho_shift is None and "cross_bagged" in report.notes[0]


def test_a_missed_tolerance_warns():
    with pytest.warns(StabilityWarning, match="not seed-stable"):
        cross_val_predict(Line(), X, Y, cv=2, resampling=CrossBag(1e-6, max_bags=40))


@pytest.mark.parametrize("case", ["a mean", "a line", "a forest"])
def test_two_seeds_differ_by_eps_no_more_often_than_promised(case):
    """Of 8 independent pairs at delta=0.1, over 3 miss once in 200."""
    learner, y, method, eps = {
        "a mean": (DummyRegressor(), Y, "predict", 0.06),
        "a line": (Line(), Y, "predict", 0.07),
        "a forest": (RandomForestClassifier(5), D, "predict_proba", 0.05),
    }[case]
    runs = [
        cross_val_predict(
            learner, X, y, cv=2, method=method, resampling=CrossBag(eps, 0.1, random_state=seed)
        )
        for seed in range(16)
    ]
    gaps = np.sqrt(np.mean(np.subtract(runs[::2], runs[1::2]).reshape(len(runs) // 2, -1) ** 2, 1))
    assert (gaps >= eps).sum() <= 3
    assert np.median(gaps) > eps / 5  # so the tolerance was no formality


@given(st.integers(0, 10**6), st.sampled_from([1, 10, 20_000]))
def test_a_sketch_keeps_the_mean_square_however_few_rows_carry_it(seed, n_noisy):
    rng, values = np.random.default_rng(seed), np.zeros((20_000, 1))
    values[rng.permutation(20_000)[:n_noisy]] = 1 + rng.random((n_noisy, 1))
    sums = Sketch(20_000)(values)
    assert len(sums) == 4096
    # Two of ten rows share a sum once in a hundred.
    assert np.mean(sums**2) == pytest.approx(np.mean(values**2), rel=0.3 if n_noisy == 10 else 0.1)
