"""Callables in ``targets`` that return DoubleML's own results, or named numbers."""

from dataclasses import replace

import doubleml
import numpy as np
import pandas as pd
import pytest
from doubleml_cases import ALL_CASES

from crossbag import CrossBag
from crossbag.doubleml import DoubleMLIRM
from tests import toys
from tests.toys import D, Line, LineClassifier, Untouchable, X, Y

DATA = doubleml.DoubleMLData.from_arrays(X, Y, D)
GROUPS = pd.DataFrame({"low": X[:, 0] < 0, "high": X[:, 0] >= 0})
BASIS = pd.DataFrame({"level": 1.0, "slope": X[:, 1]})
FEW = CrossBag(n_bags=8, random_state=0)


def irm(targets, learner=None, **settings):
    settings = replace(FEW, targets=targets, **settings)
    return DoubleMLIRM(DATA, learner or Line(), LineClassifier(), resampling=settings).fit()


@pytest.mark.parametrize("result", [lambda m: m.gate(GROUPS), lambda m: m.cate(BASIS)])
def test_group_effects_and_cates(result):
    model = irm(result)
    report, summary = model.stability, result(model).summary
    assert report.names == tuple(summary.index)
    np.testing.assert_allclose([report.estimate, 10 * report.eps], summary[["coef", "std err"]].T)


@pytest.mark.parametrize(
    ("name", "result", "frameworks"),
    [
        ("APOS", lambda m: m.causal_contrast(m.treatment_levels[0]), lambda found: [found]),
        (
            "DIDMulti",
            lambda m: m.aggregate("eventstudy"),
            lambda found: [found.aggregated_frameworks, found.overall_aggregated_framework],
        ),
    ],
)
def test_contrasts_and_aggregations(name, result, frameworks):
    settings = replace(FEW, targets=result)
    model = ALL_CASES[name].build(learners=toys.fast_learners(), resampling=settings).fit()
    report, parts = model.stability, frameworks(result(model))
    summary = pd.concat([each.summary for each in parts])
    np.testing.assert_allclose([report.estimate, 10 * report.eps], summary[["coef", "std err"]].T)
    assert list(report.names[: parts[0].n_thetas]) == list(parts[0].treatment_names)


@pytest.mark.parametrize(
    ("result", "names"),
    [
        (lambda m: pd.Series({"a": m.coef[0], "b": m.se[0]}), ("a", "b")),
        (lambda m: {"ATE": m.coef, "by": m.gate(GROUPS)}, ("ATE", "by: low", "by: high")),
        (lambda m: (m.coef[0], m.se[0]), ("target 0", "target 1")),
    ],
)
def test_numbers_without_standard_errors_need_eps_before_any_fit(result, names):
    with pytest.raises(ValueError, match=r"no standard errors, so it needs eps"):
        irm(result, Untouchable(), eps_se=0.1)
    model = irm(result, eps=9, eps_se=None, n_bags=None)
    assert (model.stability.names, model.stability.estimate[0]) == (names, model.coef[0])


def test_effects_are_refused_with_a_pointer_to_a_callable():
    with pytest.raises(ValueError, match=r"for EconML.*model\.gate"):
        irm("effects", Untouchable())
