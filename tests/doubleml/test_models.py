"""Every model and score, against the host."""

import copy
import inspect

import doubleml
import numpy as np
import pytest
from doubleml_cases import CASES, frame
from sklearn.model_selection import train_test_split

import crossbag.doubleml
from crossbag import CrossBag
from crossbag.learners import _steps
from tests import toys

EVERY_CASE = pytest.mark.parametrize("name", CASES)
FEW = CrossBag(1e3, n_bags=16, random_state=0)
pytestmark = pytest.mark.filterwarnings("ignore::crossbag.StabilityWarning")


def parts(model):
    lists = ("_modellist", "_modellist_0", "_modellist_1")
    return [child for name in lists for child in getattr(model, name, [])] or [model]


def host_predictions(host, bag):
    """What the host predicts for all rows after training on one bag."""
    in_bag = bag.in_bag[getattr(host, "id_positions", slice(None))]
    # The nested models split their training rows in the order in which they get them.
    train = bag.shared.get("order", np.flatnonzero(in_bag))
    host = copy.copy(host)  # a quantile model moves its starting value in each call
    host._i_rep, host._i_treat = 0, 0
    nested = "order" in bag.shared
    if hasattr(host, "quantile"):
        # The host starts its search from all outcomes, which lets a row's own reach its prediction.
        data = host._dml_data
        strata = data.d if data.z is None else data.d + 2 * data.z.ravel()
        first = train_test_split(train, test_size=0.5, random_state=42, stratify=strata[train])[0]
        y = data.y[first]
        host._coef_start_val = np.quantile(y[data.d[first] == host.treatment], host.quantile)
        host._coef_bounds = y.min(), y.max()
    smpls = [(train, np.arange(len(in_bag)))] * (host.n_folds if nested else 1)
    external = dict.fromkeys(host.params_names)
    return host._nuisance_est(
        smpls=smpls, n_jobs_cv=None, external_predictions=external, return_models=False
    )[1]["predictions"]


@pytest.mark.parametrize("name", [name for name in CASES if "isotonic" not in name])
@toys.DOUBTFUL
def test_pooled_predictions_equal_the_hosts_on_the_same_bags(name, bags):
    case, learners = CASES[name], toys.fast_learners()
    settings = CrossBag(1e3, n_bags=48 if "two-way" in name else 16, random_state=0)
    model = case.build(learners=learners, resampling=settings).fit()
    out = np.array([bag.out_of_bag for bag in bags])
    hosts = parts(case.build(case.drop_in._host, learners))
    compared = 0
    for ours, host in zip(parts(model), hosts, strict=True):
        for column, treatment in enumerate(host._dml_data.d_cols):
            if host._dml_data.n_treat > 1:
                host._dml_data.set_x_d(treatment)
            per_bag = [host_predictions(host, bag) for bag in bags]
            for key, values in ours.predictions.items():
                # The host's preliminary effect sees the held-out rows; ours has other folds.
                if "IV-type" in name and key == "ml_g":
                    continue
                if per_bag[0][key] is None:
                    assert np.isnan(values).all()
                    continue
                expected = np.sum(out * [p[key] for p in per_bag], axis=0) / out.sum(axis=0)
                np.testing.assert_allclose(values[:, 0, column], expected, atol=1e-8, err_msg=key)
                compared += 1
    assert compared


class KeepsItsStart(doubleml.DoubleMLLPQ):
    def _nuisance_est(self, *args, **kwargs):
        return doubleml.DoubleMLLPQ._nuisance_est(copy.copy(self), *args, **kwargs)


# The host weights clustered folds unequally, and CVaR's preliminary quantile needs no learner.
_FOLDS_MATTER = ("clusters", "PLPR", "CVAR", "CVaR")


@pytest.mark.parametrize("name", [n for n in CASES if not any(w in n for w in _FOLDS_MATTER)])
@toys.DOUBTFUL
def test_the_same_predictions_give_the_hosts_estimate(name, monkeypatch):
    np.random.seed(0)
    monkeypatch.setattr(_steps, "_one_class_model", lambda y: toys.FixedClassifier().fit(None, y))
    case, learners = CASES[name], {"r": toys.Fixed(), "c": toys.FixedClassifier()}
    model = case.build(learners=learners, resampling=FEW).fit()
    host = case.build(case.drop_in._host, learners)
    # LPQ's score can have several roots. Ours is the one the host finds for external predictions,
    # where its search does not start from a value that depends on the folds.
    for part in parts(host):
        if "LPQ" in name:
            part.__class__ = KeepsItsStart
    host.fit()
    np.testing.assert_allclose(model.summary, host.summary, rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(model.stability.estimate, host.coef, rtol=1e-6)
    np.testing.assert_allclose(model.stability.standard_error, host.se, rtol=1e-6)


@EVERY_CASE
def test_without_resampling_it_is_the_host(name):
    summaries = []
    for cls in (CASES[name].drop_in, CASES[name].drop_in._host):
        np.random.seed(0)
        summaries.append(CASES[name].build(cls, toys.fast_learners()).fit().summary)
    assert summaries[0].equals(summaries[1])


@EVERY_CASE
@toys.DOUBTFUL
def test_forests_fit_print_and_repeat(name):
    model = CASES[name].build(resampling=CrossBag(eps_se=5, random_state=0))
    first = model.fit().summary
    assert np.isfinite(first.to_numpy()).all()
    assert model.stability.converged
    assert model.stability.trees_per_bag
    assert f"{model.stability.n_bags} bags" in str(model)
    assert "No. folds" not in str(model)
    assert model.fit().summary.equals(first)


@pytest.mark.parametrize("name", crossbag.doubleml.__all__)
def test_signatures_are_the_hosts(name):
    cls = getattr(crossbag.doubleml, name)
    ours = dict(inspect.signature(cls).parameters)
    assert ours.pop("resampling").default is None
    assert list(ours.values()) == list(inspect.signature(cls._host).parameters.values())
    assert inspect.signature(cls.fit) == inspect.signature(cls._host.fit)
    assert cls._host.__name__ == name


@pytest.mark.parametrize("name", ["IRM", "SSM nonignorable", "CVAR", "PQ", "LPQ"])
@toys.DOUBTFUL
def test_no_held_out_outcome_reaches_a_bags_predictions(name, bags):
    case = CASES[name]
    data = case.data()
    case.build(learners=toys.fast_learners(), data=data, resampling=FEW).fit()
    before = bags[0]
    # Shuffling within arms keeps the quantile models' search range, which reads all outcomes.
    df = data.data.copy()
    cells = df[data.d_cols[0]] if df[data.d_cols[0]].nunique() == 2 else np.zeros(len(df))
    for cell in np.unique(cells):
        rows = before.out_of_bag & (cells == cell)
        df.loc[rows, "y"] = df.y[rows].to_numpy()[::-1]
    data = case.data()
    data.data["y"] = df.y
    data._set_y_z()
    case.build(learners=toys.fast_learners(), data=data, resampling=FEW).fit()
    for key, values in before.predictions.items():
        np.testing.assert_allclose(bags[16].predictions[key], values, rtol=0, atol=1e-12)
    assert any((bags[17].predictions[k] != v).any() for k, v in bags[1].predictions.items())


@pytest.mark.parametrize("name", ["PLR IV-type", "PLIV IV-type"])
def test_iv_type_learns_the_outcome_less_the_preliminary_effect(name, bags):
    df, X = frame(), frame()[["x0", "x1", "x2"]]
    CASES[name].build(learners=toys.fast_learners(), resampling=FEW).fit()
    thetas = [bag.predictions["preliminary"][bag.out_of_bag][0] for bag in bags]
    for bag, theta in zip(bags, thetas, strict=True):
        line = toys.Line().fit(X[bag.in_bag], (df.y - theta * df.dose)[bag.in_bag])
        np.testing.assert_allclose(bag.predictions["ml_g"], bag.out_of_bag * line.predict(X))
    # The preliminary effect is the host's partialling-out estimate on two random folds.
    plain = CASES[name.split()[0]]
    np.random.seed(0)
    hosts = (
        plain.build(plain.drop_in._host, toys.fast_learners(), n_folds=2, n_rep=64).fit().all_coef
    )
    assert np.mean(thetas) == pytest.approx(hosts.mean(), abs=3 * hosts.std() * np.sqrt(5 / 64))


@pytest.mark.parametrize("name", ["PLR clusters", "PLPR cre_normal", "PLIV two-way clusters"])
def test_clusters_give_the_plain_sandwich(name, bags):
    settings = CrossBag(1e3, n_bags=48, random_state=0)
    model = CASES[name].build(learners=toys.fast_learners(), resampling=settings).fit()
    a, b = (model.psi_elements[key].ravel() for key in ("psi_a", "psi_b"))
    theta, squares = -b.sum() / a.sum(), 0
    for labels in model._dml_data.cluster_vars.T:
        squares += sum((a * theta + b)[labels == label].sum() ** 2 for label in set(labels))
        assert not any(set(labels[bag.in_bag]) & set(labels[bag.out_of_bag]) for bag in bags)
    if len(counts := [len(set(labels)) for labels in model._dml_data.cluster_vars.T]) == 2:
        squares *= min(counts) / (min(counts) - 1)
    assert (model.coef[0], model.se[0]) == pytest.approx((theta, np.sqrt(squares) / abs(a.sum())))


def test_cvar_by_hand():
    """CVaR is the least value of its score over the quantile."""
    df = frame()
    model = CASES["CVAR"].build(learners=toys.fast_learners(), resampling=FEW).fit()
    g, m = (model.predictions[key].ravel() for key in ("ml_g", "ml_m"))
    weights = df.d / m / np.mean(df.d / m)
    values = [np.mean(weights * (np.maximum(q, 2 * df.y - q) - g) + g) for q in df.y]
    assert model.coef[0] == pytest.approx(min(values), abs=0.01 * model.se[0])


def test_a_panel_keeps_each_id_together(bags):
    model = CASES["DIDMulti cross sections"].build(learners=toys.fast_learners(), resampling=FEW)
    ids = model.fit()._dml_data.id_var
    assert len(bags) == 16, "the cells share their bags"
    assert not any(set(ids[bag.in_bag]) & set(ids[bag.out_of_bag]) for bag in bags)
