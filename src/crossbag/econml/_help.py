"""The parts of ``help()`` that EconML's drop-in classes share."""

_PARAMETERS = """\
Parameters
----------
resampling : CrossBag, optional
    The tolerance and the other settings; keyword only. With ``CrossBag(eps, delta)``, two seeds
    give targets that differ by ``eps`` or more with probability at most ``delta``.
    ``CrossBag()`` asks for a tenth of a standard error and 1%. Passing the settings as ``cv`` means
    the same. The default, None, keeps EconML's folds and gives exactly its numbers. All other
    arguments are EconML's."""

_REPORT = """\
Attributes
----------
stability_ : StabilityReport or None
    The stability report of the last cross-bagged fit; print it for a summary. ``converged`` says
    whether the tolerance was met, ``achieved_eps`` is the tolerance that the run can promise,
    ``seed_se`` is the standard deviation of each target over seeds, and ``n_bags`` is the number
    of bags. A fit that misses the tolerance still completes, and gives a ``StabilityWarning``."""

_REFERENCES = """\
References
----------
N. Williams and A. Schuler, "Improving reproducibility by controlling random seed stability in
machine learning based estimation via bagging", arXiv:2604.17694."""

HELP = f"""\
EconML's ``{{name}}``, with cross-bagging in place of cross-fitting.

Pass ``resampling=CrossBag()``, and ``fit`` replaces the K folds by predictions that are averaged
over the random subsamples ("bags") that left each row out. It adds bags until another seed would
no longer move the targets, which are the quantities that must be stable. EconML fits its final
stage and all inference on those predictions, so the fitted estimator works as usual.

{{particulars}}

{_PARAMETERS}

{_REPORT}

Notes
-----
A cross-bagged estimator does not use ``mc_iters``, and uses a number of folds in ``cv`` only for
``CrossBag(rho="folds")``. Rows with the same label in ``groups`` enter and leave a bag together.

{_REFERENCES}

Examples
--------
Every class in ``crossbag.econml`` takes ``resampling`` as ``LinearDML`` does here:

>>> from sklearn.linear_model import LinearRegression
>>> from crossbag import CrossBag
>>> from crossbag.datasets import make_treatment_data
>>> from crossbag.econml import LinearDML
>>> frame = make_treatment_data(300, random_state=0)
>>> est = LinearDML(
...     model_y=LinearRegression(),
...     model_t=LinearRegression(),
...     resampling=CrossBag(eps_se=0.5, random_state=0),
... )
>>> est = est.fit(frame.Y, frame.A, X=frame[["W1"]], W=frame[["W2", "W3", "W4"]])
>>> est.stability_.converged
True

The rest is EconML's own documentation.
"""

#: For the classes whose fit takes no ``groups``.
SPLITS_WITHOUT_GROUPS = (
    "If the splits in cv keep related rows together, keep this fit on them with resampling=None. "
    "The splits in cv are not used by bags, which are drawn from the rows at random, and this "
    "class takes no groups. So the estimate and its interval can be far off."
)

AVERAGE_EFFECT = """\
The default target is the average effect over the training rows, ``const_marginal_ate(X)``, for each
outcome and treatment. It does not cover conditional effects. ``CrossBag(targets="effects")`` adds
those at the training rows, in root mean square. To make particular ones stable, name them, as in
``CrossBag(targets=lambda est: est.effect_inference(points))``."""

TESTER_HELP = f"""\
EconML's ``{{name}}``, with cross-bagging in place of cross-fitting.

Pass ``resampling=CrossBag()``, and ``fit_nuisance`` replaces the K folds by predictions that are
averaged over the random subsamples ("bags") that left each row out. It adds bags until another seed
would no longer move the targets, which are the quantities that must be stable. The doubly robust
outcomes and all the tests are EconML's own, from those predictions.

{{particulars}}

{_PARAMETERS}

{_REPORT}

Notes
-----
Without a training sample, the bags are drawn from the validation sample. With one, they are drawn
from the training sample, and give ``dr_train_``. As in EconML, the validation rows are then
predicted by learners fitted on the whole training sample. That fit is repeated for each bag with
fresh seeds, and averaged, so learners without any randomness give EconML's own test results.

A cross-bagged tester uses a number of folds in ``cv`` only for ``CrossBag(rho="folds")``, and does
not fit your own learner objects.

{_REFERENCES}

Examples
--------
>>> from econml.metalearners import TLearner
>>> from sklearn.linear_model import LinearRegression, LogisticRegression
>>> from crossbag import CrossBag
>>> from crossbag.datasets import make_treatment_data
>>> from crossbag.econml import DRTester
>>> train, val = (make_treatment_data(300, random_state=seed) for seed in (0, 1))
>>> cate = TLearner(models=LinearRegression()).fit(train.Y, train.A, X=train.filter(like="W"))
>>> tester = DRTester(
...     model_regression=LinearRegression(),
...     model_propensity=LogisticRegression(),
...     cate=cate,
...     resampling=CrossBag(eps_se=0.5, random_state=0),
... )
>>> tester = tester.fit_nuisance(val.filter(like="W").values, val.A.values, val.Y.values)
>>> tester.stability_.converged, tester.stability_.names
(True, ('average effect, treatment 1', 'BLP slope, treatment 1'))

The rest is EconML's own documentation.
"""

ANALYSIS_HELP = f"""\
EconML's ``{{name}}``, with cross-bagging in place of cross-fitting.

Pass ``resampling=CrossBag()``, and ``fit`` cross-bags the estimator of each feature: it replaces
the K folds by predictions that are averaged over the random subsamples ("bags") that left each row
out. It adds bags until another seed would no longer move the targets, which are the quantities that
must be stable. All other methods are EconML's own.

{{particulars}}

{_PARAMETERS}

Attributes
----------
stability_ : dict of StabilityReport, or None
    The report of each fitted feature, by its name; print the analysis to see them all. A feature
    that EconML skips has none. One that misses the tolerance keeps its results, and gives a
    ``StabilityWarning`` that names it.

Notes
-----
Each feature is a run of its own, with the same seed. So ``delta`` and ``max_seconds`` apply to each
feature, and ``checkpoint="run.npz"`` saves column 3 in ``run-3.npz``. ``n_jobs`` fits features side
by side, as in EconML, and changes no result. ``warm_start`` keeps a feature's results and report
unless ``resampling`` has changed.

A cross-bagged analysis does not use ``mc_iters``, and uses a number of folds in ``cv`` only for
``CrossBag(rho="folds")``.

{_REFERENCES}

Examples
--------
>>> from crossbag import CrossBag
>>> from crossbag.datasets import make_treatment_data
>>> from crossbag.econml import CausalAnalysis
>>> frame = make_treatment_data(300, random_state=0)
>>> settings = CrossBag(eps_se=0.5, random_state=0)
>>> analysis = CausalAnalysis(["A"], categorical=["A"], n_jobs=1, resampling=settings)
>>> analysis = analysis.fit(frame.drop(columns="Y"), frame.Y)
>>> analysis.stability_["A"].converged
True

The rest is EconML's own documentation.
"""
