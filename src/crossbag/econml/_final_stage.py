"""The final stage as a statistic of the nuisances, with all its random draws set by one seed.

To measure the seed error, the engine refits the final stage many times, on predictions pooled from
half of the bags. Such a refit is called a probe. Probes are thrown away, so they may take
shortcuts that the fit which the user keeps does not.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from econml.dml import KernelDML
from econml.inference import BootstrapInference
from econml.policy import PolicyForest, PolicyTree
from econml.sklearn_extensions.linear_model import (
    DebiasedLasso,
    MultiOutputDebiasedLasso,
    StatsModels2SLS,
    StatsModelsLinearRegression,
)
from econml.utilities import check_input_arrays, filter_none_kwargs
from sklearn.linear_model import ElasticNetCV, LassoCV

from crossbag._results import Scores
from crossbag._types import Indices
from crossbag._warnings import Notice
from crossbag.econml._host import (
    GeneralizedForest,
    Inside,
    Nuisances,
    earlier_forests,
    innermost,
    periods,
)
from crossbag.econml._inputs import Inputs, order_by_content
from crossbag.econml._kept_forests import has_styles, restyle
from crossbag.econml._selection import Selection, learners_of
from crossbag.econml._targets import CallableTargets, Targets
from crossbag.fast import last_step, listening, n_members
from crossbag.learners._global_state import isolated, repeated_after_imports, seed_global_state
from crossbag.learners._learner import Learner, are_alike, splitter_in_time
from crossbag.learners._seeds import Seeds, reseeded
from crossbag.learners._threads import use_one_thread
from crossbag.learners._trial import tried
from crossbag.stability._statistic import FinalStage

# The number of splits of the bags into halves, which is at most the degrees of freedom of the seed
# error. Each split costs two probes, so a costly final stage gets fewer, and pays with a larger
# t quantile. Balanced designs have one split fewer than a power of 2.
_SPLITS_IF_LINEAR, _SPLITS_OTHERWISE, _SPLITS_IF_COSTLY = 63, 31, 15
# Each draw of a random treatment featurizer costs a whole ordinary fit. This many give its seed
# error to within about 15%, which is 1 / sqrt(2 * 23).
_FEATURIZER_DRAWS = 24
# Two seeds can give one output by chance where a transformer has few choices, so try a few.
_SEEDS_TO_DETECT_RANDOMNESS, _SOME_ROWS = 4, 1000


def final_forest(final: Any) -> Any | None:
    """The forest inside a final stage, or None if its model is not one."""
    model = innermost(final)
    if isinstance(model, GeneralizedForest | PolicyForest):
        return model
    return last_step(model) if n_members(model) else None


def is_linear(final: Any) -> bool:
    """Whether the final stage is plain or two-stage least squares, and so cheap."""
    return isinstance(innermost(final), StatsModelsLinearRegression | StatsModels2SLS)


def uses_bootstrap(inference: Any) -> bool:
    return inference == "bootstrap" or isinstance(inference, BootstrapInference)


def is_random(featurizer: Any, values: Any) -> bool:
    """Whether a transformer's output depends on a seed, of its own or a global one."""
    if featurizer is None or values is None:
        return False
    outputs = []
    for seed in range(_SEEDS_TO_DETECT_RANDOMNESS):
        with isolated(seed):
            output = reseeded(featurizer, seed).fit_transform(values)
        outputs.append(np.asarray(output.todense() if hasattr(output, "todense") else output))
    return not all(
        each.shape == outputs[0].shape and np.allclose(each, outputs[0], equal_nan=True)
        for each in outputs
    )


@dataclass(frozen=True)
class Draw:
    """One draw of a final stage's randomness, and the options to fit it with."""

    seed: int
    n_trees: int | None = None
    #: For a probe of any model but a linear one: see ``_skip_redundant_work``.
    skips_redundant_work: bool = False
    #: For a forest: see ``restyle``.
    style: str = ""
    #: A seed for the forest alone, in place of the one that ``seed`` gives it.
    forest_seed: int | None = None

    def __call__(self, final: Any, data: dict[str, Any]) -> dict[str, Any]:
        """Set up the unfitted ``final``, and return the data to fit it on.

        It is changed in place, since the host's inference object already refers to it.
        """
        # All periods get one seed, since a panel's inference assumes that they share features.
        for part in periods(final):
            seed_global_state(self.seed)
            Seeds(part).set(self.seed, rebuild=True)
        if self.skips_redundant_work:
            _skip_redundant_work(innermost(final))
        if (forest := final_forest(final)) is not None:
            forest.n_estimators = self.n_trees or forest.n_estimators
            restyle(forest, self.style)
            if self.forest_seed is not None:
                forest.random_state = self.forest_seed
        if forest is not None or is_linear(final) or splitter_in_time(innermost(final)):
            return data
        # To any other model, such as a lasso with unshuffled folds, row order would be a seed.
        order = order_by_content([data.get(name) for name in ("Y", "T", "X", "W", "sample_weight")])
        return {name: _reordered(values, order) for name, values in data.items()}


def _skip_redundant_work(model: Any) -> None:
    """Turn off threads and repeated checks, which change no result.

    Without this, a run with a ``LassoCV`` as its final model takes 3 times as long.
    """
    use_one_thread(model)
    if type(model) in (ElasticNetCV, LassoCV) and isinstance(model.precompute, bool | str):
        # Its fit checks the data. Its path would check the Gram matrix again at every penalty.
        model.path = partial(type(model).path, check_input=False)


def _reordered(values: Any, order: Indices) -> Any:
    if isinstance(values, tuple):
        return tuple(each[order] for each in values)
    return None if values is None else values[order]


class FinalFitter:
    """Fits the final stage on any nuisances.

    ``ready`` is the unfitted estimator, and ``arguments`` are those of the user's call to ``fit``.
    """

    #: The chosen learners, whose diagnostics a whole fit shows. Set before any such fit.
    selection: Selection

    def __init__(
        self, ready: Inside, arguments: dict[str, Any], targets: Targets, forest_path: bool
    ) -> None:
        self.ready, self.targets, self.forest_path = ready, targets, forest_path
        #: A copy that the host has fitted as far as its checks of the data, and what they gave.
        self.staged = staged = ready.working_copy()
        self.checked = staged.check_data(arguments)
        self.inputs = inputs = Inputs.encode(staged.est, **self.checked.arrays)
        call, inference = self.checked.call, arguments.get("inference", "auto")
        self._arguments = (
            arguments | {"inference": None} if uses_bootstrap(inference) else arguments
        )
        self._tried_forest: Learner | None = None
        self._kept: tuple[Any, Inside] | None = None
        #: The seed and nuisances of the last forests of EconML's that were grown, and those.
        self._grown: tuple[Any, list[Any]] = None, []
        #: The warnings of the fit that is kept.
        self.notices: list[Notice] = []
        # Unlike the learners, the final stage gets Y and Z unencoded, and the weights separately.
        names = ("Y", "Z", "sample_weight", "freq_weight", "sample_var")
        given = dict(zip(names, check_input_arrays(*map(call.get, names)), strict=True))
        self.data = dict(filter_none_kwargs(**(inputs.keywords() | given), T=inputs.T))
        # Probes need a standard error even if the user wants none, and cannot afford a bootstrap.
        self.inference = inference
        if inference in (None, "auto") or uses_bootstrap(inference):
            self.inference = "auto" if staged.has_auto_inference else None
        with isolated():
            self.example = staged.new_final()
        self.forest = final_forest(self.example)
        is_lasso = isinstance(innermost(self.example), DebiasedLasso | MultiOutputDebiasedLasso)
        self.n_splits = _SPLITS_IF_LINEAR if is_linear(self.example) else _SPLITS_OTHERWISE
        if self.forest is not None or is_lasso:
            self.n_splits = min(self.n_splits, _SPLITS_IF_COSTLY)
        #: How a final forest is grown: see ``_kept_forests``. Paired halves cancel noise only in an
        #: average effect, and a forest's variance estimate is steadier without them.
        self.style = (
            "Balanced"
            if targets.is_average and getattr(self.forest, "inference", False)
            else "Large"
        )

    @repeated_after_imports
    def whole(self, nuisances: Nuisances, draw: Draw) -> Inside:
        """A working copy after the host's whole fit, with these in place of its cross-fitting."""
        working = self.ready.working_copy()
        working.fit_on_nuisances(self._arguments, nuisances, self.selection, draw)
        return working

    @repeated_after_imports
    def alone(self, nuisances: Nuisances, draw: Draw, **changes: Any) -> Inside:
        """A working copy with ``changes`` to its attributes, and only its final stage fitted."""
        working = self.staged.working_copy(**changes)
        if getattr(working.est, "drate", False):
            # The doubly robust average is a second estimate, which is costly and is no target.
            working.est.drate = False
        working.fit_final_only(self.data, nuisances, self.inference, draw)
        return working

    def kept(self, nuisances: Nuisances, seed: int, n_trees: int | None) -> Inside:
        """The fit that the user gets. A forest that was grown for a check is not grown twice."""
        if self._kept is None or not are_alike(self._kept[0], (seed, n_trees, nuisances)):
            self._kept = None
            with self._growing(nuisances, seed), collected_warnings() as self.notices:
                working = self.whole(nuisances, Draw(seed, n_trees, style=self.style))
            self._kept = (seed, n_trees, nuisances), working
        return self._kept[1]

    def grown(self, nuisances: Nuisances, seed: int, n_trees: int) -> Inside:
        """A fit with the trees that ``kept`` will have, for a check."""
        if isinstance(self.targets, CallableTargets) or not has_styles(self.forest):
            return self.kept(nuisances, seed, n_trees)
        with self._growing(nuisances, seed):
            return self.alone(nuisances, Draw(seed, n_trees, style=self.style))

    def trees_at_hand(self, nuisances: Nuisances, seed: int) -> int:
        """How many a fit on these nuisances takes over from the last one."""
        key, forests = self._grown
        return forests[0].n_estimators if forests and are_alike(key, (seed, nuisances)) else 0

    @contextmanager
    def _growing(self, nuisances: Nuisances, seed: int) -> Iterator[None]:
        earlier = self._grown[1] if self.trees_at_hand(nuisances, seed) else []
        self._grown, fitted = (None, []), []  # type: ignore[var-annotated]
        token = earlier_forests.set((iter(earlier), fitted))
        try:
            with isolated(seed):
                yield
        finally:
            earlier_forests.reset(token)
        self._grown = (seed, nuisances), fitted

    def probe(self, nuisances: Nuisances, seed: int, n_trees: int | None) -> Inside:
        """The fit for a check. A callable may read anything, and so gets the whole."""
        draw = Draw(seed, n_trees, not is_linear(self.example), self.style)
        if isinstance(self.targets, CallableTargets):
            return self.whole(nuisances, draw)
        return self.alone(nuisances, draw, **self._quick_forest(nuisances, draw))

    def _quick_forest(self, nuisances: Nuisances, draw: Draw) -> dict[str, Any]:
        """Put a forest in ``model_final`` on its fast path, if the targets are its averages.

        Without this, ``NonParamDML`` with a random forest takes 1.8 times as long.
        """
        given = vars(self.staged.est).get("model_final")
        is_quick = self.forest_path and self.targets.is_average and n_members(given)
        if not (is_quick and draw.n_trees):
            return {}
        if self._tried_forest is None:
            trial = partial(self.alone, nuisances, replace(draw, n_trees=None))
            self._tried_forest = tried(given, lambda model: trial(model_final=model))
        if self._tried_forest.why_own:
            return {}
        return {"model_final": self._tried_forest.as_seeded(draw.n_trees, quick=True)}

    def has_noise_beside_its_forest(self, n_trees: int) -> bool:
        """Whether the effects move with the stage's seed while its forest keeps one."""
        X, effects = self.data.get("X"), []
        for seed in range(_SEEDS_TO_DETECT_RANDOMNESS):
            with isolated(seed), np.errstate(all="ignore"):
                fitted = self.alone(
                    self.selection.nuisances, Draw(seed, n_trees, True, forest_seed=0)
                )
                effects.append(fitted.est.const_marginal_effect(X if X is None else X[:_SOME_ROWS]))
        return not all(np.allclose(each, effects[0], 1e-9, 0, equal_nan=True) for each in effects)


@contextmanager
def collected_warnings() -> Iterator[list[Notice]]:
    """Hold back the block's warnings. They are in the list once the block has ended."""
    notices: list[Notice] = []
    with listening() as heard:
        yield notices
    notices += [Notice(each.message, each.category) for each in heard]


class FixedFinalStage(FinalStage):
    """Describes to the stopping rule a final stage whose own noise, if any, cannot be reduced.

    ``other_draws`` gives the targets under other seeds of a random treatment featurizer.
    """

    #: The number of trees in a probe; 0 since there is no forest.
    probe_size = 0
    is_reseeded = True

    def __init__(
        self, final: FinalFitter, other_draws: Callable[[], Sequence[Scores]] | None
    ) -> None:
        with isolated():
            self.out_of_reach = Seeds(final.staged.new_final()).out_of_reach
        self._final, self._other_draws = final, other_draws
        if is_linear(final.example):  # any other may pick a penalty, the same under most seeds
            self.seeds_to_rule_out_noise = _SEEDS_TO_DETECT_RANDOMNESS
        self.advice = "Choose a model_final and featurizer that depend less on their seeds"
        if other_draws is not None:
            self.advice = "Its treatment_featurizer is random: choose one that is not"
        elif isinstance(final.staged.est, KernelDML):
            self.advice = "Raise dim, the number of random features"
        elif isinstance(innermost(final.example), PolicyTree):
            self.advice = (
                "One tree depends on its random split of the rows: set honest=False, or use "
                "DRPolicyForest"
            )

    def scores(self, nuisances: Nuisances, seed: int) -> Scores:
        """The targets of one probe."""
        final = self._final
        fitted = final.probe(nuisances, seed, self.probe_size)
        return final.targets.scores(fitted, final.data, nuisances)

    @cached_property
    def _draws(self) -> Sequence[Scores]:
        return self._other_draws() if self._other_draws else ()

    def other_draws(self) -> Sequence[Scores]:
        return self._draws


def under_other_featurizers(final: FinalFitter, arguments: dict[str, Any]) -> list[Scores]:
    """The targets of ordinary fits that differ only in the seed of the treatment's featurizer.

    The featurized treatment is what the learners predict, so it cannot change from bag to bag, and
    its noise has to be measured separately. The two folds are ``some_rows`` and the other rows.
    """
    inside, some_rows = final.ready, final.selection.some_rows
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
