"""What a report has to tell, whether or not the tolerance was met."""

from collections.abc import Iterator, Sequence

from crossbag.bags._failures import notes_on_random_rows
from crossbag.checkpoints._state import State
from crossbag.engine._problem import Problem
from crossbag.engine._super_learners import super_learner_in
from crossbag.learners._bag import Tally
from crossbag.learners._seeds import parts_of
from crossbag.learners._steps import Fit
from crossbag.learners._tables import n_features
from crossbag.stability._rule import Rule
from crossbag.stability._seed_error import Probe
from crossbag.stability._stopping import Verdict

# Topping up is mentioned if it adds more than this many rows to the average bag.
_ROWS_WORTH_A_NOTE = 1


def what_was_done(problem: Problem, rule: Rule, state: State, verdict: Verdict) -> Iterator[str]:
    """Whatever the run did that the user did not ask for."""
    n_bags, fixed = state.pool.n_bags, rule.settings.n_bags
    yield from rule.notes(verdict)
    if fixed and n_bags > fixed:
        yield f"{n_bags - fixed} bags were added to n_bags={fixed}, to leave every row out once."
    if (added := state.tally[Tally.ROWS_ADDED] / n_bags) > _ROWS_WORTH_A_NOTE:
        sets = problem.sampler.top_up.sets
        shown = "; ".join(f"the {len(item.rows)} rows with {item.label}" for item in sets[:3])
        more = f"; and {len(sets) - 3} more sets" if len(sets) > 3 else ""
        why = f"so that each has one of {shown}{more}" if sets else "so that its learners can run"
        yield f"Bags were topped up with {added:.1f} rows on average, {why}."
    yield from notes_on_random_rows(state.tally, n_bags)
    if chained := [repr(fit.name) for fit in problem.fits if super_learner_in(fit)]:
        yield (
            f"Where {', '.join(chained[:3])} is part of a chain or a choice, the super learner "
            "finds its weights by folds inside each bag."
        )
    if splitters := sorted({fit.learner.ordered_by for fit in problem.fits} - {""}):
        yield (
            f"A learner with {splitters[0]} saw its rows in the data's order, so that order counts "
            "as data: the promise does not cover another."
        )


def too_small_a_bag(fits: Sequence[Fit], rho: float, probe: Probe) -> str:
    """Advice on the first erratic learner that has fewer than two rows per coefficient, if any.

    Its predictions may have no variance, even if no bag has shown that yet, so it blocks a claim.
    """
    for fit in fits:
        in_bag, width = int(rho * len(fit.training_rows)), n_features(fit.X)
        if in_bag < 2 * (width + 1) and len(probe.erratic_rows(fit.name)[0]):
            parts = parts_of(fit.learner.template)
            is_penalised = any({"alpha", "alphas"} & settings.keys() for _, settings in parts)
            rows = "row" if in_bag == 1 else "rows"
            cure = "give it a stronger penalty" if is_penalised else "use a learner with a penalty"
            return (
                f"A bag is too small for learner {fit.name!r}: it gets {in_bag} {rows} for "
                f"{width} features, and its predictions swing from bag to bag. Raise rho, or "
                f"{cure}."
            )
    return ""


def reasons_to_withhold(problem: Problem, state: State) -> Iterator[str]:
    """Why no claim can be made, however small the measured seed error."""
    hidden = {*problem.out_of_reach}
    for step in problem.steps:
        hidden.update(text for each in step.learners.values() for text in each.seeds.out_of_reach)
    if hidden:
        yield f"The estimate is not known to be seed-stable: {' '.join(sorted(hidden))}"
    for correction in state.corrections:
        yield (
            f"The estimate is not known to be seed-stable: {correction}. Choose a new checkpoint "
            "path to start again."
        )
