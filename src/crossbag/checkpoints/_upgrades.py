"""Bring a file of an earlier release to the current format. No other module knows those formats.

A file's bags are suspect if its number for the method is below ``METHOD``: infinitely many might
average to other predictions than new ones. They are kept, and the run makes no claim. The rules
here let the sound files of each release make theirs.

Release 0.1.0 wrote version 1, and 0.2.0 version 2. Releases 0.3.0 and 0.4.0 wrote version 3 with no
number for the method, and their files cannot be told apart.
"""

import copy
import sys
from collections.abc import Callable, Iterator, Sequence
from itertools import combinations_with_replacement, islice, takewhile
from typing import Any

import numpy as np

from crossbag._types import Floats, Output
from crossbag.bags._cores import has_own_code
from crossbag.bags._job import Job
from crossbag.bags._pool import Layout
from crossbag.bags._rare_sets import is_bounded
from crossbag.checkpoints._file import METHOD, VERSION, Content
from crossbag.checkpoints._first_bag import agrees
from crossbag.checkpoints._identity import NO_EFFECT, identity
from crossbag.checkpoints._record import RunRecord
from crossbag.learners._bag import ONE_CLASS
from crossbag.learners._global_state import isolated, seed_global_state
from crossbag.learners._seeds import parts_of
from crossbag.learners._steps import Fit, Step
from crossbag.learners._threads import threads_asked

_RELEASES = {1: "0.1", 2: "0.2"}
_SELECTION = "model selection has other folds"
_COVARIANCE = "the learned covariance now matches the pooled residuals"
# An output of the EconML adapter that 0.1 lacked.
_COVARIANCE_TARGET = Output("target of model_tz_xw")
# A file that may be wrong has this share of its groups of bags fitted again, and at least so many.
_SHARE_REFITTED, _FEWEST_REFITTED = 1 / 16, 8
# An old file does not say which nuisances had further candidates. This bounds the search for them.
_MOST_GUESSES = 2000
# If a smaller share of the bags than this is topped up, the change in their limit is negligible.
_SELDOM = 1e-4
# In 0.2.0, a part of a bag could borrow rows of a class or an arm with fewer rows than this.
_BORROWED = 60


def with_current_fields(saved: Content) -> Content:
    """The part of the upgrade that needs no knowledge of the problem."""
    saved = {"round_size": 1, "scores_quickly": False} | saved
    if saved["version"] >= VERSION:
        return saved
    if saved["version"] == 1:
        tally = {ONE_CLASS: saved["one_class_bags"]}
        saved = {"plan": None, "pilot": 0, "tally": tally, "lacking": []} | saved
        saved["old_bags"] = saved["n_bags"]
    settings = saved["bag_settings"] | {"fast_paths": True}
    return saved | {"bag_settings": settings, "seeds_featurizer": not saved["old_bags"]}


def upgraded(
    saved: Content, job: Job, chooses_learners: bool, refit: Callable[[], list[Floats]]
) -> Content:
    """``saved`` as this release would have written it for ``job``, if it is that problem's."""
    if saved["version"] >= VERSION:
        return saved if "method" in saved else _with_labels_corrected(saved, job, refit)
    causes = [*saved["lacking"], *_causes(saved, job, chooses_learners)]
    if not _adopt_identity(saved, job, chooses_learners, causes):
        return saved
    release = _RELEASES[1 if saved["lacking"] else saved["version"]]
    count = saved["old_bags"] if saved["lacking"] else saved["n_bags"]
    saved |= {
        "corrections": [_correction(count, f"crossbag {release}", causes)] * bool(causes),
        "notices": [],
        "routes": {},
        "retired": [],
    }
    saved["tally"] = {ONE_CLASS: saved["tally"].get(ONE_CLASS, 0)}
    # A first bag that cannot be drawn again leaves it to the digests to tell whose file this is.
    can_be_redrawn = not causes and not any(_has_other_digits(step) for step in job.steps)
    if saved["version"] == 2 and can_be_redrawn:
        return saved | {f"first_bag{k[7:]}": v for k, v in saved.items() if k[:7] == "witness"}
    if can_be_redrawn and not _last_group_agrees(saved, job):
        return saved | {"agrees": False}
    return saved | {f"first_bag{i}": v for i, v in enumerate(refit())} | {"agrees": True}


def corrections_since(saved: Content, job: Job, record: RunRecord) -> list[str]:
    """Why the bags of this problem's file, of the current version, allow no claim."""
    if saved["version"] < VERSION or record.corrections or saved.get("method") == METHOD:
        return []
    # Before the first number, only a search or a worker with the user's own code could go wrong.
    learners = [each.template for step in job.steps for each in step.learners.values()]
    has_search = any(hasattr(part, "error_score") for part, _ in parts_of(learners))
    is_suspect = has_search or (threads_asked(learners) and has_own_code(job))
    if "method" not in saved and (not is_suspect or _last_groups_agree(job, record)):
        return []
    return [_correction(saved["n_bags"], "an earlier crossbag", ["they are not fitted alike now"])]


def _correction(n_bags: int, release: str, causes: Sequence[str]) -> str:
    return (
        f"the checkpoint holds {n_bags:,} bags from {release}, and a correction since then "
        f"changes their limit on this data ({'; '.join(dict.fromkeys(causes))})"
    )


def _last_groups_agree(job: Job, record: RunRecord) -> bool:
    """Whether the bags of some groups give their saved sums again.

    Forests and candidates are not compared, since what a bag fits of them changes during a run.
    """
    pool, used = record.pool, len(record.pool.group_sizes)
    groups = range(used)[-max(_FEWEST_REFITTED, int(_SHARE_REFITTED * used)) :]
    varying = {*pool.retired, *(fit.name for fit in job.fits if fit.learner.n_members)}

    def outputs(sums: Floats) -> list[Floats]:
        return [
            sums[:, span] for name, (span, _) in job.layout.blocks.items() if name not in varying
        ]

    def refit() -> list[Floats]:
        bags = (range(group, pool.n_bags, len(pool.sums)) for group in groups)
        results = (job.run(each, record.members, ()) for each in bags)
        return outputs(np.array([sum(bag.flat for bag in each) for each in results]))

    return agrees(outputs(pool.sums[groups]), refit, record.notices)


def _with_labels_corrected(saved: Content, job: Job, refit: Callable[[], list[Floats]]) -> Content:
    """Training rows that all had the label 0 or 1 were read as such, whatever the other label."""
    steps = [copy.copy(step) for step in job.steps]
    for fit in (step for step in steps if isinstance(step, Fit) and step.classes is not None):
        if not fit.width and set(fit.y[fit.training_rows].tolist()) <= {0, 1}:
            fit.y, fit.classes = 1 * (fit.y == 1), np.array([0, 1])
    current = identity(job.steps, job.sampler)
    if saved["identity"] == current or saved["identity"] != identity(steps, job.sampler):
        return saved
    correction = _correction(saved["n_bags"], "an earlier crossbag", ["a label was misread"])
    first = {f"first_bag{i}": values for i, values in enumerate(refit())}
    return saved | first | {"identity": current, "corrections": [correction]}


def _causes(saved: Content, job: Job, chooses_learners: bool) -> Iterator[str]:
    """The corrections that touch this problem."""
    if saved["version"] == 1:
        yield from _causes_since_version_1(job, chooses_learners)
        return
    if saved["tally"].get("filled"):
        yield "rows were swapped into them, where bags are now topped up"
    if any(key.startswith("held bags: ") for key in saved["tally"]):
        yield "their predictions were clipped"
    for fit in job.fits:
        if fit.learner.ordered_by:
            yield f"{fit.name!r} saw its rows shuffled"
        if any(each.estimator.get_params() != _base_tree(each) for each in _forest_subclasses(fit)):
            yield f"the base tree of {fit.name!r} was ignored"


def _causes_since_version_1(job: Job, chooses_learners: bool) -> Iterator[str]:
    if chooses_learners:
        yield _SELECTION
    if any((1 - job.sampler.rho) ** len(item.rows) > _SELDOM for item in job.sampler.top_up.sets):
        yield "bags are now topped up with rare rows"
    for step in job.steps:
        if type(step).__name__ == "ResidualChain":
            yield "the preliminary effect now comes from all rows"
        if _COVARIANCE_TARGET in step.shapes:
            yield _COVARIANCE
        if getattr(getattr(step, "target", None), "__qualname__", "").startswith("CVAR"):
            yield "CVaR's preliminary quantile is now bounded"
    for fit in job.fits:
        if fit.learner.seeds.draws_when_built():
            yield f"the draws in {fit.name!r} are now repeated for each bag"
        if not is_bounded(fit.learner.template) and _has_fixed_folds(fit):
            yield f"the inner folds of {fit.name!r} no longer follow the order of the rows"


def _has_fixed_folds(fit: Fit) -> bool:
    return not fit.learner.ordered_by and any(
        "cv" in settings
        and not getattr(settings["cv"], "shuffle", False)
        and not (settings["cv"] is None and type(part).__name__.startswith("Ridge"))
        for part, settings in parts_of(fit.learner.template)
    )


def _has_other_digits(step: Step) -> bool:
    """Whether the step has the same limit as then, but may give other digits for a seed."""
    has_network = "torch" in sys.modules and any(
        f.learner.seeds.has_own_constructor for f in step.parts
    )
    if has_network or type(step).__name__ == "QuantileChain":
        return True
    if isinstance(step, Fit):
        return bool(_forest_subclasses(step))
    inner = (part for each in step.learners.values() for part, _ in parts_of(each.template))
    outcomes = (item for fit in step.parts for item in fit.rare_sets if item.kind != "covariate")
    return any(map(_forest_class, inner)) or any(len(item.rows) < _BORROWED for item in outcomes)


def _forest_subclasses(fit: Fit) -> list[Any]:
    """Earlier releases grew a few trees of these in each bag, as if they were plain forests."""
    parts = (part for part, _ in parts_of(fit.learner.template))
    return [part for part in parts if _forest_class(part) not in (None, type(part))]


def _forest_class(learner: Any) -> Any:
    bases = (cls for cls in type(learner).__mro__ if cls.__module__ == "sklearn.ensemble._forest")
    return next(bases, None)


def _base_tree(forest: Any) -> Any:
    return _forest_class(forest)().estimator.get_params()


def _adopt_identity(saved: Content, job: Job, chooses_learners: bool, causes: list[str]) -> bool:
    """If the file's digests are this problem's, give it the current ones and the current layout."""
    ignored = NO_EFFECT - {"memory"} if saved["version"] == 1 else NO_EFFECT
    current = identity(job.steps, job.sampler)
    if saved["identity"] == identity(job.steps, job.sampler, ignored):
        saved["identity"] = current
        return True
    # The learners that were chosen then cannot be chosen again, so only the data can be compared.
    has_other_folds = chooses_learners and (causes or job.sampler.top_up.sets)
    if has_other_folds or _COVARIANCE in causes:
        causes += [_SELECTION] * bool(has_other_folds and not saved["lacking"])
        names = ["data"] if has_other_folds else ["data", "learners"]
        for steps in _earlier_steps(job, saved):
            found = identity(steps, job.sampler, ignored)
            if all(saved["identity"][name] == found[name] for name in names):
                saved["identity"], saved["sums"] = current, _in_current_layout(job, saved)
                return True
    then = identity(job.steps, job.sampler, ignored)
    saved["identity"] = {k: current[k] if v == then[k] else v for k, v in saved["identity"].items()}
    return False


def _shared_outputs(job: Job, saved: Content) -> dict[Output, int]:
    """The size of each output that the file begins with, whichever candidates followed."""
    lacked = _COVARIANCE_TARGET if saved["old_bags"] else None
    spans = {k: span for k, (span, _) in job.layout.blocks.items() if not k.candidate}
    return {name: span.stop - span.start for name, span in spans.items() if name != lacked}


def _earlier_steps(job: Job, saved: Content) -> Iterator[Sequence[Step]]:
    """The steps that the file may have had. A further candidate has the data of the first."""
    shared = [step for step in job.steps if not any(name.candidate for name in step.shapes)]
    fits = [step for step in shared if isinstance(step, Fit)]
    further = saved["sums"].shape[1] - sum(_shared_outputs(job, saved).values())
    choices = (
        choice
        for count in range(2 * len(fits) + 1)
        for choice in combinations_with_replacement(fits, count)
    )
    for candidates in islice(choices, _MOST_GUESSES):
        if Layout(candidates, job.layout.n_rows).n_predictions == further:
            yield [*shared, *candidates]


def _in_current_layout(job: Job, saved: Content) -> Floats:
    """The file's sums. An output that it lacks starts from the one that it accompanies."""
    sizes = _shared_outputs(job, saved)
    found = dict(zip(sizes, np.split(saved["sums"], np.cumsum([*sizes.values()]), 1), strict=False))
    found.setdefault(_COVARIANCE_TARGET, found.get(Output("model_tz_xw"), np.empty(0)))
    return np.hstack([found[name._replace(candidate=None)] for name in job.layout.blocks])


def _last_group_agrees(saved: Content, job: Job) -> bool:
    """Version 1 kept no first bag, so refit its last group of bags, on rows in the data's order."""
    group = len(saved["sums"]) - 1
    indices = range(group, saved["n_bags"], saved["n_groups"])
    # Seeds are drawn in turn, so the fits from the first chain or forest on cannot be repeated.
    fits = list(
        takewhile(lambda step: isinstance(step, Fit) and not step.learner.n_members, job.steps)
    )
    times_out = np.sum([job.sampler.draw(job.seed, index).out_of_bag for index in indices], axis=0)
    if (times_out != saved["counts"][group]).any():
        return True

    def outputs(packed: Floats) -> list[Floats]:
        return [job.layout.unpack(packed)[name] for fit in fits for name in fit.shapes]

    def refit() -> list[Floats]:
        total = outputs(np.zeros(job.layout.n_predictions))
        with isolated():
            for bag in (job.sampler.draw(job.seed, index) for index in indices):
                seed_global_state(bag.seed())
                for fit, values in zip(fits, total, strict=True):
                    train, test = bag.rows_of(fit.rows)
                    values[test] += next(iter(fit.run(bag, train, test).values()))
        return total

    return agrees(outputs(saved["sums"][group]), refit, saved["notices"])
