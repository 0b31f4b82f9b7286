"""The comparison at run time passes a sound kernel, and catches a broken one."""

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from crossbag.fast._features import Rows
from crossbag.fast.boosting import _ensemble
from tests.fast.boosting.problems import KINDS, TASKS, problem, quick, scores
from tests.fast.permits import compared

PARAMETERS = st.fixed_dictionaries(
    {"n_estimators": st.sampled_from([1, 12])},
    optional={
        "learning_rate": st.sampled_from([0, 1]),
        "max_depth": st.sampled_from([1, None]),
        "min_samples_leaf": st.just(3),
        "subsample": st.just(0.5),
        "max_features": st.just("sqrt"),
        "n_iter_no_change": st.just(2),
    },
)


def mismatch(model, X, y):
    outcome = compared(quick(model), X, y)
    assert outcome.mismatch or (outcome.routes, outcome.n_passed) == ({"boosting kernel"}, 1)
    return outcome.mismatch


@given(
    st.integers(0, 2**32 - 1),
    st.sampled_from(TASKS),
    st.lists(st.sampled_from(KINDS), min_size=1, max_size=4),
    st.sampled_from([5, 12, 80]),
    PARAMETERS,
)
def test_discrete_and_tiny_data_pass(seed, task, kinds, n, parameters):
    model, X, y = problem(seed, task, kinds, n, **parameters)
    y = y.round()
    assume(not quick(model).refusal(Rows.of(X), y, None))
    assert mismatch(model, X, y) == ""


@pytest.mark.parametrize("task", TASKS[:2])
@pytest.mark.parametrize(
    ("parameters", "fault"),
    [
        ({}, {"learning_rate": 0.1001}),
        ({}, {"max_depth": 2}),
        ({"min_samples_leaf": 12}, {"min_leaf": 11}),
        ({"min_samples_split": 60}, {"min_split": 2}),
        ({"min_weight_fraction_leaf": 0.2}, {"min_weight_fraction": 0.1}),
        ({"n_iter_no_change": 2, "tol": 0.2}, {"tol": 0.0}),
        ({"n_iter_no_change": 4}, {"patience": 3}),
    ],
)
def test_a_wrong_setting_is_caught(monkeypatch, task, parameters, fault):
    model, X, y = problem(1, task, ["few", "distinct", "many"], 150, n_estimators=16, **parameters)
    plan = _ensemble._plan

    def faulty(*args):
        settings, *others = plan(*args)
        return settings._replace(**fault), *others

    monkeypatch.setattr(_ensemble, "_plan", faulty)
    assert "predictions differ" in mismatch(model, X, y)


@pytest.mark.parametrize("task", TASKS)
@pytest.mark.parametrize("field", ["value", "threshold"])
def test_wrong_trees_are_caught(monkeypatch, task, field):
    """A threshold that is a little off still puts every training row on the right side."""
    model, X, y = problem(2, task, ["few", "many"], 150, n_estimators=12, subsample=0.5)
    trimmed = _ensemble._trimmed

    def faulty(*args):
        trees = trimmed(*args)
        wrong = {"value": trees.value * 1.001, "threshold": trees.threshold - 0.1}
        return trees._replace(**{field: wrong[field]})

    assert mismatch(model, X, y) == ""
    monkeypatch.setattr(_ensemble, "_trimmed", faulty)
    difference = mismatch(model, X, y)
    assert "predictions differ" in difference
    assert mismatch(model, X, y) == difference


def test_comparing_changes_neither_the_fit_nor_the_global_state():
    model, X, y = problem(3, TASKS[1], KINDS, 90, n_estimators=8, subsample=0.5, random_state=None)
    labels, results = np.array(["no", "yes"])[y], []
    for compares in (False, True):
        np.random.seed(0)
        ours = quick(model)
        outcome = compared(ours, X, labels) if compares else ours.fit(X, labels)
        results.append([*scores(ours, X), np.random.random()])
    assert outcome.n_passed and not outcome.mismatch
    assert results[0] == results[1]
