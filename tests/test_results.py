"""One reader serves a statistic, a callable in targets and an audit."""

import doubleml
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from econml.dml import LinearDML
from econml.inference import BootstrapInference
from hypothesis import given
from hypothesis import strategies as st

from crossbag import CrossBag, Nuisance, cross_bag, seed_audit
from crossbag._results import read
from crossbag.doubleml import DoubleMLPLR
from tests import toys
from tests.toys import D, Line, X, Y

DATA = doubleml.DoubleMLData.from_arrays(X, Y, D)
FEW = {"n_bags": 32, "random_state": 0}


def least_squares(outcome):
    return sm.OLS(outcome, pd.DataFrame({"const": 1.0, "d": D})).fit()


@pytest.mark.parametrize(
    ("shape", "names"),
    [
        (lambda v: {"a": v, ("b", 2): 2 * v}, ("a", "b, 2")),
        (lambda v: pd.Series({"coef": v, "se": 2 * v}), ("coef", "se")),
        (lambda v: pd.DataFrame({"low": [v], "high": [2 * v]}, ["d"]), ("d, low", "d, high")),
        (lambda v: {"pair": [v, 2 * v]}, ("pair: 0", "pair: 1")),
        (lambda v: [v, 2 * v], ("target 0", "target 1")),
    ],
)
def test_all_three_take_the_same_results(shape, names):
    own = toys.regress(statistic=lambda p: shape(p["g"].mean()), eps=9, **FEW).stability
    settings = CrossBag(9, targets=lambda model: shape(model.coef[0]), **FEW)
    hosts = DoubleMLPLR(DATA, Line(), Line(), resampling=settings).fit().stability
    audit = seed_audit(lambda seed: shape(seed + 1.0), 2)
    assert own.names == hosts.names == names
    for first, second in (own.estimate, hosts.estimate, audit.estimates[1]):
        assert second == 2 * first


def test_a_pair_is_two_estimates_except_in_an_audit():
    assert toys.regress(statistic=lambda p: (p["g"].mean(), 0.5), **FEW).stability.names[1:]
    assert seed_audit(lambda seed: (seed, 0.5), 2).standard_errors.tolist() == [0.5, 0.5]


def test_a_statsmodels_result_brings_its_names_errors_and_students_t():
    result = toys.regress(statistic=lambda p: least_squares(Y - p["g"]), eps_se=9, **FEW)
    assert result.stability.names == ("const", "d")
    assert result.stability.eps == pytest.approx(9 * result.estimate.bse.to_numpy())
    assert pytest.approx(result.estimate.conf_int(0.1)) == read(result.estimate).limits(0.9).T


def test_standard_errors_are_matched_by_name():
    result = cross_bag(
        {"g": Nuisance(Line(), X, Y)},
        lambda p: {"mean": p["g"].mean(), "spread": p["g"].std()},
        standard_error=lambda p: {"spread": 20, "mean": 10},
        resampling=CrossBag(**FEW),
    )
    assert result.stability.standard_error.tolist() == [10, 20]
    assert read(result).report is result.stability


def test_a_fitted_model_gives_its_own_interval_and_report():
    clusters = np.column_stack([np.arange(120) // 10, np.arange(120) % 5])
    data = doubleml.DoubleMLData.from_arrays(X, Y, D, cluster_vars=clusters)
    model = DoubleMLPLR(data, Line(), Line(), resampling=CrossBag(**FEW)).fit()
    scores = read({"effect": model, "one": 1.0})
    assert (scores.names, scores.report) == (["effect", "one"], model.stability)
    assert scores.limits(0.8)[:, 0] == pytest.approx(model.confint(level=0.8).iloc[0])


def test_a_bootstrap_keeps_its_percentiles():
    est = LinearDML(model_y=Line(), model_t=Line(), random_state=0)
    est.fit(Y, D, X=X[:, :1], inference=BootstrapInference(5, 1, bootstrap_type="percentile"))
    limits = read(est.effect_inference(X[:2, :1])).limits()
    assert limits == pytest.approx(np.array(est.effect_interval(X[:2, :1])))


@pytest.mark.filterwarnings("ignore:The copy keyword", "ignore:Series.__getitem__ treating keys")
def test_dowhy_is_read_without_a_bootstrap():
    dowhy = pytest.importorskip("dowhy")
    frame = pd.DataFrame({"y": Y, "d": D, "x": X[:, 0]})
    model = dowhy.CausalModel(frame, "d", "y", common_causes=["x"])
    estimate = model.estimate_effect(model.identify_effect(), "backdoor.linear_regression")
    expected = sm.OLS(Y, sm.add_constant(frame[["d", "x"]])).fit()
    assert np.ravel(read(estimate).flat()) == pytest.approx([expected.params.d, expected.bse.d])


@given(st.dictionaries(st.text(min_size=1), st.floats(-9, 9), min_size=1))
def test_any_key_names_its_number(result):
    scores = read(result)
    assert dict(zip(scores.names, scores.estimate, strict=True)) == result


@pytest.mark.parametrize("result", [None, "stable", object()])
def test_what_holds_no_estimate_is_refused_before_any_bag(result):
    with pytest.raises(TypeError, match=f"returned a {type(result).__name__}"):
        toys.regress(toys.Untouchable(), lambda p: result, eps=1)
