"""Private: quicker ways to the predictions of some of scikit-learn's learners.

To add one, write its stand-ins (see ``_stand_in``) and give it a row in ``_paths.PATHS``.
"""

from crossbag.fast._agreement import fail_alike, gap_in_outputs, gap_in_scores, search_scores
from crossbag.fast._compiling import announcing_compilation, why_not_compiled
from crossbag.fast._features import Rows, Table, flattened, take_rows
from crossbag.fast._paths import (
    n_members,
    put_stand_ins,
    set_members,
    set_members_to_compare,
    shorten_ensembles,
    stand_in_for,
    stand_ins_in,
    work_per_member,
)
from crossbag.fast._permit import Permit, Record, TrialPhase, describe, listening, recording
from crossbag.fast._places import last_step
from crossbag.fast._scalers import BehindScalers, has_only_scalers
from crossbag.fast._stand_in import DISAGREES, OnAnyBag, StandIn

__all__ = [
    "DISAGREES",
    "BehindScalers",
    "OnAnyBag",
    "Permit",
    "Record",
    "Rows",
    "StandIn",
    "Table",
    "TrialPhase",
    "announcing_compilation",
    "describe",
    "fail_alike",
    "flattened",
    "gap_in_outputs",
    "gap_in_scores",
    "has_only_scalers",
    "last_step",
    "listening",
    "n_members",
    "put_stand_ins",
    "recording",
    "search_scores",
    "set_members",
    "set_members_to_compare",
    "shorten_ensembles",
    "stand_in_for",
    "stand_ins_in",
    "take_rows",
    "why_not_compiled",
    "work_per_member",
]
