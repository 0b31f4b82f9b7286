"""EconML's ``.dowhy`` wrapper, for a drop-in estimator."""

from dataclasses import replace
from typing import Any

from econml.dowhy import DoWhyWrapper

from crossbag._settings import CrossBag
from crossbag.patching import _drop_in
from crossbag.patching._patch import patch


class CrossBaggedDoWhy(DoWhyWrapper):
    """DoWhy rebuilds an estimator from the name of a class in ``econml``, and from its arguments.

    So it is shown the host class with the settings in ``cv``, and builds it under the patch.
    """

    __module__ = "crossbag.econml"
    __qualname__ = "_CrossBaggedDoWhy"

    def __init__(self, est: Any, settings: CrossBag | None) -> None:
        if "_host" not in vars(type(est)):
            raise NotImplementedError(
                f"DoWhy would rebuild this {type(est).__name__} as a plain {est._host.__name__}. "
                "Hand the estimator itself to dowhy.causal_estimators.econml.Econml."
            )
        stock = _drop_in.recast(est, est._host)
        if settings is not None:
            stock.cv = settings
        super().__init__(stock)

    def fit(self, *args: Any, **kwargs: Any) -> Any:
        with patch():
            super().fit(*args, **kwargs)
        # Refuters fit copies of this estimator to other data, to which the checkpoint and the
        # rows' labels do not belong.
        fitted = self.estimate_.estimator.estimator
        if (settings := getattr(fitted, "resampling", None)) is not None:
            fitted.resampling = replace(settings, checkpoint=None, strata=None)
        return self
