"""Stand-ins outside a run, with and without their comparison."""

import copy
import warnings
from typing import NamedTuple

from crossbag.fast import Permit, Record, TrialPhase, put_stand_ins, recording


class _Everything(set):
    def __ge__(self, other):
        return True


def quick(model):
    """A copy whose stand-ins are used unchecked, for a test to judge what they predict."""
    model = copy.deepcopy(model)
    permit = Permit(TrialPhase.IN_USE)
    permit.passed = _Everything()
    put_stand_ins(model, permit)
    return model


class Outcome(NamedTuple):
    routes: set
    mismatch: str
    n_passed: int


def compared(stand_in, X, y, weights=None):
    """Fit it as on one of a run's first bags."""
    stand_in.permit = permit = Permit()
    with recording(Record()) as record, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        stand_in.fit(X, y, sample_weight=weights)
    return Outcome(record.routes, permit.fault, permit.compared.total())
