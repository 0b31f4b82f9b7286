"""The fast path for the lasso, the elastic net and logistic regression.

There is one solver for each loss and penalty. scikit-learn's solvers stop short of the optimum, and
its cross-validation can turn on one row. So coordinate descent, L-BFGS and liblinear's solver for
the l1 penalty take scikit-learn's own steps, up to the same stopping rule. They also serve where
the user chose another solver, if that one would converge: see ``_other_solvers``.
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
