"""The one home of DoubleML's private names. ``tests/doubleml/test_host.py`` checks each of them."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from doubleml.utils._estimation import (
    _default_kde,
    _get_bracket_guess,
    _set_external_predictions,
    _solve_ipw_score,
)
from doubleml.utils._propensity_score import _normalize_ipw
from sklearn.base import clone

from crossbag._types import Array, Floats, Indices, Predictions
from crossbag.doubleml._density import density_at_zero
from crossbag.patching._drop_in import Refusal

Elements = dict[str, Any]
Folds = list[tuple[Indices, Indices]]
#: Takes a treatment's position, and gives its score elements with its predictions and targets.
Answer = Callable[[int], tuple[Elements, Any]]

_CHILD_LISTS = ("_modellist", "_modellist_0", "_modellist_1")
#: The method in which a model trains its learners.
SEAM = "_nuisance_est"


def normalized(propensity: Floats, assigned: Floats) -> Floats:
    return np.asarray(_normalize_ipw(propensity, assigned))


def _once_per_step(score: Callable[[float], Any], y: Floats) -> Callable[[float], Any]:
    """A quantile's score changes only at the outcomes, and a search mostly asks between two."""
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
        self._start = model._coef_start_val, model._coef_bounds

    def __call__(self, d: Floats, y: Floats, *weighting: Any) -> float:
        model = SimpleNamespace(**self.settings)
        score = _once_per_step(
            lambda theta: float(np.mean(self._score(model, theta, d, y, *weighting))), y
        )
        return float(_solve_ipw_score(score, _get_bracket_guess(score, *self._start)[1]))


class _Tripwire:
    """Passes for a learner, but stops the host from training it."""

    def __init__(self, name: str, learner: Any) -> None:
        self._name, self._original = name, learner

    def __getattr__(self, name: str) -> Any:
        return getattr(self._original, name)

    def __sklearn_clone__(self) -> "_Tripwire":
        return self

    def __sklearn_tags__(self) -> Any:
        return self._original.__sklearn_tags__()

    def set_params(self, **params: Any) -> "_Tripwire":
        return self

    def fit(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise Refusal(
            f"DoubleML was about to train {self._name!r} outside the bags, on the rows that it "
            "predicts. This model, or this version of DoubleML, cannot be cross-bagged."
        )


class Inside:
    """A model of DoubleML's, with its private parts under typed names."""

    def __init__(self, model: Any) -> None:
        self.model = model

    def twin(self) -> "Inside":
        """A copy that can be fitted without a trace on this one."""
        twin = Inside(copy.copy(self.model))
        if self.is_composite:
            twin.replace_children(lambda child: Inside(child).twin().model)
        else:
            twin.model._initialize_arrays()
            if vars(twin.model).get("_kde") is _default_kde:
                twin.model._kde = density_at_zero
        return twin

    def adopt(self, twin: "Inside") -> None:
        """Take over the results of a fitted twin."""
        for part in twin.children() or [twin]:
            if vars(part.model).get("_kde") is density_at_zero:
                part.model._kde = _default_kde
        vars(self.model).update(vars(twin.model))

    # The data

    @property
    def data(self) -> Any:
        return self.model._dml_data

    def for_treatment(self, treatment: str) -> "Inside":
        """A twin with a data object of its own, which stays set to ``treatment``."""
        twin = self.twin()
        twin.model._dml_data = copy.copy(self.data)
        if self.data.n_treat > 1:
            twin.data.set_x_d(treatment)
        return twin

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

    def external(self, given: Any, treatment: str) -> Predictions:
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
        """The root of the score, and each row's influence on it. ``has_steps`` means a quantile."""
        model, n_rows = self.model, len(folds[0][1])
        if has_steps:
            score = _once_per_step(partial(model._compute_score, elements), elements["y"])
            model = copy.copy(model)
            model._compute_score = lambda _, theta: score(theta)
        estimate = model._est_coef(elements, smpls=folds, scaling_factor=[1 / n_rows])
        slope = np.mean(model._compute_score_deriv(elements, estimate))
        return estimate, model._compute_score(elements, estimate) / slope / n_rows

    def score_external(self, predictions: dict[str, Any], folds: Folds) -> tuple[Elements, Any]:
        return self.model._host._nuisance_est(  # type: ignore[no-any-return]
            self.model,
            smpls=folds,
            n_jobs_cv=None,
            external_predictions=predictions,
            return_models=False,
        )

    @contextmanager
    def answering(self, answer: Answer) -> Iterator[None]:
        """Meanwhile the host's own ``fit`` gets ``answer`` at its seam, and can train nothing."""
        model = self.model
        learners = model._learner
        model._learner = {name: _Tripwire(name, each) for name, each in learners.items()}
        setattr(model, SEAM, lambda *args, **kwargs: answer(model._i_treat))
        try:
            yield
        finally:
            model._learner = learners
            delattr(model, SEAM)

    # The folds

    def use_one_fold(self) -> None:
        """Cluster variances and callable scores read the folds, so leave one, of all rows."""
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
            model._initialize_ml_nuisance_params()  # it has some for each fold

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

    def fitted_on(self, adjustments: list[Predictions]) -> Any:
        """A copy, fitted by the host with these adjustments in its iterations."""
        twin = copy.copy(self.model)
        arrays = twin._initialize_arrays()
        twin._M_Y, twin._M_D, twin._h, twin._rdd_obj = arrays[:4]
        twin._all_coef, twin._all_se, twin._all_ci = arrays[4:]
        answers = iter([each[name] for each in adjustments for name in self.learners])
        twin._fit_nuisance_model = lambda **arguments: next(answers)
        twin._learner = {name: _Tripwire(name, pair[0]) for name, pair in self.learners.items()}
        twin._host.fit(twin, len(adjustments))
        twin._learner = self.model._learner
        del twin._fit_nuisance_model
        return twin
