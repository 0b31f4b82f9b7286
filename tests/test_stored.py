"""What release 0.1.0 stored opens whole."""

import gzip
import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from sklearn.linear_model import Ridge

from crossbag import StabilityWarning
from tests.fixtures import release_0_1_0 as release

FOLDER = Path(__file__).parent / "fixtures" / "0.1.0"
FIGURES = json.loads((FOLDER / "figures.json").read_text())


def load(name):
    (path,) = FOLDER.glob(f"{name}.pickle*")
    return pickle.loads((gzip.decompress if path.suffix == ".gz" else bytes)(path.read_bytes()))


@pytest.mark.parametrize("name", [name[:-7] for name in FIGURES if name.endswith(".pickle")])
def test_a_pickle_gives_its_old_figures(name):
    item, saved = load(name), FIGURES[f"{name}.pickle"]
    for opened in (item, pickle.loads(pickle.dumps(item))):
        found = release.figures(name, opened)
        np.testing.assert_allclose(found["values"], saved["values"], rtol=1e-9)
        for field, value in saved.get("report", {}).items():
            assert found["report"][field] == value
    assert str(item)


@pytest.mark.parametrize("name", ["doubleml", "composite"])
def test_a_stored_model_fits_again_within_its_tolerance(name):
    model = load(name)
    before = model.stability
    assert (np.abs(model.fit().coef - before.estimate) < before.eps).all()


@pytest.mark.parametrize("name", ["econml", "econml-forest"])
def test_a_stored_estimator_refits_its_final_stage_and_keeps_its_report(name):
    est = load(name)
    before = est.stability_
    assert est.refit_final().stability_ == before


def copied(name, folder):
    return shutil.copy(FOLDER / f"{name}.npz", folder)


@pytest.mark.parametrize("name", ["planned", "econml"])
def test_a_finished_checkpoint_gives_its_old_answer(name, tmp_path, bags):
    report = getattr(release, name)(copied(name, tmp_path))
    assert not bags
    assert report.converged
    assert report.estimate == pytest.approx(FIGURES[f"{name}.npz"]["estimate"], abs=1e-12)


def test_a_checkpoint_with_a_plan_follows_it_to_a_tighter_tolerance(tmp_path, bags):
    saved, path = FIGURES["planned.npz"], copied("planned", tmp_path)
    report = release.planned(path, eps=0.04)
    assert report.converged
    assert (bags[0].index, bags[0].trees.plan) == (
        saved["n_bags"],
        {"ml_g0": 4, "ml_g1": 4, "ml_m": 9},
    )
    assert report.estimate == pytest.approx(saved["estimate"], abs=saved["eps"][0])
    assert release.planned(path, eps=0.04) == report


def test_an_unfinished_checkpoint_goes_on(tmp_path, bags):
    report = release.unfinished(copied("unfinished", tmp_path))
    assert (report.converged, bags[0].index) == (True, 32)
    assert report.estimate == pytest.approx(release.unfinished(None).estimate, abs=1e-12)


def test_an_old_checkpoint_of_a_learner_that_was_edited_is_refused(tmp_path, monkeypatch):
    path, predict = Path(copied("unfinished", tmp_path)), Ridge.predict
    monkeypatch.setattr(Ridge, "predict", lambda model, X: 1.01 * predict(model, X))
    with pytest.raises(ValueError, match="other predictions"):
        release.unfinished(path)
    assert path.read_bytes() == (FOLDER / "unfinished.npz").read_bytes()


@pytest.mark.filterwarnings("ignore:The estimate is not seed-stable")
@pytest.mark.parametrize(
    ("name", "cause"),
    [("coded", "scarce rows"), ("iv_type", "preliminary effect"), ("selected", "model selection")],
)
def test_old_bags_with_a_corrected_limit_go_on_and_warn(name, cause, tmp_path, bags):
    path = copied(name, tmp_path)
    for n_bags in (40, 48):  # the second time from the file as this release saved it
        with pytest.warns(StabilityWarning, match=f"32 bags from crossbag 0.1.*{cause}"):
            assert not getattr(release, name)(path, n_bags).converged
    assert [bag.index for bag in bags] == list(range(32, 48))
