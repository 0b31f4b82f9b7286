"""Private: quicker ways to the predictions of some of scikit-learn's learners.

To add one, write its stand-ins (see ``_stand_in``) and give it a row in ``_paths.PATHS``.
"""

from crossbag.fast._compiling import announcing_compilation
from crossbag.fast._features import Rows, Table, take_rows
from crossbag.fast._paths import (
    last_step,
    n_members,
    predicting_parts,
    put_stand_ins,
    set_members,
    stand_in_for,
    work_per_member,
)
from crossbag.fast._stand_in import OnAnyBag, Record, StandIn, recording

__all__ = [
    "OnAnyBag",
    "Record",
    "Rows",
    "StandIn",
    "Table",
    "announcing_compilation",
    "last_step",
    "n_members",
    "predicting_parts",
    "put_stand_ins",
    "recording",
    "set_members",
    "stand_in_for",
    "take_rows",
    "work_per_member",
]
