"""Recipes for the interactive models: IRM, APO, IIVM and SSM."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from crossbag._types import Named
from crossbag.doubleml._chains import SelectionChain
from crossbag.doubleml._host import Elements
from crossbag.doubleml._recipe import Recipe, encouragement, features, linear, vector
from crossbag.validity._doubt import Doubt
from crossbag.validity._instruments import InstrumentResiduals

# The coverage study finds intervals too narrow on 500 rows, and right on this many.
_ROWS_FOR_NONIGNORABLE = 4000


class IRM(Recipe):
    def declare(self) -> None:
        self.learn("ml_g0", "ml_g", self.y, self.d == 0)
        self.learn("ml_g1", "ml_g", self.y, self.d == 1)
        self.learn("ml_m", "ml_m", self.d)

    def elements(self, p: Named) -> Elements:
        m = self.propensity(p["ml_m"], self.d)
        return linear(
            *self.inside.score_elements(self.y, self.d, p["ml_g0"], p["ml_g1"], m, self.smpls)
        )


class APO(Recipe):
    def declare(self) -> None:
        #: The levels whose potential outcomes this fit estimates, in this model or beside it.
        self.requested = [self.model.treatment_level]
        self.treated = treated = np.asarray(self.model.treated)
        self.learn("ml_g_d_lvl0", "ml_g", self.y, ~treated, np.column_stack((self.data.d, self.x)))
        self.learn("ml_g_d_lvl1", "ml_g", self.y, treated)
        self.learn("ml_m", "ml_m", treated)

    def strata(self) -> dict[str, Any]:
        """The treatment, after merging the levels that have one unit and were not requested.

        No learner needs such a level both in and out of a bag. They form one stratum if they can,
        and otherwise join the commonest level.
        """
        levels = np.asarray(self.data.d)
        ways = self.clusters if self.clusters.shape[1] else np.arange(len(levels))
        units = pd.DataFrame(ways)
        n_units = units.groupby(levels).nunique().min(axis=1)
        lone = np.isin(levels, n_units.index[n_units < 2]) & ~np.isin(levels, self.requested)
        if not lone.any():
            return super().strata()
        label = levels[lone][0] if units[lone].nunique().min() > 1 else n_units.idxmax()
        merged = np.where(lone, label, levels)
        # If only one level is left, a single unit would have to train the regression for all the
        # other levels. Keep the levels then, so that the sampler refuses and names that one.
        return {"Treatment": merged if np.ptp(merged) else levels}

    def elements(self, p: Named) -> Elements:
        outcomes = p["ml_g_d_lvl0"], p["ml_g_d_lvl1"]
        m = self.propensity(p["ml_m"], self.treated)
        return linear(*self.inside.score_elements(self.y, self.treated, *outcomes, m, self.smpls))


class IIVM(Recipe):
    def declare(self) -> None:
        self.z = z = vector(self.data.z)
        self.learn("ml_g0", "ml_g", self.y, z == 0)
        self.learn("ml_g1", "ml_g", self.y, z == 1)
        self.learn("ml_m", "ml_m", z)
        self.known = {}
        for arm, subgroup in enumerate(("always_takers", "never_takers")):
            if self.model.subgroups[subgroup]:
                self.learn(f"ml_r{arm}", "ml_r", self.d, z == arm)
            else:
                self.known[f"ml_r{arm}"] = np.full(len(z), float(arm))

    def strata(self) -> dict[str, Any]:
        return super().strata() | {"Instrument": self.data.z}

    def first_stage(self, p: Named) -> InstrumentResiduals:
        p = p | self.known
        return encouragement(self.d, self.z, p["ml_m"], p["ml_r0"], p["ml_r1"])

    def elements(self, p: Named) -> Elements:
        p = p | self.known | {"ml_m": self.propensity(p["ml_m"], self.z)}
        nuisances = (p[name] for name in ("ml_g0", "ml_g1", "ml_m", "ml_r0", "ml_r1"))
        return linear(*self.inside.score_elements(self.y, self.z, self.d, *nuisances, self.smpls))


class SSM(Recipe):
    host_scores_predictions = False

    def declare(self) -> None:
        y, d = self.y, self.d
        self.s = s = vector(self.data.s)
        nonignorable = self.model.score == "nonignorable"
        instruments = [features(self.data.z)] if nonignorable else []
        selection = self.fit(
            "ml_pi", "ml_pi", s, x=np.column_stack((self.x, self.data.d, *instruments))
        )
        others = [
            self.fit("ml_m", "ml_m", d),
            self.fit("ml_g_d1", "ml_g", y, (d == 1) & (s == 1)),
            self.fit("ml_g_d0", "ml_g", y, (d == 0) & (s == 1)),
        ]
        # The host measures the outcome models' loss on all rows.
        self.targets.update(ml_g_d0=y, ml_g_d1=y)
        if nonignorable:
            self.steps.append(SelectionChain(selection, others, d + 2 * s))
        else:
            self.steps += [selection, *others]

    def strata(self) -> dict[str, Any]:
        return super().strata() | {"Selection": self.data.s}

    def doubts(self, p: Named) -> Iterator[Doubt]:
        if self.model.score == "nonignorable" and self.n_rows < _ROWS_FOR_NONIGNORABLE:
            yield Doubt(
                "Pass resampling=None, for the wider interval of folds.",
                f"The interval may miss the truth: under nonignorable selection on {self.n_rows:,} "
                "rows the estimator is biased, and pooling narrows the interval around that bias. "
                "Neither more rows in a bag, a super learner nor recalibration mends it.",
            )
        yield from super().doubts(p)

    def stored(self, p: Named) -> Named:
        return p | {"ml_m": self.propensity(p["ml_m"], self.d)}

    def elements(self, p: Named) -> Elements:
        p = self.stored(p)
        nuisances = (p[name] for name in ("ml_g_d1", "ml_g_d0", "ml_pi", "ml_m"))
        arms = self.d == 1, self.d == 0
        return linear(*self.inside.score_elements(*arms, *nuisances, self.s, self.y))
