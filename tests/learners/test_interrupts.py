"""Ctrl-C stops a run even if the learner catches it, and that bag is neither pooled nor saved."""

import signal
import threading
from contextlib import suppress

import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.neural_network import MLPRegressor

from crossbag import seed_audit
from tests import toys
from tests.toys import Line, X, Y

FEW = {"eps": 100, "n_bags": 24}


@pytest.fixture(autouse=True)
def _pythons_own_handler():
    """A process that was started in the background ignores Ctrl-C."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


class Stubborn(Line):
    """Gets Ctrl-C in one of its fits, catches it as skorch does, and is left half trained."""

    def __init__(self, then_fails=False):
        self.then_fails, self.penalty = then_fails, 1.0

    def fit(self, X, y):
        Stubborn.fits_left -= 1
        self.coef_ = 0 * super().fit(X, y).coef_
        with suppress(KeyboardInterrupt):
            if Stubborn.fits_left == 0:
                signal.raise_signal(signal.SIGINT)
            return super().fit(X, y)
        if self.then_fails:
            raise ValueError("no weights")
        return self


@pytest.mark.parametrize("then_fails", [False, True])
@pytest.mark.parametrize("fit", [1, 2, 20])
def test_the_run_stops_and_resumes_to_the_uninterrupted_answer(tmp_path, fit, then_fails):
    Stubborn.fits_left, learner = fit, Stubborn(then_fails)
    with pytest.raises(KeyboardInterrupt):
        toys.regress(learner, checkpoint=tmp_path / "run", **FEW)
    assert Stubborn.fits_left == 0
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    resumed = toys.regress(learner, checkpoint=tmp_path / "run", **FEW)
    assert resumed.estimate == toys.regress(**FEW).estimate


def test_a_search_over_networks_stops_at_once(monkeypatch):
    calls = []

    def interrupt(*_):
        calls.append(None)
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(MLPRegressor, "_backprop", interrupt)
    with pytest.raises(KeyboardInterrupt):
        toys.regress(GridSearchCV(MLPRegressor(), {"alpha": [1, 2]}), **FEW)
    assert len(calls) == 1


def test_an_audit_stops():
    Stubborn.fits_left = 2
    with pytest.raises(KeyboardInterrupt):
        seed_audit(lambda seed: Stubborn().fit(X, Y).coef_[0], 5)
    assert Stubborn.fits_left == 0


def test_a_programs_own_handler_still_decides():
    Stubborn.fits_left, seen = 5, []
    signal.signal(signal.SIGINT, lambda *_: seen.append(None))
    assert toys.regress(Stubborn(), **FEW).estimate == toys.regress(**FEW).estimate
    assert len(seen) == 1


def test_a_run_outside_the_main_thread_needs_no_handler():
    results = []
    thread = threading.Thread(target=lambda: results.append(toys.regress(**FEW).estimate))
    thread.start()
    thread.join()
    assert results == [toys.regress(**FEW).estimate]
