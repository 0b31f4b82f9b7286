"""Recipes for potential quantiles and CVaR, whose learners need a preliminary quantile."""

from types import SimpleNamespace
from typing import Any

import numpy as np
from doubleml.utils._estimation import _get_bracket_guess, _solve_ipw_score
from doubleml.utils._propensity_score import _normalize_ipw
from sklearn.model_selection import StratifiedKFold

from crossbag._types import Array, Floats, Indices, Predictions
from crossbag.doubleml._chains import PRELIMINARY, halve, merge_lone
from crossbag.doubleml._recipe import Elements, Recipe, linear, vector
from crossbag.engine._fingerprint import digest
from crossbag.learners._steps import Bag, Fit, Step


class QuantileChain(Step):
    """Half of the bag gives a weighted quantile, and the other half learns what depends on it."""

    def __init__(self, recipe: "PQ", outcomes: list[Fit], inputs: list[Fit]) -> None:
        model = recipe.model
        self.y, self.d, self.z = recipe.y, recipe.d, recipe.z
        self.target, self.given = type(recipe).target, recipe.external.get("ml_m")
        # Workers get these few settings instead of the whole model.
        self.model = SimpleNamespace(
            treatment=model.treatment, _treatment=model.treatment, quantile=model.quantile
        )
        self.ipw_score = model._host._compute_ipw_score
        self.search = model._coef_start_val, model._coef_bounds
        self.processor, self.normalize = model._ps_processor, model.normalize_ipw
        self.n_folds = model._inner_folds
        self.inputs, self.pooled, self.parts = inputs, outcomes, [*outcomes, *inputs]
        self.preliminary = recipe.prefix + PRELIMINARY
        self.shapes = {fit.name: () for fit in outcomes} | {self.preliminary: ()}
        weighting = (vars(self.processor), self.normalize, self.n_folds, self.given)
        self.settings = (vars(self.model), self.y, weighting)
        self.key = digest([weighting, [fit.learner.template for fit in inputs]])

    def run(self, bag: Bag, train: Indices, test: Indices) -> Predictions:
        if self.key not in bag.shared:  # the same for every quantile and treatment level
            strata = self.d if self.z is None else self.d + 2 * self.z
            first, second = halve(bag, train, strata)
            bag.shared[self.key] = first, second, self._weighting(bag, first, strata[first])
        first, second, weighting = bag.shared[self.key]
        if self.z is None and self.model.treatment == 0:
            weighting = (1 - weighting[0],)
        d, y = self.d[first], self.y[first]

        def score(theta: float) -> float:
            return np.mean(self.ipw_score(self.model, theta, d, y, *weighting))

        with bag.blaming(self.preliminary, self.parts[-1].learner.template):
            quantile = _solve_ipw_score(score, _get_bracket_guess(score, *self.search)[1])
        target = self.target(self.model, self.y, self.d, quantile)
        return {self.preliminary: quantile} | {
            fit.name: fit.predict(bag, fit.train(bag, second, y=target), test)
            for fit in self.pooled
        }

    def _weighting(self, bag: Bag, rows: Indices, strata: Array) -> tuple[Any, ...]:
        """The arguments of the host's weighted score that follow the data."""
        assigned = (self.d if self.z is None else self.z)[rows]
        if self.given is None:
            fit, values = self.inputs[0], np.empty(len(rows))
            with bag.blaming(fit.name, fit.learner.template):
                folds = list(StratifiedKFold(self.n_folds).split(rows, merge_lone(strata)))
            for inside, outside in folds:
                model = fit.train(bag, rows[inside], feeds=True)
                values[outside] = fit.predict(bag, model, rows[outside])
        else:
            values = self.given[rows]
        values = self.processor.adjust_ps(values, assigned)
        if self.normalize:
            values = _normalize_ipw(values, assigned)
        if self.z is None:
            return (values,)
        uptake = (f.predict(bag, f.train(bag, rows, feeds=True), rows) for f in self.inputs[1:])
        return values, assigned, _complier_share(self.d[rows], assigned, values, *uptake)


def _complier_share(d: Array, z: Array, m: Floats, *uptake: Floats) -> float:
    without, with_ = uptake
    return np.mean(with_ - without + z * (d - with_) / m - (1 - z) * (d - without) / (1 - m))


class PQ(Recipe):
    jump_cause = "A quantile estimate jumps between observed outcomes"
    n_splits = 63
    z: Floats | None = None

    @staticmethod
    def target(model: Any, y: Floats, d: Floats, quantile: Any) -> Array:
        return (y <= quantile).astype(int)

    def declare(self) -> None:
        self.learn("ml_m", "ml_m", self.d)
        self.outcome_rows = {"ml_g": self.d == self.model.treatment}
        self.chain({"ml_g": "ml_g"})

    def chain(self, learners: dict[str, str]) -> None:
        if set(learners) <= set(self.external):
            return
        inputs = [fit for step in self.steps for fit in step.parts]
        example = self.target(self.model, self.y, self.d, np.median(self.y))
        outcomes = [
            self.fit(name, learner, example, self.outcome_rows[name])
            for name, learner in learners.items()
        ]
        self.steps.append(QuantileChain(self, outcomes, inputs))

    def chained_targets(self, p: Predictions) -> dict[str, Any]:
        if PRELIMINARY not in p:
            return {}
        target = self.target(self.model, self.y, self.d, p[PRELIMINARY])
        return {name: np.where(rows, target, np.nan) for name, rows in self.outcome_rows.items()}

    def weights(self, values: Floats, assigned: Floats) -> Floats:
        values = self.propensity(values, assigned)
        if self.model.normalize_ipw:
            values = _normalize_ipw(values, assigned)
        return 1 - values if self.z is None and self.model.treatment == 0 else values

    def elements(self, p: Predictions) -> Elements:
        m = self.weights(p["ml_m"], self.d)
        return {"ind_d": self.d == self.model.treatment, "g": p["ml_g"], "m": m, "y": self.y}


class CVAR(PQ):
    host_replays = False
    jump_cause = ""
    n_splits = 127

    @staticmethod
    def target(model: Any, y: Floats, d: Floats, quantile: Any) -> Array:
        return np.maximum(quantile, (y - model.quantile * quantile) / (1 - model.quantile))

    def stored(self, p: Predictions) -> Predictions:
        return p | {"ml_m": self.propensity(p["ml_m"], self.d)}

    def elements(self, p: Predictions) -> Elements:
        m, quantile = self.weights(p["ml_m"], self.d), p[PRELIMINARY].mean()
        return linear(*self.model._score_elements(self.y, self.d, p["ml_g"], m, quantile))


class LPQ(PQ):
    z: Floats

    @staticmethod
    def target(model: Any, y: Floats, d: Floats, quantile: Any) -> Array:
        return ((d == model.treatment) & (y <= quantile)).astype(int)

    def declare(self) -> None:
        if self.external and set(self.external) != set(self.model.params_names):
            raise NotImplementedError(
                "DoubleMLLPQ takes external predictions for all of its nuisances or for none, "
                f"got {sorted(self.external)}."
            )
        self.z = z = vector(self.data.z)
        self.learn("ml_m_z", "ml_m_z", z)
        for arm in (0, 1):
            self.learn(f"ml_m_d_z{arm}", f"ml_m_d_z{arm}", self.d, z == arm)
        self.outcome_rows = {f"ml_g_du_z{arm}": z == arm for arm in (0, 1)}
        self.chain({name: name for name in self.outcome_rows})

    def strata(self) -> dict[str, Any]:
        return super().strata() | {"Instrument": self.data.z}

    def elements(self, p: Predictions) -> Elements:
        m = self.weights(p["ml_m_z"], self.z)
        return {
            "ind_d": self.d == self.model.treatment,
            "m_z": m,
            "g_du_z0": p["ml_g_du_z0"],
            "g_du_z1": p["ml_g_du_z1"],
            "y": self.y,
            "z": self.z,
            "comp_prob": _complier_share(self.d, self.z, m, p["ml_m_d_z0"], p["ml_m_d_z1"]),
        }
