"""How many decisions another seed would change, from refits of the final stage."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from crossbag._types import Array
from crossbag.econml._final_stage import Draw, FinalFitter
from crossbag.econml._first_stage import FirstStage
from crossbag.econml._host import Inside
from crossbag.engine._finished import Finished

# The refits of a forest, whose many rows change independently. In any other final stage they can
# change all together, or seldom, so it gets more.
_FOREST_REFITS, _OTHER_REFITS = 8, 63
# To keep those cheap, a large forest is refitted this many times smaller, down to this size.
_MOST_SHRINKING, _SMALLEST_FOREST = 64, 32


def under_other_seeds(
    read: Callable[[Inside], Array],
    ours: Array,
    finished: Finished,
    first: FirstStage,
    final: FinalFitter,
) -> Iterator[Array]:
    """What ``read`` would give under other seeds, where it gives ``ours`` for the fit that is kept.

    If ``ours`` has the seed variance v, a smaller forest's has ``noisier`` * v, and the two differ
    with variance (1 + noisier) v. Two full fits differ with variance 2 v, so the differences are
    scaled by sqrt(2 / (1 + noisier)). The caller isolates the global generators.
    """
    size = small = finished.report.final_stage_trees or 0
    if size > _SMALLEST_FOREST:
        block = 2 * getattr(final.forest, "subforest_size", 1)
        small = block * math.ceil(max(_SMALLEST_FOREST, size // _MOST_SHRINKING) / block)
    noisier = size / small if size else 1
    is_quick = not size and not finished.run.record.ran_out_of_time
    for pooled, seed in finished.under_other_seeds(
        _OTHER_REFITS if is_quick else _FOREST_REFITS, noisier
    ):
        fitted = final.alone(first.nuisances(pooled), Draw(seed, small, style=final.style))
        yield ours + (np.asarray(read(fitted)) - ours) * math.sqrt(2 / (1 + noisier))
