"""Recipes for potential quantiles and CVaR, whose learners need a preliminary quantile."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.model_selection import StratifiedKFold

from crossbag._types import Array, Floats, Indices, Named, Output, Predictions
from crossbag.doubleml._chains import PRELIMINARY, halve, merge_lone
from crossbag.doubleml._host import Elements, QuantileSearch, normalized
from crossbag.doubleml._recipe import Recipe, encouragement, linear, vector
from crossbag.learners._bag import Bag
from crossbag.learners._learner import are_alike
from crossbag.learners._steps import Fit, Step
from crossbag.patching._drop_in import Refusal
from crossbag.validity._instruments import InstrumentResiduals


class QuantileChain(Step):
    """Half of the bag gives a weighted quantile, and the other half learns what depends on it."""

    def __init__(self, recipe: "PQ", outcomes: list[Fit], inputs: list[Fit]) -> None:
        model = recipe.model
        self.y, self.d, self.z = recipe.y, recipe.d, recipe.z
        self.target, self.given = type(recipe).target, recipe.external.get("ml_m")
        self.search, self.level, self.arm = QuantileSearch(model), model.quantile, model.treatment
        self.processor, self.normalize = recipe.inside.processor, model.normalize_ipw
        self.n_folds = model._inner_folds
        self.inputs, self.pooled, self.parts = inputs, outcomes, [*outcomes, *inputs]
        self.preliminary = Output(PRELIMINARY, recipe.part)
        self.shapes = {fit.name: () for fit in outcomes} | {self.preliminary: ()}
        weighting = (vars(self.processor), self.normalize, self.n_folds, self.given)
        self.settings = (self.search.settings, self.y, weighting)
        #: Chains with the same key weight the rows alike, and do so once in a bag.
        self.key = self.preliminary

    def run(self, bag: Bag, train: Indices, test: Indices) -> Predictions:
        if self.key not in bag.shared:
            strata = self.d if self.z is None else self.d + 2 * self.z
            first, second = halve(bag, train, strata)
            bag.shared[self.key] = first, second, self._weighting(bag, first, strata[first], train)
        first, second, weighting = bag.shared[self.key]
        if self.z is None and self.arm == 0:
            weighting = (1 - weighting[0],)
        d, y = self.d[first], self.y[first]
        with bag.blaming(self.preliminary, self.parts[-1].learner.template):
            quantile = self.search(d, y, *weighting)
        # Beyond the outcomes the score is flat, and the host's search can end anywhere.
        seen = y[d == self.arm] if (d == self.arm).any() else y
        quantile = float(np.clip(quantile, seen.min(), seen.max()))
        target = self.target(self.level, self.d == self.arm, self.y, quantile)
        return {self.preliminary: np.full(len(test), quantile)} | {
            fit.name: fit.predict(bag, fit.train(bag, second, y=target, within=train), test)
            for fit in self.pooled
        }

    def _weighting(self, bag: Bag, rows: Indices, strata: Array, train: Indices) -> tuple[Any, ...]:
        """The arguments of the host's weighted score that follow the data."""

        def learn(fit: Fit, inside: Indices, outside: Indices) -> Floats:
            return fit.predict(bag, fit.train(bag, inside, feeds=True, within=train), outside)

        assigned = (self.d if self.z is None else self.z)[rows]
        if self.given is None:
            fit, values, labels = self.inputs[0], np.empty(len(rows)), merge_lone(strata)
            most = np.unique(labels, return_counts=True)[1].max()
            with bag.blaming(fit.name, fit.learner.template):
                folds = list(StratifiedKFold(min(self.n_folds, most)).split(rows, labels))
            for inside, outside in folds:
                values[outside] = learn(fit, rows[inside], rows[outside])
        else:
            values = self.given[rows]
        values = self.processor.adjust_ps(values, assigned)
        if self.normalize:
            values = normalized(values, assigned)
        if self.z is None:
            return (values,)
        uptake = (learn(fit, rows, rows) for fit in self.inputs[1:])
        return values, assigned, _complier_share(self.d[rows], assigned, values, *uptake)


def share_weightings(steps: Sequence[Step]) -> None:
    """The weights are the same for every quantile and treatment level, if the learners are."""
    chains = [step for step in steps if isinstance(step, QuantileChain)]
    inputs = [(chain.settings[2], [fit.inputs for fit in chain.inputs]) for chain in chains]
    for chain, own in zip(chains[1:], inputs[1:], strict=True):
        if are_alike(own, inputs[0]):
            chain.key = chains[0].key


def _complier_share(d: Array, z: Array, m: Floats, *uptake: Floats) -> float:
    """The doubly robust estimate of the share of compliers, E[D | Z = 1] - E[D | Z = 0].

    With m = P(Z = 1 | X), and ``uptake`` the predictions r0 and r1 of D at each Z, it is::

        mean(r1 - r0 + z * (d - r1) / m - (1 - z) * (d - r0) / (1 - m))
    """
    without, with_ = uptake
    return float(np.mean(with_ - without + z * (d - with_) / m - (1 - z) * (d - without) / (1 - m)))


class PQ(Recipe):
    """A potential quantile. Its ``ml_g`` learns 1[y <= q], for a preliminary quantile q."""

    jump_cause = "A quantile estimate jumps between observed outcomes"
    has_fixed_steps = True
    n_splits = 63
    z: Floats | None = None

    @staticmethod
    def target(level: float, in_arm: Array, y: Floats, quantile: Any) -> Array:
        return (y <= quantile).astype(int)

    def declare(self) -> None:
        self.learn("ml_m", "ml_m", self.d)
        self.outcome_rows = {"ml_g": self.d == self.model.treatment}
        self.chain({"ml_g": "ml_g"})

    def chain(self, learners: dict[str, str]) -> None:
        """Add the step that fits these nuisances, which map to the names of their learners."""
        if set(learners) <= set(self.external):
            return
        inputs = [fit for step in self.steps for fit in step.parts]
        example = self.target_at(np.median(self.y))
        outcomes = [
            self.fit(name, learner, example, self.outcome_rows[name])
            for name, learner in learners.items()
        ]
        for fit in outcomes:
            fit.has_own_target = False
        self.steps.append(QuantileChain(self, outcomes, inputs))

    def target_at(self, quantile: Any) -> Array:
        return self.target(self.model.quantile, self.d == self.model.treatment, self.y, quantile)

    def chained_targets(self, p: Named) -> dict[str, Any]:
        if PRELIMINARY not in p:
            return {}
        target = self.target_at(p[PRELIMINARY])
        return {name: np.where(rows, target, np.nan) for name, rows in self.outcome_rows.items()}

    def weights(self, values: Floats, assigned: Floats) -> Floats:
        """The probabilities that the score divides by: clipped, and normalised if so set."""
        values = self.propensity(values, assigned)
        if self.model.normalize_ipw:
            values = normalized(values, assigned)
        return 1 - values if self.z is None and self.model.treatment == 0 else values

    def elements(self, p: Named) -> Elements:
        m = self.weights(p["ml_m"], self.d)
        return {"ind_d": self.d == self.model.treatment, "g": p["ml_g"], "m": m, "y": self.y}


class CVAR(PQ):
    """Conditional value at risk. Its ``ml_g`` learns max(q, (y - level * q) / (1 - level))."""

    host_scores_predictions = False
    jump_cause, has_fixed_steps = "", False
    n_splits = 127

    @staticmethod
    def target(level: float, in_arm: Array, y: Floats, quantile: Any) -> Array:
        return np.asarray(np.maximum(quantile, (y - level * quantile) / (1 - level)))

    def declare(self) -> None:
        super().declare()
        in_arm = np.flatnonzero(self.d == self.model.treatment)
        self.ascending = in_arm[np.argsort(self.y[in_arm])]

    def quantile(self, m: Floats) -> float:
        """The quantile of the arm's outcomes, weighted by the inverse of the pooled propensities.

        It uses all rows, as the host's mean over folds does. The bags' own quantiles are too rough:
        the true quantile minimises the score, so an error of either sign biases CVaR upwards.
        """
        weights = 1 / m[self.ascending]
        shares = (np.cumsum(weights) - weights / 2) / weights.sum()
        return float(np.interp(self.model.quantile, shares, self.y[self.ascending]))

    def stored(self, p: Named) -> Named:
        return p | {"ml_m": self.propensity(p["ml_m"], self.d)}

    def elements(self, p: Named) -> Elements:
        m = self.weights(p["ml_m"], self.d)
        return linear(*self.inside.score_elements(self.y, self.d, p["ml_g"], m, self.quantile(m)))


class LPQ(PQ):
    """A local potential quantile. It learns 1[d = treatment, y <= q] for each value of z."""

    z: Floats

    @staticmethod
    def target(level: float, in_arm: Array, y: Floats, quantile: Any) -> Array:
        return (in_arm & (y <= quantile)).astype(int)

    def declare(self) -> None:
        if self.external and set(self.external) != set(self.model.params_names):
            raise Refusal(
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

    def first_stage(self, p: Named) -> InstrumentResiduals:
        return encouragement(self.d, self.z, p["ml_m_z"], p["ml_m_d_z0"], p["ml_m_d_z1"])

    def elements(self, p: Named) -> Elements:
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
