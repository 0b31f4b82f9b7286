import numpy as np
import pytest
from matplotlib.figure import Figure

from crossbag import compare_methods, seed_audit


def test_table_and_curves_by_hand():
    ax = Figure().subplots()
    methods = {"wild": float, "calm": seed_audit(lambda seed: 5.0, 3)}
    table = compare_methods(methods, 1.5, 0.1, n_seeds=4, ax=ax).set_index("method")
    assert table.r.to_dict() == {"wild": pytest.approx(5), "calm": 0}
    assert table.n_seeds.tolist() == [4, 3]
    assert table.seed_se.tolist() == pytest.approx([np.sqrt(5 / 3), 0])
    assert (table.seconds > 0).all()
    wild, calm = ax.lines[:2]
    assert (wild.get_label(), calm.get_label()) == ("wild", "calm")
    assert np.interp([0.5, 1.5, 3.3], *wild.get_data()).tolist() == [1, 0.5, 0]


def test_methods_share_their_seeds():
    table = compare_methods({"a": float, "b": float}, 1, random_state=np.random.default_rng(0))
    assert table["mean"][0] == table["mean"][1] > 100


def test_bad_input_fails_before_any_fit():
    with pytest.raises(ValueError, match="eps"):
        compare_methods({"a": pytest.fail}, -1)
    with pytest.raises(TypeError, match="methods"):
        compare_methods({"a": pytest.fail, "b": 3}, 1)
