"""Model selection runs on fixed folds, and must not fail where the bags would not."""

import numpy as np
import pytest

from crossbag import CrossBag
from crossbag.econml import LinearDML
from tests.toys import D, Line, X, Y


class FailsOnOneSet(Line):
    """Fails on the first training rows that it ever gets."""

    odd = None

    def fit(self, X, y, sample_weight=None):
        FailsOnOneSet.odd = FailsOnOneSet.odd or set(y)
        if set(y) == FailsOnOneSet.odd:
            raise ValueError("no column is left")
        return super().fit(X, y, sample_weight)


def test_a_learner_that_fails_on_an_odd_fold_gets_other_folds():
    def ate(learner, **settings):
        resampling = CrossBag(n_bags=8, random_state=0, **settings)
        return (
            LinearDML(model_y=learner, model_t=Line(), resampling=resampling).fit(Y, D, W=X).ate()
        )

    np.testing.assert_allclose(ate(FailsOnOneSet()), ate(Line()), rtol=1e-12)
    with pytest.raises(RuntimeError, match="no column is left"):
        ate(FailsOnOneSet(), top_up=False)
