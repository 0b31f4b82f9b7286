"""A time budget can end a run, and never makes or moves a claim. The clock here counts fits."""

import re
from types import SimpleNamespace

import numpy as np
import pytest
from econml_cases import CASES

from crossbag import CrossBag, StabilityWarning
from crossbag.bags import _workers
from crossbag.econml import _fit
from crossbag.engine import _deadline, _launch
from crossbag.reporting import _progress
from tests import toys

EPS = 0.03


@pytest.fixture(autouse=True)
def _a_second_per_bag(monkeypatch, bags):
    clock = SimpleNamespace(monotonic=lambda: len(bags), perf_counter=lambda: len(bags))
    for module in (_launch, _deadline, _fit, _workers, _progress):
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
    monkeypatch.setenv("COLUMNS", "200")  # tqdm cuts the bar to the terminal's width
    toys.regress(eps=EPS, progress=True)
    shown = capsys.readouterr().err
    assert " min in all" in shown
    assert shown.count("With n_jobs=-1 (4 cores)") == (cores > 1)


def test_a_bad_budget_is_named():
    with pytest.raises(ValueError, match="max_seconds must be positive"):
        CrossBag(max_seconds=0)


def test_the_projection_after_a_few_bags_is_an_honest_range():
    def covers(seed):
        with pytest.warns(
            StabilityWarning, match=r"bags, or \d+ \w+ to [\d.]+ \w+ in all"
        ) as caught:
            toys.regress(eps=EPS, max_seconds=12, random_state=seed)
        ends = re.search(r"needs ([\d,]+) to ([\d,]+) bags", str(caught[0].message)).groups()
        low, high = (int(end.replace(",", "")) for end in ends)
        return low <= toys.regress(eps=EPS, random_state=seed).stability.n_bags <= high

    assert sum(map(covers, range(10))) >= 8  # a 95% range fails this once in 90 times


class Slow(toys.Line):
    """Each of its fits takes the clock's time for a bag."""

    def fit(self, X, y, sample_weight=None):
        Slow.fits.append(None)
        return super().fit(X, y, sample_weight)


def test_a_costly_final_stage_is_not_refitted_long_after_the_deadline(bags):
    Slow.fits, settings = bags, CrossBag(max_seconds=36, random_state=0)
    with pytest.warns(StabilityWarning, match="max_seconds.*could not be measured"):
        CASES["NonParamDML"].fit(
            learners=toys.fast_learners(), model_final=Slow(), resampling=settings
        )
    assert len(bags) <= 36 + 5 + 2  # the budget, the grace, and the real fit


def test_model_selection_shows_progress_and_heeds_the_budget(bags, capsys):
    def fits(**options):
        bags.clear()
        CASES["LinearDML"].fit(model_y=[Slow(), Slow(1e4)], model_t=toys.Line(), **options)
        return bags.count(None) - sum(bag is not None for bag in bags)

    Slow.fits = bags
    stock = fits()
    with pytest.warns(StabilityWarning, match="max_seconds"):
        assert fits(resampling=CrossBag(max_seconds=2, progress=True)) == stock
    assert "choosing among the learners" in capsys.readouterr().err
    unhurried, patient = (CrossBag(n_bags=8, random_state=0, max_seconds=s) for s in (None, 1e6))
    reports = [
        CASES["LinearDML auto"].fit(resampling=each).stability_ for each in (unhurried, patient)
    ]
    assert reports[0] == reports[1]
