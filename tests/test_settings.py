import copy
import dataclasses
import pickle

import numpy as np
import pytest

from crossbag import CrossBag


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"eps": 0}, "eps.*got 0"),
        ({"eps": -0.5}, "eps.*-0.5"),
        ({"eps": np.nan}, "eps.*nan"),
        ({"eps": [0.1, np.inf]}, "eps.*inf"),
        ({"eps": []}, "eps"),
        ({"eps": "0.1"}, "eps.*'0.1'"),
        ({"eps_se": 0}, "eps_se.*got 0"),
        ({"eps": 0.1, "eps_se": 0.2}, "eps=0.1, eps_se=0.2"),
        ({"delta": 1}, "delta.*got 1"),
        ({"delta": 0}, "delta.*got 0"),
        ({"rho": 1.5}, "rho.*1.5"),
        ({"n_bags": 2.5}, "n_bags.*2.5"),
        ({"min_bags": 50, "max_bags": 40}, "min_bags=50.*max_bags=40"),
        ({"targets": "all"}, "targets.*'all'"),
        ({"random_state": -1}, "random_state.*-1"),
        ({"random_state": "a"}, "random_state.*'a'"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"progress": "yes"}, "progress.*'yes'"),
        ({"checkpoint": 3}, "checkpoint.*3"),
    ],
)
def test_bad_settings_name_the_value(settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        CrossBag(**settings)


def test_defaults():
    settings = CrossBag()
    assert (settings.eps, settings.eps_se, settings.delta, settings.rho) == (None, 0.1, 0.01, 0.5)
    assert CrossBag(0.2, 0.05).eps_se is None


def test_immutable_and_copyable():
    settings = CrossBag([0.1, 0.2], random_state=3)
    with pytest.raises(dataclasses.FrozenInstanceError):
        settings.eps = 1
    assert copy.deepcopy(settings) == settings == pickle.loads(pickle.dumps(settings))


def test_a_lambda_survives_pickling():
    assert pickle.loads(pickle.dumps(CrossBag(1, targets=lambda x: x + 1))).targets(1) == 2


def test_settings_keep_what_the_user_gave():
    assert dataclasses.replace(CrossBag(), eps=0.05) == CrossBag(0.05)
    assert dataclasses.replace(CrossBag(), n_bags=32) == CrossBag(n_bags=32)
    free, bound = CrossBag(n_bags=32), CrossBag(n_bags=32, eps_se=0.1)
    assert len({free, bound, CrossBag(n_bags=32)}) == 2
    assert ("eps_se" in repr(free), "eps_se" in repr(bound)) == (False, True)
