"""Where the seed noise comes from: which learners, and which rows if a few carry most of it.

The constants here choose what the advice names. None is tuned, and none bears on a claim.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from crossbag._types import Floats, Indices
from crossbag.bags._pool import Pool
from crossbag.bags._rare_sets import has_outlying_value
from crossbag.engine._launch import OutOfTime
from crossbag.engine._problem import Problem
from crossbag.learners._seeds import parts_of
from crossbag.learners._steps import Fit
from crossbag.learners._tables import n_features
from crossbag.stability._seed_error import Probe
from crossbag.stability._statistic import ESTIMATE
from crossbag.stability._stopping import Verdict

FINAL_STAGE, ALL_LEARNERS = "final stage", "learners"
# Each learner's share costs evaluations of the statistic, so more than this many count as one.
_MOST_LEARNERS = 12
# The smallest balanced design, which is enough to name the largest share.
_FEWEST_SPLITS = 3
# The noise of an exact fit is below this share of its value, and is not worth tracing.
_EXACT = 1e-12
#: Few rows are at most this many, and this share of all.
_FEW, _FEW_SHARE = 20, 0.03
# Suspects: a chance of the row's own class below this, or this many times the median variance.
_POOR_OVERLAP, _UNSTEADY = 0.2, 5
_FOR_OUTLIERS = (
    "Look at them for outliers and missing-value codes, or use a learner that cannot extrapolate."
)


@dataclass(frozen=True)
class Diagnosis:
    """For the target that is furthest from its tolerance."""

    shares: dict[str, float] = field(default_factory=dict)
    rows: tuple[int, ...] = ()
    #: What those rows carry and why, and what to do about it.
    finding: str = ""
    remedy: str = ""
    has_outliers: bool = False
    #: Advice on a learner that is erratic for want of rows, which blocks a claim.
    too_small: str = ""

    def advice(self) -> str:
        if remedy := self.too_small or self.remedy:
            return f"{self.finding} {remedy}".strip()
        name, share = max(self.shares.items(), key=lambda item: item[1], default=("", 0))
        if share < 0.5 or len(self.shares) < 2 or name in (FINAL_STAGE, ALL_LEARNERS):
            return ""
        return (
            f"Learner {name!r} makes {share:.0%} of the noise, so a smoother one there (larger "
            "leaves, more penalty) would save the most."
        )


def diagnose(probe: Probe, verdict: Verdict, problem: Problem) -> Diagnosis:
    too_small = ""
    try:
        too_small = _too_small_a_bag(
            problem.fits, problem.sampler.share_at(problem.sampler.rho), probe
        )
        found = replace(_by_variance(probe, verdict, problem.fits), too_small=too_small)
    except OutOfTime:
        return Diagnosis(too_small=too_small)
    if found.rows or not verdict.noise.concentration:
        return found
    if verdict.converged and not too_small:
        return found
    try:
        erratic = probe.erratic_rows()[0]
    except OutOfTime:
        return found
    rows = tuple(sorted(erratic[:_FEW].tolist()))
    where = f"{'at' if len(erratic) <= _FEW else 'the worst at'} {', '.join(map(str, rows))}"
    finding = (
        f"For {len(erratic):,} of {probe.pool.layout.n_rows:,} rows ({where}), some bag's "
        "prediction is further from the others' than the whole range of the target."
    )
    return replace(found, rows=rows, finding=finding, remedy=_FOR_OUTLIERS)


def _too_small_a_bag(fits: Sequence[Fit], rho: float, probe: Probe) -> str:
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


def _by_variance(probe: Probe, verdict: Verdict, fits: Sequence[Fit]) -> Diagnosis:
    """Vary one learner's or a few rows' predictions at a time, and see what the estimate does."""
    target, pool = verdict.worst, probe.pool
    bags, final = (se[ESTIMATE, target] ** 2 for se in (verdict.noise.bag_se, verdict.final_se))
    rounding = verdict.converged * (_EXACT * probe.values[ESTIMATE, target]) ** 2
    if not rounding < bags + final < np.inf:
        return Diagnosis()
    of_bags = float(bags / (bags + final))
    rest = {FINAL_STAGE: 1 - of_bags} if final else {}
    # A chaotic stage does not show which predictions were moved.
    if probe.stage.is_chaotic or not bags:
        return Diagnosis({ALL_LEARNERS: of_bags} | rest)
    # The shares are advice only, so they get an eighth of the splits that a check can afford.
    n_splits = max(_FEWEST_SPLITS, 0 if pool.is_large else probe.statistic.n_splits // 8)

    def variances(spans: list[Any]) -> Floats:
        return probe.variances(spans, n_splits)[:, target]

    positions = _positions_by_learner(pool)
    parts = variances(list(positions.values())) if len(positions) > 1 else np.ones(1)
    if not 0 < parts.sum() < np.inf:
        return Diagnosis({ALL_LEARNERS: of_bags} | rest)
    shares = dict(zip(positions, (of_bags * parts / parts.sum()).tolist(), strict=True)) | rest
    for ranked, cause, remedy in _suspects(probe, fits) if of_bags > 0.5 else ():
        (whole, part), found = variances([slice(None), pool.positions_of(ranked)]), None
        while part > whole / 2:
            found, ranked = (ranked, min(1.0, part / whole)), ranked[: (len(ranked) + 1) // 3]
            part = variances([pool.positions_of(ranked)])[0] if len(ranked) else 0
        if found:
            rows = tuple(sorted(found[0].tolist()))
            has_outliers = any(has_outlying_value(fit, found[0][0]) for fit in fits)
            cause = f"they have outlying features, and {cause}" if has_outliers else cause
            finding = (
                f"{len(rows)} of {pool.layout.n_rows:,} rows (at {', '.join(map(str, rows))}) "
                f"carry about {of_bags * found[1]:.0%} of the seed noise: {cause}."
            )
            return Diagnosis(shares, rows, finding, remedy, has_outliers)
    return Diagnosis(shares)


def _positions_by_learner(pool: Pool) -> dict[str, Any]:
    """The parts of a composite count together, and so do the candidates for one nuisance."""
    found: dict[str, list[slice]] = {}
    for name, (span, _) in pool.layout.blocks.items():
        found.setdefault(str(name.nuisance), []).append(span)
    if len(found) > _MOST_LEARNERS:
        return {ALL_LEARNERS: slice(None)}
    return {name: np.r_[tuple(spans)] if spans[1:] else spans[0] for name, spans in found.items()}


def _suspects(probe: Probe, fits: Sequence[Fit]) -> Iterator[tuple[Indices, str, str]]:
    """The few rows most likely to carry the noise, worst first, with a cause and its remedy."""
    n_rows, pooled = probe.pool.layout.n_rows, probe.adjustments.nuisances(probe.mean)
    fits = [*fits, *(each.nuisance for each in probe.adjustments.combinations)]
    count = min(_FEW, max(1, int(_FEW_SHARE * n_rows)))
    chance = np.ones(n_rows)
    for fit in (fit for fit in fits if fit.name in pooled):
        rows = np.arange(n_rows) if fit.rows is None else fit.rows
        if fit.classes is not None and fit.mask is None and fit.has_own_target:
            values = pooled[fit.name].reshape(len(rows), *(fit.width or (1,)), -1)[..., 0]
            values = values if fit.width else np.hstack([1 - values, values])
            own = values[np.arange(len(rows)), np.searchsorted(fit.classes, fit.y)]
            chance[rows] = np.minimum(chance[rows], own)
    if len(unlikely := np.argsort(chance)[: min(count, (chance < _POOR_OVERLAP).sum())]):
        yield (
            unlikely,
            f"there is poor overlap, with a chance of their own group down to {chance.min():.2g}",
            "Clip the propensities more, trim those rows, or use a smoother classifier.",
        )
    spread = probe.pool.spread_by_row(probe.mean)
    unsteady = np.argsort(-spread)[:count]
    if len(unsteady := unsteady[spread[unsteady] > _UNSTEADY * np.median(spread)]):
        yield (
            unsteady,
            "their predictions swing from bag to bag",
            _FOR_OUTLIERS,
        )
