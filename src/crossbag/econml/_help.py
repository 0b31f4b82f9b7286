"""The part of ``help()`` that all of EconML's drop-in classes share."""

HELP = """\
EconML's ``{name}``, with cross-bagging in place of cross-fitting.

Pass ``resampling=CrossBag()``, and ``fit`` replaces the K folds by predictions that are averaged
over the random subsamples ("bags") that left each row out. It adds bags until another seed would
no longer move the targets, which are the quantities that must be stable. EconML fits its final
stage and all inference on those predictions, so the fitted estimator works as usual.

{particulars}

Parameters
----------
resampling : CrossBag, optional
    The tolerance and the other settings; keyword only. With ``CrossBag(eps, delta)``, two seeds
    give targets that differ by ``eps`` or more with probability at most ``delta``.
    ``CrossBag()`` asks for a tenth of a standard error and 1%. Passing the settings as ``cv`` means
    the same. The default, None, keeps EconML's folds and gives exactly its numbers. All other
    arguments are EconML's.

Attributes
----------
stability_ : StabilityReport or None
    The stability report of the last cross-bagged fit; print it for a summary. ``converged`` says
    whether the tolerance was met, ``achieved_eps`` is the tolerance that the run can promise,
    ``seed_se`` is the standard deviation of each target over seeds, and ``n_bags`` is the number
    of bags. A fit that misses the tolerance still completes, and gives a ``StabilityWarning``.

Notes
-----
A cross-bagged estimator does not use ``mc_iters``, and uses a number of folds in ``cv`` only for
``CrossBag(rho="folds")``. Rows with the same label in ``groups`` enter and leave a bag together.

References
----------
N. Williams and A. Schuler, "Improving reproducibility by controlling random seed stability in
machine learning based estimation via bagging", arXiv:2604.17694.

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

AVERAGE_EFFECT = """\
The default target is the average effect over the training rows, ``const_marginal_ate(X)``, for each
outcome and treatment. It does not cover conditional effects. To make those stable, name them, as in
``CrossBag(0.05, targets=lambda est: est.effect(points))``."""
