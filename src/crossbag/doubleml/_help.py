"""The part of ``help()`` that all of DoubleML's drop-in classes share."""

HELP = """\
DoubleML's ``{name}``, with cross-bagging in place of cross-fitting.

Pass ``resampling=CrossBag()``, and ``fit`` replaces the K folds by predictions that are averaged
over the random subsamples ("bags") that left each row out. It adds bags until another seed would
no longer move the estimate. DoubleML computes the estimate and all inference from those
predictions, so ``summary``, ``confint`` and the other results work as usual.

{particulars}

Parameters
----------
resampling : CrossBag, optional
    The tolerance and the other settings; keyword only. With ``CrossBag(eps, delta)``, two seeds
    give estimates that differ by ``eps`` or more with probability at most ``delta``.
    ``CrossBag()`` asks for a tenth of a standard error and 1%. The default, None, keeps DoubleML's
    folds and gives exactly its numbers. All other arguments are DoubleML's.

Attributes
----------
stability : StabilityReport or None
    The stability report of the last cross-bagged fit; print it for a summary. ``converged`` says
    whether the tolerance was met, ``achieved_eps`` is the tolerance that the run can promise,
    ``seed_se`` is the standard deviation of the estimate over seeds, and ``n_bags`` is the number
    of bags. A fit that misses the tolerance still completes, and gives a ``StabilityWarning``.

Notes
-----
A cross-bagged model has no folds, so it does not use ``n_rep``. Unless said otherwise above, it
uses ``n_folds`` only for ``CrossBag(rho="folds")``.

References
----------
N. Williams and A. Schuler, "Improving reproducibility by controlling random seed stability in
machine learning based estimation via bagging", arXiv:2604.17694.

Examples
--------
Every class in ``crossbag.doubleml`` takes ``resampling`` as ``DoubleMLPLR`` does here:

>>> from doubleml import DoubleMLData
>>> from sklearn.linear_model import LinearRegression
>>> from crossbag import CrossBag
>>> from crossbag.datasets import make_treatment_data
>>> from crossbag.doubleml import DoubleMLPLR
>>> data = DoubleMLData(make_treatment_data(300, random_state=0), y_col="Y", d_cols="A")
>>> settings = CrossBag(eps_se=0.5, random_state=0)
>>> model = DoubleMLPLR(data, LinearRegression(), LinearRegression(), resampling=settings)
>>> model.fit().stability.converged
True

The rest is DoubleML's own documentation.
"""
