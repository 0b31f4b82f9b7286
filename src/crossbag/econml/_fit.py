"""The cross-bagged fit of an EconML estimator. ``fit_on_bags`` has its four steps.

EconML fits in two stages. The first learns the nuisances, such as residuals, by cross-fitting. The
final stage fits the effect model to them. Bags replace the folds of the first stage
(``_first_stage``), and the final stage is the statistic whose seed error is measured
(``_final_stage``).
"""

import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from contextvars import Context
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from econml.dr import DRLearner
from econml.sklearn_extensions.model_selection import ModelSelector, SingleModelSelector

from crossbag._settings import CrossBag, share_in_bag, thins_forests
from crossbag._warnings import InferenceWarning, Notice, cause_of
from crossbag.bags._sampler import labelled_strata
from crossbag.econml._decisions import under_other_seeds
from crossbag.econml._doubts import average_effects, weak_instruments
from crossbag.econml._effects import Effects
from crossbag.econml._effects_at import EffectsAt
from crossbag.econml._final_forest import FinalForest
from crossbag.econml._final_stage import (
    FinalFitter,
    FixedFinalStage,
    collected_warnings,
    is_random,
    under_other_featurizers,
    uses_bootstrap,
)
from crossbag.econml._first_stage import FirstStage
from crossbag.econml._host import Inside, Nuisances
from crossbag.econml._inputs import Inputs
from crossbag.econml._selection import REPEATS, Selection, has_a_choice, learners_of, select
from crossbag.econml._stand_ins import SelectorAsLearner
from crossbag.econml._targets import CallableTargets, Targets
from crossbag.engine._finished import Finished
from crossbag.engine._launch import Launch, launch
from crossbag.engine._loop import solve
from crossbag.engine._problem import Host, Problem
from crossbag.engine._provenance import described_model, names_in
from crossbag.learners._global_state import isolated, repeated_after_imports
from crossbag.learners._seeds import reseeded
from crossbag.reporting._report import StabilityReport
from crossbag.stability._statistic import ESTIMATE, Statistic, tabulate
from crossbag.stability._tolerance import check_eps_count

#: As a share of the tolerance: far above rounding error, and far below a difference that matters.
_AGREEMENT = 1e-3
# A final forest whose splits are held fixed is as cheap to evaluate as a linear final stage.
_SPLITS_IF_FIXED = 63
_AT_NEW_ROWS = (
    'For a target "by row", eps bounds the root mean square, over the {:,} rows of effects_at, of '
    "the difference between two seeds' effects. Single rows are not promised."
)
_HURRIED = "max_seconds left time to choose the learners on one set of folds only."


@dataclass(frozen=True)
class Result:
    #: The fitted working copy, whose results the user's estimator takes over.
    fitted: Inside
    #: The pooled predictions, the report, and the warnings that are still to be given.
    finished: Finished
    first: FirstStage
    final: FinalFitter
    #: The final stage's seed, the user's forest size and the size that it was grown to.
    plan: tuple[int, int, int | None]


def fit_on_bags(
    est: Any, settings: CrossBag, arguments: dict[str, Any], targets: Targets
) -> Result:
    """Fit a working copy of ``est``, which itself is not changed.

    ``arguments`` are those of the user's call to ``fit``.
    """
    begun = launch(settings)

    # 1. Let EconML check and encode the data.
    with isolated(begun.final_seed):
        final = FinalFitter(_prepared_copy(est, begun), arguments, targets, thins_forests(settings))
    staged, inputs = final.staged, final.inputs
    sampler = inputs.sampler(share_in_bag(settings), labelled_strata(settings, len(inputs.Y)))
    if (names := targets.names(staged, final.data)) is not None:
        check_eps_count(settings, len(names))

    # 2. Choose the learners, and find out what each is to learn.
    final.selection, notices, begun = _selected_in_time(staged, inputs, settings, begun)
    with isolated():
        first = FirstStage(final.selection, inputs)

    # 3. Pool their predictions until the final stage's targets are stable over seeds.
    draws = None
    if is_random(est.treatment_featurizer, final.checked.arrays["T"]):
        draws = partial(under_other_featurizers, final, arguments)
    has_forest = final.forest is not None
    stage = FinalForest(final, draws, first) if has_forest else FixedFinalStage(final, draws)
    trims = getattr(est, "trimming_threshold", None) is not None
    statistic = Statistic(
        lambda pooled, seed: stage.scores(first.nuisances(pooled), seed),
        names,
        _SPLITS_IF_FIXED if getattr(stage, "is_smooth", False) else final.n_splits,
        stage,
        jump_cause="Trimming keeps or drops each row at a threshold" if trims else "",
    )
    host = Host(
        "econml",
        notes=[_HURRIED] * begun.has_hurried,
        averages=average_effects(first, final),
        averages_are_targets=type(targets) in (Targets, Effects),
        doubts=partial(weak_instruments, first, final),
        model=_described(est, arguments),
    )
    chooses = has_a_choice(final.selection.stages)
    problem = Problem(first.steps, sampler, statistic, host, first.blends, chooses)
    finished = solve(problem, settings, begun)

    # 4. Let EconML fit the working copy on those predictions, so that all its inference is its own.
    size = finished.report.final_stage_trees
    with isolated():
        nuisances = first.nuisances(finished.predictions)
    working = final.kept(nuisances, begun.final_seed, size)
    report = _with_real_estimate(finished.report, working, nuisances, final)
    notes = *_blend_notes(first, report), *report.notes, *_notes_on_effects(final)
    report = _on_new_rows(replace(report, notes=notes), working, finished, first, final)
    if uses_bootstrap(inference := arguments.get("inference")):
        # A replicate has other rows, to which the checkpoint and the strata do not apply.
        working.est.resampling = replace(
            settings, random_state=report.seed, checkpoint=None, progress=False, strata=None
        )
        with warnings.catch_warnings():  # its rows are repeated by design
            warnings.simplefilter("ignore", InferenceWarning)
            Context().run(working.add_inference, inference, final.checked)
    given = _without_repeats(finished.warnings, notices + final.notices)
    finished = replace(finished, report=report, warnings=given)
    plan = begun.final_seed, getattr(stage, "size", 0), size
    return Result(working, finished, first, final, plan)


def _described(est: Any, arguments: dict[str, Any]) -> dict[str, Any]:
    """For the report's record: the estimator, and the names of its data where it has any."""
    names = {"outcome": "Y", "treatments": "T", "covariates": "X", "controls": "W"}
    found = {key: names_in(arguments.get(name)) for key, name in names.items()}
    found |= {"instruments": names_in(arguments.get("Z")), "inference": arguments.get("inference")}
    return described_model(est, found, ("cv", "mc_iters", "mc_agg", *learners_of(est)))


@repeated_after_imports
def _selected_in_time(
    staged: Inside, inputs: Inputs, settings: CrossBag, begun: Launch
) -> tuple[Selection, list[Notice], Launch]:
    """Choose the learners, and return them with their warnings and the updated launch.

    Under a time budget, a first choice on one set of folds shows whether there is time for all the
    sets. If there is not, the run goes on with that choice, but makes no claim. Saved bags have to
    be those of the full choice, so a run with a checkpoint makes it in any case.
    """
    with ExitStack() as on_error:
        on_error.enter_context(begun.progress)  # closes the progress bar if the choice fails
        with isolated():
            chooses = has_a_choice(staged.new_stages())
        if chooses:
            begun.progress.say("choosing among the learners")
        tries_first = chooses and settings.max_seconds and not settings.checkpoint
        for once in (True, False) if tries_first else (False,):
            before = begun.deadline - time.monotonic()
            with isolated(), collected_warnings() as notices:
                selection = select(staged, inputs, settings, once, begun.scores_quickly)
            left = begun.deadline - time.monotonic()
            if once and left < REPEATS * (before - left):
                begun = begun._replace(has_hurried=True)
                break
        on_error.pop_all()
    return selection, notices, begun


def _prepared_copy(est: Any, begun: Launch) -> Inside:
    """A working copy in which every learner can be bagged, and the treatment featurizer is seeded.

    A selector that only picks one model is run once, and that model is bagged. Any other selector
    is wrapped as a learner, so that it runs whole in each bag.
    """

    def baggable(given: Any) -> Any:
        if isinstance(given, list):
            return [baggable(each) for each in given]
        # The doubly robust classes predict through the selector, and the others through its model.
        only_chooses = isinstance(given, SingleModelSelector) and (
            not isinstance(est, DRLearner)
            or (
                type(given).predict is SingleModelSelector.predict
                and not hasattr(type(given), "predict_proba")
            )
        )
        is_selector = isinstance(given, ModelSelector) and not only_chooses
        return SelectorAsLearner(given) if is_selector else given

    changes = {name: baggable(given) for name, given in learners_of(est).items()}
    featurizer = est.treatment_featurizer
    if featurizer is not None:
        seed = begun.final_seed if begun.seeds_featurizer else None
        changes["treatment_featurizer"] = reseeded(featurizer, seed)
    return Inside(est).working_copy(**changes)


def _without_repeats(from_bags: list[Notice], others: list[Notice]) -> list[Notice]:
    """Join two lists of warnings, less those of ``others`` whose cause is already named."""
    named = {cause_of(notice.message) for notice in from_bags}
    fresh = {cause_of(notice.message): notice for notice in reversed(others)}
    return [*(notice for cause, notice in fresh.items() if cause not in named), *from_bags]


def _blend_notes(first: FirstStage, report: StabilityReport) -> Iterator[str]:
    """A note on each nuisance that rests on a weighted mean of close candidates."""
    for name in (str(blend.nuisance.name) for blend in first.blends):
        weights = report.learner_weights[name]
        if next(iter(weights.values())) < 1:
            shares = ", ".join(f"{label} {share:.0%}" for label, share in weights.items() if share)
            yield f"The candidates for {name!r} were close, and weigh: {shares}."


def _notes_on_effects(final: FinalFitter) -> Iterator[str]:
    targets = final.targets
    for each in _parts_of(targets):
        if isinstance(each, Effects) and len(each.points) < each.n_rows:
            yield f"The figures by row are those of a random sample of {len(each.points):,} rows."
    if type(targets) is Targets and final.inputs.X is not None:
        yield (
            "The promise covers the average effect, and does not cover the CATEs. To cover them, "
            'use CrossBag(targets="effects").'
        )


def _parts_of(targets: Targets) -> list[Targets]:
    return list(getattr(targets, "usual", {0: targets}).values())


def _on_new_rows(
    report: StabilityReport,
    working: Inside,
    finished: Finished,
    first: FirstStage,
    final: FinalFitter,
) -> StabilityReport:
    """The report with the decisions that another seed would change, and no figures by row."""
    for each in (each for each in _parts_of(final.targets) if isinstance(each, EffectsAt)):
        notes, share = [_AT_NEW_ROWS.format(each.n_rows)], report.policy_change_share
        if each.given.decides:
            with isolated():
                read, treated = partial(_effects, each.points), each.given.treated
                chosen = treated(ours := read(working), each.weights)
                others = under_other_seeds(read, ours, finished, first, final)
                changes = [
                    each.given.changed(chosen, treated(other, each.weights), each.weights)
                    for other in others
                ]
            notes.append(each.given.in_words(float(np.mean(changes))))
            share = float(np.mean(changes)) if share is None else share
        report = replace(
            report, notes=(*notes, *report.notes), policy_change_share=share, row_seed_se={}
        )
    return report


def _effects(points: Any, fitted: Inside) -> Any:
    return fitted.est.const_marginal_effect(points)


def _with_real_estimate(
    report: StabilityReport, working: Inside, nuisances: Nuisances, final: FinalFitter
) -> StabilityReport:
    """The report with the fitted estimator's own targets, checked against those that were measured.

    They may differ only where the measurement used a smaller forest.
    """
    with isolated():
        scores = final.targets.scores(working, final.data, nuisances, with_scale=False)
    estimate = tabulate(scores, final.targets.with_limits)[0][ESTIMATE]
    is_exact = final.forest is None
    if is_exact and (np.abs(estimate - report.estimate) > _AGREEMENT * report.eps).any():
        raise RuntimeError(
            f"EconML's final stage gives {estimate}, but crossbag stabilised {report.estimate}. A "
            "callable in targets must not be random; otherwise this version "
            "of EconML is not supported."
        )
    if final.forest is not None and isinstance(
        final.targets, CallableTargets
    ):  # a probe's forest overstates them
        report = replace(report, standard_error=tabulate(scores, final.targets.with_limits)[1])
    return replace(report, estimate=estimate)
