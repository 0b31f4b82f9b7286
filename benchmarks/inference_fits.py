"""Fit one design's model to one dataset: on the host's own folds, or on bags."""

from typing import Any, NamedTuple

import doubleml
import doubleml.did
import econml.dml
import econml.dr
import econml.iv.dml
import econml.iv.dr
import numpy as np

import crossbag.doubleml
import crossbag.econml


class Fitted(NamedTuple):
    estimate: float
    se: float
    #: Half the width of the 95% interval.
    reach: float
    model: Any = None


#: For each DoubleML model, its learners: r for a regressor, c for a classifier.
_DOUBLEML = {"PLR": "rr", "PLIV": "rrr", "IRM": "rc", "IIVM": "rcc", "SSM": "rcc"}
_DOUBLEML |= {"DIDMulti": "rc", "CVAR": "rc"}
_ECONML = {
    "LinearDML": (econml.dml, {"model_y": "r", "model_t": "r"}),
    "LinearDRLearner": (econml.dr, {"model_regression": "r", "model_propensity": "c"}),
    "OrthoIV": (econml.iv.dml, {"model_y_xw": "r", "model_t_xw": "r", "model_z_xw": "r"}),
    "LinearDRIV": (
        econml.iv.dr,
        {"model_y_xw": "r", "model_t_xw": "c", "model_z_xw": "c", "model_tz_xw": "r"},
    ),
}


def host_fit(design, sample, resampling=None):
    name, _, variant = design.model.partition(" ")
    options = design.options | ({"resampling": resampling} if resampling else {})
    learners = {"r": design.regressor, "c": design.classifier}
    fit = _doubleml_fit if name in _DOUBLEML else _econml_fit
    return fit(name, variant, sample, learners, options)


def _doubleml_fit(name, variant, sample, learners, options):
    stock = doubleml.did if name == "DIDMulti" else doubleml
    cls = getattr(crossbag.doubleml if "resampling" in options else stock, f"DoubleML{name}")
    x, y, d, z, _ = sample
    if y is None:  # one of DoubleML's own data objects
        data = x
    elif variant.endswith("clusters"):
        labels = z if variant.startswith("two-way") else z[:, 0]
        data = doubleml.DoubleMLData.from_arrays(x, y, d, cluster_vars=labels)
    else:
        data = doubleml.DoubleMLData.from_arrays(x, y, d, z)
    if name == "IRM" and variant.startswith("AT"):
        options = options | {"score": variant}
    if name == "DIDMulti":
        cohort = data.data.d.min()
        options = options | {"gt_combinations": [(cohort, cohort - 1, cohort)]}
    kinds = {"partialling Z": "r", "IV-type": "rrr", "classifier": "rc"}.get(
        variant, _DOUBLEML[name]
    )
    if variant == "IV-type":
        options = options | {"score": variant}
    if variant.startswith("partialling"):
        cls = getattr(cls, f"_partial{variant.split()[1]}")
    model = cls(data, *(learners[kind] for kind in kinds), **options).fit()
    return Fitted(model.coef[0], model.se[0], np.ptp(model.confint().iloc[0].to_numpy()) / 2, model)


def _econml_fit(name, variant, sample, learners, options):
    (x, y, d, z, _), (stock, roles) = sample, _ECONML[name]
    cls = getattr(crossbag.econml if "resampling" in options else stock, name)
    est = cls(**{role: learners[kind] for role, kind in roles.items()}, **options)
    features = {"X": x[:, :1], "W": x[:, 1:] if x.shape[1] > 1 else None} if variant else {"W": x}
    est.fit(y, d, **features, **({} if z is None else {"Z": z}), cache_values=True)
    inference = est.coef__inference if variant else est.intercept__inference
    result = inference(T=1) if name == "LinearDRLearner" else inference()
    se = np.ravel(result.stderr)[0]
    return Fitted(np.ravel(result.point_estimate)[0], se, 1.96 * se, est)


def anderson_rubin_accepts(model, effect):
    """Whether the score at ``effect`` has a mean within 1.96 of its standard errors of zero."""
    if hasattr(model, "psi_elements"):
        score = np.ravel(model.psi_elements["psi_a"] * effect + model.psi_elements["psi_b"])
    else:
        first = isinstance(model, econml.iv.dr.LinearDRIV)  # after its preliminary effect
        y, d, z = map(np.ravel, model.residuals_[first : first + 3])
        score = (y - effect * d) * z
    return abs(score.mean()) <= 1.96 * score.std() / np.sqrt(len(score))
