"""The fast path for the lasso, the elastic net and logistic regression.

scikit-learn's solvers stop short of the optimum, and its cross-validation can turn on one row. So
the stand-ins do not seek the optimum in a way of their own. They take the steps of the solver that
the user chose, from the same start, with the same random numbers, up to the same stopping rule.
Collinear features, separated classes or a small ``max_iter`` then affect both alike.
"""

from crossbag.fast.penalised._least_squares import (
    QuickElasticNet,
    QuickElasticNetCV,
    QuickLasso,
    QuickLassoCV,
)
from crossbag.fast.penalised._logistic import QuickLogisticRegression
from crossbag.fast.penalised._logistic_cv import QuickLogisticRegressionCV

_STAND_INS: list[type] = [
    QuickLasso,
    QuickElasticNet,
    QuickLassoCV,
    QuickElasticNetCV,
    QuickLogisticRegression,
    QuickLogisticRegressionCV,
]


def stand_in_for(cls: type) -> type | None:
    """The stand-in for exactly this class, if there is one."""
    stand_ins = _STAND_INS
    if cls.__module__ == "econml.sklearn_extensions.linear_model":
        from crossbag.fast.penalised._econml import STAND_INS

        stand_ins = STAND_INS
    return next((stand_in for stand_in in stand_ins if stand_in.__bases__[-1] is cls), None)
