"""A time budget can end a run, and never makes or moves a claim. The clock here counts fits."""

from types import SimpleNamespace

import numpy as np
import pytest
from econml_cases import CASES

from crossbag import CrossBag, StabilityWarning
from crossbag.bags import _workers
from crossbag.engine import _deadline
from crossbag.reporting import _progress
from tests import toys

EPS = 0.03


@pytest.fixture(autouse=True)
def _a_second_per_bag(monkeypatch, bags):
    clock = SimpleNamespace(monotonic=lambda: len(bags), perf_counter=lambda: len(bags))
    for module in (_deadline, _workers, _progress):
        monkeypatch.setattr(module, "time", clock)


def test_a_budget_ends_the_run_with_the_tolerance_reached():
    with pytest.warns(StabilityWarning, match="max_seconds=50 ended the run after 50 bags"):
        result = toys.regress(eps=EPS, max_seconds=50)
    assert not result.stability.converged
    assert result.stability.achieved_eps > EPS
    assert result.estimate == toys.regress(eps=100, n_bags=50).estimate


def test_no_claim_is_made_between_checks():
    with pytest.warns(StabilityWarning, match="max_seconds"):
        report = toys.regress(eps=100, min_bags=64, max_seconds=60).stability
    assert report.achieved_eps < report.eps
    assert not report.converged


def test_a_budget_that_is_not_met_changes_nothing():
    assert toys.regress(eps=EPS, max_seconds=1e6).stability == toys.regress(eps=EPS).stability


def test_even_no_time_gives_every_row_a_prediction():
    with pytest.warns(StabilityWarning, match="too few"):
        assert np.isfinite(toys.regress(eps=EPS, max_seconds=1e-9).predictions["g"]).all()


@pytest.mark.filterwarnings("ignore::crossbag.StabilityWarning")
def test_several_budgets_with_a_checkpoint_give_the_unhurried_result(tmp_path):
    reports = [
        toys.regress(eps=EPS, max_seconds=150, checkpoint=tmp_path / "run").stability
        for _ in range(6)
    ]
    assert not reports[0].converged
    assert reports[-1] == toys.regress(eps=EPS).stability


def test_a_final_forest_is_not_grown_after_the_deadline():
    settings = CrossBag(max_seconds=20, random_state=0)
    with pytest.warns(StabilityWarning, match="max_seconds"):
        assert len(CASES["CausalForestDML"].fit(resampling=settings)) == 20


@pytest.mark.parametrize("cores", [1, 4])
def test_a_long_run_shows_its_time_and_gives_advice_once(capsys, monkeypatch, cores):
    monkeypatch.setattr(_progress, "cpu_count", lambda: cores)
    toys.regress(eps=EPS, progress=True)
    shown = capsys.readouterr().err
    assert " min in all" in shown
    assert shown.count("With n_jobs=-1 (4 cores)") == (cores > 1)


def test_a_bad_budget_is_named():
    with pytest.raises(ValueError, match="max_seconds must be positive"):
        CrossBag(max_seconds=0)
