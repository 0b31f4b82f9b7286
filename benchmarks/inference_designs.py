"""The designs of the study of inference: a model, its data and its learners."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import combinations
from typing import Any

import awkward_data as data
import doubleml
import numpy as np
from awkward_data import LeastSquares, LeastSquaresPerArm, Logit, Sample
from doubleml.did.datasets import make_did_CS2021
from doubleml.irm.datasets import make_iivm_data, make_irm_data, make_ssm_data
from doubleml.plm.datasets import (
    make_pliv_CHS2015,
    make_pliv_multiway_cluster_CKMS2021,
    make_plr_CCDDHNR2018,
)
from lightgbm import LGBMClassifier, LGBMRegressor
from scipy.stats import norm
from sklearn.ensemble import GradientBoostingRegressor
from sklearn.linear_model import (
    ElasticNetCV,
    Lasso,
    LassoCV,
    LogisticRegression,
    LogisticRegressionCV,
    PoissonRegressor,
    Ridge,
)
from sklearn.tree import DecisionTreeRegressor
from workloads import forests

from crossbag import SuperLearnerClassifier, SuperLearnerRegressor


@dataclass(frozen=True)
class Design:
    model: str
    make: Callable[[np.random.Generator], Sample]
    regressor: Any = field(default_factory=LeastSquares)
    classifier: Any = field(default_factory=Logit)
    options: dict[str, Any] = field(default_factory=dict)
    #: Whether its learners suit its data, so that a warning is a false alarm.
    is_sound: bool = True
    #: Whether it gets the larger number of datasets.
    is_cheap: bool = False
    #: A fixed number of bags, where the default tolerance would cost too much.
    n_bags: int | None = None
    #: The same, for the fits that follow a warning's advice alone.
    n_bags_as_advised: int | None = None


def _published(generator, truth, **settings):
    """One of DoubleML's own designs, with 500 rows and 20 covariates. They use the global seed."""

    def make(rng):
        x, y, d, *z = generator(500, dim_x=20, return_type="array", **settings)
        return Sample(x, y, 1.0 * d, 1.0 * np.ravel(z[0]) if z else None, truth)

    return make


def _staggered(rng):
    """The first cohort's effect in its first period, on 500 ids with 4 covariates."""
    df = make_did_CS2021(500, dgp_type=1, time_type="float")
    cohort = df.d.min()
    truth = (df.y1 - df.y0)[(df.d == cohort) & (df.t == cohort)].mean()
    panel = doubleml.data.DoubleMLPanelData(
        df, "y", "d", "t", "id", x_cols=["Z1", "Z2", "Z3", "Z4"]
    )
    return Sample(panel, None, None, None, truth)


def _selected(rng, n_rows):
    return Sample(make_ssm_data(n_rows, 20, theta=1, mar=False), None, None, None, 1)


def _clustered(rng):
    return Sample(make_pliv_multiway_cluster_CKMS2021(25, 25, 20), None, None, None, 1)


def _designs(problem, make, *models, learners=None, **options):
    """By default with least squares and a logit."""

    def design(model):
        regressor = LeastSquaresPerArm() if "DRLearner" in model else LeastSquares()
        return Design(model, make, *learners or (regressor, Logit()), **options)

    return {f"{model}, {problem}": design(model) for model in models}


_IV, _WEAK, _CHEAP = {"instrumented": True}, {"is_sound": False}, {"is_cheap": True}
_LOGGED = LeastSquares(), Logit(log_first=True)
_LASSO = Lasso(0.05), LogisticRegression(C=0.3)
_LASSO_CV = LassoCV(alphas=20, eps=0.02, cv=3)
_L1_LOGIT = LogisticRegression(penalty="l1", solver="liblinear", C=0.1)
_FORESTS = forests(100)
_SHALLOW = forests(200, max_depth=5, min_samples_leaf=2)
_SQRT = forests(200, max_depth=5, min_samples_leaf=2, max_features="sqrt")
_ALL_FEATURES = forests(200, max_depth=5, min_samples_leaf=2, max_features=None)
_SMALL_FORESTS = forests(10, max_features=None, max_depth=3)
_BOOSTED = {"n_estimators": 50, "num_leaves": 8, "verbose": -1, "n_jobs": 1}
_LIGHTGBM = LGBMRegressor(**_BOOSTED), LGBMClassifier(**_BOOSTED)
_DISCRETE = {"discrete_treatment": True, "discrete_instrument": True}
_NONIGNORABLE = {"score": "nonignorable"}

_PUBLISHED = {
    "PLR": _published(make_plr_CCDDHNR2018, 0.5, alpha=0.5),
    "PLIV": _published(make_pliv_CHS2015, 0.5, alpha=0.5, dim_z=1),
    "IRM": _published(make_irm_data, 0.5, theta=0.5),
    # DoubleML's own study has a strength of 1. The generator's default, 0.2, is a weak instrument.
    "IIVM": _published(make_iivm_data, 0.5, theta=0.5, alpha_x=1),
}
_WEAK_IIVM = _published(make_iivm_data, 0.5, theta=0.5, alpha_x=0.2)
# The treated outcome is normal, with mean 0.5 and variance 2.
_CVAR = _published(make_irm_data, 0.5 + np.sqrt(2) * norm.pdf(norm.ppf(0.8)) / 0.2, theta=0.5)


def _on_published(label, learners, weak=(), **options):
    return {
        f"{model}, DoubleML's design, {label}": Design(
            model, make, *learners, is_sound=model not in weak, **options
        )
        for model, make in _PUBLISHED.items()
    }


def _twenty_candidates():
    """Least squares on each set of the four covariates, and five trees."""
    sets = [each for size in range(1, 5) for each in combinations(range(4), size)]
    trees = [DecisionTreeRegressor(max_depth=depth, max_features=2) for depth in range(1, 6)]
    candidates = [*map(data.LeastSquaresOn, sets), *trees]
    return SuperLearnerRegressor([(f"c{i}", each) for i, each in enumerate(candidates)], cv=3)


def stacked_with_linear(design):
    """The learners that a warning of poor overlap asks for."""
    linear = LeastSquaresPerArm() if "DRLearner" in design.model else LeastSquares()
    return {
        "regressor": SuperLearnerRegressor([("own", design.regressor), ("linear", linear)]),
        "classifier": SuperLearnerClassifier([("own", design.classifier), ("linear", Logit())]),
    }


_OVERLAP, _MILD = partial(data.confounded, strength=2), partial(data.confounded, strength=0.5)
_FEW_TREATED = partial(_MILD, n_rows=400, log_odds=-2.8)
_GROUPS = {k: partial(data.fixed_effects, sizes=[k]) for k in (2, 3, 5)}

#: Where bags may do worse than folds.
_AT_RISK = {
    **_designs(
        "200 features, LassoCV",
        data.many_features,
        "PLR",
        "LinearDML",
        learners=[_LASSO_CV],
        n_bags=48,
        **_WEAK,
    ),
    **_designs(
        "200 features, LassoCV and l1 logit",
        partial(data.many_features, is_binary=True),
        "IRM",
        learners=[_LASSO_CV, _L1_LOGIT],
        n_bags=48,
        **_WEAK,
    ),
    **_designs(
        "dense signal, elastic net",
        data.dense_signal,
        "PLR",
        learners=[ElasticNetCV(alphas=10, eps=0.05, cv=3)],
        n_bags=48,
        **_WEAK,
    ),
    **_designs(
        "DoubleML's design, forests on few features",
        _PUBLISHED["IRM"],
        "IRM",
        learners=_SQRT,
        **_WEAK,
    ),
    **_designs(
        "linear confounders, forests",
        partial(data.linear_confounders, **_IV),
        "PLIV",
        learners=_FORESTS,
        **_WEAK,
    ),
    **_designs(
        "linear confounders, forests",
        data.linear_confounders,
        "LinearDML",
        learners=_FORESTS,
        n_bags=48,
        **_WEAK,
    ),
    **_designs("poor overlap, forests", _OVERLAP, "IRM", learners=_FORESTS, **_WEAK),
    **_designs(
        "poor overlap, forests", _OVERLAP, "LinearDRLearner", learners=_FORESTS, n_bags=48, **_WEAK
    ),
    **_designs(
        "useless instruments",
        data.useless_instruments,
        "PLIV partialling Z",
        learners=[LassoCV(alphas=20, cv=3)],
        n_bags=48,
        **_WEAK,
    ),
    **_designs(
        "69 treated rows, LightGBM",
        data.small_arm_with_a_step,
        "IRM",
        learners=[_LIGHTGBM[0]],
        n_bags=24,
        **_WEAK,
    ),
    **_designs(
        "30 firms by 8 years",
        data.firms_and_years,
        "PLR two-way clusters",
        options={"n_folds": 3},
        n_bags=64,
        **_CHEAP,
    ),
    **_designs(
        "8 firms",
        partial(data.firms_and_years, n_firms=8, n_years=30),
        "PLR one-way clusters",
        options={"n_folds": 4},
        **_WEAK,
        **_CHEAP,
    ),
    **_designs(
        "25 treated rows, 20 candidates",
        _FEW_TREATED,
        "IRM",
        learners=[_twenty_candidates()],
        n_bags=32,
    ),
    **_designs("groups of 2", _GROUPS[2], "PLR", "LinearDML", n_bags=32, **_WEAK, **_CHEAP),
    **_designs("groups of 2", partial(_GROUPS[2], **_IV), "PLIV", n_bags=32, **_WEAK),
    **_designs("groups of 3", _GROUPS[3], "PLR", n_bags=32, **_WEAK),
    **_designs("groups of 5", _GROUPS[5], "PLR", n_bags=32, **_WEAK),
    **_designs(
        "groups of 2 to 5",
        partial(data.fixed_effects, sizes=[2, 3, 4, 5], **_IV),
        "OrthoIV",
        n_bags=32,
        **_WEAK,
    ),
}
#: Ordinary data, with learners that suit them.
_ORDINARY = {
    **_designs("25 treated rows, forests", _FEW_TREATED, "IRM", learners=_FORESTS, n_bags=64),
    **_designs(
        "small trial, forests",
        partial(data.confounded, strength=0, n_rows=100),
        "IRM",
        learners=_FORESTS,
    ),
    **_designs(
        "heavy tails, forests",
        partial(_MILD, noise="t"),
        "IRM",
        "LinearDRLearner",
        learners=_FORESTS,
        n_bags=64,
    ),
    **_designs(
        "skewed covariates, forests", partial(_MILD, is_skewed=True), "PLR", learners=_FORESTS
    ),
    **_designs("poor overlap, least squares", _OVERLAP, "IRM"),
    **_designs("least squares", data.continuous, "PLR", **_CHEAP),
    **_designs(
        "steps, small forests", partial(data.steps, is_binary=False), "PLR", learners=_SMALL_FORESTS
    ),
    **_designs(
        "steps, forest propensity",
        partial(data.steps, is_binary=True),
        "IRM",
        learners=[
            LeastSquares(),
            forests(10, max_features=None, max_depth=3, min_samples_leaf=15)[1],
        ],
    ),
    **_designs(
        "steps, boosting",
        partial(data.steps, is_binary=False),
        "PLR",
        learners=[GradientBoostingRegressor(n_estimators=10, learning_rate=0.3, max_depth=1)],
    ),
    **_designs(
        "10 features, LassoCV",
        partial(data.continuous, n_features=10),
        "PLR",
        learners=[LassoCV(alphas=10, cv=3)],
    ),
    **_designs(
        "LogisticRegressionCV",
        partial(data.binary, n_features=5),
        "IRM",
        learners=[
            LeastSquares(),
            LogisticRegressionCV(Cs=[0.03, 0.3, 3], cv=3, scoring="neg_log_loss"),
        ],
        n_bags=32,
    ),
}
#: The designs in DoubleML's ``datasets`` modules.
_OF_THE_HOST = {
    **_on_published("lasso", _LASSO),
    **_on_published("forests", _SHALLOW, weak=("PLIV", "IRM"), n_bags=48),
    **_on_published("LightGBM", _LIGHTGBM, weak=("PLIV",), n_bags=16),
    "PLIV, DoubleML's design, LightGBM at the default tolerance": Design(
        "PLIV", _PUBLISHED["PLIV"], *_LIGHTGBM, is_sound=False, n_bags_as_advised=24
    ),
    **_designs(
        "DoubleML's design, forests on all features",
        _PUBLISHED["IRM"],
        "IRM",
        learners=_ALL_FEATURES,
        n_bags=48,
        **_WEAK,
    ),
    **_designs("weak instrument, lasso", _WEAK_IIVM, "IIVM", learners=_LASSO, n_bags=32, **_WEAK),
    **_designs(
        "weak instrument, lasso",
        _WEAK_IIVM,
        "LinearDRIV",
        learners=_LASSO,
        options=_DISCRETE,
        n_bags=16,
        **_WEAK,
    ),
    **_designs(
        "DoubleML's design, lasso",
        _PUBLISHED["IIVM"],
        "LinearDRIV",
        learners=_LASSO,
        options=_DISCRETE,
        n_bags=16,
    ),
    **_designs(
        "nonignorable, lasso",
        partial(_selected, n_rows=500),
        "SSM",
        learners=_LASSO,
        options=_NONIGNORABLE,
        n_bags=24,
        **_WEAK,
    ),
    **_designs(
        "nonignorable, 4,000 rows",
        partial(_selected, n_rows=4000),
        "SSM",
        options=_NONIGNORABLE,
        n_bags=16,
    ),
    **_designs("DoubleML's design, lasso", _staggered, "DIDMulti", learners=_LASSO, n_bags=32),
    **_designs(
        "DoubleML's design, lasso",
        _CVAR,
        "CVAR",
        learners=_LASSO,
        options={"quantile": 0.8},
        n_bags=24,
    ),
    **_designs(
        "25 by 25 clusters, lasso",
        _clustered,
        "PLIV",
        learners=_LASSO,
        options={"n_folds": 3},
        n_bags=48,
    ),
}
_FEW_BAGS = {"n_bags": 32}
#: Awkward data, on which a sound prediction is often an extrapolation.
_AWKWARD = {
    **_designs("doubled outcome", data.doubled_outcome, "IRM ATE", "LinearDRLearner", **_FEW_BAGS),
    **_designs("halved outcome", data.halved_outcome, "IRM ATTE", learners=_LOGGED, **_FEW_BAGS),
    **_designs(
        "halved outcome",
        partial(data.halved_outcome, slope=True),
        "LinearDRLearner slope",
        learners=[LeastSquaresPerArm(), _LOGGED[1]],
        **_FEW_BAGS,
    ),
    **_designs(
        "doubled outcome",
        partial(data.encouraged, log_odds=-1.2, proportional=True),
        "IIVM",
        **_FEW_BAGS,
    ),
    **_designs("proportional effect", data.proportional_dose, "LinearDML slope", **_FEW_BAGS),
    **_designs("skewed control", data.skewed_control, "PLR", **_FEW_BAGS),
    **_designs(
        "skewed control", partial(data.skewed_control, **_IV), "PLIV", "OrthoIV", **_FEW_BAGS
    ),
    **_designs("rare dummies", data.rare_confounders, "PLR", **_FEW_BAGS),
    **_designs("rare dummies", data.rare_predictors, "IRM ATE", **_FEW_BAGS),
    **_designs("zero-inflated outcome", data.zero_inflated, "IRM ATE", "PLR"),
    **_designs(
        "small arm",
        partial(data.binary, n_rows=300, log_odds=-2.9),
        "IRM ATTE",
        "LinearDRLearner",
        **_FEW_BAGS,
    ),
    **_designs(
        "small arm",
        partial(data.encouraged, log_odds=-2.0, proportional=False),
        "IIVM",
        **_FEW_BAGS,
    ),
    **_designs("odd units", partial(data.in_odd_units, make=data.binary), "IRM ATE"),
    **_designs(
        "odd units", partial(data.in_odd_units, make=data.continuous), "LinearDML", **_FEW_BAGS
    ),
}
_SHRUNK = Ridge(150), LogisticRegression(C=0.02)
_SHRUNK_FEW = {"learners": _SHRUNK, **_FEW_BAGS, **_WEAK}
#: Where the advice itself could do harm.
_ADVICE = {
    **_designs(
        "strong randomised effect, ridge",
        data.strong_randomised_effect,
        "PLR",
        learners=[Ridge()],
        **_FEW_BAGS,
    ),
    **_designs(
        "strong randomised effect, ridge",
        partial(data.strong_randomised_effect, n_clusters=50),
        "PLR one-way clusters",
        learners=[Ridge()],
        **_FEW_BAGS,
    ),
    **_designs(
        "balanced class weights",
        data.rare_treatment,
        "PLR classifier",
        learners=[LeastSquares(), LogisticRegression(class_weight="balanced")],
        **_FEW_BAGS,
        **_WEAK,
    ),
    **_designs(
        "shrunk propensity",
        data.selection_on_noise,
        "IRM",
        learners=[LeastSquares(), _SHRUNK[1]],
        **_FEW_BAGS,
        **_WEAK,
    ),
    **_designs(
        "shrunk outcome model",
        partial(data.confounded, strength=1),
        "IRM",
        learners=[_SHRUNK[0]],
        **_FEW_BAGS,
        **_WEAK,
    ),
    **_designs(
        "both shrunk", partial(data.confounded, strength=1), "IRM", "LinearDRLearner", **_SHRUNK_FEW
    ),
    **_designs("ridge", data.clustered_confounders, "PLR one-way clusters", **_SHRUNK_FEW),
    **_designs("ridge", data.linear_confounders, "PLR IV-type", **_SHRUNK_FEW),
    **_designs("ridge", data.instrument_and_control, "PLIV partialling XZ", **_SHRUNK_FEW),
    **_designs(
        "DoubleML's design, shrunk",
        _PUBLISHED["IIVM"],
        "LinearDRIV",
        options=_DISCRETE,
        **_SHRUNK_FEW | {"n_bags": 16},
    ),
    **_designs(
        "counts, Poisson", data.counts, "IRM", learners=[PoissonRegressor()], **_FEW_BAGS, **_WEAK
    ),
    **_designs(
        "controls without counterparts",
        data.controls_without_counterparts,
        "IRM",
        **_FEW_BAGS,
        **_WEAK,
    ),
    **_designs(
        "stacked imputations, forests",
        data.stacked_imputations,
        "IRM",
        learners=_FORESTS,
        n_bags=48,
        **_WEAK,
    ),
    **_designs("90 countries, forests", data.countries, "PLR", learners=_FORESTS, **_WEAK),
}
DESIGNS = _AT_RISK | _ADVICE | _ORDINARY | _OF_THE_HOST | _AWKWARD
