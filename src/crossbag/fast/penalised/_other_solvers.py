"""Whether the solver that the user chose would end at the optimum, which is found here instead.

Solvers that converge reach the same optimum. The comparison on the first bags sends those that do
not to scikit-learn. But convergence can turn on rows that those bags lack, such as an outlier or
the one row that keeps two classes from being separated. So each fit asks again.
"""

import numpy as np
from scipy.special import expit, softmax

from crossbag._types import Floats, Indices
from crossbag.fast.penalised._logistic_path import Solver

#: A looser ``tol`` ends where the solver's own steps happen to lead.
LOOSEST_TOL = 1e-3
#: A solver that needs more than this share of ``max_iter`` may need all of it in another bag.
SHARE_OF_MAX_ITER = 0.8
#: The most by which any row's log odds may depend on where a solver stops.
_MOST_IN_LOG_ODDS = 0.1
#: A gradient step contracts while its rate times the curvature is below this.
_STABLE_STEP = 2.0
#: With more coefficients, the eigenvalues below would cost more than scikit-learn's fit.
_MOST_COEFFICIENTS = 500
# The points of a geometric grid over the number of passes. Not tuned: at ``max_iter=100`` they lie
# 20% apart.
_PASSES_TRIED = 24


def why_not_at_optimum(
    solver: Solver, rows: tuple[Floats, Indices, Floats], C: float, ratio: float, optimum: Floats
) -> str:
    loose = solver.converging(solver.tol)
    rough = loose.steps(*rows, np.full(1, C, np.float64), ratio, np.zeros_like(optimum))[0][0]
    gap = rough - optimum
    if np.abs(rows[0] @ gap[:, :-1].T + gap[:, -1]).max() > _MOST_IN_LOG_ODDS:
        return "an optimum so flat that it matters where the solver stops"
    return why_not_in_time(solver, rows, C, ratio, optimum)


def why_not_in_time(
    solver: Solver, rows: tuple[Floats, Indices, Floats], C: float, ratio: float, optimum: Floats
) -> str:
    """Only the stochastic solvers are slow enough for this to differ much between bags."""
    if solver.name not in ("sag", "saga"):
        return ""
    if not optimum[:, :-1].any():
        return f"{solver.name} without slopes, where it stops at any intercept"
    X, _, weights = rows
    design = np.column_stack([X, np.full(len(X), solver.constant)])
    is_sure = _stochastic_steps_arrive(solver, design, weights, (1 - ratio) / C, optimum)
    return "" if is_sure else f"{solver.name} may not converge"


def _stochastic_steps_arrive(
    solver: Solver, design: Floats, weights: Floats, ridge: float, optimum: Floats
) -> bool:
    """Whether SAG or SAGA, from zero, meets its stopping rule in time and near the optimum.

    Its step s is set by the longest row (Defazio, Bach and Lacoste-Julien 2014). If H is the
    Hessian of the summed loss at the optimum b, the error after k passes is about exp(-k s H) b.
    It stops once a pass changes no slope by more than ``tol`` times the largest.
    """
    lengths = np.einsum("ij,ij->i", design, design)
    smoothness = lengths.max() / 4 + ridge / len(design)
    step = 1 / (smoothness if solver.name == "sag" else 2 * smoothness + min(2 * ridge, smoothness))
    # The step takes no account of weights, and so may overshoot.
    if step * (weights * lengths).max() / 4 > _STABLE_STEP:
        return False
    scores = design @ optimum.T
    chances = expit(scores) if len(optimum) == 1 else softmax(scores, axis=1)
    passes = np.geomspace(1, max(SHARE_OF_MAX_ITER * solver.max_iter, 1), _PASSES_TRIED)
    for coef, chance in zip(optimum, chances.T, strict=True):
        if len(active := np.flatnonzero(coef)) > _MOST_COEFFICIENTS:
            return False
        columns, is_slope = design[:, active], active < len(coef) - 1
        hessian = (columns.T * (weights * chance * (1 - chance))) @ columns
        rates, axes = np.linalg.eigh(step * (hessian + np.diag(ridge * is_slope)))
        before = np.exp(-np.outer(passes - 1, rates)) * (coef[active] @ axes)
        after = before * np.exp(-rates)
        changes = np.abs((before - after) @ axes[is_slope].T).max(axis=1, initial=0)
        stops = changes <= solver.tol * np.abs(optimum[:, :-1]).max()
        error = columns @ (axes @ after[stops.argmax()])
        if not stops.any() or np.abs(error).max(initial=0) > _MOST_IN_LOG_ODDS:
            return False
    return True
