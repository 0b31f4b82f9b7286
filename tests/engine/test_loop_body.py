"""``cross_bag`` with the body of a loop, against the same learners as ``Nuisance`` objects."""

import numpy as np
import pytest
from sklearn.neighbors import KNeighborsClassifier

from crossbag import CrossBag, Nuisance, StabilityWarning, cross_bag
from tests.toys import D, Line, LineClassifier, X, Y, aipw, scores

OBSERVED = {"g0": np.where(D == 0, Y, np.nan), "g1": np.where(D == 1, Y, np.nan), "m": D}


def body(train, test, seed):
    arms = {f"g{arm}": train[D[train] == arm] for arm in (0, 1)}
    found = {name: Line().fit(X[rows], Y[rows]).predict(X[test]) for name, rows in arms.items()}
    return found | {"m": LineClassifier().fit(X[train], D[train]).predict_proba(X[test])[:, 1]}


def run(function=body, observed=OBSERVED, **settings):
    return cross_bag(
        function,
        lambda p: scores(p).mean(),
        standard_error=lambda p: scores(p).std() / np.sqrt(120),
        observed=observed,
        strata=D,
        resampling=CrossBag(**({"random_state": 0} | settings)),
    )


@pytest.mark.parametrize("settings", [{"eps_se": 0.3}, {"n_bags": 30, "recalibrate": True}])
def test_it_gives_what_nuisances_give(settings):
    ours, expected = run(**settings).stability, aipw(**settings).stability
    assert (ours.n_bags, ours.converged) == (expected.n_bags, expected.converged)
    for name in ("estimate", "achieved_eps", "calibration_slopes", "rho_shift"):
        assert getattr(ours, name) == pytest.approx(getattr(expected, name))
    assert ours.learners == {"fit_predict": "body"}


def test_each_bag_has_its_own_seed_and_disjoint_rows():
    seen = []

    def noting(train, test, seed):
        seen.append((seed, sorted([*train, *test])))
        found = body(train, test, seed)
        train[:], test[:] = 0, 0  # which must harm nothing
        return found

    assert run(noting, n_bags=20).estimate == pytest.approx(aipw(n_bags=20).estimate)
    assert len({seed for seed, _ in seen[1:]}) == 20
    assert all(rows == [*range(120)] and type(seed) is int for seed, rows in seen)


@pytest.mark.parametrize("has_target", [True, False])
def test_erratic_bags_cost_the_claim_as_for_a_nuisance(has_target):
    """Least squares on four rows for four coefficients has no variance."""
    arm, settings = np.arange(120) < 8, CrossBag(eps=3, max_bags=128, random_state=0)

    def erratic(train, test, seed):
        rows = train[arm[train]]
        return {"g": Line(1e-9).fit(X[rows], Y[rows]).predict(X[test]), "y": 0.0 * test}

    observed = {"g": np.where(arm, Y, np.nan) if has_target else None, "y": Y}
    with pytest.warns(StabilityWarning, match="erratically"):
        cross_bag(
            erratic, lambda p: p["g"].mean(), observed=observed, strata=arm, resampling=settings
        )


@pytest.mark.parametrize("target", [D, None])
def test_a_probability_of_zero_counts_as_for_a_nuisance(target):
    learner, settings = KNeighborsClassifier(1), CrossBag(n_bags=40, random_state=0)

    def nearest(train, test, seed):
        return {"m": learner.fit(X[train], D[train]).predict_proba(X[test])[:, 1]}

    def statistic(p):
        return np.mean(D * (p["m"] == 0))

    ours = cross_bag(nearest, statistic, observed={"m": target}, strata=D, resampling=settings)
    theirs = cross_bag({"m": Nuisance(learner, X, D)}, statistic, strata=D, resampling=settings)
    assert ours.stability.achieved_eps >= ours.estimate > 0
    assert ours.stability.achieved_eps == pytest.approx(theirs.stability.achieved_eps)


def test_classes_several_outcomes_and_outputs_without_a_target():
    words = np.array(["a", "b", "c"])[np.digitize(Y, [0, 1])]

    def several(train, test, seed):
        chances = KNeighborsClassifier().fit(X[train], words[train]).predict_proba(X[test])
        line = Line().fit(X[train], X[train, :2]).predict(X[test])
        return {"p": chances, ("two", 2): line, "x": X[test], "share": 3.0 * line[:, :1]}

    observed = {"p": words, ("two", 2): X[:, :2], "x": None, "share": D}
    found = cross_bag(several, lambda p: 1, observed=observed, resampling=CrossBag(n_bags=9))
    assert [v.shape for v in found.predictions.values()] == [(120, 3), (120, 2), (120, 3), (120,)]
    np.testing.assert_allclose(found.predictions["x"], X)


@pytest.mark.parametrize(
    ("function", "observed", "message"),
    [
        (body, None, "needs observed"),
        (body, OBSERVED | {"m": D[:9]}, "one entry per row"),
        (body, {"m": D}, r"names in observed.*returned the names \['g0'"),
        (lambda train, test, seed: Y[test], {"g": Y}, "returned a ndarray"),
        (lambda train, test, seed: {"g": Y}, {"g": Y}, "each of the 61 rows in test"),
        (lambda train, test, seed: {"m": np.ones((len(test), 2)) / 2}, {"m": D}, "larger of two"),
        (lambda train, test: {}, {"g": Y}, "'fit_predict'.*positional arguments"),
        ({"g": Nuisance(Line(), X, Y)}, {"g": Y}, "only for a fit_predict"),
    ],
)
def test_mistakes_are_refused_before_any_bag(bags, function, observed, message):
    with pytest.raises((TypeError, ValueError, RuntimeError), match=message):
        run(function, observed)
    assert not bags


def test_a_checkpoint_resumes_and_refuses_other_data_inside_the_body(tmp_path):
    shift = [0]

    def shifted(train, test, seed):
        return {name: values + shift[0] for name, values in body(train, test, seed).items()}

    run(shifted, n_bags=20, checkpoint=tmp_path / "run")
    assert run(shifted, n_bags=30, checkpoint=tmp_path / "run").estimate == run(n_bags=30).estimate
    shift[0] = 0.001
    with pytest.raises(ValueError, match="other learners"):
        run(shifted, n_bags=40, checkpoint=tmp_path / "run")
