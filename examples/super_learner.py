"""The effect of quitting smoking in the NHEFS data, with a forest, a linear model and boosting."""

from causaldata import nhefs_complete
from doubleml import DoubleMLData
from sklearn.ensemble import (
    GradientBoostingClassifier,
    GradientBoostingRegressor,
    RandomForestClassifier,
    RandomForestRegressor,
)
from sklearn.linear_model import LassoCV, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from crossbag import CrossBag, SuperLearnerClassifier, SuperLearnerRegressor
from crossbag.doubleml import DoubleMLIRM

controls = "sex race age education smokeintensity smokeyrs exercise active wt71"
frame = nhefs_complete.load_pandas().data[["wt82_71", "qsmk", *controls.split()]].astype(float)
data = DoubleMLData(frame, y_col="wt82_71", d_cols="qsmk")

ml_g = SuperLearnerRegressor(
    [
        ("forest", RandomForestRegressor(500, min_samples_leaf=5)),
        ("lasso", make_pipeline(StandardScaler(), LassoCV())),
        ("boosting", GradientBoostingRegressor(n_estimators=50, max_depth=2)),
    ]
)
ml_m = SuperLearnerClassifier(
    [
        ("forest", RandomForestClassifier(500, min_samples_leaf=5)),
        ("logit", make_pipeline(StandardScaler(), LogisticRegression())),
        ("boosting", GradientBoostingClassifier(n_estimators=50, max_depth=2)),
    ]
)
model = DoubleMLIRM(data, ml_g, ml_m, resampling=CrossBag(rho="folds")).fit()

print(model.summary, model.stability, sep="\n\n")
