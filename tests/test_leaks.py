"""A row's outcome never reaches its own prediction, and a row outside ``train`` reaches none.

Each test changes one outcome and fits again with the same seed and bags. The last tests are the
exceptions, each with its reason and its size.
"""

from functools import partial

import doubleml
import doubleml_cases
import econml_cases
import numpy as np
import pytest
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV

import crossbag.doubleml
import crossbag.econml
from crossbag import CrossBag, Nuisance, cross_bag
from crossbag.bags._pool import Pool
from tests import toys
from tests.toys import D, Line, LineClassifier, X, Y

pytestmark = pytest.mark.filterwarnings("ignore:DoubleMLDIDData is deprecated")
FEW = CrossBag(n_bags=4, random_state=0)
OUTLYING = 20.0
#: Added to an outcome whose standard deviation is about 2.
MODERATE, EXTREME = -3.0, 1e6
#: Which row to change, and by how much. Row 0 is ordinary, and row 1 has an outlying covariate.
CHANGES = [(0, MODERATE), (1, EXTREME)]


class Pooled(BaseException):
    """Ends a fit once its predictions are pooled, which spares these tests the final stage."""


def pooled(fit):
    """For each output of ``fit()``, its pooled predictions and their rows' places from 0 to 1."""

    def stop(pool):
        raise Pooled(pool.layout.unpack(mean(pool)), pool.layout.unpack(pool.row_of), pool)

    mean = Pool.mean
    with pytest.MonkeyPatch.context() as patch, pytest.raises(Pooled) as stopped:
        patch.setattr(Pool, "mean", stop)
        fit()
    values, rows, pool = stopped.value.args
    return {str(name): (values[name], rows[name] / pool.layout.n_rows) for name in values}


def moved(before, after, unit=0, n_units=1):
    """The outputs that differ at all in one of ``n_units`` equal runs of rows."""
    assert before.keys() == after.keys()
    return {
        name
        for name, (values, place) in before.items()
        if (values != after[name][0])[np.floor(place * n_units + 1e-9) == unit].any()
    }


# DoubleML


def doubleml_model(name, which=0, change=0.0, **options):
    """The model with one outcome changed, that outcome's unit, and the number of units."""
    case = doubleml_cases.ALL_CASES[name]
    data = case.data()
    df = data.data
    if "id" in df:  # a never treated unit's first period is in every comparison
        rows, size = df.index[(df.cohort == np.inf) & (df.t == 1)], 3
    elif case.model == "RDFlex":
        rows, size = df.z2.abs().sort_values().index, 1
    else:
        rows = df.index[(df[["d", "z", "taken", "s", "t", "level"]] == 1).all(axis=1)]
        size = 8 if "clusters" in name and "two-way" not in name else 1
    df.loc[rows[1], "x0"] = OUTLYING
    old = df.loc[rows[which], data.y_col]
    df.loc[rows[which], data.y_col] = 1 - old if change and case.model == "LPLR" else old + change
    data.y_col = data.y_col  # DoubleML keeps copies of its columns
    data.set_x_d(data.d_cols[0])
    assert data.x.max() == OUTLYING
    options = {"resampling": FEW, "learners": toys.fast_learners()} | options
    return case.build(data=data, **options), rows[which] // size, len(df) // size


def doubleml_leaks(name, build=doubleml_model):
    """The outputs that a change reaches in its own unit, and those that it reaches anywhere."""
    before, own, anywhere = pooled(build(name)[0].fit), set(), set()
    for which, change in CHANGES:
        model, unit, n_units = build(name, which, change)
        after = pooled(model.fit)
        own |= moved(before, after, unit, n_units)
        anywhere |= moved(before, after)
    return base_names(own), base_names(anywhere)


def own_shift(name, output, which, change, **options):
    """How far a change moves the output for its own row or unit."""
    before = pooled(doubleml_model(name, **options)[0].fit)[output][0]
    model, unit, n_units = doubleml_model(name, which, change, **options)
    return (pooled(model.fit)[output][0] - before).reshape(n_units, -1)[unit]


def base_names(outputs):
    return {name.split(":")[-1].strip() for name in outputs}


IV_TYPE = {"PLR IV-type": "ml_m", "PLPR IV-type": "ml_m", "PLIV IV-type": "ml_r"}
#: The outputs that do see a row's own outcome. Each has a test of its own below.
EXEMPT = {
    **{name: {"ml_g", "preliminary"} for name in IV_TYPE},
    "PLPR wg_approx": {"ml_l"},
}
#: The bandwidth reaches all of their outputs, so they are tested with it held fixed.
DISCONTINUITIES = ["RDFlex sharp", "RDFlex fuzzy"]
#: The changed rows are treated, encouraged, selected and in the second period, or never treated.
TRAINED_ON_THE_ROW = {
    "IRM": {"ml_g1"},
    "IIVM": {"ml_g1"},
    "APO": {"ml_g_d_lvl1"},
    "SSM": {"ml_g_d1"},
    "DID": {"ml_g1"},
    "DIDCS": {"ml_g_d1_t1"},
    "DIDBinary": {"ml_g0"},
    "DIDCSBinary": {"ml_g_d0_t0"},
}


@pytest.mark.parametrize("name", [n for n in doubleml_cases.ALL_CASES if n not in DISCONTINUITIES])
def test_doubleml(name):
    model = doubleml_cases.ALL_CASES[name].model
    own, anywhere = doubleml_leaks(name)
    assert own <= EXEMPT.get(name, set())
    if model in TRAINED_ON_THE_ROW:
        assert anywhere == TRAINED_ON_THE_ROW[model]
    else:  # partialling out Z learns nothing of the outcome
        assert bool(anywhere) == (name != "PLIV partial Z")


# EconML

# "auto" is a choice among learners, which is an exception below.
ECONML = [name for name in econml_cases.ALL_CASES if "auto" not in name]


def econml_fit(name, which=0, change=0.0):
    case = econml_cases.ALL_CASES[name]
    data = case.data()
    outcome, rows = "y" if "y" in data else "Y", (1, 3)  # a panel learns last periods' outcomes
    data["W"], data[outcome] = data["W"].copy(), data[outcome].copy()
    data["W"].iloc[rows[1], 0] = OUTLYING
    data[outcome].iloc[rows[which]] += change
    est, size = case.build(learners=toys.fast_learners(), resampling=FEW), 1 + ("groups" in data)
    return lambda: est.fit(**data), rows[which] // size, econml_cases.N_ROWS // size


@pytest.mark.parametrize("name", ECONML)
def test_econml(name):
    before = pooled(econml_fit(name)[0])
    for which, change in CHANGES:
        fit, unit, n_units = econml_fit(name, which, change)
        after = pooled(fit)
        assert moved(before, after, unit, n_units) == set()
        assert moved(before, after)


# cross_bag

FAR = np.vstack([[OUTLYING, 0, 0], X[1:]])
REGRESSORS = [LinearRegression(), toys.memoriser(), RandomForestRegressor(8)]
CLASSIFIERS = [LogisticRegression(), LineClassifier(), RandomForestClassifier(8)]


def predictions(learner, y, features=FAR, train=None, groups=None, resampling=FEW):
    nuisances = {"g": Nuisance(learner, features, y, train=train)}
    result = cross_bag(nuisances, lambda p: p["g"].mean(), groups=groups, resampling=resampling)
    return result.predictions["g"]


def with_value(values, row, value):
    return np.where(np.arange(len(values)) == row, value, values)


@pytest.mark.parametrize("size", [1, 4])
@pytest.mark.parametrize("learner", REGRESSORS, ids=repr)
def test_an_outcome_does_not_reach_its_own_group(learner, size):
    groups = np.arange(len(Y)) // size
    before = predictions(learner, Y, groups=groups)
    for row, value in [(0, 8), (0, 10), (0, 12), (0, EXTREME), (50, 8), (50, -EXTREME)]:
        after = predictions(learner, with_value(Y, row, value), groups=groups)
        own = groups == groups[row]
        np.testing.assert_array_equal(after[own], before[own])
    assert (after != before).any()


@pytest.mark.parametrize("labels", [D, 1 * (np.arange(120) % 40 == 5)], ids=["common", "rare"])
@pytest.mark.parametrize("learner", CLASSIFIERS, ids=repr)
def test_a_label_does_not_reach_its_own_row(learner, labels):
    before = predictions(learner, labels)
    for row in (0, 5, 50):
        after = predictions(learner, with_value(labels, row, 1 - labels[row]))
        assert after[row] == before[row]
        assert (after != before).any()


@pytest.mark.parametrize("learner", REGRESSORS, ids=repr)
def test_a_regressor_ignores_the_filler_outside_its_training_rows(learner):
    train = with_value(D == 1, 0, False)
    expected = predictions(learner, Y, train=train)
    for filler in (0, np.nan, EXTREME, -np.inf):
        found = predictions(learner, np.where(train, Y, filler), train=train)
        np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(
    ("labels", "fillers"),
    [
        (1 * (Y > 1), (0, 1, -1, 0.5, np.nan)),
        (np.digitize(Y, [0.5, 2]), (0, 99, np.nan)),
        (np.where(Y > 1, "yes", "no").astype(object), ("no", "absent", None)),
    ],
    ids=["binary", "three classes", "text"],
)
@pytest.mark.parametrize("learner", CLASSIFIERS, ids=repr)
def test_a_classifier_ignores_the_filler_outside_its_training_rows(learner, labels, fillers):
    train = with_value(D == 1, 0, False)
    expected = predictions(learner, labels, train=train)
    for filler in fillers:
        found = predictions(learner, np.where(train, labels, filler), train=train)
        np.testing.assert_array_equal(found, expected)


# The exceptions


def in_each_bag(bags, fit):
    bags.clear()
    pooled(fit)
    return list(bags)


@pytest.mark.parametrize("name", IV_TYPE)
def test_a_preliminary_effect_comes_from_all_rows(name, bags):
    """As in DoubleML. So one number leaks, in which a row has a weight of order 1 / n.

    A linear ``ml_g`` of y - theta d then moves by theta's change times the predicted treatment.
    """
    before = in_each_bag(bags, doubleml_model(name)[0].fit)
    model, unit, n_units = doubleml_model(name, 0, MODERATE)
    n_rows = len(before[0].in_bag)
    own, shifts = np.arange(n_rows) // (n_rows // n_units) == unit, []
    for old, new in zip(before, in_each_bag(bags, model.fit), strict=True):
        if old.out_of_bag[own].all():
            gap = {key: new.predictions[key] - values for key, values in old.predictions.items()}
            expected = -gap["preliminary"] * old.predictions[IV_TYPE[name]]
            np.testing.assert_allclose(gap["ml_g"], expected, atol=1e-10)
            shifts.append(gap["preliminary"][own].mean())
    # The weight is the row's residual over n times the residuals' variance, which is about 1.
    assert 0 < abs(np.mean(shifts) / MODERATE) < 4 / n_rows


@pytest.mark.parametrize("change", [MODERATE, EXTREME])
def test_the_within_transformation_adds_the_mean_of_all_rows(change):
    """DoubleML does so to the data itself. Outcome and prediction both move by change / n."""
    shift = own_shift("PLPR wg_approx", "ml_l", 0, change, learners={"r": Line(penalty=0)})
    np.testing.assert_allclose(shift, change / len(doubleml_cases.static_panel().data), rtol=1e-6)


@pytest.mark.filterwarnings("ignore:Key-worded arguments contain")
@pytest.mark.parametrize("name", DISCONTINUITIES)
def test_the_bandwidths_come_from_all_rows(name):
    """As in DoubleML. They are the only way in: with both held fixed, nothing leaks."""
    own, anywhere = doubleml_leaks(name, partial(doubleml_model, h_fs=1.0, h=1.0))
    assert anywhere == {"ml_g, iteration 0", "ml_g, iteration 1"}
    assert not own


def test_bags_are_stratified_on_a_discrete_outcome():
    """As EconML's folds are. A row's label moves a bag's count of each label by one at most."""

    def share(y):
        learners = {"model_y": DummyClassifier(), "model_t": Line()}
        est = crossbag.econml.LinearDML(**learners, discrete_outcome=True, resampling=FEW)
        return pooled(lambda: est.fit(y, Y, W=X))["model_y"][0][0].item()

    # Rounding down hides the step for one parity of the counts, so try both.
    other = np.flatnonzero(D[0] != D)[0]
    gaps = [
        abs(share(with_value(y, 0, 1 - D[0])) - share(y)) for y in (D, with_value(D, other, D[0]))
    ]
    assert 0 < max(gaps) <= 1 / (len(D) // 2 - 1)


def test_the_outcome_chooses_the_training_rows_of_a_logistic_model(bags):
    """``ml_m`` learns from the rows with y = 0, so those decide which covariate values are rare.

    Only a bag that lacks such a value can differ, and by the one row that it is given.
    """
    rare = np.flatnonzero(D == 0)[:3]
    features = np.column_stack([X, np.isin(np.arange(120), rare)])

    def fitted(y, **settings):
        data = doubleml.DoubleMLData.from_arrays(features, y, Y)
        resampling = CrossBag(n_bags=12, random_state=0, **settings)
        learners = LineClassifier(), Line(), Line()
        model = crossbag.doubleml.DoubleMLLPLR(data, *learners, resampling=resampling)
        return in_each_bag(bags, model.fit)

    plain, changed = fitted(D, top_up=False), with_value(D, rare[0], 1)
    for bag, old, new in zip(plain, fitted(D), fitted(changed), strict=True):
        if bag.in_bag[rare[1:]].any():
            np.testing.assert_array_equal(new.in_bag, old.in_bag)
            assert all(
                new.predictions[k][rare[0]] == v[rare[0]] for k, v in old.predictions.items()
            )
        else:
            assert set(np.flatnonzero(new.in_bag != bag.in_bag)) <= set(rare)
            assert new.in_bag[rare[1:]].sum() == 1
    assert not all(bag.in_bag[rare[1:]].any() for bag in plain)


class NeedsAnEvent(Line):
    def fit(self, X, y):
        if not y.any():
            raise ValueError("all outcomes are zero")
        return super().fit(X, y)


def test_a_failing_learner_is_given_a_rare_outcome(bags):
    """Only a bag without any event is touched. It gets one, and an event's size tells nothing."""
    events, settings = [0, 40, 80], CrossBag(n_bags=32, random_state=0)
    y = 1.0 * np.isin(np.arange(120), events)

    def fitted(learner, y):
        return in_each_bag(bags, lambda: predictions(learner, y, X, resampling=settings))

    plain, before = fitted(Line(), y), fitted(NeedsAnEvent(), y)
    larger, one_more = (fitted(NeedsAnEvent(), with_value(y, row, EXTREME)) for row in (0, 1))
    for bag, old, large, more in zip(plain, before, larger, one_more, strict=True):
        assert large.predictions["g"][0] == old.predictions["g"][0]
        has_event = bag.in_bag[events].any()
        assert (old.in_bag != bag.in_bag).sum() == (not has_event)
        if has_event:
            assert more.predictions["g"][1] == old.predictions["g"][1]
    assert not all(bag.in_bag[events].any() for bag in plain)


def own_prediction(model_y, change):
    y = with_value(Y, 0, Y[0] + change)
    est = crossbag.econml.LinearDML(model_y=model_y, model_t=Line(), resampling=FEW)
    return y[0] - est.fit(y, D, W=X, cache_values=True).residuals_[0][0]


def test_econml_chooses_among_settings_on_all_rows():
    """As it does on folds. Only the choice leaks: the prediction is that of one of the settings."""
    penalties = [1.0, 1e4]
    search = GridSearchCV(Line(), {"penalty": penalties})
    candidates = [own_prediction(Line(penalty), 0) for penalty in penalties]
    for change in (MODERATE, EXTREME):
        assert np.abs(np.subtract(candidates, own_prediction(search, change))).min() < 1e-8


def test_close_candidates_are_weighed_on_all_rows():
    """Only the weights leak: the prediction stays between those of the candidates."""
    learners = [Line(1.0), Line(10.0)]
    low, high = sorted(own_prediction(learner, 0) for learner in learners)
    found = [own_prediction(learners, change) for change in (MODERATE, EXTREME)]
    assert low - 1e-8 <= min(found) < max(found) <= high + 1e-8
