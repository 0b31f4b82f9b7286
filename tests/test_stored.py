"""What release 0.1.0 stored opens whole."""

import gzip
import json
import pickle
from pathlib import Path

import numpy as np
import pytest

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
