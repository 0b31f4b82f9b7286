"""Model selection, done once on fixed folds with fixed seeds, so that it adds no seed noise."""

import copy
from collections.abc import Iterator
from typing import Any, NamedTuple

from econml._ortho_learner import _crossfit
from econml.dml.dml import _FirstStageSelector
from econml.sklearn_extensions.model_selection import SingleModelSelector
from sklearn.base import clone

from crossbag.econml._inputs import Inputs
from crossbag.engine._job import isolated
from crossbag.learners._seeds import reseed, seed_slots


class Selection(NamedTuple):
    #: The host's nuisance model, or its list of two, with every choice made.
    selectors: Any
    #: What the host gets on the two fixed folds. It serves diagnostics, never the estimate.
    nuisances: tuple[Any, ...]
    models: Any
    scores: Any


def stages(selectors: Any) -> list[Any]:
    return selectors if isinstance(selectors, list) else [selectors]


def leaves(selectors: Any) -> Iterator[tuple[str, Any]]:
    """Each object that chooses and holds one learner, under the name of its argument."""
    for stage in stages(selectors):
        found = vars(stage)
        if "_model_y_trained" in found:
            found = {f"model_y, period {t}": s for t, s in stage._model_y_trained.items()} | {
                f"model_t {j}, period {t}": s
                for j, by_period in stage._model_t_trained.items()
                for t, s in by_period.items()
            }
        for name, value in found.items():
            if isinstance(value, SingleModelSelector):
                leaf = value._model if isinstance(value, _FirstStageSelector) else value
                yield name.removeprefix("_"), leaf


def select(est: Any, inputs: Inputs) -> Selection:
    selectors = copy.deepcopy(est._gen_ortho_learner_model_nuisance())
    reseed(seed_slots(selectors), 0)
    folds, first = inputs.fixed_halves(), stages(selectors)[0]
    with isolated():
        if hasattr(first, "_prel_model_effect"):
            _freeze_learners(first._prel_model_effect, inputs, folds)
        nuisances, models, _, scores = _crossfit(
            selectors, folds, False, None, inputs.Y, inputs.T, **inputs.keywords()
        )
    return Selection(selectors, nuisances, models, scores)


def _freeze_learners(preliminary: Any, inputs: Inputs, folds: list[Any]) -> None:
    """Make the choices of DRIV's preliminary estimator now, or it would repeat them in each bag."""
    trial = copy.deepcopy(preliminary)
    trial.cv = folds
    T, Z = preliminary_treatment_and_instrument(preliminary, inputs)
    trial.fit(inputs.Y, T, **(inputs.keywords() | {"Z": Z}), inference=None)
    for name, leaf in leaves(trial._ortho_learner_model_nuisance):
        if hasattr(preliminary, name):
            setattr(preliminary, name, clone(leaf.best_model, safe=False))


def preliminary_treatment_and_instrument(preliminary: Any, inputs: Inputs) -> tuple[Any, Any]:
    """DRIV hands both on as vectors, with a binary one as 0 and 1."""
    if inputs.T.size != len(inputs.T) or inputs.Z.size != len(inputs.Z):
        raise ValueError(
            "DRIV needs a treatment and an instrument that are each binary or one continuous "
            f"column. Encoded, they have shapes {inputs.T.shape} and {inputs.Z.shape}."
        )
    T, Z = inputs.T.ravel(), inputs.Z.ravel()
    return (
        T.astype(int) if preliminary.discrete_treatment else T,
        Z.astype(int) if preliminary.discrete_instrument else Z,
    )
