"""Learners made with PyTorch, which is no dependency: without it these tests are skipped."""

import copy
import types
from functools import partial

import numpy as np
import pytest
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from crossbag import CrossBag, Nuisance, StabilityWarning, SubbaggedRegressor, cross_bag
from crossbag.learners._learner import Learner
from tests import toys
from tests.toys import Line, X, Y

torch = pytest.importorskip("torch")
nn = torch.nn
SHARED = nn.Linear(3, 3)
FEW = {"eps": 100, "n_bags": 24}


def regress(learner):
    nuisances = {"g": Nuisance(learner, X, Y, method="predict")}
    settings = CrossBag(**FEW, random_state=0)
    return cross_bag(nuisances, lambda p: np.mean(p["g"] * Y), resampling=settings)


def through(module, X):
    return module(torch.tensor(X).float()).detach().numpy()


class RandomFeatures(Line):
    """A regression on the output of a layer, which ``make`` gives or is."""

    def __init__(self, make=None):
        self.make, self.penalty = make, 1.0

    def layer(self):
        if self.make is None:
            return nn.Linear(3, 3)
        return self.make if isinstance(self.make, nn.Module) else self.make()

    def fit(self, X, y):
        self.layer_ = self.layer()
        return super().fit(np.tanh(through(self.layer_, X)), y)

    def predict(self, X):
        return super().predict(np.tanh(through(self.layer_, X)))


class BuiltByConstructor(RandomFeatures):
    def __init__(self):
        super().__init__(nn.Linear(3, 3))


class SeedsItsConstructor(RandomFeatures):
    def __init__(self):
        torch.manual_seed(0)
        super().__init__(nn.Linear(3, 3))


class ReadsAGlobal(RandomFeatures):
    def layer(self):
        return copy.deepcopy(SHARED)


class HasAClassAttribute(RandomFeatures):
    shared = nn.Linear(3, 3)


class OwnNetwork(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(3, 3)

    def forward(self, X):
        return self.layer(X)


class WithoutGetParams:
    def __init__(self):
        self.network = OwnNetwork()

    def fit(self, X, y):
        return self

    def predict(self, X):
        return through(self.network, X)[:, 0]


def closure(module):
    return lambda: module


def skorch_net(module, callbacks="disable"):
    skorch = pytest.importorskip("skorch")

    class Net(skorch.NeuralNetRegressor):
        def fit(self, X, y):
            return super().fit(X.astype("f4"), y.astype("f4").reshape(-1, 1))

        def predict_proba(self, X):  # skorch's predict calls this
            return super().predict_proba(X.astype("f4")).ravel()

    return Net(module, max_epochs=1, batch_size=-1, train_split=None, callbacks=callbacks)


ONE_DRAW = {
    "parameter": lambda: RandomFeatures(nn.Linear(3, 3)),
    "closure": lambda: RandomFeatures(closure(nn.Linear(3, 3))),
    "default": lambda: RandomFeatures(lambda module=SHARED: module),
    "partial": lambda: RandomFeatures(partial(copy.deepcopy, nn.Linear(3, 3))),
    "list": lambda: RandomFeatures([nn.ReLU(), nn.Linear(3, 3)]),
    "namespace": lambda: RandomFeatures(types.SimpleNamespace(parts={"a": nn.Linear(3, 3)})),
    "bound method": lambda: RandomFeatures(nn.Linear(3, 3).forward),
    "bare parameter": lambda: RandomFeatures(nn.Parameter(torch.randn(3))),
    "pipeline": lambda: make_pipeline(StandardScaler(), RandomFeatures(OwnNetwork())),
    "transformer": lambda: make_pipeline(FunctionTransformer(partial(through, SHARED)), Line()),
    "grid": lambda: GridSearchCV(RandomFeatures(), {"make": [None, nn.Linear(3, 3)]}),
    "global": ReadsAGlobal,
    "class attribute": HasAClassAttribute,
    "seeded constructor": SeedsItsConstructor,
    "no get_params": WithoutGetParams,
}
NO_SHARED_DRAW = {
    "built in fit": RandomFeatures,
    "class": lambda: RandomFeatures(OwnNetwork),
    "constructor": BuiltByConstructor,
    "constructor in a pipeline": lambda: make_pipeline(StandardScaler(), BuiltByConstructor()),
    "lazy layer": lambda: RandomFeatures(nn.LazyLinear(3)),
    "dropout": lambda: RandomFeatures(nn.Sequential(nn.ReLU(), nn.Dropout(0.2))),
    "skorch with a class": lambda: skorch_net(partial(nn.Linear, 3, 1)),
}


@pytest.mark.parametrize("name", ONE_DRAW)
def test_a_module_built_outside_fit_is_found_wherever_it_is(name):
    (sentence,) = Learner(ONE_DRAW[name]()).seeds.out_of_reach
    assert "holds a torch module that was built outside fit" in sentence


def test_a_skorch_net_with_a_module_instance_makes_no_claim():
    module = nn.Linear(3, 1)
    before = module.weight.clone()
    with pytest.warns(StabilityWarning, match="Net holds a torch module.*Pass the module's class"):
        assert not regress(skorch_net(module)).stability.converged
    assert module.weight.equal(before)


@pytest.mark.parametrize("make", [WithoutGetParams, lambda: RandomFeatures(OwnNetwork())])
def test_pretrained_weights_are_never_reset(make):
    given = make()
    holder = next(k for k, v in vars(given).items() if isinstance(v, nn.Module))
    nn.init.constant_(getattr(given, holder).layer.weight, 0.5)
    assert (getattr(Learner(given).fresh(3), holder).layer.weight == 0.5).all()


def test_skorchs_table_is_printed_for_one_bag(capsys):
    regress(skorch_net(partial(nn.Linear, 3, 1), callbacks=None))
    assert capsys.readouterr().out.count("train_loss") == 1


def test_a_frozen_network_is_data():
    frozen = FrozenEstimator(RandomFeatures(nn.Linear(3, 3)).fit(X, Y))
    assert Learner(frozen).seeds.out_of_reach == []


@pytest.mark.parametrize("name", NO_SHARED_DRAW)
def test_the_runs_seed_alone_decides_and_the_users_generator_stays(name):
    learner, estimates = NO_SHARED_DRAW[name](), []
    for users_seed in (1, 2):
        state = torch.manual_seed(users_seed).get_state()
        result = regress(learner)
        assert result.stability.converged
        assert torch.get_rng_state().equal(state)
        estimates.append(result.estimate)
    assert estimates[0] == estimates[1]


@pytest.mark.parametrize("learner", [RandomFeatures(), BuiltByConstructor()])
def test_each_bag_draws_its_own_weights(learner):
    models = SubbaggedRegressor(learner, 5, 0.5, random_state=0).fit(X, Y).estimators_
    assert len({model.layer_.weight[0, 0].item() for model in models}) == len(models) > 1


def test_a_torch_generator_is_a_seed():
    learner = Learner(RandomFeatures(partial(torch.randn, 1, generator=torch.Generator())))
    first, again, other = (learner.fresh(seed).make().item() for seed in (1, 1, 2))
    assert first == again != other


def test_a_checkpoint_changes_nothing(tmp_path):
    toys.regress(RandomFeatures(), checkpoint=tmp_path / "run", **FEW)
    resumed = toys.regress(RandomFeatures(), eps=100, n_bags=32, checkpoint=tmp_path / "run")
    whole = toys.regress(RandomFeatures(), eps=100, n_bags=32)
    assert resumed.estimate == pytest.approx(whole.estimate, abs=1e-12)


LATE_IMPORT = """
import sys
from tests import toys

class Late(toys.Line):
    def fit(self, X, y):
        import torch
        super().fit(X, y).coef_ += torch.randn(1).item()
        return self

toys.regress(eps=100)
print("torch" in sys.modules)
first, again = (toys.regress(Late(), eps=100).estimate for _ in range(2))
print(first == again, any("crossbag" in type(each).__module__ for each in sys.meta_path))
"""


def test_torch_is_not_imported_and_is_seeded_if_a_fit_imports_it():
    """A new worker is in the same position as this new process."""
    assert toys.run_python(LATE_IMPORT).stdout.split() == ["False", "True", "False"]
