"""Recipes for the partially linear models: PLR, PLPR and PLIV."""

from typing import Any

import numpy as np

from crossbag._types import Floats, Named, Output, Predictions
from crossbag.doubleml._chains import PRELIMINARY, Regression, ResidualChain, SmoothingChain
from crossbag.doubleml._host import Elements
from crossbag.doubleml._recipe import Recipe, features, linear
from crossbag.patching._drop_in import Refusal
from crossbag.validity._instruments import InstrumentResiduals


class PLR(Recipe):
    def declare(self) -> None:
        if not ("ml_g" in self.external and self.model.score == "IV-type"):
            self.learn("ml_l", "ml_l", self.y)
        self.learn("ml_m", "ml_m", self.d, x=self.treatment_features())
        self.learn_iv_type(instrument="ml_m", treatment="ml_m")

    def left_alone(self) -> dict[Output, str]:
        """The errors of ml_l cancel those of the treatment's regression only if they are alike."""
        partner = "ml_r" if "ml_r" in self.model.params_names else "ml_m"
        if partner in self.external and "ml_l" in self.columns:
            return {self.columns["ml_l"]: f"the score pairs it with the external {partner}"}
        return {}

    def treatment_features(self) -> Any:
        return self.x

    def within(self, name: str) -> Any:
        """The mean that a regression's predictions must have within each unit, if any."""
        return None

    def learn_iv_type(self, instrument: str, treatment: str, z: Floats | None = None) -> None:
        """Add ``ml_g``, which learns ``y - theta * d`` for a preliminary ``theta``."""
        if not self.inside.has_learner("ml_g") or "ml_g" in self.external:
            return
        fits = {name.nuisance: s for s in self.steps for name in s.shapes}
        observed = {"ml_l": self.y, instrument: z, treatment: self.d}
        regressions = {
            name: Regression(values, fits.get(name), self.external.get(name), self.within(name))
            for name, values in observed.items()
        }
        roles = ("ml_l", treatment, instrument)
        final = self.fit("ml_g", "ml_g", self.y)
        self.steps.append(ResidualChain(final, regressions, roles, self.units, self.part))

    def strata(self) -> dict[str, Any]:
        return {}

    def chained_targets(self, p: Named) -> dict[str, Any]:
        return {"ml_g": self.y - p[PRELIMINARY] * self.d} if PRELIMINARY in p else {}

    def elements(self, p: Named) -> Elements:
        nuisances = p.get("ml_l"), p["ml_m"], p.get("ml_g")
        return linear(*self.inside.score_elements(self.y, self.d, *nuisances, self.smpls))


class PLPR(PLR):
    def load(self) -> None:
        super().load()
        self.unit = np.unique(self.clusters[:, 0], return_inverse=True)[1]
        means = self.inside.treatment_means
        column = self.data.d_cols.index(self.treatment)
        self.d_mean: Any = None if means is None else means[:, column]

    def treatment_features(self) -> Any:
        if self.model.approach == "cre_normal":
            return np.column_stack((self.x, self.d_mean))
        return self.x

    def within(self, name: str) -> Any:
        adjusted = self.model.approach == "cre_general" and name not in self.external
        return self.d_mean if adjusted and name == "ml_m" else None

    def select(self, pooled: Predictions) -> Named:
        p = super().select(pooled)
        # The host makes this adjustment only to predictions of its own.
        if (level := self.within("ml_m")) is not None:
            p["ml_m"] = Regression.recentre(p["ml_m"], level, self.unit)
        return p


class PLIV(PLR):
    def declare(self) -> None:
        model, y, d = self.model, self.y, self.d
        self.z = z = features(self.data.z).astype(np.float64)
        self.names = [f"ml_m_{name}" for name in self.data.z_cols] if z.shape[1] > 1 else []
        self.host_scores_predictions = not model.partialZ
        if model.partialZ:
            self._declare_partial_z(np.hstack((self.x, self.data.z)))
            return
        self.learn("ml_l", "ml_l", y)
        for name, column in zip(self.names or ["ml_m"], z.T, strict=True):
            self.learn(name, "ml_m", column)
        self.learn("ml_r", "ml_r", d)
        if not self.names:
            self.learn_iv_type(instrument="ml_m", treatment="ml_r", z=z[:, 0])

    def _declare_partial_z(self, xz: Floats) -> None:
        if self.external or callable(self.model.score):
            raise Refusal(
                "DoubleMLPLIV takes neither external predictions nor a callable score when it "
                "partials out Z."
            )
        if not self.model.partialX:
            self.learn("ml_r", "ml_r", self.d, x=xz)
            return
        self.learn("ml_l", "ml_l", self.y)
        first = self.fit("ml_m", "ml_m", self.d, x=xz)
        self.steps.append(SmoothingChain(first, self.fit("ml_r", "ml_r", self.d)))
        del self.targets["ml_r"]  # it changes from bag to bag

    def first_stage(self, p: Named) -> InstrumentResiduals:
        d, r = self.d, p["ml_r"]
        if self.model.partialZ and self.model.partialX:
            return InstrumentResiduals(d - r, p["ml_m"] - r, is_prediction=True)
        if self.model.partialZ:
            return InstrumentResiduals(d, r, is_prediction=True)
        return InstrumentResiduals(
            d - r, self.z - np.column_stack([p[n] for n in self.names or ["ml_m"]])
        )

    def elements(self, p: Named) -> Elements:
        y, d, r = self.y, self.d, p["ml_r"]
        if self.model.partialZ and self.model.partialX:
            return linear(-(d - r) * (p["ml_m"] - r), (p["ml_m"] - r) * (y - p["ml_l"]))
        if self.model.partialZ:
            return linear(-r * d, r * y)
        if self.names:
            z, m = self.z, np.column_stack([p[name] for name in self.names])
        else:
            z, m = self.z[:, 0], p["ml_m"]
        nuisances = p["ml_l"], m, r, p.get("ml_g")
        return linear(*self.inside.score_elements(y, z, d, *nuisances, self.smpls))
