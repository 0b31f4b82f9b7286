"""A forest behind scalers gives what the whole Pipeline gives."""

import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import MinMaxScaler, RobustScaler, StandardScaler

from crossbag import CrossBag, Nuisance, cross_bag
from crossbag.engine import _routes
from tests.toys import D, X, Y

# In single precision, the first column has one value until it is scaled.
FRAME = pd.DataFrame(X * [1e-3, 1, 1] + [1e6, 0, 0], columns=list("abc"))


@pytest.mark.parametrize(
    ("steps", "y", "options"),
    [
        ([StandardScaler(copy=False), RandomForestRegressor(4)], Y, {"train": D == 1}),
        (
            [RobustScaler(), MinMaxScaler(), RandomForestClassifier(4)],
            D + 1,
            {"sample_weight": Y**2},
        ),
    ],
)
def test_it_is_the_pipelines_own_result_without_its_fits(monkeypatch, steps, y, options):
    def run():
        nuisances = {"g": Nuisance(make_pipeline(*steps), FRAME, y, **options)}
        settings = CrossBag(n_bags=12, random_state=0)
        return cross_bag(nuisances, lambda p: p["g"].mean(), resampling=settings).predictions["g"]

    fits, fit, before = [], Pipeline.fit, FRAME.copy()
    monkeypatch.setattr(Pipeline, "fit", lambda *a, **k: fits.append(1) or fit(*a, **k))
    quick = run()
    assert len(fits) == 2 and FRAME.equals(before)  # those two are the comparisons
    monkeypatch.setattr(_routes, "_behind_scalers", lambda fit: None)
    np.testing.assert_allclose(quick, run())
