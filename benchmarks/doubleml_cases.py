"""Small data for every DoubleML model and score. The tests and the calibration share this table."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import doubleml
import numpy as np
import pandas as pd
from doubleml.utils import PSProcessorConfig
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

import crossbag.doubleml

X_COLS = ["x0", "x1", "x2"]


def quick_learners(n_trees=16):
    settings = {"n_estimators": n_trees, "min_samples_leaf": 8, "max_depth": 4}
    return {"r": RandomForestRegressor(**settings), "c": RandomForestClassifier(**settings)}


def frame(n=240, seed=0):
    """Confounded treatments of every kind, with instruments, clusters and selection."""
    rng = np.random.default_rng(seed)
    df = pd.DataFrame(rng.normal(size=(n, 3)), columns=X_COLS)
    noise = iter(rng.normal(size=(13, n)))
    df["z"] = 1.0 * (0.3 * df.x1 + next(noise) > 0)
    df["z1"], df["z2"] = 0.3 * df.x0 + next(noise), next(noise)
    df["d"] = 1.0 * (0.4 * df.x0 + next(noise) > 0)
    df["taken"] = 1.0 * (0.3 * df.x0 + 2 * df.z - 1 + next(noise) > 0)
    df["offered"] = df.taken * df.z
    df["dose"] = 0.5 * df.x0 + df.z1 + 0.5 * df.z2 + next(noise)
    df["dose2"] = 0.3 * df.dose + 0.5 * df.x2 + next(noise)
    df["level"] = np.digitize(0.3 * df.x0 + next(noise), [-0.4, 0.4]).astype(float)
    df["t"] = 1.0 * (next(noise) > 0)
    df["s"] = 1.0 * (0.5 + 0.3 * df.x1 + 0.5 * df.z2 + next(noise) > 0)
    df["y"] = df.d + 0.3 * df.dose + df.x0 + np.sin(df.x1) + next(noise)
    df["event"] = 1.0 * (0.5 * df.dose + 0.5 * df.x1 + 1.7 * next(noise) > 0)
    df["cluster"], df["cluster2"] = np.arange(n) // 8, np.arange(n) % 12
    return df


def data(d="d", kind=doubleml.DoubleMLData, y="y", **roles):
    return lambda: kind(frame(), y_col=y, d_cols=d, x_cols=X_COLS, **roles)


def discontinuity(fuzzy):
    df = frame(400)
    above = df.z2 >= 0
    df["d"] = 1.0 * (3 * above - 1.5 + df.z1 > 0 if fuzzy else above)
    df["y"] = df.d + df.z2 + df.x0 + np.sin(df.x1) + 0.5 * df.dose2
    return doubleml.DoubleMLRDDData(df, "y", "d", "z2", X_COLS)


def panel(n_ids=120, **roles):
    rng = np.random.default_rng(0)
    units = pd.DataFrame(rng.normal(size=(n_ids, 3)), columns=X_COLS).assign(id=np.arange(n_ids))
    start = np.digitize(0.3 * units.x0 + rng.normal(size=n_ids), [0, 0.7])
    units["cohort"] = np.array([np.inf, 2, 3])[start]
    df = units.merge(pd.DataFrame({"t": [1, 2, 3]}), how="cross")
    if roles:
        df[X_COLS] += rng.normal(size=(len(df), 3))
    df["dose"] = 0.5 * df.x0 + rng.normal(size=len(df))
    df["y"] = (df.t >= df.cohort) + 0.5 * df.dose + 0.3 * df.t * df.x0 + rng.normal(size=len(df))
    d = "dose" if roles else "cohort"
    return doubleml.data.DoubleMLPanelData(df, "y", d, "t", "id", x_cols=X_COLS, **roles)


def static_panel():
    return panel(60, static_panel=True)


def partialling_out(y, d, l_hat, m_hat, g_hat, smpls):
    return -((d - m_hat) ** 2), (d - m_hat) * (y - l_hat)


@dataclass(frozen=True)
class Case:
    model: str
    data: Callable
    #: One letter per learner: r for a regressor, c for a classifier.
    learners: str
    options: dict = field(default_factory=dict)
    constructor: str = ""

    @property
    def drop_in(self):
        return getattr(crossbag.doubleml, f"DoubleML{self.model}".replace("DoubleMLRD", "RD"))

    def build(self, cls=None, learners=None, data=None, **options):
        cls, learners = cls or self.drop_in, learners or quick_learners()
        make = getattr(cls, self.constructor) if self.constructor else cls
        given = dict(zip(self._names(), (learners[kind] for kind in self.learners), strict=False))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*(deprecated|will be removed)")
            return make(data or self.data(), **given, **(self.options | options))

    def _names(self):
        if self.constructor == "_partialZ":
            return ["ml_r"]
        names = {
            "PLR": "l m g",
            "PLPR": "l m g",
            "PLIV": "l m r g",
            "IIVM": "g m r",
            "SSM": "g pi m",
            "LPLR": "M t m",
        }
        return [f"ml_{name}" for name in names.get(self.model, "g m").split()]


_IV_TYPE, _EXPERIMENT = {"score": "IV-type"}, {"score": "experimental"}
_ONE_WAY, _TWO_WAY = {"cluster_cols": "cluster"}, {"cluster_cols": ["cluster", "cluster2"]}
_DID, _SSM = doubleml.DoubleMLDIDData, doubleml.DoubleMLSSMData
_CELL = {"g_value": 2, "t_value_pre": 1, "t_value_eval": 2}
_CELLS = {"gt_combinations": [(2, 1, 2), (2, 1, 3), (3, 2, 3)]}
_ISOTONIC = PSProcessorConfig(calibration_method="isotonic")
_ONE_SIDED = {"subgroups": {"always_takers": False, "never_takers": True}}
_TWO_Z = data("dose", z_cols=["z1", "z2"])
_INNER = {"n_folds": 2}

CASES = {
    "PLR": Case("PLR", data("dose"), "rr"),
    "PLR classifier": Case("PLR", data(), "rc"),
    "PLR IV-type": Case("PLR", data("dose"), "rrr", _IV_TYPE),
    "PLR two treatments": Case("PLR", data(["dose", "dose2"]), "rr"),
    "PLR callable score": Case("PLR", data("dose"), "rr", {"score": partialling_out}),
    "PLR clusters": Case("PLR", data("dose", **_ONE_WAY), "rr"),
    "PLIV": Case("PLIV", data("dose", z_cols="z1"), "rrr"),
    "PLIV IV-type": Case("PLIV", data("dose", z_cols="z1"), "rrrr", _IV_TYPE),
    "PLIV two instruments": Case("PLIV", _TWO_Z, "rrr"),
    "PLIV partial Z": Case("PLIV", _TWO_Z, "r", constructor="_partialZ"),
    "PLIV partial XZ": Case("PLIV", _TWO_Z, "rrr", constructor="_partialXZ"),
    "PLIV two-way clusters": Case("PLIV", data("dose", z_cols="z1", **_TWO_WAY), "rrr"),
    "PLPR fd_exact": Case("PLPR", static_panel, "rr", {"approach": "fd_exact"}),
    "PLPR wg_approx": Case("PLPR", static_panel, "rr", {"approach": "wg_approx"}),
    "PLPR cre_normal": Case("PLPR", static_panel, "rr", {"approach": "cre_normal"}),
    "PLPR cre_general": Case("PLPR", static_panel, "rr", {"approach": "cre_general"}),
    "PLPR IV-type": Case("PLPR", static_panel, "rrr", {"approach": "cre_general"} | _IV_TYPE),
    "IRM": Case("IRM", data(), "rc"),
    "IRM ATTE": Case("IRM", data(), "rc", {"score": "ATTE", "normalize_ipw": True}),
    "IRM weights": Case("IRM", data(), "rc", {"weights": np.linspace(0.5, 1.5, 240)}),
    "IRM clusters": Case("IRM", data(**_ONE_WAY), "rc"),
    "IRM two-way clusters": Case("IRM", data(**_TWO_WAY), "rc"),
    "IRM isotonic": Case("IRM", data(), "rc", {"ps_processor_config": _ISOTONIC}),
    "IIVM": Case("IIVM", data("taken", z_cols="z"), "rcc"),
    "IIVM one-sided": Case("IIVM", data("offered", z_cols="z"), "rcc", _ONE_SIDED),
    "APO": Case("APO", data("level"), "rc", {"treatment_level": 1}),
    "APOS": Case("APOS", data("level"), "rc", {"treatment_levels": [0, 1, 2]}),
    "SSM": Case("SSM", data(kind=_SSM, s_col="s"), "rcc"),
    "SSM nonignorable": Case(
        "SSM", data(kind=_SSM, s_col="s", z_cols="z2"), "rcc", {"score": "nonignorable"}
    ),
    "DID": Case("DID", data(kind=_DID), "rc"),
    "DID experimental": Case("DID", data(kind=_DID), "r", _EXPERIMENT),
    "DIDCS": Case("DIDCS", data(kind=_DID, t_col="t"), "rc"),
    "DIDCS experimental": Case("DIDCS", data(kind=_DID, t_col="t"), "r", _EXPERIMENT),
    "DIDBinary": Case("DIDBinary", panel, "rc", _CELL),
    "DIDBinary experimental": Case("DIDBinary", panel, "r", _CELL | _EXPERIMENT),
    "DIDCSBinary": Case("DIDCSBinary", panel, "rc", _CELL),
    "DIDCSBinary experimental": Case("DIDCSBinary", panel, "r", _CELL | _EXPERIMENT),
    "DIDMulti": Case("DIDMulti", panel, "rc", _CELLS),
    "DIDMulti cross sections": Case("DIDMulti", panel, "rc", _CELLS | {"panel": False}),
    "CVAR": Case("CVAR", data(), "rc", _INNER),
    "PQ": Case("PQ", data(), "cc", _INNER),
    "LPQ": Case("LPQ", data("taken", z_cols="z"), "cc", _INNER),
    "QTE": Case("QTE", data(), "cc", {"quantiles": [0.3, 0.6]} | _INNER),
    "QTE CVaR": Case("QTE", data(), "rc", {"score": "CVaR"} | _INNER),
    "QTE LPQ": Case("QTE", data("taken", z_cols="z"), "cc", {"score": "LPQ"} | _INNER),
}

#: Models that are not scored through external predictions, and so have tests of their own.
OTHER_CASES = {
    "LPLR": Case("LPLR", data("dose", y="event"), "crr"),
    "LPLR instrument": Case("LPLR", data("dose", y="event"), "crr", {"score": "instrument"}),
    "RDFlex sharp": Case("RDFlex", partial(discontinuity, False), "r"),
    "RDFlex fuzzy": Case("RDFlex", partial(discontinuity, True), "rc", {"fuzzy": True}),
}
ALL_CASES = CASES | OTHER_CASES
