"""
A comparison study
==================

**Do folds, repeated folds and bags differ in their error, their coverage and their seed noise?**

We take the 445 men of the National Supported Work experiment, with their earnings in 1978. Each
simulated dataset resamples them, gives out a training programme by age and schooling, and adds
1,500 dollars to the earnings of those who get it. So the truth is known.

Data: R. LaLonde (1986), "Evaluating the Econometric Evaluations of Training Programs with
Experimental Data", American Economic Review 76 (4), 604-620, in the sample of R. Dehejia and
S. Wahba (1999), Journal of the American Statistical Association 94 (448), 1053-1062, from the
``causaldata`` package.
"""

# %%
import matplotlib.pyplot as plt
from causaldata import nsw_mixtape
from doubleml import DoubleMLData
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

from crossbag import CrossBag, simulation_study
from crossbag.doubleml import DoubleMLIRM

men = nsw_mixtape.load_pandas().data.drop(columns="data_id").astype(float)
men[["re74", "re75"]] /= 1000


def make_data(rng):
    frame = men.sample(frac=1, replace=True, random_state=rng, ignore_index=True)
    frame["treat"] = rng.binomial(1, expit((frame.educ - 10) / 3 - (frame.age - 25) / 15))
    frame["re78"] += 1500 * frame.treat
    return DoubleMLData(frame, y_col="re78", d_cols="treat")


# %%
# Three methods on the same datasets
# ----------------------------------
# A method is a function of the data and a seed. The study seeds NumPy's global generator, from
# which both folds and bags are drawn. To keep this page quick, there are only 40 datasets, and the
# tolerance is loosened from 0.1 standard errors to 0.3. A real study takes 1,000, with
# ``n_jobs=-1`` and a ``checkpoint``.


def method(**options):
    learners = LinearRegression(), LogisticRegression(solver="newton-cholesky")
    return lambda data, seed: DoubleMLIRM(data, *learners, **options).fit()


methods = {
    "5 folds": method(),
    "n_rep=3": method(n_rep=3),
    "bags": method(resampling=CrossBag(eps_se=0.3, rho="folds")),
}
study = simulation_study(make_data, methods, truth=1500, n_datasets=40, n_seeds=2)

figure, ax = plt.subplots(figsize=(6, 2.6), layout="constrained")
study.plot(ax)
plt.show()

# %%
# The bars are 95% Monte Carlo intervals. With so few datasets, they cannot tell the methods'
# coverage or error apart. Each dataset had two seeds, which shows what does differ:

table = study.summary().set_index("method")
print(table[["empirical_se", "seed_se", "seed_se_mcse"]].round().astype(int))

# %%
# What to report
# --------------
# Give the number of datasets, each measure with its Monte Carlo standard error, and the share of
# the fits that failed. Compare methods by their paired differences, which are far more precise than
# two separate figures. *Seed audits and comparison studies* has the other measures.

print(table[["bias", "bias_mcse", "coverage", "coverage_mcse", "failed"]].round(2), end="\n\n")
print(study.compare("5 folds").set_index("method")[["rmse", "rmse_mcse"]].round())
