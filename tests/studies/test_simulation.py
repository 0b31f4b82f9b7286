"""``simulation_study``, against studies whose answers are known in closed form."""

import csv
import pickle
import warnings

import joblib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

from crossbag import compare_methods, seed_audit, simulation_study
from tests.toys import regress

N = 1500


def draw(rng):
    return rng.normal(0.5, size=4)


def mean(x, seed):
    return x.mean(), 0.5


def biased(x, seed):
    return x.mean() + 0.3, 0.4


def noisy(x, seed):
    return x.mean() + np.random.normal(0, 0.3), 0.5


def near(row, name, expected):
    """Within 3.5 of its own Monte Carlo standard errors, which a test below checks."""
    assert abs(row[name] - expected) <= 3.5 * row[f"{name}_mcse"] + 1e-9, name


def outside(centre, sd, reach):
    return stats.norm.sf(reach, centre, sd) + stats.norm.cdf(-reach, centre, sd)


@pytest.fixture(scope="module")
def study():
    return simulation_study(draw, {"mean": mean, "biased": biased}, 0.5, n_datasets=N, level=0.9)


def test_each_figure_and_its_monte_carlo_error(study):
    row, reach = study.summary().iloc[1], 0.4 * stats.norm.isf(0.05)
    cover, power = 1 - outside(0.3, 0.5, reach), outside(0.8, 0.5, reach)
    expected = {
        "bias": (0.3, 0.5),
        "empirical_se": (0.5, 0.5 / np.sqrt(2)),
        "mean_se": (0.4, 0),
        "rmse": (np.sqrt(0.34), np.sqrt((2 * 0.5**4 + 4 * 0.09 * 0.25) / (4 * 0.34))),
        "coverage": (cover, np.sqrt(cover * (1 - cover))),
        "width": (2 * reach, 0),
        "power": (power, np.sqrt(power * (1 - power))),
    }
    for name, (value, spread) in expected.items():
        near(row, name, value)
        assert row[f"{name}_mcse"] == pytest.approx(spread / np.sqrt(N), rel=0.1, abs=1e-9)
    assert (row.failed, row.warned) == (0, 0) and np.isnan(row.converged) and "seed_se" not in row


def test_differences_are_paired(study):
    row, fits = study.compare("mean").iloc[0], study.to_frame()
    assert (row.method, row.n_datasets) == ("biased", N)
    assert (row.bias, row.bias_mcse) == pytest.approx((0.3, 0), abs=1e-9)
    assert (row.empirical_se, row.empirical_se_mcse) == pytest.approx((0, 0), abs=1e-9)
    covers = 1.0 * fits.truth.between(fits.lower, fits.upper).to_numpy()
    gaps = covers[1::2] - covers[::2]
    assert (row.coverage, row.coverage_mcse) == pytest.approx((gaps.mean(), stats.sem(gaps)))
    with pytest.raises(ValueError, match="baseline must be one of"):
        study.compare("other")


def test_it_prints_plots_and_survives_a_pickle(study):
    assert "1,500 datasets" in repr(study) and b"crossbag.studies" not in pickle.dumps(study)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(study)).summary(), study.summary())
    points = study.plot().containers[0].lines[0].get_xdata()
    assert list(points) == study.summary().coverage.tolist()
    plt.close("all")


def test_several_seeds_show_the_seeds_part():
    row = simulation_study(draw, {"noisy": noisy}, 0.5, n_datasets=300, n_seeds=4).summary().iloc[0]
    near(row, "seed_se", 0.3)
    near(row, "empirical_se", np.sqrt(0.34))
    # Fits on one dataset share its error, so they count for less than 1,200 independent ones.
    assert row.bias_mcse == pytest.approx(np.sqrt((0.25 + 0.09 / 4) / 300), rel=0.12)
    centres = stats.norm.ppf(np.linspace(0.0005, 0.9995, 1000), 0.5, 0.5)
    up, down = stats.norm.sf(0.98, centres, 0.3), stats.norm.cdf(-0.98, centres, 0.3)
    near(row, "flip_rate", np.mean(1 - up**2 - down**2 - (1 - up - down) ** 2))


def test_a_models_own_interval_and_a_truth_for_each_dataset():
    def make(rng):
        return (truth := rng.normal(0, 10)), truth + rng.normal(size=4)

    methods = {"t": lambda data, seed: sm.OLS(data[1], np.ones(4)).fit()}
    row = simulation_study(make, methods, lambda d: d[0], n_datasets=400).summary().iloc[0]
    near(row, "coverage", 0.95)  # the normal quantile would give 0.855
    near(row, "empirical_se", 0.5)
    near(row, "mean_se", 0.5)
    assert row.mean_se_mcse == pytest.approx(0.5 / np.sqrt(2 * 3 * 400), rel=0.25)


def troubled(x, seed):
    if x[0] > 1:
        raise ZeroDivisionError('=SUM(A1); "no"\nway, é')
    if x[0] < 0:
        warnings.warn("-low", stacklevel=1)
    x[:] = np.nan if x[1] > 1.5 else x
    return {"b": x[1], "a": x[0]}


METHODS = {"=1+1": troubled, "007": lambda x, seed: [x[0], x[1] + np.random.rand()]}


def small(**options):
    given = {"make_data": draw, "methods": METHODS, "truth": {"a": 0.5, "b": 0.6}, "n_datasets": 20}
    return simulation_study(**(given | options))


def same(first, second):
    frames = (each.to_frame().drop(columns="seconds") for each in (first, second))
    pd.testing.assert_frame_equal(*frames, check_exact=True)


def test_failures_and_warnings_are_counted_and_kept():
    result, x = small(), np.array([draw(np.random.default_rng(i)) for i in range(20)])
    table, fits = result.summary(), result.to_frame()
    fails = (x[:, 0] > 1) | (x[:, 1] > 1.5)
    assert table.target.tolist() == ["b", "a", "a", "b"] and len(fits) == 80
    assert table.failed.tolist() == [fails.mean()] * 2 + [0] * 2 and fails.any()
    assert table.warned[0] == ((x[:, 0] < 0) & ~fails).mean() > 0
    assert table.bias[0] == pytest.approx(x[~fails, 1].mean() - 0.6)
    assert table.bias[2] == pytest.approx(x[:, 0].mean() - 0.5)  # no method sees another's edits
    assert 'ZeroDivisionError: =SUM(A1); "no" way, é' in set(fits.error)
    assert result.compare("007").n_datasets.tolist() == [20 - fails.sum()] * 2
    with pytest.warns(UserWarning, match="Every fit of the method 'none' failed"):
        table = small(methods={"none": lambda x, seed: 1 / 0, "007": METHODS["007"]})
    assert table.summary().failed.tolist() == [1, 1, 0, 0]
    assert table.compare("none").bias.isna().all()


def test_the_shares_that_converged_and_warned():
    def missed(seed):
        return regress(eps=1e-9 if seed % 2 else 9, max_bags=32).estimate  # which has no report

    with pytest.warns(UserWarning, match="not seed-stable"):
        table = compare_methods({"bags": missed, "other": float}, eps=1, n_seeds=4)
    assert table.converged[0] == table.warned[0] == 0.5
    assert np.isnan(table.converged[1]) and table.warned[1] == 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert "50% did not converge and 50% warned" in repr(seed_audit(missed, 2))
    row = (
        small(methods={"bags": lambda x, seed: missed(1)}, truth=0, n_datasets=2).summary().iloc[0]
    )
    assert (row.converged, row.warned) == (0, 1)


def test_an_audits_error_names_its_seed_and_carries_the_finished_fits():
    with pytest.raises(RuntimeError, match=r"fit\(3\) failed.*method was 'b'") as caught:
        compare_methods({"a": float, "b": lambda seed: 1 / (seed - 3)}, eps=1, n_seeds=5)
    error = caught.value
    assert error.seed == 3 and error.audit.estimates.tolist() == [-1 / 3, -1 / 2, -1]
    assert [len(each.seeds) for each in error.audits.values()] == [5, 3]
    assert isinstance(error.__cause__, ZeroDivisionError)


@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_workers_change_nothing(backend):
    with joblib.parallel_config(backend):
        same(small(n_jobs=2, random_state=4), small(random_state=4))
    assert small(random_state=4).summary().bias[2] != small(random_state=5).summary().bias[2]


def test_an_interrupted_study_resumes(tmp_path):
    path, calls = tmp_path / "study.csv", []

    def counting(x, seed):
        calls.append(seed)
        if len(calls) == 12:
            raise KeyboardInterrupt
        return METHODS["007"](x, seed)

    with pytest.raises(KeyboardInterrupt):
        small(methods=METHODS | {"007": counting}, checkpoint=path)
    same(small(methods=METHODS | {"007": counting}, checkpoint=path), small())
    assert len(calls) == 12 + 1 + 9  # one saved fit is repeated, as a check
    same(small(checkpoint=path, n_datasets=22, n_seeds=2), small(n_datasets=22, n_seeds=2))
    same(small(checkpoint=path, n_datasets=5), small(n_datasets=5))


@pytest.fixture
def saved(tmp_path):
    small(checkpoint=tmp_path / "study.csv", n_datasets=6)
    return tmp_path / "study.csv"


def test_a_file_that_was_cut_anywhere_resumes(saved):
    whole, expected = saved.read_bytes(), small(n_datasets=6)
    for end in [0, 9, whole.index("é".encode()) + 1, *range(len(whole) - 330, len(whole), 11)]:
        saved.write_bytes(whole[:end])
        same(small(checkpoint=saved, n_datasets=6), expected)
        assert len(saved.read_bytes().splitlines()) == len(whole.splitlines())


def saved_again(path, separator, change=str, encoding="utf-8"):
    lines = list(csv.reader(path.read_text("utf-8").splitlines()))
    with path.open("w", newline="", encoding=encoding) as file:
        csv.writer(file, delimiter=separator).writerows([map(change, line) for line in lines])


@pytest.mark.parametrize(
    ("separator", "encoding"), [(";", "cp1252"), (";", "utf-8-sig"), ("\t", "utf-16")]
)
def test_a_file_that_a_spreadsheet_has_saved_again_resumes(saved, separator, encoding):
    saved_again(
        saved,
        separator,
        lambda c: c.removeprefix("'").replace(".", "," if c[-1:].isdigit() else "."),
        encoding,
    )
    same(small(checkpoint=saved), small())


def test_no_name_or_error_becomes_a_formula_or_a_number(saved):
    lines = list(csv.DictReader(saved.read_text("utf-8").splitlines()))
    assert {line["method"] for line in lines} == {"'=1+1", "'007"}
    texts = {line[name][:1] for line in lines for name in ("target", "warning", "error")}
    assert all(start in ("", "'") or start.isalpha() for start in texts)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"random_state": 1}, "another random_state"),
        ({"level": 0.9}, "level=0.95"),
        ({"make_data": lambda rng: draw(rng) + 1}, "other data"),
        ({"truth": {"a": 0.5, "b": 0.7}}, "another truth"),
        ({"methods": {"007": METHODS["007"]}}, "the method '=1\\+1'"),
        ({"methods": METHODS | {"007": lambda x, seed: x[:2]}}, "'007' gave other results"),
        ("rounded", "line 2 is not as it was written.*spreadsheet.*';'"),
        ("foreign", "columns of a study"),
        ("annotated", "a column 'remark'"),
    ],
)
def test_another_studys_file_is_refused_and_left_as_it_was(saved, change, message):
    if change == "rounded":
        saved_again(saved, ";", lambda cell: cell[:9] if "." in cell[:3] else cell)
    if change == "foreign":
        saved.write_text("method,estimate\na,1\n")
    if change == "annotated":
        saved.write_bytes(saved.read_bytes().replace(b"checksum", b"checksum,remark"))
    before = saved.read_bytes()
    with pytest.raises(ValueError, match=message):
        small(checkpoint=saved, **(change if isinstance(change, dict) else {}))
    assert saved.read_bytes() == before


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"make_data": lambda rng: np.random.default_rng().normal(size=4)}, "same data"),
        ({"make_data": lambda: 1}, "failed on dataset 0"),
        ({"truth": [1, 2, 3]}, "gave 2 estimates, and truth has 3"),
        ({"truth": None}, "truth must be"),
        ({"methods": {}}, "methods must map"),
        ({"n_datasets": 1}, "at least 2"),
        ({"level": 95}, "between 0 and 1"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises((TypeError, ValueError, RuntimeError), match=message):
        small(**change)
