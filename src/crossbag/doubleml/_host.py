"""The one home of DoubleML's private names. ``tests/doubleml/test_host.py`` checks each of them."""

import copy
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from doubleml.double_ml import DoubleML
from doubleml.utils._estimation import (
    _default_kde,
    _get_bracket_guess,
    _set_external_predictions,
    _solve_ipw_score,
    _solve_quadratic_inequality,
)
from doubleml.utils._propensity_score import _normalize_ipw
from doubleml.utils.resampling import DoubleMLDoubleResampling
from sklearn.base import clone
from sklearn.model_selection import KFold

from crossbag._types import Array, Floats, Indices, Named
from crossbag.doubleml._density import density_at_zero
from crossbag.doubleml._few_clusters import cluster_variance, with_students_t
from crossbag.patching._drop_in import Refusal, with_globals

Elements = dict[str, Any]
Folds = list[tuple[Indices, Indices]]
#: Takes a treatment's position, and gives its score elements with its predictions and targets.
TrainingResult = Callable[[int], tuple[Elements, Any]]

_CHILD_LISTS = ("_modellist", "_modellist_0", "_modellist_1")
#: The method in which a model trains its learners.
TRAINING_METHOD = "_nuisance_est"


#: The intervals in which a theta^2 + b theta + c is not positive.
where_not_positive = _solve_quadratic_inequality


def normalized(propensity: Floats, assigned: Floats) -> Floats:
    """Propensities rescaled by the host, so that each arm's inverse weights average 1."""
    return np.asarray(_normalize_ipw(propensity, assigned))


def _once_per_step(score: Callable[[float], Any], y: Floats) -> Callable[[float], Any]:
    """Cache a quantile's score, which is constant between two neighbouring outcomes."""
    known: dict[int, Any] = {}

    def remembering(theta: float) -> Any:
        if (step := int(np.count_nonzero(y <= theta))) not in known:
            known[step] = score(theta)
        return known[step]

    return remembering


class QuantileSearch:
    """The host's search for a weighted quantile. Workers get this instead of the whole model."""

    def __init__(self, model: Any) -> None:
        self.settings = {
            "treatment": model.treatment,
            "_treatment": model.treatment,
            "quantile": model.quantile,
        }
        self._score = type(model)._compute_ipw_score

    def __call__(self, d: Floats, y: Floats, *weighting: Any) -> float:
        model = SimpleNamespace(**self.settings)
        score = _once_per_step(
            lambda theta: float(np.mean(self._score(model, theta, d, y, *weighting))), y
        )
        # The host takes these from all rows, which would let a row's outcome reach its prediction.
        in_arm = d == model.treatment
        start, bounds = (
            np.quantile(y[in_arm] if in_arm.any() else y, model.quantile),
            (y.min(), y.max()),
        )
        return float(_solve_ipw_score(score, _get_bracket_guess(score, start, bounds)[1]))


class _Untrainable:
    """Answers like the learner that it wraps, but raises if the host tries to train it."""

    def __init__(self, name: str, learner: Any) -> None:
        self._name, self._original = name, learner

    def __getattr__(self, name: str) -> Any:
        return getattr(self._original, name)

    # The host's warnings print the learner.
    def __repr__(self) -> str:
        return repr(self._original)

    def __str__(self) -> str:
        return str(self._original)

    def __sklearn_clone__(self) -> "_Untrainable":
        return self

    def __sklearn_tags__(self) -> Any:
        return self._original.__sklearn_tags__()

    def set_params(self, **params: Any) -> "_Untrainable":
        return self

    def fit(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise Refusal(
            f"DoubleML was about to train {self._name!r} outside the bags, on the rows that it "
            "predicts. This model, or this version of DoubleML, cannot be cross-bagged."
        )


class FoldsPerCluster:
    """Keeps the host's number of folds per cluster in step with ``smpls_cluster``.

    Scripts read it to lay out those splits. The host's variance formula reads it too, and must get
    the 1 that is stored, which it does while the model runs as the host's own.
    """

    _resampling: Any
    _as_given: Any

    @property
    def _n_folds_per_cluster(self) -> int:
        if "_n_folds_per_cluster" not in vars(self):
            raise AttributeError("A model without clusters has no _n_folds_per_cluster.")
        stored: int = vars(self)["_n_folds_per_cluster"]
        return stored if self._resampling is None else self._as_given("n_folds")

    @_n_folds_per_cluster.setter
    def _n_folds_per_cluster(self, value: int) -> None:
        vars(self)["_n_folds_per_cluster"] = value


class Inside:
    """Access to the private parts of a DoubleML model, under names and types of our own."""

    def __init__(self, model: Any) -> None:
        self.model = model

    def working_copy(self) -> "Inside":
        """A working copy, which can be fitted without changing this model."""
        working = Inside(copy.copy(self.model))
        if self.is_composite:
            working.replace_children(lambda child: Inside(child).working_copy().model)
        else:
            working.model._initialize_arrays()
            if vars(working.model).get("_kde") is _default_kde:
                working.model._kde = density_at_zero
        return working

    def adopt(self, fitted: "Inside") -> None:
        """Take over the results of a fitted working copy."""
        for part in fitted.children() or [fitted]:
            if vars(part.model).get("_kde") is density_at_zero:
                part.model._kde = _default_kde
        vars(self.model).update(vars(fitted.model))

    # The data

    @property
    def data(self) -> Any:
        return self.model._dml_data

    def for_treatment(self, treatment: str) -> "Inside":
        """A working copy with a data object of its own, which stays set to ``treatment``."""
        working = self.working_copy()
        working.model._dml_data = copy.copy(self.data)
        if self.data.n_treat > 1:
            working.data.set_x_d(treatment)
        return working

    @property
    def feature_names(self) -> list[str]:
        return list(self.data._X.columns)

    @property
    def clusters(self) -> Array:
        """One column for each direction of clustering."""
        clustered = self.model._is_cluster_data
        return self.data.cluster_vars if clustered else np.empty((self.model.n_obs, 0))

    def frame_of_rows(self, n_rows: int, **further: Any) -> pd.DataFrame:
        """The user's frame, with one row per id where the model has one."""
        frame = self.data.data.assign(**further)
        if len(frame) == n_rows:
            return frame
        ids = frame.drop_duplicates(self.data.id_col).set_index(self.data.id_col, drop=False)
        return ids.loc[self.data.id_var_unique]

    def subset(self, variable: str) -> Array:
        """The outcome ``y``, group ``g`` or period ``t`` in the rows of one DiD comparison."""
        return np.asarray(getattr(self.model, f"_{variable}_data_subset"))

    @property
    def treatment_means(self) -> Array | None:
        return self.model._d_mean  # type: ignore[no-any-return]

    # The learners

    def has_learner(self, name: str) -> bool:
        return name in self.model._learner

    def learner(self, name: str, nuisance: str | None = None, treatment: str = "") -> Any:
        """The learner ``name``, with any parameters that were set for this nuisance."""
        params = self.model._params[nuisance][treatment][0] if nuisance else None
        learner = self.model._learner[name]
        return learner if params is None else clone(learner).set_params(**params[0])

    @contextmanager
    def with_learners(self, changed: Callable[[Any], Any]) -> Iterator[None]:
        """In this block, the model has ``changed(learner)`` in the place of each learner."""
        learners = self.model._learner
        self.model._learner = {name: changed(each) for name, each in learners.items()}
        try:
            yield
        finally:
            self.model._learner = learners

    def method(self, learner: str) -> str:
        return str(self.model._predict_method[learner])

    def set_parameters(self) -> Iterator[tuple[str, str, dict[str, Any]]]:
        """Each nuisance and treatment that has parameters, which all bags share."""
        for nuisance, by_treatment in (vars(self.model).get("_params") or {}).items():
            for treatment, params in by_treatment.items():
                if params[0] is not None:
                    yield nuisance, treatment, params[0][0]

    def check_fit(self, arguments: dict[str, Any]) -> None:
        external = arguments.get("external_predictions")
        if not self.is_composite:
            stores = arguments.get("store_predictions", True), arguments.get("store_models", False)
            self.model._check_fit(arguments.get("n_jobs_cv"), stores[0], external, stores[1])
        elif external is not None:
            if not hasattr(self.model, "_check_external_predictions"):
                raise NotImplementedError("DoubleML takes no external predictions for this model.")
            self.model._check_external_predictions(external)

    def external(self, given: Any, treatment: str) -> Named:
        given = {treatment: (given or {}).get(treatment, {})}
        found = _set_external_predictions(given, self.model.params_names, treatment, 0)
        return {name: values for name, values in found.items() if values is not None}

    # The score

    @property
    def processor(self) -> Any:
        return getattr(self.model, "_ps_processor", None)

    @property
    def clipping_threshold(self) -> float:
        if self.processor is None:
            return float(self.model._clipping_threshold)
        return float(self.processor.clipping_threshold)

    def score_elements(self, *arguments: Any) -> Any:
        return self.model._score_elements(*arguments)

    def start_search_at(self, value: float) -> None:
        self.model._coef_start_val = value

    def solve(self, elements: Elements, folds: Folds, has_steps: bool) -> tuple[float, Floats]:
        """The estimate, and each row's influence on it, up to a common sign.

        The estimate solves mean(psi(theta)) = 0, and row i has the influence psi_i / (n * J), where
        J is the mean derivative of the score psi. ``has_steps`` is True for a quantile.
        """
        model, n_rows = self.model, len(folds[0][1])
        if has_steps:
            score = _once_per_step(partial(model._compute_score, elements), elements["y"])
            model = copy.copy(model)
            model._compute_score = lambda _, theta: score(theta)
        estimate = model._est_coef(elements, smpls=folds, scaling_factor=[1 / n_rows])
        slope = np.mean(model._compute_score_deriv(elements, estimate))
        return estimate, model._compute_score(elements, estimate) / slope / n_rows

    def slopes(self, elements: Elements, estimate: float) -> Floats:
        """The score's derivative: one for each row, or one for all."""
        return np.ravel(self.model._compute_score_deriv(elements, estimate))

    def score_external(self, predictions: dict[str, Any], folds: Folds) -> tuple[Elements, Any]:
        return self.model._host._nuisance_est(  # type: ignore[no-any-return]
            self.model,
            smpls=folds,
            n_jobs_cv=None,
            external_predictions=predictions,
            return_models=False,
        )

    @contextmanager
    def without_training(self, training_result: TrainingResult) -> Iterator[None]:
        """In this block, the host's ``fit`` calls ``training_result`` instead of training."""
        model = self.model
        learners = model._learner
        model._learner = {name: _Untrainable(name, each) for name, each in learners.items()}
        setattr(model, TRAINING_METHOD, lambda *args, **kwargs: training_result(model._i_treat))
        if model._is_cluster_data:
            lean = with_globals(DoubleML._se_causal_pars, _var_est=cluster_variance)
            model._se_causal_pars = partial(lean, model)
        try:
            yield
        finally:
            model._learner = learners
            delattr(model, TRAINING_METHOD)
            vars(model).pop("_se_causal_pars", None)

    @property
    def degrees_of_freedom(self) -> float | None:
        """Those of the t statistics of a model that was fitted on bags of clusters."""
        return getattr(self.model._framework, "df", None)

    def correct_for_few_clusters(self, df: float) -> None:
        """Multiply the variance of a model that was just fitted by (df + 1) / df."""
        model, factor = self.model, math.sqrt(1 + 1 / df)
        model.se, model._all_se = model.se * factor, model._all_se * factor
        model._framework = with_students_t(model.construct_framework(), df)

    # The folds

    def use_one_fold(self) -> None:
        """Set a single fold of all rows, since cluster variances and callable scores read folds."""
        model = self.model
        model._n_folds = 1
        if self.is_composite:
            rows = np.arange(self.data.n_obs)
            model._smpls = [[(rows, rows)]]
            return
        rows = np.arange(model._n_obs_sample_splitting)
        model._smpls, model._i_rep = [[(rows, rows)]], 0
        if model._is_cluster_data:
            clusters = [np.unique(labels) for labels in self.data.cluster_vars.T]
            model._smpls_cluster, model._n_folds_per_cluster = [[(clusters, clusters)]], 1
        if getattr(model, "_double_sample_splitting", False):
            self.check_inner_folds()
            model._initialize_ml_nuisance_params()  # their number depends on the number of folds

    def check_inner_folds(self) -> None:
        """The checks of ``n_folds_inner`` that the host makes only when it draws its folds."""
        DoubleMLDoubleResampling(2, self.model.n_folds_inner, 1, self.model.n_obs)
        KFold(self.model.n_folds_inner)

    def draw_folds(self, n_folds: int) -> tuple[Any, Any]:
        """What ``smpls`` and ``smpls_cluster`` would be on folds."""
        model = copy.copy(self.model)
        model._n_folds = model._n_folds_per_cluster = n_folds
        model._host.draw_sample_splitting(model)
        return model._smpls, vars(model).get("_smpls_cluster")

    # The parts of a composite

    @property
    def is_composite(self) -> bool:
        return not hasattr(self.model, "_initialize_arrays")

    def build_children(self) -> None:
        """The host checks its children's folds, so they get two until they are converted."""
        rows = np.arange(self.data.n_obs)
        self.model._smpls = [[(rows[::2], rows[1::2]), (rows[1::2], rows[::2])]]
        self.model._initialize_dml_model()

    def children(self) -> list["Inside"]:
        return [Inside(child) for name in _CHILD_LISTS for child in vars(self.model).get(name, ())]

    def replace_children(self, convert: Callable[[Any], Any]) -> None:
        for name in {*_CHILD_LISTS} & vars(self.model).keys():
            setattr(self.model, name, [convert(child) for child in getattr(self.model, name)])


class InsideRDFlex:
    """``RDFlex`` shares no base with the other models."""

    def __init__(self, model: Any) -> None:
        self.model = model
        self.data = model._dml_data
        #: The running variable, less the cutoff.
        self.score: Floats = np.array(model._score)
        self.specification: str = model._fs_specification
        self.learners: dict[str, tuple[Any, str]] = {
            name: (learner, model._predict_method[name]) for name, learner in model._learner.items()
        }
        self.kernel: Callable[[Floats, float], Floats] = model._fs_kernel_function

    def check_iterations(self, n_iterations: Any) -> None:
        self.model._check_iterations(n_iterations)

    def fitted_on(self, adjustments: list[Named]) -> Any:
        """A copy, fitted by the host with these adjustments in its iterations."""
        working = copy.copy(self.model)
        arrays = working._initialize_arrays()
        working._M_Y, working._M_D, working._h, working._rdd_obj = arrays[:4]
        working._all_coef, working._all_se, working._all_ci = arrays[4:]
        answers = iter([each[name] for each in adjustments for name in self.learners])
        working._fit_nuisance_model = lambda **arguments: next(answers)
        working._learner = {
            name: _Untrainable(name, pair[0]) for name, pair in self.learners.items()
        }
        working._host.fit(working, len(adjustments))
        working._learner = self.model._learner
        del working._fit_nuisance_model
        return working
