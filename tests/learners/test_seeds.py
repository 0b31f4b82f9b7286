import pickle

import pytest
from catboost import CatBoostRegressor
from lightgbm import LGBMRegressor
from sklearn.ensemble import RandomForestRegressor, StackingRegressor
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from xgboost import XGBRegressor

from crossbag.learners._learner import Learner
from tests import toys
from tests.toys import Line, Noisy, X, Y

SAMPLED = {"n_estimators": 3, "subsample": 0.5, "random_state": 1, "n_jobs": 1}
LEARNERS = {
    "pipeline": make_pipeline(StandardScaler(), RandomForestRegressor(4, max_depth=2)),
    "LightGBM": LGBMRegressor(**SAMPLED, subsample_freq=1, min_child_samples=3, verbose=-1),
    "XGBoost": XGBRegressor(**SAMPLED),
    "CatBoost": CatBoostRegressor(3, depth=2, verbose=0, allow_writing_files=False, thread_count=1),
    "search": GridSearchCV(Noisy(1), {"random_state": [4, 5]}, cv=2),
    "stack": StackingRegressor([("a", Line())], Line(), cv=KFold(2, shuffle=True, random_state=1)),
    "no random_state": toys.Seedless(),
}


@pytest.mark.parametrize("name", LEARNERS)
def test_each_learner_replays_from_the_seed_and_is_left_untouched(name):
    learner = LEARNERS[name]
    before = pickle.dumps(learner)
    first, again = (toys.regress(learner, eps=100).estimate for _ in range(2))
    assert first == again
    assert pickle.dumps(learner) == before


@pytest.mark.parametrize("name", [name for name in LEARNERS if name != "no random_state"])
def test_a_fixed_seed_is_replaced_however_nested(name):
    learner = Learner(LEARNERS[name])
    first, again, other = (learner.fresh(seed).fit(X, Y).predict(X) for seed in (10, 10, 11))
    assert (first == again).all()
    assert (first != other).any()


def test_workers_get_one_thread():
    pipeline = make_pipeline(StandardScaler(), LGBMRegressor())
    assert Learner(pipeline).fresh(0, one_thread=True)[-1].n_jobs == 1
    assert pipeline[-1].n_jobs is None
