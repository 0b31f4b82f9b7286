"""DoubleML models made of other models, which share their bags and stop together."""

import copy
import warnings
from typing import Any, ClassVar

import numpy as np

from crossbag._types import Floats, Predictions
from crossbag.doubleml._base import CrossBagged, FoldsRefused
from crossbag.doubleml._recipe import Recipe
from crossbag.doubleml._single import Single


class Composite(CrossBagged):
    _child_lists: ClassVar[tuple[str, ...]] = ("_modellist",)

    def _children(self) -> list[Any]:
        return [child for name in self._child_lists for child in getattr(self, name)]

    def _labels(self) -> list[Any]:
        """The host's key for each target."""
        raise NotImplementedError

    def _prefixes(self) -> list[str]:
        return [f"{label}: " for label in self._labels()]

    def _target_names(self) -> list[str]:
        return [str(label) for label in self._labels()]

    def _use_one_fold(self: Any) -> None:
        """Let the host build its children, then turn each into its drop-in class."""
        drop_ins = {cls._host: cls for cls in Single.__subclasses__()}
        self._n_folds = 1
        for child in self._children():
            child.__class__ = drop_ins[type(child)]
            child._resampling, child._inner_folds = self._resampling, self._inner_folds
            child._use_one_fold()

    def _recipes(self: Any, arguments: dict[str, Any]) -> list[Recipe]:
        external = arguments.get("external_predictions")
        keys = self._labels() * len(self._child_lists)
        if external is not None:
            self._check_external_predictions(external)
        recipes = []
        for child, key, prefix in zip(self._children(), keys, self._prefixes(), strict=True):
            given = external and {self._dml_data.d_cols[0]: external.get(key, {})}
            recipes += child._recipes(arguments | {"external_predictions": given or None}, prefix)
        return recipes

    def _replayed(self, recipes: list[Recipe], pooled: Predictions, models: Any, **fit: Any) -> Any:
        model, remaining = copy.copy(self), iter(recipes)
        for name in self._child_lists:
            children = getattr(self, name)
            setattr(model, name, [c._armed([next(remaining)], pooled, models) for c in children])
        # One job, or joblib's ambient settings could send the armed children away.
        return self._host.fit(model, n_jobs_models=1, **fit)

    def __str__(self) -> str:
        text = self._host.__str__(self)
        if self._resampling is None:
            return text
        folds = "No. folds: 1\nNo. repeated sample splits: 1"
        if folds in text:
            return text.replace(folds, self._describe_bags())
        heading = "------------------ Resampling        ------------------"
        return f"{text}\n\n{heading}\n{self._describe_bags()}"


class SharedFolds(FoldsRefused, Composite):
    """A composite that hands its own folds to its children."""

    def _refusal(self, arguments: dict[str, Any]) -> str:
        if getattr(arguments["obj_dml_data"], "is_cluster_data", False):
            return "DoubleML does not support clusters in this model. Fit its parts one by one."
        return super()._refusal(arguments)

    def _use_one_fold(self: Any) -> None:
        rows = np.arange(self._dml_data.n_obs)
        # The host checks its children's folds, so they get two until they are converted.
        self._smpls = [[(rows[::2], rows[1::2]), (rows[1::2], rows[::2])]]
        self._initialize_dml_model()
        self._smpls = [[(rows, rows)]]
        super()._use_one_fold()


class APOS(SharedFolds):
    def _labels(self: Any) -> list[Any]:
        return list(self.treatment_levels)


class QTE(SharedFolds):
    _child_lists = ("_modellist_0", "_modellist_1")
    _inner_folds = 5

    def _labels(self: Any) -> list[Any]:
        return self.quantiles.tolist()

    def _prefixes(self) -> list[str]:
        labels = list(enumerate(self._labels()))
        return [f"quantile {i} ({q}), treatment {d}: " for d in (0, 1) for i, q in labels]

    def _check_external_predictions(self, external: Any) -> None:
        raise NotImplementedError("DoubleML takes no external predictions for DoubleMLQTE.")

    def _combine(self, solved: list[tuple[float, Floats]]) -> list[tuple[float, Floats]]:
        count = len(solved) // 2
        pairs = zip(solved[:count], solved[count:], strict=True)
        return [(one[0] - zero[0], one[1] - zero[1]) for zero, one in pairs]


class DIDMulti(Composite):
    def _labels(self: Any) -> list[Any]:
        return list(self.gt_labels)

    def _construct(self, resampling: Any, arguments: dict[str, Any]) -> None:
        with warnings.catch_warnings():
            if resampling is not None:
                # The children always draw folds, which are thrown away.
                warnings.filterwarnings("ignore", "The least populated class")
            super()._construct(resampling, arguments)
