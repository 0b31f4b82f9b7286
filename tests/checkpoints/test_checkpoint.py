import json
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
from doubleml_cases import CASES
from joblib.externals.loky.process_executor import TerminatedWorkerError
from sklearn.ensemble import RandomForestRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from crossbag import CrossBag, StabilityWarning
from crossbag.bags._job import Job
from crossbag.checkpoints import _checkpoint, _file
from tests import toys
from tests.fixtures.version_1 import run

FIXTURES = Path(__file__).parents[1] / "fixtures"
EPS = 0.03


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.crossbag"


def interrupt_at(patch, index):
    fit = Job._fit

    def interrupted(job, bag):
        if bag.index == index:
            raise KeyboardInterrupt
        return fit(job, bag)

    patch.setattr(Job, "_fit", interrupted)


@pytest.mark.parametrize("index", [20, 60, 150])
def test_after_ctrl_c_the_same_call_goes_on(path, bags, index):
    """No random_state is given, so the seed too must come from the file."""
    np.random.seed(1)
    whole = toys.regress(eps=EPS, random_state=None)
    np.random.seed(1)
    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        interrupt_at(patch, index)
        toys.regress(eps=EPS, random_state=None, checkpoint=path)
    bags.clear()
    assert toys.regress(eps=EPS, random_state=None, checkpoint=path).stability == whole.stability
    assert 0 < bags[0].index <= index


KILLED = """
import os, signal, sys
from crossbag.bags import _job
from crossbag.checkpoints import _checkpoint
from tests import toys
_checkpoint.SECONDS_BETWEEN_SAVES = 0
fit = _job.Job._fit
_job.Job._fit = lambda j, b: os.kill(os.getpid(), signal.SIGKILL) if b.index == 99 else fit(j, b)
toys.regress(eps=float(sys.argv[2]), checkpoint=sys.argv[1])
"""


def test_after_sigkill_the_same_call_goes_on(path, bags):
    assert toys.run_python(KILLED, path, EPS, check=False).returncode == -signal.SIGKILL
    resumed = toys.regress(eps=EPS, checkpoint=path)
    assert bags[0].index > 0
    assert resumed.stability == toys.regress(eps=EPS).stability


def test_after_a_dead_worker_the_same_call_goes_on(path, monkeypatch, bags):
    monkeypatch.setattr(_checkpoint, "SECONDS_BETWEEN_SAVES", 0)
    learner, trigger = toys.Mortal(str(path.parent)), path.with_name("trigger")
    trigger.touch()
    with pytest.raises(TerminatedWorkerError):
        toys.regress(learner, eps=EPS, checkpoint=path, n_jobs=2)
    trigger.unlink()
    resumed = toys.regress(learner, eps=EPS, checkpoint=path)
    assert bags[0].index > 0
    assert resumed.stability == toys.regress(learner, eps=EPS).stability


def test_a_tighter_tolerance_or_more_bags_reuse_the_saved_ones(path, bags):
    toys.regress(eps=3 * EPS, checkpoint=path)
    report = toys.regress(eps=EPS, checkpoint=path).stability
    assert report.converged
    more = toys.regress(eps=1, n_bags=report.n_bags + 50, checkpoint=path)
    assert [bag.index for bag in bags] == list(range(report.n_bags + 50))
    assert more.estimate == toys.regress(eps=1, n_bags=report.n_bags + 50).estimate


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"features": toys.X + 1e-6}, "other data"),
        ({"learner": toys.Line(2.0)}, "other learners"),
        ({"rho": 0.6}, "rho=0.5, not 0.6"),
        ({"random_state": 1}, "random_state=0, not 1"),
        ({"n_bags": 20}, "more than n_bags=20"),
    ],
)
def test_a_foreign_checkpoint_is_refused_untouched(path, change, cause):
    toys.regress(eps=1, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=cause):
        toys.regress(eps=1, checkpoint=path, **change)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda content: content[: len(content) // 2], "truncated"),
        (lambda content: content[:9000] + b"garbage!" + content[9008:], "damaged"),
        (lambda content: b"id,y\n1,2\n", "not a crossbag checkpoint"),
        (lambda content: b"", "not a crossbag checkpoint"),
    ],
)
def test_a_broken_file_is_refused_untouched(path, damage, cause):
    toys.regress(eps=1, checkpoint=path)
    path.write_bytes(before := damage(path.read_bytes()))
    with pytest.raises(ValueError, match=cause):
        toys.regress(eps=1, checkpoint=path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


SHRINK = 1.0


class Shrunk(toys.Line):
    def predict(self, X):
        return SHRINK * super().predict(X)


class Hurried(toys.Line):
    """Like a learner with a time budget, it has noise that no seed decides."""

    def predict(self, X):
        return SHRINK * super().predict(X) + 0.01 * np.random.default_rng().normal(size=len(X))


@pytest.mark.parametrize("learner", [Shrunk(), Hurried()], ids=repr)
def test_an_edit_that_no_digest_sees_is_refused_untouched(path, monkeypatch, learner):
    toys.regress(learner, eps=1, checkpoint=path)
    before = path.read_bytes()
    monkeypatch.setitem(globals(), "SHRINK", 0.9)
    with pytest.raises(ValueError, match=r"other learners.*other predictions"):
        toys.regress(learner, eps=1, checkpoint=path)
    assert path.read_bytes() == before


def test_a_count_of_features_is_not_a_share_of_them(path):
    toys.regress(RandomForestRegressor(8, max_features=1), eps=1, checkpoint=path)
    with pytest.raises(ValueError, match="other learners"):
        toys.regress(RandomForestRegressor(8, max_features=1.0), eps=1, checkpoint=path)


def test_a_learner_that_is_not_reproducible_goes_on_and_says_so(path, bags):
    toys.regress(Hurried(), eps=1, checkpoint=path)
    with pytest.warns(UserWarning, match="time budget"):
        assert toys.regress(Hurried(), eps=1, checkpoint=path).stability.converged
    assert len(bags) == 32


def test_another_cache_folder_is_the_same_problem(path, bags):
    for folder in "ab":
        learner = make_pipeline(StandardScaler(), toys.Line(), memory=str(path.parent / folder))
        toys.regress(learner, eps=1, checkpoint=path)
    assert len(bags) == 32


def test_targets_may_close_over_a_model(path, bags):
    learners = toys.fast_learners()
    other = CASES["PLR"].build(learners=learners).fit()
    settings = CrossBag(1, targets=lambda model: model.coef - other.coef, checkpoint=path)
    first, again = (CASES["PLR"].build(None, learners, resampling=settings).fit() for _ in "ab")
    assert first.stability == again.stability
    assert len(bags) == 32


def test_an_unwritable_path_fails_before_any_fit(tmp_path):
    for target in (tmp_path / "missing" / "run", tmp_path):
        with pytest.raises(OSError, match="cannot be written"):
            toys.regress(toys.Untouchable(), eps=1, checkpoint=target)


def test_a_failed_save_keeps_the_last_one(path, monkeypatch):
    toys.regress(eps=1, checkpoint=path)
    before = path.read_bytes()

    def full_disk(file, **arrays):
        file.write(b"half")
        raise OSError("No space left on device")

    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.warns(UserWarning, match="could not be saved: No space") as caught:
        result = toys.regress(eps=EPS, checkpoint=path)
    assert (len(caught), result.stability.converged) == (1, True)
    assert list(path.parent.iterdir()) == [path]
    assert path.read_bytes() == before


def test_a_version_1_checkpoint_goes_on(path, bags):
    shutil.copy(FIXTURES / "checkpoint-v1.npz", path)
    saved = json.loads((FIXTURES / "report-v1.json").read_text())
    assert run(40, path).estimate == pytest.approx(saved["estimate"][0], abs=1e-12)
    assert not bags
    assert run(60, path).estimate == pytest.approx(run(60, None).estimate, abs=1e-12)
    assert bags[0].index == 40


@pytest.mark.parametrize("columns", [[0, 1, 2], [1, 0]])
def test_other_targets_reuse_the_bags_and_drop_the_checks(path, bags, columns):
    def run(columns, checkpoint):
        features = toys.X[:, columns] / 120
        return toys.regress(None, lambda p: p["g"] @ features, eps=0.02, checkpoint=checkpoint)

    first, second = run([0, 1], path).stability, run(columns, path).stability
    assert len(first.history) > 1
    assert len(bags) == second.n_bags
    assert second.history[0]["n_bags"] == first.n_bags
    assert second.estimate == pytest.approx(run(columns, None).estimate, abs=0.02)


def test_a_refused_rename_is_tried_again(path, monkeypatch, bags):
    refusals, replace = iter([PermissionError(13, "Access is denied")] * 2), Path.replace

    def refusing(source, target):
        if error := next(refusals, None):
            raise error
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", refusing)
    assert (
        toys.regress(eps=1, checkpoint=path).estimate
        == toys.regress(eps=1, checkpoint=path).estimate
    )
    assert len(bags) == 32


def test_a_second_run_on_one_file_is_refused_and_the_first_ends_whole(path, monkeypatch):
    fit, refusals = Job._fit, []

    def meanwhile(job, bag):
        if bag.index in (0, 40):  # before and after the first save
            with pytest.raises(ValueError, match="Another run is using") as refusal:
                toys.regress(toys.Untouchable(), eps=1, checkpoint=path)
            refusals.append(refusal)
        return fit(job, bag)

    with monkeypatch.context() as patch:
        patch.setattr(Job, "_fit", meanwhile)
        first = toys.regress(eps=EPS, checkpoint=path)
    assert len(refusals) == 2
    assert toys.regress(eps=EPS, checkpoint=path).stability == first.stability
    assert list(path.parent.iterdir()) == [path]


def test_any_damaged_byte_is_named_or_harmless(path):
    expected = toys.regress(n_bags=16, checkpoint=path).estimate
    whole, refused = path.read_bytes(), 0
    # The headers at the start and the directory at the end have the most ways to fail.
    for position in [*range(4, 200, 3), *range(len(whole) - 300, len(whole), 3)]:
        path.write_bytes(whole[:position] + bytes([whole[position] ^ 1]) + whole[position + 1 :])
        try:
            assert toys.regress(n_bags=16, checkpoint=path).estimate == expected
        except ValueError as error:
            assert f"Cannot resume from {path}" in str(error)
            refused += 1
    assert refused > 50


@pytest.mark.parametrize("change", [-1, 1])
def test_a_file_of_another_method_allows_no_claim(path, monkeypatch, change):
    with monkeypatch.context() as patch:
        patch.setattr(_file, "METHOD", _file.METHOD + change)
        toys.regress(eps=1, checkpoint=path)
    expected = (
        pytest.raises(ValueError, match="newer") if change > 0 else pytest.warns(StabilityWarning)
    )
    with expected:
        assert not toys.regress(eps=1, checkpoint=path).stability.converged
