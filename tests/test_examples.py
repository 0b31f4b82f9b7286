"""The examples, the docs' code and the benchmarks' quick modes run. The docs run the gallery."""

import re
import runpy
import sys
from pathlib import Path

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient

pytestmark = pytest.mark.filterwarnings("error::crossbag.InferenceWarning")

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
STUDIES = [
    path for path in sorted(ROOT.glob("benchmarks/**/*.py")) if "__main__" in path.read_text()
]


def example(name):
    np.random.seed(0)
    return runpy.run_path(ROOT / "examples" / f"{name}.py")


def test_the_main_job(capsys):
    model = example("nhefs")["model"]
    assert model.stability.converged
    assert model.stability.rho == 0.8
    assert 3.35 <= model.coef[0] <= 3.6
    assert model.se[0] == pytest.approx(0.5, abs=0.05)
    assert "Seed-stable after" in capsys.readouterr().out


def test_the_super_learner_against_the_published_estimate():
    model = example("super_learner")["model"]
    assert model.stability.converged
    assert 2.41 < model.coef[0] < 4.47
    assert set(model.stability.learner_weights["ml_m"]) == {"forest", "logit", "boosting"}


def test_the_notebook_runs_and_was_saved_with_its_outputs():
    notebook = nbformat.read(ROOT / "examples" / "nhefs.ipynb", as_version=4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert all(cell.execution_count for cell in code)
    # Progress bars and warnings belong to the machine that saved it.
    assert not [out for cell in code for out in cell.outputs if out.get("name") == "stderr"]
    NotebookClient(notebook, timeout=300).execute()
    assert "Seed-stable after" in str([cell.outputs for cell in code])


def test_aipw_against_the_papers_runs():
    result = example("aipw")["result"]
    assert result.stability.converged
    assert result.estimate == pytest.approx(-0.0866, abs=0.015)


def test_the_recipe_for_imputations_keeps_its_promise():
    """On normal noise. Of 500 pairs at delta=0.05, over 40 miss once in 600."""
    pooled = example("imputation")["pooled_over_imputations"]

    def analyse(seed):
        return np.random.default_rng(seed).normal(), 3.0

    runs = np.array([pooled(analyse, eps_se=0.25, delta=0.05, seed=seed) for seed in range(1000)])
    estimate, se, seed_se, _ = runs.T
    assert (np.abs(estimate[::2] - estimate[1::2]) >= 0.25 * se[::2]).sum() <= 40
    assert se.mean() == pytest.approx(np.sqrt(9 + 1), rel=0.01)  # Rubin's rules
    assert np.sqrt(np.mean(seed_se**2)) == pytest.approx(estimate.std(), rel=0.15)


def test_tmle_solves_its_score_and_covers_the_truth():
    names = example("tmle")
    result = names["result"]
    assert names["targeted"](result.predictions)[1].mean() == pytest.approx(0, abs=1e-9)
    assert result.stability.converged
    assert abs(result.estimate) < 3 * result.standard_error


@pytest.mark.filterwarnings("error::crossbag.StabilityWarning")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda page: page.name
)
def test_the_docs_code_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.random.seed(0)
    names = {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(), flags=re.S):
        exec(compile(block, page.name, "exec"), names)
    assert capsys.readouterr().out.strip()


@pytest.mark.parametrize("script", STUDIES, ids=lambda path: path.name)
def test_each_benchmark_has_a_quick_mode(script, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [str(script), "--quick"])
    runpy.run_path(script, run_name="__main__")
    assert len(re.findall(r"^\| .*\d.* \|$", capsys.readouterr().out, flags=re.M)) >= 2
