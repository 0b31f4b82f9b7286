"""What earlier releases stored opens whole."""

import gzip
import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from sklearn.linear_model import Ridge

from crossbag import CrossBag, StabilityWarning
from tests.fixtures import release_0_1_0, release_0_2_0, release_0_3_0, release_0_4_0
from tests.toys import DOUBTFUL

FIXTURES = Path(__file__).parents[1] / "fixtures"
RELEASES = {
    "0.1.0": release_0_1_0,
    "0.2.0": release_0_2_0,
    "0.3.0": release_0_3_0,
    "0.4.0": release_0_4_0,
}
FIGURES = {
    f"{version}/{name}": figures
    for version in RELEASES
    for name, figures in json.loads((FIXTURES / version / "figures.json").read_text()).items()
}


def in_each_release(*names):
    return pytest.mark.parametrize("name", [f"{v}/{name}" for v in RELEASES for name in names])


def load(name):
    (path,) = FIXTURES.glob(f"{name}.pickle*")
    return pickle.loads((gzip.decompress if path.suffix == ".gz" else bytes)(path.read_bytes()))


@pytest.mark.parametrize("name", [name[:-7] for name in FIGURES if name.endswith(".pickle")])
def test_a_pickle_gives_its_old_figures(name):
    item, saved = load(name), FIGURES[f"{name}.pickle"]
    for opened in (item, pickle.loads(pickle.dumps(item))):
        found = release_0_4_0.figures(name[6:], opened)
        np.testing.assert_allclose(found["values"], saved["values"], rtol=1e-9)
        for field, value in saved.get("report", {}).items():
            assert found["report"][field] == value
    assert str(item)


def test_stored_settings_keep_their_meaning():
    expected = [CrossBag(), CrossBag(n_bags=32), CrossBag(n_bags=32, eps_se=0.1)]
    assert load("0.2.0/settings") == expected
    plain = CrossBag(rho="folds", fast_paths=False, top_up=False)
    assert load("0.3.0/settings") == [*expected, plain]
    assert load("0.4.0/settings")[-1] == CrossBag(targets="effects", recalibrate=True)


@in_each_release("doubleml", "composite")
def test_a_stored_model_fits_again_within_its_tolerance(name):
    model = load(name)
    before = model.stability
    assert (np.abs(model.fit().coef - before.estimate) < before.eps).all()


@in_each_release("econml", "econml-forest")
def test_a_stored_estimator_refits_its_final_stage_and_keeps_its_report(name):
    est = load(name)
    before = est.stability_
    assert est.refit_final().stability_ == before


def copied(name, folder):
    """The run behind a stored checkpoint, and a copy of that file."""
    version, run = name.split("/")
    return getattr(RELEASES[version], run, None) or getattr(release_0_4_0, run), Path(
        shutil.copy(FIXTURES / f"{name}.npz", folder)
    )


FAILING_CANDIDATE = pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.FitFailedWarning", "ignore:One or more of the test scores"
)


@FAILING_CANDIDATE
@pytest.mark.parametrize(
    "name",
    [
        *(f"0.1.0/{run}" for run in ("planned", "econml")),
        *(f"0.2.0/{run}" for run in ("planned", "thinned", "chain", "subclass", "blend")),
        *(f"0.3.0/{run}" for run in ("planned", "stack", "blend")),
        *(f"0.4.0/{run}" for run in ("planned", "stack", "blend", "effects")),
        *(f"0.4.0/{run}" for run in ("called", "invalid_grid", "valid_grid")),
    ],
)
@DOUBTFUL
def test_a_finished_checkpoint_gives_its_old_answer(name, tmp_path, bags):
    run, path = copied(name, tmp_path)
    saved = FIGURES[f"{name}.npz"]
    for report in (run(path), run(path)):  # the second time from the file as this release saved it
        assert report.converged
        assert report.estimate == pytest.approx(saved["estimate"], abs=1e-12)
        assert len(report.history) == len(saved["history"])
    assert len(bags) == 8 * ("grid" in name)  # a search's last bags are compared, once


@DOUBTFUL
def test_old_bags_get_the_corrected_recalibration(tmp_path, bags):
    run, path = copied("0.4.0/recalibrated", tmp_path)
    report = run(path)
    assert (report.converged, bags[0].index) == (True, FIGURES["0.4.0/recalibrated.npz"]["n_bags"])
    fresh = run(None)
    assert abs(report.estimate - fresh.estimate) < fresh.eps


def test_bags_in_which_a_learner_was_skipped_keep_their_limit(tmp_path):
    run, path = copied("0.2.0/thinned", tmp_path)
    report = run(path, eps=0.02)
    assert report.converged
    assert report.estimate == pytest.approx(run(None, eps=0.02).estimate, abs=0.02)


@in_each_release("planned")
@DOUBTFUL
def test_a_checkpoint_with_a_plan_follows_it_to_a_tighter_tolerance(name, tmp_path, bags):
    saved, (run, path) = FIGURES[f"{name}.npz"], copied(name, tmp_path)
    plans = {"0.1.0": [4, 4, 9], "0.2.0": [8, 6, 40], "0.3.0": [8, 6, 40], "0.4.0": [8, 6, 40]}
    report = run(path, eps=0.03)
    assert report.converged
    assert (bags[0].index, [*bags[0].members.plan.values()]) == (saved["n_bags"], plans[name[:5]])
    assert report.estimate == pytest.approx(saved["estimate"], abs=saved["eps"][0])
    assert run(path, eps=0.03) == report


def test_a_candidate_that_was_retired_stays_retired(tmp_path, bags):
    saved, (run, path) = FIGURES["0.3.0/stack.npz"], copied("0.3.0/stack", tmp_path)
    report = run(path, eps=0.018)
    assert report.converged
    assert bags[0].index == saved["n_bags"]
    assert all("g, low" in map(str, bag.retired) for bag in bags)
    assert report.estimate == pytest.approx(saved["estimate"], abs=saved["eps"][0])


@pytest.mark.filterwarnings("ignore:The estimate is not known to be seed-stable")
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    "name",
    [
        *("boosting", "coordinate_descent", "lbfgs", "liblinear_l1", "liblinear_l2"),
        *("saga", "newton_cholesky", "unconverged"),
    ],
)
def test_a_checkpoint_of_each_fast_path_goes_on_as_a_new_run_would(name, tmp_path, bags):
    saved, (run, path) = FIGURES[f"0.3.0/{name}.npz"], copied(f"0.3.0/{name}", tmp_path)
    assert run(path).estimate == pytest.approx(saved["estimate"], abs=1e-12)
    report = run(path, 20)
    assert [bag.index for bag in bags] == [16, 17, 18, 19]
    # Two solvers of one problem differ by their tolerances, far below the seed error of 0.01.
    assert report.estimate == pytest.approx(run(None, 20).estimate, abs=2e-4)


def test_an_unfinished_checkpoint_goes_on(tmp_path, bags):
    run, path = copied("0.1.0/unfinished", tmp_path)
    report = run(path)
    assert (report.converged, bags[0].index) == (True, 32)
    assert report.estimate == pytest.approx(run(None).estimate, abs=1e-12)


@pytest.mark.parametrize("name", ["0.1.0/unfinished", "0.2.0/thinned"])
def test_an_old_checkpoint_of_a_learner_that_was_edited_is_refused(name, tmp_path, monkeypatch):
    (run, path), predict = copied(name, tmp_path), Ridge.predict
    monkeypatch.setattr(Ridge, "predict", lambda model, X: 1.01 * predict(model, X))
    with pytest.raises(ValueError, match="other predictions"):
        run(path)
    assert path.read_bytes() == (FIXTURES / f"{name}.npz").read_bytes()


@pytest.mark.parametrize("name", ["0.1.0/selected", "0.2.0/swapped_blend", "0.2.0/clipped"])
def test_an_old_checkpoint_of_other_data_is_refused(name, tmp_path, monkeypatch):
    run, path = copied(name, tmp_path)
    monkeypatch.setattr(RELEASES[name[:5]], "Y", release_0_1_0.Y + 1e-3)
    with pytest.raises(ValueError, match="other data"):
        run(path)


@pytest.mark.filterwarnings("ignore:The estimate is not seed-stable")
@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("0.1.0/coded", "0.1.*topped up"),
        ("0.1.0/iv_type", "0.1.*preliminary effect"),
        ("0.1.0/selected", "0.1.*model selection"),
        ("0.2.0/from_version_1", "0.1.*model selection"),
        ("0.2.0/swapped", "0.2.*swapped"),
        ("0.2.0/swapped_blend", "0.2.*swapped"),
        ("0.2.0/clipped", "0.2.*clipped"),
    ],
)
def test_old_bags_with_a_corrected_limit_go_on_and_warn(name, cause, tmp_path, bags):
    run, path = copied(name, tmp_path)
    for n_bags in (44, 48):  # the second time from the file as this release saved it
        with pytest.warns(StabilityWarning, match=f"32 bags from crossbag {cause}"):
            assert not run(path, n_bags).converged
    assert [bag.index for bag in bags] == list(range(40 if "from" in name else 32, 48))


@pytest.mark.filterwarnings("ignore:The estimate is not seed-stable")
def test_an_old_doubly_robust_iv_run_goes_on_as_a_new_one_would(tmp_path, bags):
    run, path = copied("0.2.0/driv", tmp_path)
    assert run(path, 40).estimate == pytest.approx(run(None, 40).estimate, abs=1e-9)
    assert bags[0].index == 32


@FAILING_CANDIDATE
@pytest.mark.filterwarnings("ignore:The estimate is not seed-stable")
@pytest.mark.parametrize("name", ["0.3.0/invalid_grid", "0.4.0/one_label"])
def test_wrong_bags_in_the_current_format_allow_no_claim(name, tmp_path):
    run, path = copied(name, tmp_path)
    for n_bags in (32, 36):  # the second time from the file as this release saved it
        with pytest.warns(StabilityWarning, match="32 bags from an earlier crossbag"):
            report = run(path, n_bags)
        assert not report.converged
    assert abs(report.estimate - run(None, 36).estimate) > 0.3


def test_a_sound_search_from_the_same_release_keeps_its_claim(tmp_path):
    run, path = copied("0.3.0/valid_grid", tmp_path)
    report = run(path, 36)
    assert report.converged
    assert report.estimate == pytest.approx(run(None, 36).estimate, abs=1e-12)


@pytest.mark.parametrize("name", ["recalibrated", "effects", "called"])
@DOUBTFUL
def test_a_checkpoint_goes_on_to_a_tighter_tolerance(name, tmp_path, bags):
    saved, (run, path) = FIGURES[f"0.4.0/{name}.npz"], copied(f"0.4.0/{name}", tmp_path)
    report = run(path, 0.17)
    assert (report.converged, bags[0].index) == (True, saved["n_bags"])
    assert (np.abs(report.estimate - saved["estimate"]) < saved["eps"]).all()
