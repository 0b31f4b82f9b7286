"""The base of the recipes: what one DoubleML model learns, and how it scores predictions.

A model's private names are used only by the recipes and by ``_single`` and ``_composite``.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.utils import check_array

from crossbag._types import Array, Floats, Indices, Predictions
from crossbag.learners._nuisance import Nuisance
from crossbag.learners._steps import Fit, Step

Elements = dict[str, Any]


def features(values: Any) -> Array:
    values = check_array(values, ensure_all_finite=False)
    return values if values.dtype.kind == "f" else values.astype(np.float64)


def vector(values: Any) -> Floats:
    return check_array(np.ravel(values), ensure_2d=False, dtype=np.float64)


def linear(psi_a: Any, psi_b: Any) -> Elements:
    return {"psi_a": psi_a, "psi_b": psi_b}


class Recipe(ABC):
    """One treatment of one model. The model's data must be set to that treatment."""

    #: Whether the host scores external predictions for this model; if not, ``elements`` does.
    host_replays = True
    #: How many half-sample splits the score can afford.
    n_splits = 127
    #: The positions among all rows (or ids) of the rows that the model uses, if not all.
    rows: Indices | None = None
    jump_cause = ""

    def __init__(self, model: Any, treatment: str, external: Predictions, prefix: str = "") -> None:
        self.model, self.treatment, self.prefix = model, treatment, prefix
        self.data = data = model._dml_data
        self.n_rows = model.n_obs
        #: One column for each direction of clustering.
        self.clusters = data.cluster_vars if model._is_cluster_data else np.empty((self.n_rows, 0))
        self.units = self.clusters[:, 0] if model._is_cluster_data else None
        self.load()
        rows = slice(None) if self.rows is None else self.rows
        self.external = {name: values[rows] for name, values in external.items()}
        everyone = np.arange(len(self.y))
        self.smpls = [(everyone, everyone)]
        #: For each nuisance, what it predicts; NaN where it is not trained.
        self.targets: dict[str, Any] = {}
        self.steps: list[Step] = []
        self.declare()
        #: The name in the pool of each output.
        self.columns = {name.removeprefix(prefix): name for s in self.steps for name in s.shapes}
        self.processor = getattr(model, "_ps_processor", None)
        if self.processor is not None and self.processor.calibration_method is not None:
            self.jump_cause = self.jump_cause or "Isotonic calibration is a step function"
            self.n_splits = min(self.n_splits, 63)

    def load(self) -> None:
        self.x, self.y, self.d = features(self.data.x), vector(self.data.y), vector(self.data.d)

    @abstractmethod
    def declare(self) -> None:
        """State each nuisance, with ``learn`` or by adding a step."""

    @abstractmethod
    def elements(self, p: Predictions) -> Elements:
        """The host's score elements for raw predictions, without the host's costly checks."""

    def strata(self) -> dict[str, Any]:
        return {"Treatment": self.data.d}

    def groups(self) -> Any:
        return self.units

    def fit(self, name: str, learner: str, y: Array, train: Any = None, x: Any = None) -> Fit:
        estimator = self.model._learner[learner]
        if (params := self.model._params[name][self.treatment][0]) is not None:
            estimator = clone(estimator).set_params(**params[0])
        method = self.model._predict_method[learner]
        nuisance = Nuisance(estimator, self.x if x is None else x, y, train=train, method=method)
        self.targets[name] = y if train is None else np.where(train, y, np.nan)
        return Fit(self.prefix + name, nuisance, self.rows)

    def learn(self, name: str, learner: str, y: Array, train: Any = None, x: Any = None) -> None:
        if name not in self.external:
            self.steps.append(self.fit(name, learner, y, train, x))

    def select(self, pooled: Predictions) -> Predictions:
        """This recipe's predictions, under the host's names."""
        return {name: pooled[column] for name, column in self.columns.items()} | self.external

    def propensity(self, values: Floats, treated: Array) -> Floats:
        """Calibrate and clip, after pooling: the mean of clipped values has another limit."""
        if self.processor is None:
            threshold = self.model._clipping_threshold
        elif self.processor.calibration_method is None:
            threshold = self.processor.clipping_threshold
        else:
            return self.processor.adjust_ps(values, treated, cv=self.smpls)
        return np.clip(values, threshold, 1 - threshold)

    def chained_targets(self, p: Predictions) -> dict[str, Any]:
        """Targets that depend on a pooled preliminary estimate."""
        return {}

    def stored(self, p: Predictions) -> Predictions:
        """The predictions as the host would store them, where ``host_replays`` is False."""
        return p

    def expand(self, values: Any, fill: float) -> Any:
        if self.rows is None or values is None:
            return values
        full = np.full(self.n_rows, fill, dtype=np.float64)
        full[self.rows] = values
        return full

    def solve(self, pooled: Predictions) -> tuple[float, Floats]:
        """The estimate, and each row's influence on it."""
        model, n_rows = self.model, len(self.y)
        elements = self.elements(self.select(pooled))
        estimate = model._est_coef(elements, smpls=self.smpls, scaling_factor=[1 / n_rows])
        slope = np.mean(model._compute_score_deriv(elements, estimate))
        return estimate, self.expand(model._compute_score(elements, estimate) / slope / n_rows, 0)

    def replay(self, model: Any, pooled: Predictions, models: Any) -> tuple[Elements, Any]:
        """What ``model._nuisance_est`` would return if it had made the pooled predictions."""
        p = self.select(pooled)
        names = model.params_names
        if self.host_replays:
            elements, result = model._host._nuisance_est(
                model,
                smpls=self.smpls,
                n_jobs_cv=None,
                external_predictions={name: self.expand(p.get(name), np.nan) for name in names},
                return_models=False,
            )
        else:
            elements = self.elements(p)
            result = {"predictions": self.stored(p), "targets": dict.fromkeys(names)}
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
