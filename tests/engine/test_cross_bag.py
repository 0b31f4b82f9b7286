import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.exceptions import ConvergenceWarning
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.metrics.pairwise import rbf_kernel

from crossbag import CrossBag, Nuisance, StabilityWarning, SuperLearnerRegressor, cross_bag
from tests import toys
from tests.toys import D, Line, X, Y


def test_against_a_plain_loop(bags):
    result = toys.aipw(LinearRegression(), LogisticRegression(), eps=10, n_bags=150)
    sums, counts = dict.fromkeys(("g0", "g1", "m"), 0), 0
    for bag in bags:
        out = ~bag.in_bag
        for arm in (0, 1):
            rows = bag.in_bag & (arm == D)
            sums[f"g{arm}"] += out * LinearRegression().fit(X[rows], Y[rows]).predict(X)
        sums["m"] += out * LogisticRegression().fit(X[~out], D[~out]).predict_proba(X)[:, 1]
        counts += out
    pooled = {name: total / counts for name, total in sums.items()}
    assert len(bags) == result.stability.n_bags == 150
    for name, values in pooled.items():
        np.testing.assert_allclose(result.predictions[name], values, atol=1e-12)
    assert result.estimate == pytest.approx(toys.scores(pooled).mean(), abs=1e-12)


@settings(max_examples=8)
@given(st.integers(0, len(Y) - 1), st.integers(0, 1000))
@toys.DOUBTFUL
def test_a_rows_outcome_never_reaches_its_prediction(row, seed):
    changed = np.where(np.arange(len(Y)) == row, 1e6, Y)
    before, after = (
        toys.aipw(toys.memoriser(), y=y, eps=1e9, n_bags=40, random_state=seed).predictions
        for y in (Y, changed)
    )
    name = f"g{D[row]}"
    assert before[name][row] == after[name][row]
    assert (before[name] != after[name]).any()


def test_clusters_keep_their_outcomes_from_each_other():
    groups = np.arange(120) // 4
    nuisance = Nuisance(toys.memoriser(), groups[:, None], 1.0 * (groups == 7))
    resampling = CrossBag(10, random_state=0)
    result = cross_bag(
        {"g": nuisance}, lambda p: p["g"].mean(), groups=groups, resampling=resampling
    )
    assert not result.predictions["g"][groups == 7].any()
    assert result.predictions["g"].any()


def test_predict_on_adds_an_axis():
    features = np.column_stack([X, D])
    arms = [np.column_stack([X, np.full(120, arm)]) for arm in (0, 1)]
    nuisance = Nuisance(LinearRegression(), features, 2 * D + X[:, 0], predict_on=arms)
    result = cross_bag({"g": nuisance}, lambda p: np.diff(p["g"]).mean(), resampling=CrossBag(1))
    assert result.estimate == pytest.approx(2)


def test_the_reported_seed_replays_the_run():
    first = toys.aipw(toys.Noisy(), eps=1, random_state=np.random.default_rng(1))
    assert toys.aipw(toys.Noisy(), eps=1, random_state=first.stability.seed).stability == (
        first.stability
    )


def test_the_global_state_is_left_alone():
    np.random.seed(5)
    toys.regress(toys.Seedless(), eps=10)
    assert np.random.random() == np.random.RandomState(5).random()


def test_a_missed_tolerance_warns_at_the_callers_line():
    with pytest.warns(StabilityWarning, match="Raise n_bags") as caught:
        report = toys.aipw(eps=1e-3, n_bags=40).stability
    assert caught[0].filename == toys.__file__
    assert not report.converged
    assert report.achieved_eps > report.eps


class Failing(Line):
    def fit(self, X, y):
        raise ArithmeticError("out of luck")


class NotFinite(Line):
    def predict(self, X):
        return np.full(len(X), np.nan)


class Grumbling(Line):
    def fit(self, X, y):
        warnings.warn(f"stopped at {y[0]:.5f}", ConvergenceWarning, stacklevel=1)
        return super().fit(X, y)


@pytest.mark.parametrize(("learner", "cause"), [(Failing, "out of luck"), (NotFinite, "finite")])
def test_a_failure_names_the_learner_and_the_bag(learner, cause):
    with pytest.raises(RuntimeError, match=f"'g' .{learner.__name__}. failed on bag 0.*{cause}"):
        toys.regress(learner(), eps=1)


def test_a_learners_warning_comes_once_with_a_count():
    with pytest.warns(ConvergenceWarning, match="in 40 of 40 bags") as caught:
        toys.regress(Grumbling(), eps=1, n_bags=40)
    assert len(caught) == 1


class Printing(Line):
    def fit(self, X, y):
        warnings.warn(f"odd values {y[y > 2]} in {y > 0}", UserWarning, stacklevel=1)
        return super().fit(X, y)


def test_one_cause_gives_one_warning_whatever_it_prints_and_whoever_meets_it():
    with pytest.warns(UserWarning, match="learner 'g0', 'g1', in 40 of 40 bags") as caught:
        toys.aipw(Printing(), eps=1, n_bags=40)
    assert len(caught) == 1


class InHalves(Line):
    """Like a learner with unshuffled inner folds, it depends on the order of its rows."""

    def fit(self, X, y):
        return super().fit(X[: len(y) // 2], y[: len(y) // 2])


def test_the_order_of_the_rows_is_no_hidden_seed():
    def estimate(rows):
        nuisances, settings = {"g": Nuisance(InHalves(), X[rows], Y[rows])}, CrossBag(0.05)
        return cross_bag(nuisances, lambda p: p["g"] @ Y[rows] / 120, resampling=settings).estimate

    np.random.seed(0)
    assert estimate(np.argsort(Y)) == pytest.approx(estimate(np.arange(120)), abs=0.05)


def test_progress_shows_bags_tolerance_and_time_left(capsys):
    toys.regress(eps=0.02, progress=True)
    shown = capsys.readouterr().err
    assert "bag/s" in shown
    assert "eps reached" in shown
    assert "<00:" in shown
    toys.regress(eps=0.02)
    assert not capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"resampling": 5}, "must be a CrossBag.*5"),
        ({"resampling": CrossBag()}, "Give a tolerance"),
        ({"resampling": CrossBag(1, targets="interval")}, "needs standard_error"),
        ({"resampling": CrossBag(1, rho=0.99, max_bags=32)}, "Raise max_bags"),
        ({"strata": D[:5]}, "120 rows"),
        ({"groups": np.full(120, np.nan)}, "missing"),
    ],
)
def test_bad_input_fails_before_any_fit(options, message):
    nuisances = {"g": Nuisance(toys.Untouchable(), X, Y)}
    with pytest.raises((TypeError, ValueError), match=message):
        cross_bag(nuisances, np.mean, **({"resampling": CrossBag(1)} | options))


def test_too_many_targets_are_refused():
    with pytest.raises(ValueError, match="60,000 targets"):
        toys.regress(statistic=lambda p: np.zeros(60_000), eps=1)


@pytest.mark.parametrize(("no", "yes"), [(0, 1), (1, 2), (2, 3), (-1, 0), ("no", "yes")])
def test_an_arm_with_one_label_gives_the_same_number_under_any_coding(no, yes):
    took = np.where((toys.D == 1) & (toys.Y > 0), yes, no)
    arms = {k: Nuisance(toys.LineClassifier(), toys.X, took, train=k == toys.D) for k in (0, 1)}
    settings = CrossBag(n_bags=8, random_state=0)
    pooled = cross_bag(arms, lambda p: (p[1] - p[0]).mean(), resampling=settings).predictions
    assert not pooled[0].any()
    assert pooled[1].mean() > 0.5


def test_any_key_names_a_nuisance_or_a_candidate():
    candidates = [(str({"penalty": k, "of": "g"}), toys.Line(k)) for k in (1, 9)]
    learners = {"E[Y|X, A=0]": toys.Line(), "E[Y|X, A=1]": toys.Line(), "a: b": toys.Line()}
    learners |= {0: SuperLearnerRegressor(candidates), f"0, {candidates[0][0]}": toys.Line(99)}
    nuisances = {name: Nuisance(each, toys.X, toys.Y) for name, each in learners.items()}
    result = cross_bag(
        nuisances, lambda p: np.mean([*p.values()] * toys.Y), resampling=CrossBag(9, random_state=0)
    )
    assert list(result.predictions) == list(learners)
    assert set(result.stability.noise_shares) == set(map(str, learners))
    assert list(result.stability.learner_weights["0"]) == [name for name, _ in candidates]


def test_max_bags_may_be_below_the_default_of_min_bags():
    assert toys.regress(eps=9, max_bags=30, rho=0.3).stability.n_bags == 30


@pytest.mark.parametrize(("size", "rho", "seen"), [(3, 0.5, 0.333), (2, 0.8, 0.5), (40, 0.5, 0.5)])
def test_the_report_gives_the_share_that_the_learners_saw(size, rho, seen, bags):
    report = toys.regress(n_bags=16, rho=rho, strata=np.arange(120) // size).stability
    assert report.rho == seen == round(bags[0].in_bag.mean(), 3)
    assert any("Bags held" in note for note in report.notes) == (seen != rho)


def test_a_precomputed_kernel_is_cut_on_both_axes():
    kernel = KernelRidge(kernel="precomputed")
    given = toys.regress(kernel, features=rbf_kernel(toys.X), n_bags=8)
    expected = toys.regress(KernelRidge(kernel="rbf"), n_bags=8)
    np.testing.assert_allclose(given.predictions["g"], expected.predictions["g"], atol=1e-10)
