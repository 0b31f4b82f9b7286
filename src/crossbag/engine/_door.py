"""All that an adapter needs of the engine: it states a ``Problem``, and calls ``run``."""

from crossbag.bags._sampler import BagSampler, TwoWaySampler, labelled_strata
from crossbag.engine._loop import Run, Start, check_targets, run, start
from crossbag.engine._problem import Problem
from crossbag.reporting._report import StabilityReport
from crossbag.stability._final_stage import ESTIMATE, FinalStage, Scores, tabulate
from crossbag.stability._growth import Growable

__all__ = [
    "ESTIMATE",
    "BagSampler",
    "FinalStage",
    "Growable",
    "Problem",
    "Run",
    "Scores",
    "StabilityReport",
    "Start",
    "TwoWaySampler",
    "check_targets",
    "labelled_strata",
    "run",
    "start",
    "tabulate",
]
