"""DoubleML models made of other models, which share their bags and stop together."""

import warnings
from typing import Any

from crossbag._settings import CrossBag
from crossbag.doubleml._base import CrossBagged, WithFolds
from crossbag.doubleml._clustered_results import WithCapos
from crossbag.doubleml._fit import FitPlan, Solved
from crossbag.doubleml._host import Inside
from crossbag.doubleml._interactive import APO
from crossbag.doubleml._single import Single
from crossbag.patching._drop_in import recast


class Composite(CrossBagged):
    """A model that holds one single model, a child, for each level, quantile or cohort."""

    def _labels(self) -> list[Any]:
        """The host's key for each target."""
        raise NotImplementedError

    def _parts(self) -> list[tuple[Any, str]]:
        """For each child: its target's key, and its label."""
        return [(label, str(label)) for label in self._labels()]

    def _combine(self, solved: Solved) -> Solved:
        """Turn the children's estimates and influences into those of the targets."""
        return solved

    def _switch_to_bags(self, resampling: CrossBag) -> None:
        """Convert each child that the host has built to the matching drop-in class."""
        kinds = (cls for base in (Single, WithCapos) for cls in base.__subclasses__())
        drop_ins = {vars(cls).get("_host"): cls for cls in kinds}

        def cross_bagged(stock: Any) -> Single:
            child = recast(stock, drop_ins[type(stock)])
            child._inner_folds, child._given = self._inner_folds, self._given
            child._switch_to_bags(resampling)
            return child

        Inside(self).replace_children(cross_bagged)
        super()._switch_to_bags(resampling)

    def _fit_plan(self, arguments: dict[str, Any]) -> FitPlan:
        inside, external = Inside(self), arguments.get("external_predictions")
        inside.check_fit(arguments)
        recipes = []
        for child, (key, part) in zip(inside.children(), self._parts(), strict=True):
            given = {inside.data.d_cols[0]: external.get(key, {})} if external else None
            recipes.append(child.model._recipes(arguments | {"external_predictions": given}, part))
        return FitPlan(recipes, [str(label) for label in self._labels()], self._combine)

    def __str__(self) -> str:
        text = str(self._host.__str__(self))
        if self._resampling is None:
            return text
        folds = "No. folds: 1\nNo. repeated sample splits: 1"
        if folds in text:
            return text.replace(folds, self._describe_bags())
        heading = "------------------ Resampling        ------------------"
        return f"{text}\n\n{heading}\n{self._describe_bags()}"


class SharedFolds(Composite, WithFolds):
    """A composite that hands its own folds to its children."""

    def _refusal(self, arguments: dict[str, Any]) -> str:
        if getattr(arguments["obj_dml_data"], "is_cluster_data", False):
            return "DoubleML does not support clusters in this model. Fit its parts one by one."
        return super()._refusal(arguments)

    def _switch_to_bags(self, resampling: CrossBag) -> None:
        Inside(self).build_children()
        super()._switch_to_bags(resampling)


class APOS(SharedFolds):
    treatment_levels: Any

    def _labels(self) -> list[Any]:
        return list(self.treatment_levels)

    def _fit_plan(self, arguments: dict[str, Any]) -> FitPlan:
        plan = super()._fit_plan(arguments)
        for recipe in plan.flat:
            assert isinstance(recipe, APO)
            recipe.requested = self._labels()
        return plan


class QTE(SharedFolds):
    quantiles: Any
    _inner_folds = 5

    def _labels(self) -> list[Any]:
        return list(self.quantiles.tolist())

    def _parts(self) -> list[tuple[Any, str]]:
        labels = list(enumerate(self._labels()))
        return [(q, f"quantile {i} ({q}), treatment {d}") for d in (0, 1) for i, q in labels]

    def _combine(self, solved: Solved) -> Solved:
        """Each effect is the treated quantile minus the untreated one, and so is its influence."""
        count = len(solved) // 2
        pairs = zip(solved[:count], solved[count:], strict=True)
        return [(one[0] - zero[0], one[1] - zero[1]) for zero, one in pairs]


class DIDMulti(Composite):
    gt_labels: Any

    def _labels(self) -> list[Any]:
        return list(self.gt_labels)

    def _construct(self, resampling: Any, arguments: dict[str, Any], asked: bool) -> None:
        with warnings.catch_warnings():
            if resampling is not None:
                # The children always draw folds, which are thrown away.
                warnings.filterwarnings("ignore", "The least populated class")
            super()._construct(resampling, arguments, asked)
