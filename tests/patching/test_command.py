"""``python -m crossbag``."""

import json
import os
import subprocess
import sys

import doubleml_cases
import pytest

from crossbag import CrossBag
from crossbag.patching import _command
from tests import toys

SCRIPT = """\
import atexit, os, pickle, sys, warnings
import doubleml, econml.dml, doubleml_cases, econml_cases, beside
from tests import toys
warnings.simplefilter("ignore")
os.chdir("..")
class Mine: pass
atexit.register(lambda: print(type(pickle.loads(pickle.dumps(Mine()))).__module__))
print(__name__, sys.argv[1:], beside.VALUE)
fast, plr = toys.fast_learners(), doubleml_cases.CASES["PLR"]
plr.build(doubleml.DoubleMLPLR, fast).fit()
doubleml_cases.CASES["APOS"].build(doubleml.DoubleMLAPOS, fast).fit()
plr.build(doubleml.DoubleMLPLR, fast, resampling=None).fit()
est = econml.dml.LinearDML(model_y=fast["r"], model_t=fast["r"])
est.fit(**econml_cases.CASES["LinearDML"].data())
sys.exit(3)
"""


def command(folder, *arguments):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    call = [sys.executable, "-m", "crossbag", *arguments]
    return subprocess.run(call, cwd=folder, env=environment, capture_output=True, text=True)


def test_an_unchanged_script(tmp_path):
    (tmp_path / "code").mkdir()
    (tmp_path / "code" / "job.py").write_text(SCRIPT)
    (tmp_path / "code" / "beside.py").write_text("VALUE = 7")
    options = ["--eps-se", "0.5", "--rho", "0.6", "--seed", "4", "--report", "fits.json"]
    done = command(tmp_path, *options, "code/job.py", "--seed", "a b")
    assert (done.returncode, done.stdout) == (3, "__main__ ['--seed', 'a b'] 7\n__main__\n")
    fits = json.loads((tmp_path / "fits.json").read_text())["fits"]
    assert [(fit["class"], fit["line"], fit["status"]) for fit in fits] == [
        ("DoubleMLPLR", 10, "converged"),
        ("DoubleMLAPOS", 11, "converged"),
        ("DoubleMLPLR", 12, "left on folds"),
        ("LinearDML", 14, "converged"),
    ]
    settings = CrossBag(eps_se=0.5, rho=0.6, random_state=4)
    report = (
        doubleml_cases.CASES["PLR"]
        .build(None, toys.fast_learners(), resampling=settings)
        .fit()
        .stability
    )
    assert fits[0]["report"] == report.to_dict()
    lines = [line for line in done.stderr.splitlines() if line.startswith("crossbag:")]
    figures = f"estimate {report.estimate[0]:.4g}, tolerance reached {report.achieved_eps[0]:.4g}"
    assert (len(lines), lines[0]) == (
        4,
        f"crossbag: DoubleMLPLR at job.py:10: {figures}, converged",
    )


REFITS_AND_THREADS = """\
import threading, warnings
from concurrent.futures import ThreadPoolExecutor
import doubleml, econml.dml, doubleml_cases, econml_cases, joblib, numpy
from econml.inference import BootstrapInference
from sklearn.preprocessing import FunctionTransformer
from tests import toys
warnings.simplefilter("ignore")
fast, plr, case = toys.fast_learners(), doubleml_cases.CASES["PLR"], econml_cases.CASES["LinearDML"]
est = case.build(econml.dml.LinearDML, fast, cv=3).fit(**case.data(), cache_values=True)
est.refit_final()
est.featurizer = FunctionTransformer(numpy.square)
print(est.refit_final().ate(case.data()["X"]))
stock = case.build(econml.dml.LinearDML, fast, resampling=None)
stock.fit(**case.data(), inference=BootstrapInference(2, n_jobs=2))
ThreadPoolExecutor(1).submit(plr.build(doubleml.DoubleMLPLR, fast, n_folds=4).fit).result()
threading.Timer(0.1, plr.build(doubleml.DoubleMLPLR, fast, n_folds=2).fit).start()
"""


def test_refits_and_fits_in_threads_are_listed_with_rho_from_the_scripts_folds(tmp_path):
    (tmp_path / "job.py").write_text(REFITS_AND_THREADS)
    done = command(tmp_path, "--rho", "folds", "--eps-se", "1", "--report", "fits.json", "job.py")
    fits = json.loads((tmp_path / "fits.json").read_text())["fits"]
    assert [(fit["line"], fit["status"], (fit["report"] or {}).get("rho")) for fit in fits] == [
        (9, "converged", 2 / 3),
        (10, "converged", 2 / 3),
        (12, "refitted, stability not measured", None),
        (14, "left on folds", None),
        (None, "converged", 3 / 4),
        (None, "converged", 1 / 2),
    ]
    assert fits[2]["estimate"] == pytest.approx([float(done.stdout)])
    assert fits[2]["estimate"] != pytest.approx(fits[1]["estimate"])
    assert not fits[2]["converged"]
    assert done.stderr.count("crossbag: DoubleMLPLR in a thread: estimate") == 2


def test_a_script_that_fails_shows_its_own_traceback(tmp_path):
    (tmp_path / "job.py").write_text("1 / 0")
    done = command(tmp_path, "job.py")
    assert done.returncode == 1
    assert done.stderr.count('  File "') == 1
    assert done.stderr.endswith("division by zero\ncrossbag: no estimator was fitted.\n")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "name the script"),
        (["missing.py"], "cannot read the script missing.py"),
        (["--rho", "2", "job.py"], "--rho: rho must lie strictly between 0 and 1"),
        (["--rho", "half", "job.py"], "--rho: give a number or 'folds'"),
        (["--seed", "-1", "job.py"], "--seed: random_state must be at least 0"),
        (["--max", "1", "job.py"], "unrecognized arguments: --max"),
        (["--eps", "1", "--eps-se", "1", "job.py"], "give --eps or --eps-se, not both"),
        (["--eps", "0", "job.py"], "--eps: eps must"),
        (["--delta", "2", "job.py"], "--delta: delta must"),
        (["--max-seconds", "-1", "job.py"], "--max-seconds: max_seconds must"),
        (["--max-bags", "0", "job.py"], "--max-bags: max_bags must"),
        (["job.ipynb"], "job.ipynb is a notebook"),
        (["--report", "no/fits.json", "job.py"], "its folder does not exist"),
        (["--report", "job.py", "job.py"], "it is the script"),
    ],
)
def test_a_bad_call_is_named_before_the_script_runs(
    arguments, message, tmp_path, monkeypatch, capsys
):
    (tmp_path / "job.py").write_text("raise SystemExit(9)")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["crossbag", *arguments])
    with pytest.raises(SystemExit, match="2"):
        _command.main()
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "settings"),
    [
        ("--recalibrate --targets effects", CrossBag(targets="effects", recalibrate=True)),
        ("--eps 2 --delta 0.05", CrossBag(2, 0.05)),
        ("--max-seconds 90 --max-bags 20", CrossBag(max_seconds=90, max_bags=20)),
    ],
)
def test_the_flags_are_settings(flags, settings, tmp_path, monkeypatch):
    def stop(settings):
        raise SystemExit(settings)

    (script := tmp_path / "job.py").write_text("")
    monkeypatch.setattr(_command, "patch", stop)
    monkeypatch.setattr(sys, "argv", ["", *flags.split(), str(script)])
    with pytest.raises(SystemExit) as caught:
        _command.main()
    assert caught.value.code == settings


def test_a_doubted_interval_is_in_the_summary_although_the_script_hides_warnings(tmp_path):
    (tmp_path / "job.py").write_text(
        "import warnings, numpy as np, doubleml as dml\n"
        "from sklearn.linear_model import Ridge\n"
        "warnings.simplefilter('ignore')\n"
        "x, u, v = np.random.default_rng(0).normal(size=(3, 400, 1))\n"
        "data = dml.DoubleMLData.from_arrays(x, (2 * x + u).ravel(), (2 * x + v).ravel())\n"
        "for penalty in (100, 0.01):\n"
        "    dml.DoubleMLPLR(data, Ridge(penalty), Ridge(penalty)).fit()\n"
    )
    done = command(tmp_path, "--seed", "0", "--report", "r.json", "job.py")
    assert done.stderr.count("the interval is in doubt. Use CrossBag(recalibrate=True") == 1
    fits = json.loads((tmp_path / "r.json").read_text())["fits"]
    assert [len(fit["doubts"]) for fit in fits] == [1, 0]


BY_HAND = """\
import doubleml, crossbag
from sklearn.model_selection import cross_val_predict
from tests.toys import D, Line, X, Y
for _ in range(2):
    cross_val_predict(Line(), X, Y)
@crossbag.cross_bagged
def error():
    return (Y - crossbag.cross_val_predict(Line(), X, Y)).std(), 1.0
error()
for rows, penalty in (120, 1), (100, 2):
    data = doubleml.DoubleMLData.from_arrays(X[:rows], Y[:rows], D[:rows])
    doubleml.DoubleMLPLR(data, Line(penalty), Line()).fit()
from econml.metalearners import TLearner
TLearner(models=Line()).fit(Y, D, X=X)
"""


def test_hand_written_code_and_the_fits_of_a_loop_are_told_apart(tmp_path):
    (tmp_path / "job.py").write_text(BY_HAND)
    lines = command(tmp_path, "--seed", "3", "--eps-se", "1", "job.py").stderr.splitlines()
    assert lines[0].endswith("cross_val_predict at job.py:5: left on folds")
    assert lines[1].startswith("crossbag: error at job.py:9: estimate 1.")
    assert "job.py:12, fit 1 of 2 (n_rows 120; ml_l Line())" in lines[2]
    assert "job.py:12, fit 2 of 2 (n_rows 100; ml_l Line(penalty=2)): estimate" in lines[3]
    assert lines[4] == "crossbag: TLearner at job.py:14: has no folds, and was left as it is"
    assert "from crossbag import cross_val_predict" in lines[5] and "Subbagged" in lines[6]
