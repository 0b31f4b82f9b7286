"""The final stage as a statistic of the nuisances, with all its draws under our control."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from econml.dml import KernelDML
from econml.inference import BootstrapInference
from econml.policy import PolicyForest, PolicyTree
from econml.sklearn_extensions.linear_model import StatsModels2SLS, StatsModelsLinearRegression
from econml.utilities import check_input_arrays, filter_none_kwargs
from sklearn.linear_model import ElasticNetCV, LassoCV

from crossbag._types import Indices
from crossbag.econml._host import (
    GeneralizedForest,
    Inside,
    Nuisances,
    RememberingLasso,
    debiased_lasso,
    innermost,
    periods,
)
from crossbag.econml._inputs import Inputs, own_order
from crossbag.econml._kept_forests import restyle
from crossbag.econml._selection import learners_of
from crossbag.econml._targets import Chosen, Targets
from crossbag.fast import last_step, n_members
from crossbag.learners._global_state import isolated, seed_global_state
from crossbag.learners._learner import quick_ensemble, splitter_in_time
from crossbag.learners._seeds import Seeds, reseeded
from crossbag.learners._threads import use_one_thread
from crossbag.stability._final_stage import FinalStage, Scores

_SPLITS_IF_LINEAR, _SPLITS_OTHERWISE, _SPLITS_IF_DEAR = 63, 31, 15
_FEATURIZER_DRAWS = 24


def final_forest(final: Any) -> Any | None:
    model = innermost(final)
    if isinstance(model, GeneralizedForest | PolicyForest):
        return model
    return last_step(model) if n_members(model) else None


def is_linear(final: Any) -> bool:
    return isinstance(innermost(final), StatsModelsLinearRegression | StatsModels2SLS)


def uses_bootstrap(inference: Any) -> bool:
    return inference == "bootstrap" or isinstance(inference, BootstrapInference)


def is_random(featurizer: Any, values: Any) -> bool:
    """Whether a transformer's output depends on a seed, of its own or a global one."""
    if featurizer is None or values is None:
        return False
    outputs = []
    for seed in range(4):
        with isolated(seed):
            output = reseeded(featurizer, seed).fit_transform(values)
        outputs.append(np.asarray(output.todense() if hasattr(output, "todense") else output))
    return not all(
        each.shape == outputs[0].shape and np.allclose(each, outputs[0], equal_nan=True)
        for each in outputs
    )


@dataclass(frozen=True)
class Draw:
    """Readies an unfitted final stage for one seed. In place, since inference holds it."""

    seed: int
    n_trees: int | None = None
    #: For a probe of any model but a linear one: see ``_lighten``.
    is_light: bool = False
    #: For a forest: see ``restyle``.
    style: str = ""
    #: For a probe of a debiased lasso: see ``RememberingLasso``.
    memory: dict[Any, Any] | None = None
    #: False spares a probe the search for seeds, where there are none.
    has_seeds: bool = True

    def __call__(self, final: Any, data: dict[str, Any]) -> dict[str, Any]:
        # A panel's inference takes every period to have the first one's features.
        for part in periods(final):
            seed_global_state(self.seed)
            if self.has_seeds:
                Seeds(part).set(self.seed, rebuild=True)
        if self.is_light:
            _lighten(innermost(final))
        if (forest := final_forest(final)) is not None:
            forest.n_estimators = self.n_trees or forest.n_estimators
            restyle(forest, self.style)
        if self.memory is not None and (lasso := debiased_lasso(final)) is not None:
            lasso.__class__, lasso.memory = RememberingLasso, self.memory  # in place, as above
            self.memory["turn"] = 0
        if forest is not None or is_linear(final) or splitter_in_time(innermost(final)):
            return data
        # To any other model, such as a lasso with unshuffled folds, row order would be a seed.
        order = own_order([data.get(name) for name in ("Y", "T", "X", "W", "sample_weight")])
        return {name: _reordered(values, order) for name, values in data.items()}


def _lighten(model: Any) -> None:
    """Spare a probe's model the work that leaves its result the same."""
    use_one_thread(model)
    if type(model) in (ElasticNetCV, LassoCV) and isinstance(model.precompute, bool | str):
        # Its fit checks the data. Its path would check the Gram matrix again at every penalty.
        model.path = partial(type(model).path, check_input=False)


def _reordered(values: Any, order: Indices) -> Any:
    if isinstance(values, tuple):
        return tuple(each[order] for each in values)
    return None if values is None else values[order]


class Final:
    """Fits the final stage on working copies of an estimator that has reached the seam."""

    def __init__(
        self,
        staged: Inside,
        inputs: Inputs,
        call: dict[str, Any],
        asked: Any,
        targets: Targets,
        forest_path: bool,
    ) -> None:
        self.staged, self.inputs, self.targets = staged, inputs, targets
        self.forest_path = forest_path
        # The final stage gets the outcome and the instrument as they came, and each weight apart.
        names = ("Y", "Z", "sample_weight", "freq_weight", "sample_var")
        given = dict(zip(names, check_input_arrays(*map(call.get, names)), strict=True))
        self.data = dict(filter_none_kwargs(**(inputs.keywords() | given), T=inputs.T))
        self.inference = asked
        if asked in (None, "auto") or uses_bootstrap(asked):
            self.inference = "auto" if staged.has_auto_inference else None
        with isolated():
            self.example = staged.new_final()
            self.seeds = Seeds(self.example)
        self.forest = final_forest(self.example)
        # With weights a lasso's folds are random, and that noise must show.
        is_lasso = debiased_lasso(self.example) is not None and "sample_weight" not in self.data
        self.memory: dict[Any, Any] | None = (
            {} if is_lasso and not self.has_random_features else None
        )
        self.n_splits = _SPLITS_IF_LINEAR if is_linear(self.example) else _SPLITS_OTHERWISE
        if self.forest is not None or is_lasso:
            self.n_splits = min(self.n_splits, _SPLITS_IF_DEAR)
        #: Halves cancel only in an average, and the variance of a forest is steadier without them.
        self.style = (
            "Balanced"
            if targets.is_average and getattr(self.forest, "inference", False)
            else "Large"
        )

    def fitted(self, nuisances: Nuisances, draw: Draw, **changes: Any) -> Inside:
        working = self.staged.working_copy(**changes)
        in_full = isinstance(self.targets, Chosen)
        if not in_full and getattr(working.est, "drate", False):
            working.est.drate = (
                False  # a second estimate, which is no target and costs as much again
            )
        working.fit_final_only(self.data, nuisances, self.inference, draw, in_full)
        return working

    def scores(self, nuisances: Nuisances, seed: int, n_trees: int | None) -> Scores:
        has_seeds = bool(self.seeds.slots) or self.seeds.has_own_constructor
        draw = Draw(seed, n_trees, not is_linear(self.example), self.style, self.memory, has_seeds)
        fitted = self.fitted(nuisances, draw, **self._quick_forest(n_trees))
        return self.targets.scores(fitted, self.data, nuisances)

    def _quick_forest(self, n_trees: int | None) -> dict[str, Any]:
        """A probe's own forest comes from the kernel, unless a callable may look into it."""
        given = vars(self.staged.est).get("model_final")
        is_quick = self.forest_path and self.targets.is_average and n_members(given)
        if not (is_quick and n_trees):
            return {}
        return {"model_final": quick_ensemble(given, n_trees)}

    @cached_property
    def has_random_features(self) -> bool:
        est = self.staged.est
        return isinstance(est, KernelDML) or is_random(vars(est).get("featurizer"), self.inputs.X)


class Plain(FinalStage):
    """A final stage that cannot be grown."""

    probe_size = 0

    def __init__(self, final: Final, other_draws: Callable[[], Sequence[Scores]] | None) -> None:
        self.is_random = not is_linear(final.example) or final.has_random_features
        self._other_draws = other_draws
        self.advice = "Choose a model_final and featurizer that average more, or draw less"
        if other_draws is not None:
            self.advice = "Its treatment_featurizer is random: choose one that draws nothing"
        elif isinstance(final.staged.est, KernelDML):
            self.advice = "Raise dim, the number of random features"
        elif isinstance(innermost(final.example), PolicyTree):
            self.advice = "One tree hangs on its own split: set honest=False, or use DRPolicyForest"
        est = final.staged.est
        first_stage = {*learners_of(est), "resampling", "stability_"}
        public = {k: v for k, v in vars(est).items() if k[0] != "_" and k[-1] != "_"}
        self.settings = {k: v for k, v in public.items() if k not in first_stage}, final.inputs.X

    @cached_property
    def _draws(self) -> Sequence[Scores]:
        return self._other_draws() if self._other_draws else ()

    def other_draws(self) -> Sequence[Scores]:
        return self._draws


def under_other_featurizers(
    inside: Inside, arguments: dict[str, Any], final: Final, some_rows: Indices
) -> list[Scores]:
    """The targets of ordinary fits that differ only in the seed of the treatment's featurizer.

    It decides what the learners predict, so it cannot change from bag to bag.
    """
    rest = np.setdiff1d(np.arange(len(final.inputs.Y)), some_rows)
    given = learners_of(inside.est) | {"featurizer": vars(inside.est).get("featurizer")}
    fixed = {name: reseeded(value, 0) for name, value in given.items()}
    fixed |= {"cv": [(some_rows, rest), (rest, some_rows)], "random_state": 0}
    results = []
    for seed in range(_FEATURIZER_DRAWS):
        with isolated(seed):
            featurizer = reseeded(inside.est.treatment_featurizer, seed)
            working = inside.working_copy(**fixed, treatment_featurizer=featurizer)
            changes = {"inference": final.inference, "cache_values": True}
            working.host.fit(working.est, **(arguments | changes))
            results.append(
                final.targets.scores(working, final.data, working.cached.nuisances, False)
            )
    return results
