"""Every class, against the host."""

import copy
import inspect
import pickle

import numpy as np
import pytest
from doubleml_cases import CASES as DOUBLEML_CASES
from doubleml_cases import X_COLS, frame
from econml_cases import CASES
from sklearn.dummy import DummyRegressor
from sklearn.tree import DecisionTreeClassifier

import crossbag.econml
from crossbag import CrossBag
from crossbag.econml import _final_forest
from tests import toys

GIVEN_LEARNERS = [name for name in CASES if "auto" not in name]
FEW = CrossBag(1e3, n_bags=16, random_state=0)
pytestmark = pytest.mark.filterwarnings("ignore::crossbag.StabilityWarning")


@pytest.fixture(autouse=True)
def _few_splits(monkeypatch):
    """These tests are not about the seed error, which takes most of the time."""
    for name in ("_SPLITS_IF_LINEAR", "_SPLITS_OTHERWISE", "_SPLITS_IF_COSTLY"):
        monkeypatch.setattr(crossbag.econml._final_stage, name, 3)


def fit(name, learners=None, cls=None, **options):
    est = CASES[name].build(cls, learners or toys.fast_learners(), **options)
    return est.fit(**CASES[name].data(), cache_values=True)


class Halves:
    """A splitter that gives the host one bag and its complement."""

    def __init__(self, bag):
        self.rows = np.flatnonzero(bag.in_bag), np.flatnonzero(bag.out_of_bag)

    def split(self, *args, **kwargs):
        return [self.rows, self.rows[::-1]]


def raw(name, est):
    """The nuisances in a form that is linear in the learners' predictions."""
    nuisances = est._cached_values.nuisances
    if "DRLearner" in name:
        treated = est.transformer.transform(est._cached_values.T.reshape(-1, 1))
        unseen = np.column_stack([treated.any(axis=1), 1 - treated])
        return [nuisances[0] * unseen, nuisances[1]]
    if "IntentToTreat" in name:
        return nuisances[1:2]
    # DRIV's preliminary effect and covariance are cross-fitted inside the bag, unlike the host's.
    return nuisances[1:4] if "DRIV" in name else nuisances


@pytest.mark.parametrize("name", GIVEN_LEARNERS)
def test_pooled_nuisances_equal_the_hosts_on_the_same_bags(name, bags):
    ours = raw(name, fit(name, resampling=FEW))
    per_bag = [raw(name, fit(name, cls=CASES[name].drop_in._host, cv=Halves(b))) for b in bags]
    out = np.array([bag.out_of_bag for bag in bags])
    for values, *hosts in zip(ours, *per_bag, strict=True):
        expected = np.einsum("bi,bi...->i...", out / out.sum(axis=0), hosts)
        np.testing.assert_allclose(values, expected, atol=1e-9)


@pytest.mark.parametrize("name", [n for n in GIVEN_LEARNERS if "IntentToTreat" not in n])
@toys.DOUBTFUL
def test_the_same_predictions_give_the_hosts_effects(name):
    learners, X = {"r": toys.Fixed(), "c": toys.FixedClassifier()}, CASES[name].data()["X"]
    est = fit(name, learners, resampling=FEW)
    host = fit(name, learners, CASES[name].drop_in._host)
    if "DRIV" in name:  # only the preliminary effect depends on the split
        host._cached_values = host._cached_values._replace(
            nuisances=(est._cached_values.nuisances[0], *host._cached_values.nuisances[1:])
        )
        host.refit_final()
    for ours, hosts in zip(
        est._cached_values.nuisances, host._cached_values.nuisances, strict=True
    ):
        np.testing.assert_allclose(ours, hosts, atol=1e-9)
    np.testing.assert_allclose(est.stability_.estimate, np.ravel(est.const_marginal_ate(X)))
    if not est.stability_.final_stage_seed_se.any():
        np.testing.assert_allclose(est.effect(X), host.effect(X), atol=1e-8)


@pytest.mark.parametrize("name", GIVEN_LEARNERS)
def test_without_resampling_it_is_the_host(name):
    effects = []
    for cls in (CASES[name].drop_in, CASES[name].drop_in._host):
        np.random.seed(0)
        effects.append(fit(name, cls=cls, random_state=0).effect(CASES[name].data()["X"]))
    np.testing.assert_array_equal(*effects)


@pytest.mark.parametrize("name", GIVEN_LEARNERS)
def test_default_scale_replay_score_and_copies(name, monkeypatch):
    monkeypatch.setattr(_final_forest, "MAX_TREES", 40)
    case, data = CASES[name], CASES[name].data()
    est = case.fit(resampling=CrossBag(n_bags=8), random_state=3)
    assert est.stability_.seed == 3
    assert (est.stability_.eps == 0.1 * est.stability_.standard_error).all()
    assert ((est.stability_.standard_error > 0.02) & (est.stability_.standard_error < 1)).all()
    assert np.isfinite(est.score(**data)).all()
    effects = est.effect(data["X"])
    for other in (copy.deepcopy(est).fit(**data), pickle.loads(pickle.dumps(est))):
        np.testing.assert_array_equal(other.effect(data["X"]), effects)
        assert other.stability_ == est.stability_


@pytest.mark.parametrize("name", sorted({*crossbag.econml.__all__} - {"effects_at"}))
def test_signatures_are_the_hosts(name):
    cls = getattr(crossbag.econml, name)
    ours = dict(inspect.signature(cls).parameters)
    assert ours.pop("resampling").default is None
    assert list(ours.values()) == list(inspect.signature(cls._host).parameters.values())
    fit = "fit_nuisance" if name == "DRTester" else "fit"
    assert inspect.signature(getattr(cls, fit)) == inspect.signature(getattr(cls._host, fit))


def test_agrees_with_doubleml_on_the_same_bags():
    df, fast = frame(), toys.fast_learners()
    irm, plr = (DOUBLEML_CASES[n].build(None, fast, resampling=FEW).fit() for n in ("IRM", "PLR"))
    line = crossbag.econml.LinearDML(model_y=fast["r"], model_t=fast["r"], resampling=FEW)
    assert line.fit(df.y, df.dose, W=df[X_COLS]).ate() == pytest.approx(plr.coef[0], abs=1e-10)
    robust = crossbag.econml.LinearDRLearner(
        model_regression=toys.LinePerArm(), model_propensity=fast["c"], resampling=FEW
    )
    assert robust.fit(df.y, df.d, W=df[X_COLS]).ate() == pytest.approx(irm.coef[0], abs=1e-10)


@pytest.mark.parametrize("name", ["LinearDML", "LinearDRIV", "LinearIntentToTreatDRIV"])
def test_no_held_out_outcome_reaches_a_bags_predictions(name, bags):
    case, data = CASES[name], CASES[name].data()
    case.build(learners=toys.fast_learners(), resampling=FEW).fit(**data)
    data["Y"] = data["Y"] + 100 * bags[0].out_of_bag
    case.build(learners=toys.fast_learners(), resampling=FEW).fit(**data)
    for key, values in bags[0].predictions.items():
        np.testing.assert_array_equal(bags[16].predictions[key], values)
    assert any((bags[17].predictions[k] != v).any() for k, v in bags[1].predictions.items())


@toys.DOUBTFUL
def test_raw_predictions_are_pooled_not_pseudo_outcomes(bags):
    learners = {"r": DummyRegressor(), "c": DecisionTreeClassifier()}
    est, df = fit("DRLearner", learners, resampling=FEW), frame(300)
    times_out = np.sum([bag.out_of_bag for bag in bags], axis=0)
    m, g = (
        np.sum([bag.predictions[key][:, 0] for bag in bags], axis=0) / times_out
        for key in ("model_propensity", "model_regression")
    )
    weights = df.d / np.maximum(m, 1e-6) - (1 - df.d) / np.maximum(1 - m, 1e-6)
    assert est.ate(df[["x0"]]) == pytest.approx(np.mean(weights * (df.y - g)))


@pytest.mark.parametrize("name", ["LinearDRLearner auto", "LinearDRIV", "DynamicDML"])
def test_checkpoints_and_workers(name, tmp_path, bags):
    def run(n_bags, **settings):
        choices = {"model_propensity": "linear", "model_regression": [toys.Line(), toys.Line(9)]}
        resampling = CrossBag(1e3, n_bags=n_bags, **settings)
        return fit(name, resampling=resampling, **(choices if "auto" in name else {})).stability_

    whole = run(20, random_state=0)
    run(16, random_state=0, n_jobs=2, checkpoint=tmp_path / "run")
    np.testing.assert_allclose(run(20, checkpoint=tmp_path / "run").estimate, whole.estimate, 1e-12)
    assert len(bags) == 24
