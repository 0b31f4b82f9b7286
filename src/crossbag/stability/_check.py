"""One check: measure no more precisely than the decision needs."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from crossbag.stability._final_stage import Growable
from crossbag.stability._seed_error import Noise, Probe
from crossbag.stability._stopping import Rule, Verdict

_ROUGH_SPLITS = 15
# A random stage is dear to measure, so its check is carried this far before it is repeated.
_CARRIED_AT_MOST = 4


def check(
    probe: Probe, rule: Rule, n_splits: int, earlier: Sequence[Noise], is_late: Callable[[], bool]
) -> Verdict | None:
    """None if the final stage would have to be grown when time has run out."""
    if isinstance(rule.stage, Growable):
        return _check_growable(probe, rule, rule.stage, n_splits, earlier, is_late)
    if _can_be_carried(earlier, rule):
        noise = earlier[-1].carried_to(probe.n_bags)
        verdict = rule.judge(replace(noise, values=probe.values, scale=probe.scale))
        if rule.is_drowned(verdict):
            return verdict  # no claim can follow, so the miss is not measured again
    verdict = rule.judge(probe.measure(min(_ROUGH_SPLITS, n_splits)))
    if rule.is_near(verdict):
        verdict = rule.judge(probe.measure(n_splits))
    may_end = rule.is_last(verdict) or probe.n_bags >= rule.patience
    if may_end and not (verdict.from_final_stage > verdict.eps).any():
        verdict = rule.judge(probe.with_jumps(verdict.noise, verdict.eps))
    return verdict


def _check_growable(
    probe: Probe,
    rule: Rule,
    stage: Growable,
    n_splits: int,
    earlier: Sequence[Noise],
    is_late: Callable[[], bool],
) -> Verdict | None:
    """Stein's two-stage rule: measure once, and take the bags and the size that this calls for."""
    if _can_be_carried(earlier, rule):
        noise = earlier[-1].carried_to(probe.n_bags)
    else:
        probe.resize(stage, rule.size_for_growth_alone(probe.growth_se(stage), probe.scale))
        noise = probe.measure(n_splits)
        noise = probe.with_jumps(noise, rule.tolerance(noise.scale))
    verdict = rule.judge(noise)
    while rule.is_last(verdict) and noise.confirmed_size < verdict.size:
        if verdict.size > stage.size and is_late():
            return None
        if stage.is_average:
            break
        size = stage.size_for(min(max(verdict.size, 1.3 * noise.confirmed_size), rule.cap))
        noise = probe.confirmed(noise, stage, size)
        verdict = rule.judge(noise)
    return verdict


def _can_be_carried(earlier: Sequence[Noise], rule: Rule) -> bool:
    """Whether the last check was near enough to the end of the run to stand for it."""
    if not earlier:
        return False
    end = min(rule.judge(earlier[-1]).projected, rule.settings.max_bags)
    return end <= _CARRIED_AT_MOST * earlier[-1].n_bags


def check_in_a_hurry(probe: Probe, rule: Rule, earlier: Sequence[Noise]) -> Verdict:
    """What a run has reached as it stands, with its final stage at the user's size."""
    is_carried = rule.stage.can_grow and earlier
    noise = earlier[-1].carried_to(probe.n_bags) if is_carried else probe.measure(_ROUGH_SPLITS)
    return rule.without_growth().judge(noise)
