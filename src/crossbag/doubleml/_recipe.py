"""The base of the recipes: what one DoubleML model learns, and how it scores predictions."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.utils import check_array

from crossbag._types import Array, Floats, Indices, Named, Output, Predictions
from crossbag.doubleml._few_clusters import few_clusters
from crossbag.doubleml._host import Elements, Inside
from crossbag.learners._nuisance import Nuisance
from crossbag.learners._steps import Fit, Step
from crossbag.validity._doubt import Doubt
from crossbag.validity._instruments import InstrumentResiduals, weak_instruments


def features(values: Any) -> Array:
    """As the host hands them to a learner: numbers keep their dtype.

    A frame stores columns together, and taking a bag's rows from that is four times slower.
    """
    return np.asarray(check_array(values, order="C", ensure_all_finite=False))


def vector(values: Any) -> Floats:
    return np.asarray(check_array(np.ravel(values), ensure_2d=False, dtype=np.float64, copy=True))


def linear(psi_a: Any, psi_b: Any) -> Elements:
    """The elements of a score that is linear in the parameter, psi_a * theta + psi_b."""
    return {"psi_a": psi_a, "psi_b": psi_b}


def encouragement(d: Floats, z: Floats, m: Floats, *uptake: Floats) -> InstrumentResiduals:
    """For a binary instrument with P(z = 1) = m, and the chances of treatment at z = 0 and 1."""
    return InstrumentResiduals(d - (1 - m) * uptake[0] - m * uptake[1], z - m)


class Recipe(ABC):
    """What one model learns for one treatment, and a quick way to its estimate.

    A subclass states the nuisances in ``declare`` and the score in ``elements``. It works on a
    private copy of the model and of its data object. Below, ``p`` holds the pooled predictions
    under DoubleML's names, such as "ml_m".
    """

    #: Whether the host scores external predictions for this model; if not, ``elements`` does.
    host_scores_predictions = True
    #: The number of splits of the bags into halves, from which the seed error is measured. This is
    #: all the balanced splits of 128 groups of bags, and a costly score uses fewer.
    n_splits = 127
    #: The positions among all rows (or ids) of the rows that the model uses, if not all.
    rows: Indices | None = None
    #: Why the estimate is discontinuous in the predictions, if it is, and whether those jumps keep
    #: their size however many bags there are.
    jump_cause, has_fixed_steps = "", False

    def __init__(self, inside: Inside, treatment: str, external: Any, part: str = "") -> None:
        self.inside = inside.for_treatment(treatment)
        self.model, self.data = self.inside.model, self.inside.data
        self.treatment, self.part = treatment, part
        self.n_rows, self.clusters = self.model.n_obs, self.inside.clusters
        self.units = self.clusters[:, 0] if self.clusters.shape[1] else None
        self.load()
        rows = slice(None) if self.rows is None else self.rows
        self.external = {k: v[rows] for k, v in inside.external(external, treatment).items()}
        everyone = np.arange(len(self.y))
        self.smpls = [(everyone, everyone)]
        #: For each nuisance, what it predicts; NaN where it is not trained.
        self.targets: dict[str, Any] = {}
        self.steps: list[Step] = []
        self.declare()
        #: The name in the pool of each output.
        self.columns = {name.nuisance: name for step in self.steps for name in step.shapes}
        processor = self.inside.processor
        self.calibrates = processor is not None and processor.calibration_method is not None
        if self.calibrates:
            self.jump_cause = self.jump_cause or "Isotonic calibration is a step function"
            self.n_splits = min(self.n_splits, 63)

    def doubts(self, p: Named) -> Iterator[Doubt]:
        """Reasons of this model's own to doubt its interval."""
        if stage := self.first_stage(p):
            strength = stage._replace(groups=self.units).f_statistic()
            yield from weak_instruments(strength, f"the treatment {self.treatment!r}")
        if self.clusters.shape[1] == 1 and self.rows is None:
            self.prepare(self.inside, p)
            elements = self.elements(p)
            estimate, influence = self.inside.solve(elements, self.smpls, self.has_fixed_steps)
            yield from few_clusters(influence, self.inside.slopes(elements, estimate), self.units)

    def left_alone(self) -> dict[Output, str]:
        """The nuisances that must not be recalibrated, each with the reason."""
        return {}

    def first_stage(self, p: Named) -> InstrumentResiduals | None:
        """The residuals of the treatment and the instruments, if there are instruments."""
        return None

    def load(self) -> None:
        self.x, self.y, self.d = features(self.data.x), vector(self.data.y), vector(self.data.d)

    @abstractmethod
    def declare(self) -> None:
        """State each nuisance, with ``learn`` or by adding a step."""

    @abstractmethod
    def elements(self, p: Named) -> Elements:
        """The host's score elements for raw predictions, without the host's costly checks."""

    def strata(self) -> dict[str, Any]:
        """The variables that bags are stratified by, under names for error messages."""
        return {"Treatment": self.data.d}

    def groups(self) -> Any:
        """Labels of the rows that enter and leave a bag together, or None."""
        return self.units

    def fit(self, name: str, learner: str, y: Array, train: Any = None, x: Any = None) -> Fit:
        """The fit of ``learner`` to ``y`` on the rows ``train``, for the nuisance ``name``."""
        estimator, method = self.inside.learner(learner, name, self.treatment), self.inside.method
        X = self.x if x is None else x
        self.targets[name] = y if train is None else np.where(train, y, np.nan)
        nuisance = Nuisance(estimator, X, y, train=train, method=method(learner))
        fit = Fit(Output(name, self.part), nuisance, self.rows)
        fit.weight_name = "sample_weight"
        if x is None and len(names := self.inside.feature_names) == X.shape[1]:
            fit.feature_names = names
        return fit

    def learn(self, name: str, learner: str, y: Array, train: Any = None, x: Any = None) -> None:
        """Add that fit as a step, unless the user gave external predictions for it."""
        if name not in self.external:
            self.steps.append(self.fit(name, learner, y, train, x))

    def select(self, pooled: Predictions) -> Named:
        """This recipe's predictions, under the host's names."""
        return {name: pooled[column] for name, column in self.columns.items()} | self.external

    def propensity(self, values: Floats, treated: Array) -> Floats:
        """Calibrate and clip, after pooling: the mean of clipped values has another limit."""
        if self.calibrates:
            return np.asarray(self.inside.processor.adjust_ps(values, treated, cv=self.smpls))
        return np.clip(values, self.inside.clipping_threshold, 1 - self.inside.clipping_threshold)

    def chained_targets(self, p: Named) -> dict[str, Any]:
        """Targets that depend on a pooled preliminary estimate."""
        return {}

    def stored(self, p: Named) -> Named:
        """The predictions as the host would store them, for a model that it cannot score."""
        return p

    def expand(self, values: Any, fill: float) -> Any:
        """Spread values for the model's own rows over all rows, with ``fill`` in the others."""
        if self.rows is None or values is None:
            return values
        full = np.full(self.n_rows, fill, dtype=np.float64)
        full[self.rows] = values
        return full

    def prepare(self, inside: Inside, p: Named) -> None:  # noqa: B027
        """Set whatever the host's own training would have left on the model for its score."""

    def solve(self, pooled: Predictions) -> tuple[float, Floats]:
        """The estimate, and each row's influence on it."""
        p = self.select(pooled)
        self.prepare(self.inside, p)
        estimate, influence = self.inside.solve(self.elements(p), self.smpls, self.has_fixed_steps)
        return estimate, self.expand(influence, 0)

    def training_result(
        self, inside: Inside, pooled: Predictions, models: Any
    ) -> tuple[Elements, Any]:
        """What the host's training would return, had its learners made the pooled predictions."""
        p, names = self.select(pooled), inside.model.params_names
        self.prepare(inside, p)
        if self.host_scores_predictions:
            given = {name: self.expand(p.get(name), np.nan) for name in names}
            elements, result = inside.score_external(given, self.smpls)
        else:
            elements, nothing = self.elements(p), dict.fromkeys(names)
            result = {"predictions": nothing | self.stored(p), "targets": nothing}
        # The host drops the targets of external predictions, and with them the losses.
        for name, target in (self.targets | self.chained_targets(p)).items():
            if name not in self.external:
                result["targets"][name] = self.expand(target, np.nan)
        result["models"] = {
            name: [bag[self.columns[name]] for bag in models]
            if models and name in self.columns
            else None
            for name in names
        }
        return elements, result
