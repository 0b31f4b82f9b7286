import pickle
import threading
from functools import partial

import numpy as np
import pytest
from catboost import CatBoostRegressor
from lightgbm import LGBMRegressor
from sklearn.ensemble import RandomForestRegressor, StackingRegressor
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from xgboost import XGBRegressor

from crossbag import StabilityWarning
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


def project(X, random_state=0):
    return X @ np.random.default_rng(random_state).normal(size=(3, 1))


class Wrapper(Line):
    def __init__(self, random_state=None):
        self.random_state, self.inner = random_state, Noisy(random_state)

    def fit(self, X, y):
        self.coef_ = self.inner.fit(X, y).coef_
        return self


class Network(Line):
    def __init__(self):
        self.layer, self.penalty = np.random.normal(size=(3, 1)), 1.0

    def fit(self, X, y):
        return super().fit(X @ self.layer, y)

    def predict(self, X):
        return super().predict(X @ self.layer)


class Bare:
    """It has no get_params."""

    def __init__(self, seed):
        self.seed, self.layer = seed, np.random.default_rng(seed).normal(size=(3, 1))

    def fit(self, X, y):
        self.line = Line().fit(X @ self.layer, y)

    def predict(self, X):
        return self.line.predict(X @ self.layer)


class Forgetful(Bare):
    def __init__(self, width):
        self.layer = np.random.normal(size=(3, width))


def projecting(function, **options):
    return make_pipeline(FunctionTransformer(function, **options), Line())


HIDDEN = {
    "passed on": Wrapper,
    "drawn when built": lambda seed: Network(),
    "no get_params": Bare,
    "partial": lambda seed: projecting(partial(project, random_state=seed)),
    "positional": lambda seed: projecting(partial(lambda seed, X: project(X, seed), seed)),
    "closure": lambda seed: projecting(lambda X: project(X, seed)),
    "default": lambda value: projecting(lambda X, seed=value: project(X, seed)),
    "arguments": lambda seed: projecting(project, kw_args={"random_state": seed}),
}


@pytest.mark.parametrize("name", HIDDEN)
def test_a_draw_that_the_user_made_has_no_effect(name):
    def estimate(seed):
        np.random.seed(seed)
        return toys.regress(HIDDEN[name](seed), eps=100).estimate

    assert estimate(1) == estimate(2)


@pytest.mark.parametrize("name", HIDDEN)
def test_each_bag_makes_that_draw_afresh(name):
    learner, results = Learner(HIDDEN[name](1)), []
    for seed in (10, 11):
        np.random.seed(seed)
        model = learner.fresh(seed)
        model.fit(X, Y)
        results.append(model.predict(X))
    assert (results[0] != results[1]).all()


def test_a_draw_out_of_reach_blocks_the_claim():
    with pytest.warns(StabilityWarning, match="Forgetful holds weights"):
        assert not toys.regress(Forgetful(1), eps=100).stability.converged


class Pretrained(Noisy):
    def __sklearn_clone__(self):
        return self

    def fit(self, X, y):
        return self


def test_a_model_that_is_never_copied_is_never_reseeded():
    model = Noisy.fit(Pretrained(7), X, Y)
    assert toys.regress(model, eps=100).stability.seed_se == 0
    assert model.random_state == 7


class Locked(Line):
    def __init__(self, penalty=1.0):
        self.penalty, self.lock = penalty, threading.Lock()


def test_a_learner_that_can_be_cloned_but_not_copied():
    assert toys.regress(Locked(), eps=100).estimate == toys.regress(eps=100).estimate


def test_a_setting_whose_attributes_raise_is_no_model():
    class Lazy:
        def __getattr__(self, name):
            raise AttributeError(name) if name.startswith("_") else ImportError("not installed")

    learner = projecting(partial(lambda X, library: X, library=Lazy()))
    assert toys.regress(learner, eps=100).estimate == toys.regress(eps=100).estimate
