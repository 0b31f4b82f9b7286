"""Seed-stable debiased machine learning, by adaptive cross-bagging.

The drop-in estimators are in ``crossbag.doubleml`` and ``crossbag.econml``.
"""

from crossbag import bounds, datasets
from crossbag._settings import CrossBag, _lost_targets  # noqa: F401
from crossbag._version import __version__  # noqa: F401
from crossbag._warnings import StabilityWarning
from crossbag.engine._cross_bag import CrossBagResult, cross_bag
from crossbag.estimators._subbagged import SubbaggedClassifier, SubbaggedRegressor
from crossbag.estimators._super_learner import SuperLearnerClassifier, SuperLearnerRegressor
from crossbag.learners._nuisance import Nuisance
from crossbag.learners._seeds import _SeededFunction  # noqa: F401
from crossbag.patching._patch import patch, unpatch
from crossbag.reporting._report import StabilityReport
from crossbag.studies._audit import SeedAudit, seed_audit
from crossbag.studies._comparison import compare_methods

__all__ = [
    "CrossBag",
    "CrossBagResult",
    "Nuisance",
    "SeedAudit",
    "StabilityReport",
    "StabilityWarning",
    "SubbaggedClassifier",
    "SubbaggedRegressor",
    "SuperLearnerClassifier",
    "SuperLearnerRegressor",
    "bounds",
    "compare_methods",
    "cross_bag",
    "datasets",
    "patch",
    "seed_audit",
    "unpatch",
]
