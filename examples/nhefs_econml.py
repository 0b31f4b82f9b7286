"""How the effect of quitting smoking on weight varies with age, in the NHEFS data, with EconML."""

import numpy as np
from causaldata import nhefs_complete
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

from crossbag import CrossBag
from crossbag.econml import LinearDML

frame = nhefs_complete.load_pandas().data
controls = "sex race education smokeintensity smokeyrs exercise active wt71"
ages = np.array([[30], [45], [60]])

est = LinearDML(
    model_y=RandomForestRegressor(500, min_samples_leaf=5),
    model_t=RandomForestClassifier(500, min_samples_leaf=5),
    discrete_treatment=True,
    # All three effects are stable to 0.1 kg at once.
    resampling=CrossBag(0.1, rho="folds", targets=lambda est: est.effect(ages)),
)
est.fit(frame.wt82_71, frame.qsmk, X=frame[["age"]], W=frame[controls.split()].astype(float))

effects = est.effect_inference(ages).summary_frame().set_axis(ages.ravel()).rename_axis("age")
print(effects, est.stability_, sep="\n\n")
