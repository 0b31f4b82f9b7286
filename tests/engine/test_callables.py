"""A target is tried before any bag, and gets the same kind of object in a check as at the end."""

import doubleml
import numpy as np
import pandas as pd
import pytest
from econml.inference import BootstrapInference
from sklearn.linear_model import LinearRegression

from crossbag import CrossBag, StabilityWarning
from crossbag.doubleml import DoubleMLAPO, DoubleMLPLR
from crossbag.econml import DRTester, LinearDML
from tests import toys
from tests.toys import D, Line, LineClassifier, X, Y

DATA = doubleml.DoubleMLData.from_arrays(X, Y, D)
GROUPS = pd.DataFrame({"g": np.where(X[:, 0] > 0, "u", "v")})


def plr(targets, eps=None, **settings):
    resampling = CrossBag(eps, targets=targets, random_state=0, **settings)
    return DoubleMLPLR(DATA, Line(), Line(), resampling=resampling).fit()


def linear_dml(targets, **arguments):
    resampling = CrossBag(9, n_bags=32, targets=targets, random_state=0)
    return LinearDML(model_y=Line(), model_t=Line(), resampling=resampling).fit(
        Y, D, X=X, **arguments
    )


@pytest.fixture
def no_bag(bags):
    yield
    assert not bags


@pytest.mark.usefixtures("no_bag")
class TestBeforeAnyBag:
    def test_a_callable_that_reads_another_model_is_refused(self):
        outer = LinearDML(model_y=Line(), model_t=Line()).fit(Y, D, X=X)
        for fit in (plr, linear_dml):
            for targets in (lambda model: outer.effect_inference(X[:1]), lambda model: 1.0):
                with pytest.raises(ValueError, match="same result whatever the learners predict"):
                    fit(targets)

    @pytest.mark.filterwarnings("ignore:Bootstrap inference repeats")
    @pytest.mark.parametrize(
        ("targets", "arguments", "cause"),
        [
            (lambda est: est.residuals_[0].std(), {}, "cache_values"),
            (lambda est: np.mean(est.nuisance_scores_y), {}, "same result"),
            (lambda est: est.ate_inference(X), {"inference": BootstrapInference(3)}, "bootstrap"),
        ],
    )
    def test_what_the_fitted_estimator_could_not_give_is_refused(self, targets, arguments, cause):
        with pytest.raises(ValueError, match=cause):
            linear_dml(targets, **arguments)

    def test_a_fit_inside_a_target_is_refused(self):
        with pytest.raises(ValueError, match="cross-bagged fit of its own"):
            plr(lambda model: model.sensitivity_benchmark(["X1"]).iloc[0], 1)

    def test_a_standard_error_of_zero_is_named(self):
        groups = GROUPS.assign(g=GROUPS.g.mask(GROUPS.index == 5, "w"))
        with pytest.raises(ValueError, match="'Group_w' has a standard error of 0"):
            plr(lambda model: model.gate(groups))

    @pytest.mark.parametrize(
        ("se", "found"), [(np.inf, "a standard error of inf"), (np.nan, "no standard errors")]
    )
    def test_a_standard_error_that_is_no_yardstick_is_named(self, se, found):
        def targets(model):
            odd = type("Result", (), {"coef": model.coef, "se": [se]})()
            return {"sound": model, "odd": odd}

        with pytest.raises(ValueError, match=f"'odd' has {found}"):
            plr(targets, n_bags=32, eps_se=0.1)

    def test_eps_se_needs_a_standard_error_with_fixed_bags_too(self):
        with pytest.raises(ValueError, match="eps_se needs standard errors"):
            toys.regress(n_bags=32, eps_se=1e-6)

    def test_an_endless_number_of_bags_is_refused(self):
        with pytest.raises(ValueError, match="1,000,000,000 would take days"):
            toys.regress(n_bags=10**9)


def test_a_verdict_that_made_up_predictions_do_not_move_is_a_target():
    assert plr(lambda model: 1.0 * (model.coef > 1e6), 0.5).stability.converged


def test_a_target_that_is_zero_by_construction_is_stable():
    def targets(model):
        return {"effect": model, "base": type("Result", (), {"coef": [0.0], "se": [0.0]})()}

    report = plr(targets, eps_se=1).stability
    assert (report.converged, report.eps[1], report.seed_se[1]) == (True, 0, 0)


@pytest.mark.parametrize(
    "targets", [lambda est: est.score(Y, D, X=X), lambda est: est.residuals_[0].std()]
)
def test_a_callable_reads_in_a_check_what_it_reads_at_the_end(targets):
    est = linear_dml(targets, cache_values=True)
    assert est.stability_.estimate == pytest.approx([targets(est)], rel=1e-12)
    assert est.stability_.seed_se > 0


@pytest.mark.parametrize("method", ["evaluate_cal", "evaluate_all"])
def test_every_result_of_a_tester_is_a_target(method):
    cate = LinearDML(model_y=Line(), model_t=Line(), random_state=0).fit(Y, D, X=X)
    options = {"n_bootstrap": 2} if method == "evaluate_all" else {}

    def targets(tester):
        return getattr(tester, method)(X, X, n_groups=2, **options)

    tester = DRTester(
        model_regression=Line(),
        model_propensity=LineClassifier(),
        cate=cate,
        resampling=CrossBag(n_bags=2, rho=0.1, eps=9, targets=targets, random_state=0),
    )
    with pytest.warns(StabilityWarning):
        tester.fit_nuisance(X, D, Y, X, D, Y)
    result = targets(tester)
    assert tester.stability_.names[-1] == "calibration R squared, treatment 1"
    assert tester.stability_.estimate[-1] == pytest.approx(
        getattr(result, "cal", result).cal_r_squared[0]
    )


def test_the_short_model_of_a_benchmark_stabilises_its_coefficient():
    calls = []
    model = plr(lambda model: calls.append(1) or model.coef * 1000, 1e6, n_bags=32)
    calls.clear()
    found = model.sensitivity_benchmark(["X1"])
    assert not calls
    pd.testing.assert_frame_equal(found, plr("estimate", n_bags=32).sensitivity_benchmark(["X1"]))


def test_a_large_offset_hides_no_seed_error():
    def report(offset):
        data = doubleml.DoubleMLData.from_arrays(X, 0.01 * Y + offset, D)
        settings = CrossBag(n_bags=32, random_state=0)
        model = DoubleMLAPO(data, LinearRegression(), LineClassifier(), 1, resampling=settings)
        return model.fit().stability

    assert report(1e9).seed_se == pytest.approx(report(0).seed_se, rel=0.01)


def test_a_tolerance_that_underflows_ends_at_the_first_check():
    with pytest.warns(StabilityWarning, match="endless bags"):
        assert toys.regress(eps=1e-300).stability.n_bags == 32
