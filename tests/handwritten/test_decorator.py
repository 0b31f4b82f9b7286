"""``cross_bagged``, against ``cross_bag``, DoubleML and reruns."""

import itertools
import logging
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from doubleml import DoubleMLData
from joblib import Parallel, delayed
from sklearn import model_selection as ms
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LassoCV, LinearRegression, Ridge

import crossbag
from crossbag import (
    CrossBag,
    InferenceWarning,
    StabilityWarning,
    SuperLearnerRegressor,
    cross_bagged,
    cross_val_predict,
    seed_audit,
)
from crossbag.doubleml import DoubleMLPLR
from tests.toys import D, Line, LineClassifier, X, Y, aipw, scores


def slope(u, v):
    effect = u @ v / (v @ v)
    return effect, np.sqrt((u - effect * v) ** 2 @ v**2) / (v @ v)


def residuals(y, learner=None, features=X, **options):
    return y - cross_val_predict(learner or Line(), features, y, **({"cv": 2} | options))


def plr(learner=None):
    return slope(residuals(Y, learner), residuals(1.0 * D, learner))


def bagged(function, **settings):
    settings = {"random_state": 0} | (settings or {"n_bags": 16})
    return cross_bagged(function, resampling=CrossBag(**settings))


def test_it_is_cross_bag_with_the_same_nuisances():
    def by_hand():
        g0, g1 = (cross_val_predict(Line(), X, Y, train=arm == D, cv=2) for arm in (0, 1))
        m = cross_val_predict(LineClassifier(), X, D, cv=2, method="predict_proba")
        found = scores({"g0": g0, "g1": g1, "m": m[:, 1]})
        return found.mean(), found.std() / np.sqrt(120)

    expected = aipw(n_bags=40)
    result = bagged(by_hand, n_bags=40).run()
    assert result.returned == pytest.approx((expected.estimate, expected.standard_error))
    assert (result.estimate, result.standard_error) == result.returned
    assert result.stability.seed_se == pytest.approx(expected.stability.seed_se)
    assert result.predictions["call 3"].shape == (120, 2)


@pytest.mark.parametrize("recalibrate", [False, True])
def test_it_gives_doublemls_estimate_with_fast_paths_and_stacks(recalibrate):
    learner = SuperLearnerRegressor([("line", Ridge(30)), ("trees", RandomForestRegressor(8))])
    settings = {"n_bags": 32, "recalibrate": recalibrate}
    data = DoubleMLData.from_arrays(X, Y, D + X[:, 1])
    function = bagged(
        lambda: slope(residuals(Y, learner), residuals(D + X[:, 1], learner)), **settings
    )
    model = DoubleMLPLR(data, learner, learner, resampling=CrossBag(random_state=0, **settings))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InferenceWarning)
        assert function() == pytest.approx((model.fit().coef[0], model.se[0]))
    assert "kernel" in function.stability.fast_paths.values()
    assert set(function.stability.learner_weights["call 1"]) == {"line", "trees"}


def test_the_promise_holds_over_reruns():
    """Of 12 independent pairs at delta=0.1, over 4 miss once in 230."""
    audit = seed_audit(lambda s: bagged(plr, eps=0.012, delta=0.1, random_state=s).run(), 24)
    assert (np.abs(np.diff(audit.estimates)[::2]) >= 0.012).sum() <= 4
    assert audit.estimates.std() > 0.012 / 8 and audit.standard_errors is not None


def test_it_prints_warns_logs_and_draws_once(capsys, caplog):
    plt.close("all")
    _, given = plt.subplots()

    def noisy(ax):
        u, v = residuals(Y), residuals(1.0 * D)
        print("fitted")
        logging.getLogger("analysis").warning("logged")
        warnings.warn("mine", stacklevel=1)
        plt.plot([0, 1])
        ax.plot([1, 0])
        return *slope(u, v), u, "text"

    with pytest.warns(UserWarning, match="mine") as caught:
        returned = bagged(noisy, n_bags=2)(given)
    assert capsys.readouterr().out == "fitted\n" and len(caught) == len(caplog.records) == 1
    assert len(given.lines) == 2 and plt.get_fignums() == [given.figure.number]
    assert returned[2].shape == (120,) and returned[3] == "text"
    plt.close("all")


def ols():
    return sm.OLS(residuals(Y), pd.DataFrame({"d": residuals(1.0 * D), "one": 1})).fit()


@pytest.mark.parametrize(
    ("function", "settings", "names", "has_se"),
    [
        (lambda: plr()[0], {}, ("estimate",), False),
        (lambda: (*plr(), 3), {}, ("target 0", "target 1", "target 2"), False),
        (lambda: dict(zip("ab", plr(), strict=True)), {}, ("a", "b"), False),
        (ols, {}, ("d", "one"), True),
        (lambda: (ols(), Y, Y), {}, ("d", "one"), True),
        (lambda: ("text", ols()), {"targets": lambda r: r[1].params[:1]}, ("d",), False),
        (plr, {"targets": {"a": "estimate", "t": lambda r: r[0] / r[1]}}, ("a", "t"), True),
    ],
)
def test_how_the_result_is_read(function, settings, names, has_se):
    report = bagged(function, eps=5, min_bags=16, **settings).run().stability
    assert report.names == names and np.isfinite(report.standard_error[0]) == has_se


def own_folds():
    for _ in ms.KFold(shuffle=True, random_state=0).split(X):
        pass
    return plr()


def swallowed():
    try:
        ms.cross_val_predict(LinearRegression(), X, Y)
    except Exception:
        return plr()


def best_learner():
    errors = {penalty: residuals(Y, Line(penalty)).std() for penalty in (1, 1000)}
    # On made-up predictions, neither is as good as this.
    return slope(residuals(Y, Line(1 if errors[1] < 1.3 else 1000)), residuals(1.0 * D))


def in_place():
    y = Y.copy()
    y -= cross_val_predict(Line(), X, y)
    return slope(residuals(y), residuals(1.0 * D))


def in_a_thread():
    with ThreadPoolExecutor(1) as pool:
        return slope(residuals(Y), pool.submit(residuals, 1.0 * D).result())


counter = itertools.count()
REFUSED = {
    "own folds": (own_folds, "scikit-learn's KFold.*train="),
    "the old import": (swallowed, "scikit-learn's cross_val_predict"),
    "listed splits": (lambda: ms.cross_val_predict(Line(), X, Y, cv=[]), "cross_val_predict"),
    "a holdout": (lambda: (ms.train_test_split(X, random_state=0), plr())[1], "train_test_split"),
    "a seeded search": (
        lambda: LassoCV(cv=ms.KFold(shuffle=True, random_state=0)).fit(X, residuals(Y)).coef_,
        "KFold",
    ),
    "no call": (lambda: (1.0, 1.0), "never calls"),
    "a chain": (lambda: slope(residuals(residuals(Y)), D), "y of call 2 depends.*cross_bag"),
    "a chain in X": (lambda: slope(residuals(Y, None, residuals(Y)[:, None]), D), "X of call 2"),
    "a chain in place": (in_place, "y of call 2 depends"),
    "trimming": (lambda: slope(residuals(Y, train=residuals(Y) > 0), D), "train of call 2"),
    "random data": (lambda: slope(residuals(Y + np.random.rand(120)), D), "y of call 1 changes"),
    "a counter": (lambda: plr(Line(next(counter))), "estimator of call 1 changes"),
    "a bootstrap": (lambda: (np.random.choice(residuals(Y), 120).mean(), 1), "is random"),
    "its own generator": (lambda: (plr()[0] + np.random.default_rng().random(), 1), "is random"),
    "a thread": (in_a_thread, "another thread"),
    "settings of a call": (lambda: residuals(Y, resampling=CrossBag()), "its own resampling"),
    "a call's report": (lambda: residuals(Y, return_stability=True), r"\.stability"),
    "a fit of its own": (lambda: (plr(), aipw())[0], "cross-bagged fit of its own"),
    "no standard error": (lambda: plr()[0], "eps_se needs standard errors"),
    "no estimate": (lambda: (residuals(Y), None)[1], "targets=lambda"),
    "two kinds of group": (
        lambda: slope(*(residuals(Y, groups=np.arange(120) // k) for k in (2, 3))),
        "different groups",
    ),
}


@pytest.mark.parametrize("case", REFUSED)
def test_what_would_make_the_claim_false_is_refused_before_any_bag(bags, case):
    function, message = REFUSED[case]
    with pytest.raises(ValueError, match=message):
        bagged(function, eps_se=0.5)()
    assert not bags and ms.KFold.split is ms.KFold.__mro__[1].split
    assert len(list(ms.KFold().split(X))) == 5


def test_a_dependence_that_only_real_predictions_show_is_refused():
    function = bagged(best_learner)
    with pytest.raises(ValueError, match="estimator of call 3 depends"):
        function()
    assert function.stability is None


def checks_its_fit():
    u = residuals(Y)
    assert u.std() < 0.9 * Y.std()
    return slope(u, residuals(1.0 * D))


def reuses_a_learner():
    learner = Line(5)
    cross_val_predict(learner, X, Y, cv=2)
    return plr(learner.set_params(penalty=1.0))


ALLOWED = {
    "a last regression's own folds": lambda: (LassoCV(cv=2).fit(X[:9], Y[:9]), plr())[1],
    "joblib": lambda: slope(*Parallel(2)(delayed(residuals)(y) for y in (Y, 1.0 * D))),
    "another decorated function": lambda: cross_bagged(plr)(),
    "a check of the predictions": checks_its_fit,
    "a learner that is edited": reuses_a_learner,
    "a draw that is not used": lambda: (np.random.rand(), plr())[1],
    "repeated calls": lambda: tuple(np.median([plr() for _ in range(3)], axis=0)),
}


@pytest.mark.parametrize("case", ALLOWED)
def test_harmless_habits_give_the_plain_result(case):
    assert bagged(ALLOWED[case])() == pytest.approx(bagged(plr)())


def test_a_learner_that_is_edited_between_calls_keeps_each_setting():
    assert bagged(reuses_a_learner).run().stability.learners["call 1"] == "Line(penalty=5)"


def test_arguments_are_changed_once_and_only_by_real_predictions():
    def edits(frame, y, log):
        y -= cross_val_predict(Line(), frame, y, cv=2)
        v = residuals(1.0 * D, None, frame)
        frame["v"] = v
        log.append(1)
        return slope(y, v)

    frame, y, log = pd.DataFrame(X), Y.copy(), []
    assert bagged(edits)(frame, y, log) == pytest.approx(bagged(plr)())
    assert slope(y, frame["v"]) == pytest.approx(bagged(plr)()) and log == [1]


def test_calls_on_other_rows_get_bags_of_their_own(bags):
    def by_half():
        return [residuals(Y[rows], None, X[rows]).std() for rows in (slice(50), slice(50, 120))]

    found = bagged(by_half, eps=0.02)()
    assert {(bag.in_bag[:50].sum(), bag.in_bag[50:].sum()) for bag in bags} == {(25, 35)}
    alone = residuals(Y[:50], None, X[:50], resampling=CrossBag(n_bags=400, random_state=1))
    assert found[0] == pytest.approx(alone.std(), abs=0.02)


def test_where_the_seed_comes_from():
    def seeds(function):
        return {cross_bagged(function, resampling=few).run().stability.seed for _ in range(2)}

    few = CrossBag(n_bags=2)
    assert len(seeds(plr)) == 2
    assert len(seeds(lambda: (np.random.seed(3), plr())[1])) == 1
    folds = ms.KFold(2, shuffle=True, random_state=7)
    assert seeds(lambda: residuals(Y, cv=folds).mean()) == {7}


def test_checkpoints_and_time_budgets(tmp_path, bags):
    path = tmp_path / "run.npz"
    first = bagged(plr, n_bags=20, checkpoint=path, random_state=None).run().stability
    more = bagged(plr, n_bags=30, checkpoint=path, random_state=None)()
    assert len(bags) == 30 and more == bagged(plr, n_bags=30, random_state=first.seed)()
    function = bagged(plr, n_bags=10**6, max_seconds=0.05)
    with pytest.warns(StabilityWarning, match="max_seconds"):
        function()
    assert not function.stability.converged


def test_it_warns_of_the_interval_and_the_remedy_works():
    x, u, v = np.random.default_rng(0).normal(size=(3, 400, 1))

    def shrunk():
        return slope(*(residuals((2 * x + e).ravel(), Line(100), x) for e in (u, v)))

    with pytest.warns(InferenceWarning, match="recalibrate=True") as caught:
        effect, se = bagged(shrunk)()
    assert abs(effect) > 3 * se and caught[0].filename == __file__
    effect, se = bagged(shrunk, n_bags=16, recalibrate=True)()
    assert abs(effect) < 2 * se


@cross_bagged(resampling=CrossBag(n_bags=16, random_state=0))
def at_the_top(scale):
    """Its own words."""
    return slope(scale * residuals(Y), residuals(1.0 * D))


def test_threads_and_copies_get_their_own_results():
    expected = at_the_top(1)[0]
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(at_the_top.run, [1, 2, 3]))
    for scale, result in enumerate(results, 1):
        assert result.estimate == result.stability.estimate[0] == pytest.approx(scale * expected)
    assert pickle.loads(cloudpickle.dumps(bagged(lambda: plr())))()[0] == expected
    assert pickle.loads(pickle.dumps(results[0])).returned == results[0].returned
    assert at_the_top.__doc__ == "Its own words."


def test_a_patchs_settings_are_the_default():
    with crossbag.patch(CrossBag(n_bags=17, random_state=5)):
        assert cross_bagged(plr).run().stability.n_bags == 17
        assert cross_val_predict(Line(), X, Y, cv=2, return_stability=True)[1].seed == 5
