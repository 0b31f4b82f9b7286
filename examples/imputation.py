"""Multiple imputation under the promise: quitting smoking and weight, with the missing values.

An imputation has a seed too. Each of the m analyses below has its own for the imputation and for
the bags, so the variance B between their estimates holds both kinds of noise. The pooled estimate
has the Monte Carlo standard error sqrt(B / m), and imputations are added until that meets the
tolerance.

Data: NHEFS, as used by Hernan and Robins (2020), from the ``causaldata`` package.
"""

import causaldata
import numpy as np
from scipy import stats
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer
from sklearn.linear_model import LinearRegression

from crossbag import CrossBag, cross_bagged, cross_val_predict

COLUMNS = "qsmk wt82_71 sex race age education smokeintensity smokeyrs wt71 income cholesterol"


def pooled_over_imputations(analyse, eps_se=0.1, delta=0.01, seed=None):
    """Rubin's estimate and standard error, the Monte Carlo standard error, and m.

    ``analyse(seed)`` imputes once, and returns an estimate and its standard error.
    """
    rng, results, needed = np.random.default_rng(seed), [], 10
    while len(results) < needed:
        results += [analyse(int(s)) for s in rng.integers(2**31, size=needed - len(results))]
        (estimates, errors), m = np.transpose(results), len(results)
        between = estimates.var(ddof=1)
        se = np.sqrt(np.mean(errors**2) + (1 + 1 / m) * between)
        # Two runs differ with the variance 2 B / m. The last factor allows for the error in B.
        factor = 2 * stats.t.isf(delta / 2, m - 1) ** 2 * (1 + np.sqrt(2 / (m - 1)))
        needed = min(2 * m, int(np.ceil(factor * between / (eps_se * se) ** 2)))
    return estimates.mean(), se, np.sqrt(between / m), m


def partialling_out(d, y, X):
    u = y - cross_val_predict(LinearRegression(), X, y)
    v = d - cross_val_predict(LinearRegression(), X, d)
    effect = u @ v / (v @ v)
    return effect, np.sqrt((u - effect * v) ** 2 @ v**2) / (v @ v)


def one_imputation(seed):
    incomplete = causaldata.nhefs.load_pandas().data[COLUMNS.split()].to_numpy(float)
    imputer = IterativeImputer(sample_posterior=True, max_iter=3, random_state=seed)
    table = imputer.fit_transform(incomplete)
    # A loose tolerance serves here, since the bags' noise averages out over the imputations too.
    analysis = cross_bagged(partialling_out, resampling=CrossBag(eps_se=0.5, random_state=seed))
    return analysis(table[:, 0], table[:, 1], table[:, 2:])


if __name__ == "__main__":
    estimate, se, seed_se, m = pooled_over_imputations(one_imputation, seed=0)
    print(f"{estimate:.2f} kg (SE {se:.2f}), from {m} imputations, Monte Carlo SE {seed_se:.3f}")
