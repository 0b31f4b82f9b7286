"""What the drop-in classes add to DoubleML's: the settings, the report, and bags for folds.

Here and in the rest of this package, the "host" is DoubleML or its own class. ``drop_in`` sends a
call of ``fit`` to ``CrossBagged._fit``, and a fit on bags continues in ``_fit.fit_on_bags``.
"""

import copy
import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from numbers import Integral
from typing import Any

from crossbag._settings import CrossBag, asks_for_effects, has_own_targets, on_folds
from crossbag._warnings import warn
from crossbag.doubleml._fit import JOINT_BANDS, FitPlan, fit_on_bags
from crossbag.doubleml._help import HELP
from crossbag.doubleml._host import Inside
from crossbag.doubleml._repetitions import one_repetition
from crossbag.engine._provenance import described_model
from crossbag.learners._global_state import isolated
from crossbag.patching._drop_in import DropIn, NoFolds, Refusal, warn_left_on_folds, warn_unused
from crossbag.reporting._report import StabilityReport


class WithReport(DropIn):
    """The base of every drop-in class: it holds the settings and the report."""

    _help = HELP
    _resampling: CrossBag | None = None
    _stability: StabilityReport | None = None
    #: ``n_folds`` and ``n_rep``, if the user gave them. The host itself is built with dummy values.
    _given: dict[str, Any] | None = None
    #: The constructor's arguments, if ``patch`` and not the user chose the bags. The model is built
    #: again from them if it turns out to need its folds.
    _unpatched: dict[str, Any] | None = None

    @property
    def resampling(self) -> CrossBag | None:
        """The cross-bagging settings, or None if the model uses folds."""
        return self._resampling

    @property
    def stability(self) -> StabilityReport | None:
        """The report of the last cross-bagged fit, or None if there was none."""
        return self._stability

    def _default(self, name: str) -> Any:
        return inspect.signature(self._host.__init__).parameters[name].default

    def _as_given(self, name: str) -> Any:
        """The user's ``n_folds`` or ``n_rep``, or else the host's default."""
        # Models stored by 0.1 and 0.2 have these only among the arguments kept under the patch.
        return (self._given or self._unpatched or {}).get(name, self._default(name))

    def _note_folds(self, resampling: CrossBag, arguments: dict[str, Any]) -> None:
        if asks_for_effects(resampling):
            raise ValueError(
                "targets='effects' is for EconML's CATEs. In DoubleML, give a callable that "
                "returns what you will report, such as targets=lambda model: model.gate(groups), "
                "or model.cate(basis)."
            )
        self._given = {name: arguments[name] for name in ("n_folds", "n_rep") if name in arguments}
        n_folds = self._as_given("n_folds")
        if resampling.rho == "folds" and not (isinstance(n_folds, Integral) and int(n_folds) > 1):
            raise NoFolds(f"rho='folds' needs an int of at least 2 in n_folds, got {n_folds!r}.")

    def _warn_of_unused_folds(self, uses_n_folds: bool = False) -> None:
        assert self._resampling is not None
        uses_n_folds = uses_n_folds or self._resampling.rho == "folds"
        names = ("n_rep",) if uses_n_folds else ("n_folds", "n_rep")
        given = {name: self._as_given(name) for name in names}
        warn_unused([f"{k}={v}" for k, v in given.items() if v != self._default(k)])

    def _settings(self) -> CrossBag:
        """The settings for a run, in which ``rho`` is a number."""
        assert self._resampling is not None
        return on_folds(self._resampling, self._as_given("n_folds"))

    def _rows_of_folds(self) -> str:
        """The setting that gives a bag the rows of five folds."""
        return 'rho="folds"' if self._as_given("n_folds") == 5 else "rho=0.8"

    def _described(self) -> dict[str, Any]:
        """For the report's record."""
        data = Inside(self).data
        columns = {"outcome": "y_col", "treatments": "d_cols", "covariates": "x_cols"}
        columns |= {"instruments": "z_cols", "clusters": "cluster_cols"}
        found = {key: getattr(data, name, None) for key, name in columns.items()}
        return described_model(self, found, ("n_folds", "n_rep"))

    def _describe_bags(self) -> str:
        described = f"Cross-bagging: {self._resampling!r}"
        return described if self._stability is None else f"{described}\n{self._stability}"


class CrossBagged(WithReport):
    """A model that is fitted from recipes, which is every model but ``RDFlex``."""

    #: The folds that a quantile model uses inside each bag; 0 for the other models.
    _inner_folds = 0

    def _fit_plan(self, arguments: dict[str, Any]) -> FitPlan:
        """Check the arguments of ``fit``, and say what to learn."""
        raise NotImplementedError

    def _switch_to_bags(self, resampling: CrossBag) -> None:
        Inside(self).use_one_fold()
        self._resampling = resampling

    def _refusal(self, arguments: dict[str, Any]) -> str:
        if getattr(arguments.get("ps_processor_config"), "cv_calibration", False):
            return "cv_calibration=True calibrates fold by fold. Set it to False."
        return ""

    def _construct(
        self, resampling: CrossBag | None, arguments: dict[str, Any], asked: bool
    ) -> None:
        if resampling is not None:
            try:
                self._note_folds(resampling, arguments)
                weights = one_repetition(
                    arguments.get("weights"), self._as_given("n_rep"), "weights"
                )
            except Refusal as refusal:
                if asked:
                    raise
                warn_left_on_folds(self, str(refusal))
                resampling = None
        if resampling is None:
            self._host.__init__(self, **arguments)
            return
        if self._inner_folds:
            self._inner_folds = arguments.get("n_folds", self._inner_folds)
            if not isinstance(self._inner_folds, int) or self._inner_folds < 2:
                raise ValueError(f"n_folds must be an int of at least 2, got {self._inner_folds}.")
        no_folds = {"n_folds": 2, "n_rep": 1, "draw_sample_splitting": False}
        if weights is not None:
            no_folds["weights"] = weights
        self._host.__init__(self, **(arguments | no_folds))
        self._switch_to_bags(resampling)
        self._unpatched = None if asked else arguments
        self._warn_of_unused_folds(uses_n_folds=bool(self._inner_folds))

    def _fit(self, arguments: dict[str, Any]) -> Any:
        if self._resampling is not None:
            try:
                external = arguments.get("external_predictions")
                external = one_repetition(external, self._as_given("n_rep"), "external_predictions")
                plan = self._fit_plan(arguments | {"external_predictions": external})
                fitted, finished = fit_on_bags(self, plan, self._settings(), arguments)
            except Refusal as refusal:
                self._return_to_folds(refusal)
            else:
                # Only now is the model touched, so a failed or interrupted fit leaves it as it was.
                Inside(self).adopt(fitted)
                self._stability = finished.report
                finished.warn()
                return self
        return self._host.fit(self, **arguments)

    def _return_to_folds(self, reason: Exception) -> None:
        """Go back to folds with a warning if ``patch`` chose the bags; otherwise raise ``reason``.

        A script that runs under the patch must go on as it was written.
        """
        if self._unpatched is None:
            raise reason
        arguments, parameters = self._unpatched, list(Inside(self).set_parameters())
        self._resampling = self._stability = self._unpatched = None
        self._host.__init__(self, **arguments)
        for each in parameters:
            self._host.set_ml_nuisance_params(self, *each)
        warn_left_on_folds(self, str(reason))

    @contextmanager
    def _as_host(self) -> Iterator[None]:
        """In this block, every method behaves as the host's own."""
        settings, self._resampling = self._resampling, None
        try:
            yield
        finally:
            self._resampling = settings

    def bootstrap(self, method: str = "normal", n_rep_boot: int = 500) -> Any:
        """As in DoubleML. Its draws are outside the promise, and the report then says so."""
        result, report = self._host.bootstrap(self, method, n_rep_boot), self._stability
        if report is not None and JOINT_BANDS not in report.notes:
            self._stability = replace(report, notes=(*report.notes, JOINT_BANDS))
        return result

    def sensitivity_benchmark(self, benchmarking_set: Any, fit_args: Any = None) -> Any:
        """As in DoubleML. The short model's coefficient is cross-bagged from the same seed."""
        model, settings = self, self._resampling
        if settings is not None and self._stability is not None:
            model = copy.copy(self)
            # The checkpoint belongs to the long model, and so do a callable and its units.
            own: Any = {"targets": "estimate", "eps": None} if has_own_targets(settings) else {}
            model._resampling = replace(
                settings, checkpoint=None, random_state=self._stability.seed, **own
            )
        return self._host.sensitivity_benchmark(model, benchmarking_set, fit_args)


class WithFolds(CrossBagged):
    """For the host classes that show their folds, and let them be set."""

    def _folds_to_show(self) -> tuple[Any, Any]:
        """Real folds to show: the stored one trains and tests on all rows, which would mislead."""
        warn(
            "A cross-bagged model has no folds. These are held-out splits for your own use, and "
            "the estimate does not rest on them."
        )
        with isolated():
            return Inside(self).draw_folds(self._as_given("n_folds"))

    @property
    def smpls(self) -> Any:
        """As in DoubleML; a cross-bagged model gives folds that it does not use."""
        return self._folds_to_show()[0] if self._resampling else self._host.smpls.fget(self)

    def draw_sample_splitting(self) -> Any:
        """As in DoubleML; a cross-bagged model has no folds to draw."""
        if self._resampling is None:
            return self._host.draw_sample_splitting(self)
        warn_unused(["draw_sample_splitting()"])
        return self

    def set_sample_splitting(self, all_smpls: Any, all_smpls_cluster: Any = None) -> Any:
        """As in DoubleML; a cross-bagged model refuses."""
        if self._resampling is not None:
            self._return_to_folds(
                ValueError(
                    "set_sample_splitting() sets folds, and a cross-bagged model has none. To keep "
                    "rows together, name them in cluster_cols; to use your folds, pass "
                    "resampling=None."
                )
            )
        return self._host.set_sample_splitting(self, all_smpls, all_smpls_cluster)
