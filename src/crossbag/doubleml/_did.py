"""Recipes for difference in differences, on panels and on repeated cross sections."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from crossbag._types import Floats, Named
from crossbag.doubleml._host import Elements
from crossbag.doubleml._recipe import Recipe, features, linear, vector


class DID(Recipe):
    def declare(self) -> None:
        for name, train in self.subgroups().items():
            self.learn(name, "ml_g", self.y, train)
        if self.model.score == "observational":
            self.learn("ml_m", "ml_m", self.d)
        self.outcome_names = list(self.subgroups())

    def subgroups(self) -> dict[str, Any]:
        """The training rows of each outcome model."""
        return {"ml_g0": self.d == 0, "ml_g1": self.d == 1}

    def indicators(self) -> list[Floats]:
        return [self.d]

    def elements(self, p: Named) -> Elements:
        m = self.propensity(p["ml_m"], self.d) if "ml_m" in p else None
        indicators = self.indicators()
        shares = (np.full_like(values, values.mean()) for values in indicators)
        outcomes = (p[name] for name in self.outcome_names)
        return linear(*self.inside.score_elements(self.y, *indicators, *outcomes, m, *shares))


class DIDCS(DID):
    def load(self) -> None:
        super().load()
        self.t = vector(self.data.t)

    def subgroups(self) -> dict[str, Any]:
        return {
            f"ml_g_d{d}_t{t}": (self.d == d) & (self.t == t) for d, t in product((0, 1), (0, 1))
        }

    def indicators(self) -> list[Floats]:
        return [self.d, self.t]

    def strata(self) -> dict[str, Any]:
        return super().strata() | {"Period": self.data.t}


class DIDBinary(DID):
    """Uses the ids of one cohort and its controls. Bags are drawn from all ids."""

    def load(self) -> None:
        model = self.model
        self.rows = np.asarray(model.id_positions)
        # Not the host's cached array, which ignores the short model's covariates in a benchmark.
        self.x = features(model.data_subset[self.data.x_cols].to_numpy())
        self.y, self.d = vector(self.inside.subset("y")), vector(self.inside.subset("g"))

    def strata(self) -> dict[str, Any]:
        return {"Cohort": _merge_lone(self.inside.frame_of_rows(self.n_rows)[self.data.g_col])}


class DIDCSBinary(DIDBinary, DIDCS):
    """Uses the rows of two periods. Bags are drawn from all rows, and keep an id's together."""

    def load(self) -> None:
        DIDBinary.load(self)
        self.t = vector(self.inside.subset("t"))

    def groups(self) -> Any:
        return self.data.id_var

    def strata(self) -> dict[str, Any]:
        frame = self.data.data
        columns = {"Cohort": self.data.g_col, "Period": self.data.t_col}
        return {name: _merge_lone(frame[c], self.groups()) for name, c in columns.items()}


def _merge_lone(labels: pd.Series, ids: Any = None) -> Any:
    """Move a level with one id into the commonest: the comparisons at hand may not use it."""
    codes = pd.factorize(labels, use_na_sentinel=False)[0]
    members = pd.Series(np.arange(len(codes)) if ids is None else ids)
    counts = members.groupby(codes).nunique().to_numpy()
    return np.where(counts[codes] < 2, counts.argmax(), codes)
