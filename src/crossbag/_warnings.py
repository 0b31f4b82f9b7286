"""The package's warning classes, and warnings that point at the user's line."""

import inspect
import re
import warnings
from contextvars import ContextVar
from typing import NamedTuple

_LIBRARIES = {"crossbag", "doubleml", "econml"}


class StabilityWarning(UserWarning):
    """Warns that a result is not as stable over seeds as was asked for.

    The fit has completed when this is raised, and its report has ``converged=False``. The message
    gives the cause and what to do. EconML's ``refit_final`` also raises it when a changed final
    stage leaves the estimator without a report.

    Examples
    --------
    To make a missed tolerance an error, as in a pipeline that nobody watches:

    >>> import warnings
    >>> from sklearn.linear_model import LinearRegression
    >>> from crossbag import CrossBag, Nuisance, StabilityWarning, cross_bag
    >>> from crossbag.datasets import make_treatment_data
    >>> frame = make_treatment_data(200, random_state=0)
    >>> nuisances = {"y": Nuisance(LinearRegression(), frame[["W1"]], frame.Y)}
    >>> too_strict = CrossBag(eps=1e-9, max_bags=32, random_state=0)
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", StabilityWarning)
    ...     cross_bag(nuisances, lambda pooled: pooled["y"].mean(), resampling=too_strict)
    Traceback (most recent call last):
        ...
    crossbag.StabilityWarning: ...
    """

    __module__ = "crossbag"


class InferenceWarning(UserWarning):
    """Warns that an interval is in doubt, even if the estimate is stable over seeds.

    Pooling removes a learner's noise and keeps its bias, so an interval can cover less often than
    it would on folds. A fit gives one such warning, which starts with the remedy to try first and
    gives each sign that was seen. The estimate is not changed, and neither is ``converged``.

    Examples
    --------
    A heavy penalty shrinks both regressions, and leaves confounding in the residuals:

    >>> import warnings
    >>> import numpy as np
    >>> from doubleml import DoubleMLData
    >>> from sklearn.linear_model import Ridge
    >>> from crossbag import CrossBag, InferenceWarning
    >>> from crossbag.doubleml import DoubleMLPLR
    >>> x, u, v = np.random.default_rng(0).normal(size=(3, 400, 1))
    >>> data = DoubleMLData.from_arrays(x, (2 * x + u).ravel(), (2 * x + v).ravel())
    >>> model = DoubleMLPLR(data, Ridge(100), Ridge(100), resampling=CrossBag(random_state=0))
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", InferenceWarning)
    ...     model.fit()
    Traceback (most recent call last):
        ...
    crossbag.InferenceWarning: ...

    The remedy that it names finds the true effect, which is 0:

    >>> settings = CrossBag(recalibrate=True, rho="folds", random_state=0)
    >>> model = DoubleMLPLR(data, Ridge(100), Ridge(100), resampling=settings).fit()
    >>> bool(model.pval[0] > 0.05)
    True
    """

    __module__ = "crossbag"


#: If it holds a list, each ``InferenceWarning`` is added to that, whatever the filters say.
doubts_given: ContextVar[list[str] | None] = ContextVar("doubts_given", default=None)


class Notice(NamedTuple):
    """A warning that is yet to be given."""

    message: str
    category: type[Warning] = UserWarning
    #: The learners or the feature that it came from.
    source: str = ""

    def give(self) -> None:
        warn(f"{self.message} [{self.source}]" if self.source else self.message, self.category)


def cause_of(message: str) -> str:
    """A message without its numbers and array printouts, which differ from bag to bag."""
    words = re.sub(r"\d[\d.eE+-]*|\b(nan|inf|True|False|shape|dtype)\b", " ", message)
    return " ".join(re.findall(r"[^\W\d]+", words))


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first frame that belongs to none of crossbag, DoubleML and EconML."""
    if category is InferenceWarning and (doubts := doubts_given.get()) is not None:
        doubts.append(message)
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
