import copy
import dataclasses
import json
import pickle
from pathlib import Path

import doubleml
import numpy as np
import pytest
from doubleml_cases import CASES
from scipy.stats import norm

import crossbag
from crossbag import CrossBag
from tests import toys

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(scope="module")
def result():
    return toys.aipw(eps_se=0.05)


def test_frozen(result):
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.stability.converged = False
    with pytest.raises(ValueError, match="read-only"):
        result.stability.estimate[0] = 0


def test_every_form_gives_the_same_figures(result):
    report = result.stability
    plain = json.loads(json.dumps(report.to_dict(), allow_nan=False))
    assert plain["estimate"] == report.to_frame().estimate.tolist() == [result.estimate]
    assert plain["history"][-1]["n_bags"] == report.n_bags
    for text in (str(report), report._repr_html_()):
        assert f"Seed-stable after {report.n_bags:,} bags" in text
        assert f"{result.estimate:.4g}" in text
    assert pickle.loads(pickle.dumps(report)) == copy.deepcopy(report) == report


def test_flip_probability_by_hand(result):
    limit = result.estimate - 1.959964 * result.standard_error
    expected = norm.logsf(abs(limit) / np.sqrt(2) / result.stability.lower_seed_se)
    assert result.stability.flip_probability == pytest.approx(np.exp(expected), abs=1e-12)


def test_plot_shows_each_check(result):
    report = result.stability
    checks = report.plot().lines[1]
    assert list(checks.get_xdata()) == [check["n_bags"] for check in report.history]
    assert checks.get_ydata()[0] > report.eps[0] >= checks.get_ydata()[-1]


def test_the_sources_of_noise_are_in_every_view(result):
    report = result.stability
    share = f"{report.noise_shares['m']:.0%}"
    assert f"m {share}" in str(report)
    assert f"width:{share}" in report._repr_html_()
    assert share in [text.get_text() for text in report.plot().child_axes[0].texts]


def test_the_versions_are_recorded():
    model = CASES["PLR"].build(None, toys.fast_learners(), resampling=CrossBag(n_bags=16)).fit()
    versions = model.stability.to_dict()["versions"]
    assert versions["crossbag"] == crossbag.__version__
    assert versions["doubleml"] == doubleml.__version__


def test_a_version_1_pickle_opens_whole():
    report = pickle.loads((FIXTURES / "report-v1.pickle").read_bytes())
    saved = json.loads((FIXTURES / "report-v1.json").read_text())
    assert {name: report.to_dict()[name] for name in saved} == saved
