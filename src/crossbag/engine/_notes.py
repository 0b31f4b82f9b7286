"""What a report has to tell, whether or not the tolerance was met."""

from collections import Counter
from collections.abc import Iterator, Sequence

from crossbag.bags._failures import notes_on_random_rows
from crossbag.engine._super_learners import super_learner_in
from crossbag.learners._bag import RareSet, Tally
from crossbag.learners._steps import Fit, Step

# Topping up is mentioned if it adds more than this many rows to the average bag.
_ROWS_WORTH_A_NOTE = 1


def notes_on_bags(
    n_bags: int, fixed: int | None, tally: Counter[str], sets: Sequence[RareSet]
) -> Iterator[str]:
    """The bags and rows that were added unasked. ``fixed`` is the user's ``n_bags``."""
    if fixed and n_bags > fixed:
        yield f"{n_bags - fixed} bags were added to n_bags={fixed}, to leave every row out once."
    if (added := tally[Tally.ROWS_ADDED] / n_bags) > _ROWS_WORTH_A_NOTE:
        shown = "; ".join(f"the {len(item.rows)} rows with {item.label}" for item in sets[:3])
        more = f"; and {len(sets) - 3} more sets" if len(sets) > 3 else ""
        why = f"so that each has one of {shown}{more}" if sets else "so that its learners can run"
        yield f"Bags were topped up with {added:.1f} rows on average, {why}."
    yield from notes_on_random_rows(tally, n_bags)


def notes_on_learners(fits: Sequence[Fit]) -> Iterator[str]:
    if chained := [repr(fit.name) for fit in fits if super_learner_in(fit)]:
        yield (
            f"Where {', '.join(chained[:3])} is part of a chain or a choice, the super learner "
            "finds its weights by folds inside each bag."
        )
    if splitters := sorted({fit.learner.ordered_by for fit in fits} - {""}):
        yield (
            f"A learner with {splitters[0]} saw its rows in the data's order, so that order counts "
            "as data: the promise does not cover another."
        )


def draws_out_of_reach(steps: Sequence[Step], outside_the_steps: Sequence[str]) -> list[str]:
    """A sentence on each random draw that can be neither repeated nor measured."""
    learners = (each for step in steps for each in step.learners.values())
    inside = (text for each in learners for text in each.seeds.out_of_reach)
    return sorted({*outside_the_steps, *inside})
