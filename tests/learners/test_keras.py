"""Learners made with Keras 3, which is no dependency: without it these tests are skipped."""

import os

import numpy as np
import pytest

from tests import toys

os.environ.setdefault("KERAS_BACKEND", "torch")
keras = pytest.importorskip("keras", minversion="3")
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


def draw():
    return float(keras.random.normal((1,))[0])


class Network(toys.Line):
    def fit(self, X, y):
        self.model_ = keras.Sequential([keras.Input((3,)), keras.layers.Dense(1)])
        self.model_.compile("sgd", "mse")
        self.model_.fit(X, y + draw(), batch_size=60)
        return self

    def predict(self, X):
        return self.model_.predict(X, batch_size=60).ravel()


def test_the_runs_seed_alone_decides_and_the_users_generator_stays(capsys):
    estimates = []
    for users_seed in (1, 2):
        keras.utils.set_random_seed(users_seed)
        expected = [draw(), draw()]
        keras.utils.set_random_seed(users_seed)
        first = draw()
        estimates.append(toys.regress(Network(), n_bags=2).estimate)
        assert [first, draw()] == expected
    assert estimates[0] == estimates[1]
    assert capsys.readouterr().out.count("loss") <= 4  # the first bag of each run


class OneDraw(toys.Fixed):
    def predict(self, X):
        return np.full(len(X), draw())


def test_each_bag_makes_its_own_draw(bags):
    toys.regress(OneDraw(), n_bags=16)
    assert len({bag.predictions["g"].sum() for bag in bags}) == len(bags)


LATE_IMPORT = """
from tests import toys

class Late(toys.Line):
    def fit(self, X, y):
        import keras
        return super().fit(X, y + float(keras.random.normal((1,))[0]))

print(*(toys.regress(Late(), eps=100).estimate for _ in range(2)))
"""


def test_keras_is_seeded_if_a_fit_imports_it():
    first, again = toys.run_python(LATE_IMPORT).stdout.split()
    assert first == again
