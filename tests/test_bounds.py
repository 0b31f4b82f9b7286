import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from crossbag import bounds


def test_the_papers_320():
    assert bounds.bags_for_predictions(0.1, 0.1) == 320


@given(st.floats(0.01, 1), st.floats(0.001, 0.9), st.integers(1, 1000), st.floats(0, 0.25))
def test_theorem_1_is_the_least_count_that_bernstein_allows(eps, delta, n_points, variance):
    def tail(n_bags):
        return 2 * n_points * math.exp(-n_bags * eps**2 / (2 * (2 * variance + eps / 3)))

    n_bags = bounds.bags_for_predictions(eps, delta, n_points, variance)
    assert tail(n_bags) <= delta * (1 + 1e-9) < tail(n_bags - 1)


def test_corollary_1_by_hand():
    # log(2 * 100 * 3 / 0.1) = 8.69951, times (1 + 0.05 * 2 / 3) / 0.05 ** 2 = 413.333.
    assert bounds.bags_for_estimate(0.1, 0.1, n_rows=100, n_nuisances=3, lipschitz=2) == 3596


def test_lemma_1_by_hand():
    assert bounds.max_seed_variance(1, 2 / math.e) == pytest.approx(1 / 12)
    with pytest.warns(UserWarning, match="says nothing"):
        assert bounds.max_seed_variance(0.1, 0.1) == pytest.approx(-0.015832, abs=1e-6)


@pytest.mark.parametrize("bad", [{"eps": 0}, {"delta": 1}, {"n_points": 0}, {"variance": 0.3}])
def test_bad_values_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        bounds.bags_for_predictions(**({"eps": 0.1, "delta": 0.1} | bad))
