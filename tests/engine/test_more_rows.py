"""The effect of the share of rows, against a learner whose bias is known and a run on more rows."""

from dataclasses import replace
from types import SimpleNamespace

import doubleml
import numpy as np
import pytest

from crossbag import CrossBag, InferenceWarning, Nuisance, StabilityWarning, cross_bag
from crossbag.bags import _workers
from crossbag.bags._job import Job
from crossbag.bags._sampler import FIRST_FOLD
from crossbag.doubleml import DoubleMLPLR
from crossbag.econml import CausalForestDML, LinearDML
from crossbag.engine import _deadline, _inference, _launch, _more_rows
from tests.toys import D, Line, X, Y

LOOSE = CrossBag(eps_se=1, random_state=0)


class Counting(Line):
    """Predicts the share of the 120 rows that it was fitted on."""

    def fit(self, X, y):
        self.share_ = len(y) / 120
        return self

    def predict(self, X):
        return np.full(len(X), self.share_)


class Starved(Line):
    """It misses the first feature unless it has 80 rows, but is calibrated either way."""

    def fit(self, X, y, sample_weight=None):
        self.used_ = slice(int(len(y) < 80), None)
        return super().fit(X[:, self.used_], y)

    def predict(self, X):
        return super().predict(X[:, self.used_])


def counted(se, settings=LOOSE, learner=None, **options):
    nuisances = {"g": Nuisance(learner or Counting(), X, Y)}
    return cross_bag(
        nuisances, lambda p: p["g"].mean(), standard_error=se, resampling=settings, **options
    ).stability


@pytest.mark.parametrize("groups", [None, np.arange(120) // 4])
def test_the_shift_is_the_move_in_standard_errors(groups):
    assert counted(lambda p: 3.0, groups=groups).rho_shift == pytest.approx([0.1])
    expected = r'^Use CrossBag\(rho="folds"\).* from 0.5 to 0.8, or by 0.6 standard errors'
    with pytest.warns(InferenceWarning, match=expected):
        report = counted(lambda p: 0.5, groups=groups)
    assert (report.converged, report.to_frame().rho_shift.item()) == (True, pytest.approx(0.6))


def test_a_standard_error_that_changes_greatly_warns_too():
    with pytest.warns(InferenceWarning, match="its standard error from 20 to 12.5"):
        counted(lambda p: 10 / p["g"].mean())


@pytest.mark.parametrize(
    "settings", [replace(LOOSE, rho="folds"), replace(LOOSE, rho=0.9), CrossBag(n_bags=32)]
)
def test_nothing_is_measured_with_enough_rows_or_no_tolerance(settings):
    report = counted(lambda p: 0.01, settings)
    assert report.rho_shift is None
    assert ("not measured" in str(report)) == (report.rho == 0.5)


def test_strata_that_no_rho_could_give_more_rows_are_not_compared():
    assert counted(lambda p: 0.01, strata=np.arange(120) // 2).rho_shift is None


T = X[:, 0] + 0.5 * np.random.default_rng(1).normal(size=120)
FIRMS = np.column_stack([np.arange(120) % 40, np.arange(120) // 8])


def plr(settings, clusters=None, **options):
    data = doubleml.DoubleMLData.from_arrays(X, Y + X[:, 0], T, cluster_vars=clusters)
    learners = [Starved()] * (2 + ("score" in options))
    return DoubleMLPLR(data, *learners, resampling=settings, **options).fit().stability


def econml(cls, settings, **options):
    est = cls(model_y=Starved(), model_t=Starved(), resampling=settings, **options)
    return est.fit(Y + X[:, 0], T, X=X[:, :1], W=X[:, 1:]).stability_


@pytest.mark.parametrize(
    ("fit", "setting"),
    [
        (plr, 'rho="folds"'),
        (lambda s: plr(s, n_folds=3) if s.rho != 0.8 else plr(s), "rho=0.8"),
        (lambda s: plr(s, FIRMS[:, 0]), 'rho="folds"'),
        (lambda s: econml(LinearDML, s), "rho=0.8"),
    ],
    ids=["DoubleML", "three folds", "clusters", "EconML"],
)
@pytest.mark.filterwarnings("ignore:n_folds=3 is not used")
def test_the_warning_names_a_setting_that_makes_the_move(fit, setting):
    with pytest.warns(InferenceWarning, match=rf"^Use CrossBag\({setting}\)") as caught:
        half = fit(LOOSE)
    whole = fit(replace(LOOSE, rho=0.8))
    move = abs(whole.estimate - half.estimate) / half.standard_error
    assert len([each for each in caught if each.category is InferenceWarning]) == 1
    assert move > 3
    assert half.rho_shift == pytest.approx(move, abs=0.5)


def test_it_is_measured_with_a_chain_two_way_clusters_and_a_final_forest():
    with pytest.warns(InferenceWarning, match="five folds"):
        assert plr(LOOSE, score="IV-type").rho_shift > 1
    with pytest.warns(InferenceWarning, match="five folds"):
        assert (
            econml(
                CausalForestDML, replace(LOOSE, eps_se=9, n_bags=32), n_estimators=8, n_jobs=1
            ).rho_shift
            > 1
        )
    with pytest.warns(InferenceWarning, match="five folds"):  # two directions give 64% of the rows
        data = doubleml.DoubleMLData.from_arrays(X, Y, D, cluster_vars=FIRMS)
        model = DoubleMLPLR(data, Counting(), Counting(), resampling=replace(LOOSE, eps_se=9)).fit()
    assert model.stability.rho_shift > 0


def test_it_changes_no_digit(monkeypatch):
    with pytest.warns(InferenceWarning):
        measured = plr(LOOSE).to_dict()
    monkeypatch.setattr(_inference, "compare_with_folds", lambda *_: _more_rows.Comparison())
    plain = plr(LOOSE).to_dict()
    assert [name for name in plain if plain[name] != measured[name]] == ["notes", "rho_shift"]


def test_it_respects_the_budget_and_the_claim_stands(monkeypatch):
    fitted, fit = [], Job._fit
    monkeypatch.setattr(Job, "_fit", lambda job, bag: fitted.append(bag.index) or fit(job, bag))
    clock = SimpleNamespace(monotonic=lambda: len(fitted), perf_counter=lambda: len(fitted))
    for module in (_launch, _deadline, _workers):
        monkeypatch.setattr(module, "time", clock)
    report = counted(lambda p: 0.5, replace(LOOSE, max_seconds=36))
    assert (report.converged, report.rho_shift, len(fitted)) == (True, None, 36)
    assert fitted[32] == FIRST_FOLD
    assert "not measured: max_seconds" in report.notes[-1]
    fitted.clear()
    with pytest.warns(StabilityWarning, match="max_seconds"):
        counted(lambda p: 0.5, replace(LOOSE, max_seconds=20))
    assert len(fitted) == 20


def test_a_learner_that_fails_on_more_rows_costs_only_this_check():
    class Small(Counting):
        def fit(self, X, y):
            assert len(y) < 80
            return super().fit(X, y)

    report = counted(lambda p: 0.5, learner=Small())
    assert (report.converged, report.rho_shift) == (True, None)
    assert "not measured: a fit on five folds failed" in report.notes[-1]


def test_the_jackknife_removes_the_bias_of_a_few_noisy_rounds():
    """The statistic is the mean square of pure noise, whose limit is 0 at any rho."""

    class Noise(Counting):
        def predict(self, X):
            return np.random.normal(size=len(X))

    nuisances = {"g": Nuisance(Noise(), np.zeros((2000, 1)), np.resize([-1.0, 1], 2000))}
    report = cross_bag(
        nuisances,
        lambda p: np.mean(p["g"] ** 2),
        standard_error=lambda p: 0.5,
        resampling=replace(LOOSE, min_bags=96),
    ).stability
    assert report.rho_shift < 0.15  # two rounds alone would give (1/2 - 1/48) / 0.5
