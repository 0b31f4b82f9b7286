"""Seed-stable debiased machine learning, by adaptive cross-bagging.

Cross-fitted estimates move with the random seed. crossbag replaces the K folds by predictions that
are averaged over the random subsamples ("bags") that left each row out, and adds bags until another
seed would no longer move the estimate by more than a tolerance that you choose.

Import an estimator from ``crossbag.doubleml`` or ``crossbag.econml`` instead of from its own
library, and pass it ``resampling=CrossBag()``. ``StabilityReport`` describes what the fit reached.
For code of your own, import ``cross_val_predict`` from here and add ``cross_bagged``, or use
``cross_bag``. To see how far any analysis depends on its seed, use ``seed_audit``, and to
compare methods against a known truth, ``simulation_study``.

References
----------
N. Williams and A. Schuler, "Improving reproducibility by controlling random seed stability in
machine learning based estimation via bagging", arXiv:2604.17694.
"""

# The private names are imported here because stored models refer to them under this module.
from crossbag import bounds, datasets
from crossbag._settings import CrossBag, _lost_targets  # noqa: F401
from crossbag._version import __version__  # noqa: F401
from crossbag._warnings import InferenceWarning, StabilityWarning
from crossbag.engine._cross_bag import CrossBagResult, cross_bag
from crossbag.estimators._subbagged import SubbaggedClassifier, SubbaggedRegressor
from crossbag.estimators._super_learner import SuperLearnerClassifier, SuperLearnerRegressor
from crossbag.handwritten._decorator import cross_bagged
from crossbag.handwritten._predict import cross_val_predict
from crossbag.learners._nuisance import Nuisance
from crossbag.learners._seeds import _SeededFunction  # noqa: F401
from crossbag.patching._patch import patch, unpatch
from crossbag.reporting._report import StabilityReport
from crossbag.studies._audit import SeedAudit, seed_audit
from crossbag.studies._comparison import compare_methods
from crossbag.studies._simulation import simulation_study
from crossbag.studies._simulation_result import SimulationStudy

__all__ = [
    "CrossBag",
    "CrossBagResult",
    "InferenceWarning",
    "Nuisance",
    "SeedAudit",
    "SimulationStudy",
    "StabilityReport",
    "StabilityWarning",
    "SubbaggedClassifier",
    "SubbaggedRegressor",
    "SuperLearnerClassifier",
    "SuperLearnerRegressor",
    "bounds",
    "compare_methods",
    "cross_bag",
    "cross_bagged",
    "cross_val_predict",
    "datasets",
    "patch",
    "seed_audit",
    "simulation_study",
    "unpatch",
]
