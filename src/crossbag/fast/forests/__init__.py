"""The fast path for scikit-learn's random forests and extra trees."""

from crossbag.fast.forests._stand_ins import STAND_INS


def stand_in_for(cls: type) -> type | None:
    return STAND_INS.get(cls)
