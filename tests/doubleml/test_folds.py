"""What a script says about folds: ``n_folds``, ``n_rep``, and inputs that go with them."""

import pickle

import doubleml
import numpy as np
import pytest
from doubleml_cases import ALL_CASES

import crossbag
from crossbag import CrossBag
from tests import toys

FAST = toys.fast_learners()
pytestmark = pytest.mark.filterwarnings("ignore::crossbag.StabilityWarning")
N_REP_IS_UNUSED = pytest.mark.filterwarnings("ignore:n_rep=3 is not used")


def settings(rho=0.5, n_bags=40):
    return CrossBag(1e3, rho=rho, n_bags=n_bags, random_state=0)


def build(name, rho=0.5, n_bags=40, **options):
    return ALL_CASES[name].build(None, FAST, resampling=settings(rho, n_bags), **options)


def under_the_patch(name, rho=0.5, **options):
    with crossbag.patch(settings(rho)):
        return ALL_CASES[name].build(ALL_CASES[name].drop_in._host, FAST, **options)


@pytest.mark.parametrize(
    "name", ["PLR", "IRM clusters", "PLIV partial Z", "APOS", "DIDMulti", "CVAR", "RDFlex sharp"]
)
def test_rho_folds_is_the_share_that_the_given_folds_train_on(name, bags):
    """No warning calls n_folds unused, since any warning fails the test."""
    model = build(name, "folds", 32, n_folds=3)
    # DoubleML's own RDFlex cannot be pickled.
    model = model.fit(1) if "RDFlex" in name else pickle.loads(pickle.dumps(model)).fit()
    assert (model.stability.rho, model.resampling.rho) == (2 / 3, "folds")
    # Each stratum's share is rounded to a whole row, and no stratum here has under 25.
    assert np.mean([bag.in_bag for bag in bags]) == pytest.approx(2 / 3, abs=1 / 25)


@pytest.mark.parametrize("name", [*{c.model: name for name, c in ALL_CASES.items()}.values()])
def test_every_model_takes_rho_from_its_folds(name):
    assert build(name, "folds", n_folds=4)._settings().rho == 0.75


def test_rho_folds_follows_the_hosts_default_into_a_benchmark():
    models = [build("IRM", rho, 64).fit() for rho in ("folds", 0.8)]
    assert models[0].stability == models[1].stability
    assert models[0].sensitivity_benchmark(["x0"]).equals(models[1].sensitivity_benchmark(["x0"]))


def test_a_part_of_a_composite_has_its_folds():
    assert build("APOS", "folds", n_folds=3).modellist[0].fit().stability.rho == 2 / 3


def test_two_way_clusters_train_on_as_many_rows_as_their_folds(bags):
    build("PLIV two-way clusters", "folds", 160, n_folds=3).fit()
    case = ALL_CASES["PLIV two-way clusters"]
    folds = case.build(doubleml.DoubleMLPLIV, FAST, n_folds=3).smpls[0]
    expected = np.mean([len(train) for train, _ in folds])
    # A bag's size has a standard deviation of a few rows, and 160 bags are averaged.
    assert np.mean([bag.in_bag.sum() for bag in bags]) == pytest.approx(expected, abs=1)


def test_rho_folds_needs_two_folds():
    with pytest.raises(ValueError, match="rho='folds' needs an int of at least 2 in n_folds"):
        build("PLR", "folds", n_folds=1)
    with pytest.warns(UserWarning, match="not cross-bagged.*rho='folds'"):
        model = under_the_patch("PLR", "folds", n_folds=1, draw_sample_splitting=False)
    assert (model.resampling, model.n_folds) == (None, 1)


@pytest.mark.parametrize("n_folds", [3, 5])
def test_cluster_splits_fill_the_grid_of_folds_per_cluster(n_folds):
    model = under_the_patch("PLIV two-way clusters", "folds", n_folds=n_folds)
    with pytest.warns(UserWarning, match="has no folds"):
        assert len(model.smpls_cluster[0]) == model._n_folds_per_cluster**2 == n_folds**2


def test_the_grid_of_folds_does_not_reach_the_standard_error():
    model = build("PLR clusters").fit()
    assert model._n_folds_per_cluster == 5
    frameworks = model.framework, model.construct_framework()
    for framework in frameworks:
        framework.sensitivity_analysis(cf_y=0.0, cf_d=0.0)
        np.testing.assert_allclose(framework.sensitivity_params["se"]["lower"], model.se)


COLUMN = np.linspace(0.4, 0.6, 240)[:, None]
UNEQUAL = COLUMN + np.array([0, 0, 0.01])


def weights(bar):
    return {"weights": np.linspace(0.5, 1.5, 240), "weights_bar": bar}


def sensitivity(model):
    return model.sensitivity_analysis().sensitivity_params["theta"]["lower"].tolist()


@N_REP_IS_UNUSED
@pytest.mark.parametrize("name", ["IRM", "APO", "APOS"])
@pytest.mark.parametrize("make", [build, under_the_patch])
def test_equal_columns_of_weights_count_as_one(name, make):
    given = weights(np.tile(COLUMN, 3))
    model, expected = make(name, n_rep=3, weights=given), build(name, weights=weights(COLUMN))
    assert sensitivity(model.fit()) == sensitivity(expected.fit())
    assert given["weights_bar"].shape == (240, 3)


@N_REP_IS_UNUSED
@pytest.mark.parametrize(("name", "key"), [("IRM", "d"), ("APOS", 1)])
@pytest.mark.parametrize("make", [build, under_the_patch])
def test_equal_columns_of_external_predictions_count_as_one(name, key, make):
    model = make(name, n_rep=3).fit(external_predictions={key: {"ml_m": np.tile(COLUMN, 3)}})
    expected = build(name).fit(external_predictions={key: {"ml_m": COLUMN}})
    assert model.stability == expected.stability


@N_REP_IS_UNUSED
def test_unequal_columns_are_refused_or_stay_on_folds():
    with pytest.raises(NotImplementedError, match=r"weights\['weights_bar'\].*n_rep=3"):
        build("IRM", n_rep=3, weights=weights(UNEQUAL))
    with pytest.raises(NotImplementedError, match=r"\['d'\]\['ml_m'\].*n_rep=3"):
        build("IRM", n_rep=3).fit(external_predictions={"d": {"ml_m": UNEQUAL}})
    with pytest.warns(UserWarning, match="not cross-bagged.*n_rep=3"):
        model = under_the_patch("IRM", n_rep=3, weights=weights(UNEQUAL)).fit()
    assert (model.stability, model.all_coef.shape) == (None, (1, 3))


def test_columns_that_do_not_match_n_rep_get_the_hosts_error():
    with pytest.raises(ValueError, match="weights_bar must have shape"):
        build("IRM", weights=weights(np.tile(COLUMN, 3)))


@pytest.mark.parametrize("n_folds_inner", [1, 0, 2.5])
def test_too_few_inner_folds_get_the_hosts_error(n_folds_inner):
    with pytest.raises((ValueError, TypeError)) as hosts:
        ALL_CASES["LPLR"].build(doubleml.DoubleMLLPLR, FAST, n_folds_inner=n_folds_inner)
    with pytest.raises(hosts.type) as ours:
        build("LPLR", n_folds_inner=n_folds_inner)
    assert str(ours.value) == str(hosts.value)
