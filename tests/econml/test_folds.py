"""``rho="folds"`` takes the share of rows in a bag from ``cv``."""

import econml.dml
import numpy as np
import pytest
from econml_cases import ALL_CASES
from sklearn.model_selection import KFold, PredefinedSplit, ShuffleSplit, TimeSeriesSplit

import crossbag
from crossbag import CrossBag
from tests import toys

FOLDS = CrossBag(1e3, rho="folds", n_bags=64, random_state=0)
FAST, LINEAR = toys.fast_learners(), ALL_CASES["LinearDML"]
THIRDS = list(KFold(3).split(np.arange(300)))


@pytest.mark.parametrize(
    ("options", "rho"),
    [
        ({"resampling": FOLDS}, 1 / 2),
        ({"cv": FOLDS}, 1 / 2),
        ({"resampling": FOLDS, "cv": 3}, 2 / 3),
        ({"resampling": FOLDS, "cv": KFold(4)}, 3 / 4),
        ({"resampling": FOLDS, "cv": THIRDS}, 2 / 3),
        ({"resampling": FOLDS, "cv": PredefinedSplit(np.arange(300) % 3)}, 2 / 3),
    ],
)
@toys.DOUBTFUL
def test_bags_are_as_large_as_the_folds_training_sets(options, rho, bags):
    est = LINEAR.fit(learners=FAST, **options)
    assert {bag.in_bag.sum() for bag in bags} == {round(300 * rho)}
    assert (est.stability_.rho, est.resampling) == (rho, FOLDS)


@pytest.mark.parametrize("name", ["DynamicDML", "LinearDRIV", "DRPolicyTree", "RScorer"])
def test_other_families(name):
    assert ALL_CASES[name].fit(learners=FAST, resampling=FOLDS, cv=3).stability_.rho == 2 / 3


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_dowhy():
    wrapper = LINEAR.build(learners=FAST, resampling=FOLDS, cv=3).dowhy.fit(**LINEAR.data())
    assert wrapper.stability_.rho == 2 / 3


@pytest.mark.filterwarnings("ignore:If the splits in cv keep related rows")
@pytest.mark.parametrize(
    "cv", [ShuffleSplit(3), TimeSeriesSplit(3), THIRDS[:2], [(a[:50], b) for a, b in THIRDS]]
)
def test_splits_that_are_not_folds_count_as_five(cv):
    settings = CrossBag(rho="folds", n_bags=64, random_state=0)
    assert LINEAR.fit(learners=FAST, resampling=settings, cv=cv).stability_.rho == 0.8


def test_a_single_fold_is_refused():
    with pytest.raises(ValueError, match="rho='folds' needs at least 2 folds in cv"):
        LINEAR.fit(learners=FAST, resampling=FOLDS, cv=1)


def test_under_the_patch_it_is_kept():
    expected = LINEAR.fit(cls=econml.dml.LinearDML, learners=FAST, cv=1).intercept_
    with crossbag.patch(FOLDS), pytest.warns(UserWarning, match="not cross-bagged.*2 folds"):
        assert LINEAR.fit(cls=econml.dml.LinearDML, learners=FAST, cv=1).intercept_ == expected
