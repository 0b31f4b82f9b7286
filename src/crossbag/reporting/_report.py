"""``StabilityReport``: what a run reached."""

import html
import math
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from crossbag._types import Floats

_PICKLE_VERSION = 1
# A printed report should fit on a screen or two. ``to_frame`` and ``to_dict`` have everything.
_ROWS_SHOWN, _CANDIDATES_SHOWN = 20, 60
_ONLY_IN_THE_RECORD = ("scipy", "pandas", "python")
_FLIP = "flip_probability: the chance that another seed changes whether the interval contains 0."
#: How a note starts that puts ``policy_change_share`` into words of its own.
ANOTHER_SEED = "Another seed would"
_FORMATS = {"weight": "{:.2f}".format, "out-of-bag loss": "{:.4g}".format}
_BAR = (
    '<tr><td>{0}</td><td style="text-align:right">{1:.0%}</td><td style="width:12em">'
    '<div style="width:{1:.0%};height:0.9em;background:#1f77b4"></div></td></tr>'
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StabilityReport:
    """How far another seed would move a cross-bagged estimate.

    Every cross-bagged fit makes one: it is ``model.stability`` in DoubleML, ``est.stability_`` in
    EconML, and ``result.stability`` from ``cross_bag``. Print it for a summary, and check
    ``converged`` in a script. It is read-only.

    A target is a quantity that had to be stable, by default the estimate. Arrays have one entry
    per target, and NaN where a figure does not apply.

    Attributes
    ----------
    converged : bool
        Whether the promise holds: two seeds differ by ``eps`` or more, in any target, with
        probability at most ``delta``.
    has_tolerance : bool
        False for a fixed ``n_bags`` with no tolerance given. ``eps`` is then the default one.
    n_bags : int
        The number of bags that were pooled.
    delta : float
        The greatest acceptable probability of a difference of ``eps`` or more.
    rho : float
        The share of the rows, or of the clusters, in a bag. It is the setting, unless small strata
        or topping up have moved the real share by more than 0.025.
    seed : int
        The run's seed. Pass it as ``random_state`` to repeat the run.
    names : tuple of str
        The names of the targets.
    estimate : array
        The values of the targets.
    eps : array
        The tolerance that was asked for, in each target's units.
    achieved_eps : array
        The tolerance that this run can promise.
    seed_se : array
        The seed error: the standard deviation of the estimate over seeds, or its Monte Carlo
        standard error. It is not a sampling error.
    bag_seed_se : array
        The part of ``seed_se`` that comes from the bags, and falls as more are added.
    final_stage_seed_se : array
        The part that comes from the seed of a random final stage, such as a causal forest. The
        squares of the two parts add up to the square of ``seed_se``.
    standard_error : array
        The sampling error that ``eps_se`` refers to.
    standard_error_seed_se : array
        The standard deviation over seeds of the standard error.
    lower_seed_se : array
        The standard deviation over seeds of the lower 95% confidence limit.
    upper_seed_se : array
        The standard deviation over seeds of the upper 95% confidence limit.
    flip_probability : array
        The chance that another seed changes whether the 95% interval contains 0. To test a ratio
        against 1, make its logarithm the target.
    trees_per_bag : int or None
        The fewest trees that any forest grew in a bag; None if all forests were grown in full, or
        there were none.
    forest_route : str or None
        What grew those trees: "kernel" for crossbag's compiled code, or "scikit-learn" with the
        reason.
    fast_paths : mapping
        For each nuisance, the code that fitted it. Where that is your own learner, it says why.
    learner_weights : mapping
        For each nuisance that combines several candidate learners, each candidate's weight.
    learner_losses : mapping
        For the same candidates, the out-of-bag mean squared error or Brier score.
    calibration_slopes : mapping
        For each nuisance, the slope of its target on its pooled prediction, before any
        recalibration. It is on the logit scale for a probability, and is a tuple for several
        outcomes. Above 1, the learner shrinks. Learners inside a chain have none.
    recalibration_shift : array
        By how many standard errors recalibration moves each target, or would. It is never
        negative. Above 0.5, and beyond its own noise, a run without ``recalibrate=True`` gives an
        ``InferenceWarning``.
    rho_shift : array or None
        By how many standard errors each target moves if the learners get the rows of five folds.
        It is never negative, and has a noise of its own, which is about 0.1 at the default
        tolerance. Clearly above 0.3, the run gives an ``InferenceWarning``. It is None where it was
        not measured: with ``rho`` at 0.8 or more, without a tolerance or standard errors, and where
        a note says so.
    recalibrated : bool
        Whether the run had ``recalibrate=True``.
    row_seed_se : mapping
        With ``targets="effects"``, the seed error of each training row's effect, under the name of
        the target that stands for those rows. That target's ``estimate``, ``seed_se`` and
        ``standard_error`` are root mean squares over the rows.
    final_stage_trees : int or None
        The number of trees in a final-stage forest, if there is one.
    one_class_bags : int
        The number of bags in which a classifier saw a single class, and so predicted it.
    policy_change_share : float or None
        For a policy, the share of rows whose recommendation another seed would change. With
        ``effects_at``, the share that it would move across ``threshold``, or swap in the top group.
    noise_shares : mapping
        Each learner's rough share of the seed variance, for the target furthest from its tolerance.
    noisy_rows : tuple of int
        The positions of the few rows that carry most of that variance, if a few do.
    versions : mapping
        The versions of crossbag, the host, the learners' libraries, NumPy, SciPy, pandas and
        Python. It is empty in a report that was saved by crossbag 0.1.
    model : mapping
        What was fitted: the ``class`` or function, the names of the outcome and other variables
        where the data has any, the ``options`` that are not the defaults, ``n_rows``, and a
        ``data_digest`` of what the learners were given. This and the next two are empty in a
        report that was saved before crossbag 0.5.
    learners : mapping
        Each nuisance's learner, as text, with every parameter that is not its default.
    settings : mapping
        The arguments of ``CrossBag`` that bear on the result, with the run's seed.
    notes : tuple of str
        Why the tolerance was missed, if it was, any reason to doubt the interval, and anything
        unusual that the run did.
    history : tuple of mappings
        ``n_bags``, ``estimate``, ``eps`` and ``achieved_eps`` at each check of the stopping rule.

    Notes
    -----
    ``bag_seed_se`` estimates sqrt(tau^2 / V) of the paper's Theorem 2, for V bags. The difference
    between two runs has twice the variance of one, so apart from some margins for safety::

        achieved_eps = t * sqrt(2) * seed_se

    where t is the 1 - delta / (2 * n_targets) quantile of Student's distribution. With ``limit``
    the 95% confidence limit that is nearer to zero, and Phi the normal distribution function::

        flip_probability = Phi(-|limit| / (sqrt(2) * the seed error of that limit))

    References
    ----------
    N. Williams and A. Schuler, "Improving reproducibility by controlling random seed stability in
    machine learning based estimation via bagging", arXiv:2604.17694.

    Examples
    --------
    >>> from doubleml import DoubleMLData
    >>> from sklearn.linear_model import LinearRegression
    >>> from crossbag import CrossBag
    >>> from crossbag.datasets import make_treatment_data
    >>> from crossbag.doubleml import DoubleMLPLR
    >>> data = DoubleMLData(make_treatment_data(300, random_state=0), y_col="Y", d_cols="A")
    >>> settings = CrossBag(eps=0.05, random_state=0)
    >>> model = DoubleMLPLR(data, LinearRegression(), LinearRegression(), resampling=settings)
    >>> report = model.fit().stability
    >>> report.converged, report.names
    (True, ('A',))
    >>> report.to_frame().eval("achieved_eps <= eps").tolist()
    [True]
    >>> report.to_dict()["eps"]
    [0.05]
    >>> report.plot().get_xlabel()
    'bags'
    """

    __module__ = "crossbag"

    converged: bool
    n_bags: int
    delta: float
    seed: int
    names: tuple[str, ...]
    estimate: Floats
    eps: Floats
    achieved_eps: Floats
    seed_se: Floats
    bag_seed_se: Floats
    final_stage_seed_se: Floats
    standard_error: Floats
    standard_error_seed_se: Floats
    lower_seed_se: Floats
    upper_seed_se: Floats
    flip_probability: Floats
    rho: float
    trees_per_bag: int | None
    final_stage_trees: int | None
    one_class_bags: int
    notes: tuple[str, ...]
    history: tuple[Mapping[str, Any], ...]
    has_tolerance: bool = True
    forest_route: str | None = None
    policy_change_share: float | None = None
    noise_shares: Mapping[str, float] = field(default_factory=dict)
    noisy_rows: tuple[int, ...] = ()
    versions: Mapping[str, str] = field(default_factory=dict)
    fast_paths: Mapping[str, str] = field(default_factory=dict)
    learner_weights: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    learner_losses: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    calibration_slopes: Mapping[str, Any] = field(default_factory=dict)
    recalibration_shift: Floats = field(default_factory=lambda: np.empty(0))
    recalibrated: bool = False
    rho_shift: Floats | None = None
    row_seed_se: Mapping[str, Floats] = field(default_factory=dict)
    model: Mapping[str, Any] = field(default_factory=dict)
    learners: Mapping[str, str] = field(default_factory=dict)
    settings: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not len(self.recalibration_shift):  # saved before it was measured
            vars(self)["recalibration_shift"] = np.full(len(self.names), np.nan)
        vars(self).update({name: _frozen(value) for name, value in vars(self).items()})

    def __getstate__(self) -> dict[str, Any]:
        return _thawed(vars(self)) | {"version": _PICKLE_VERSION}  # type: ignore[no-any-return]

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["version"] > _PICKLE_VERSION:
            raise ValueError("This report was saved by a newer crossbag. Upgrade to open it.")
        known = {item.name: state[item.name] for item in fields(self) if item.name in state}
        vars(self).update(vars(StabilityReport(**known)))

    def __eq__(self, other: object) -> bool:
        """Whether the results are the same, however they were asked for."""
        blank = dict.fromkeys(("model", "learners", "settings"))
        return isinstance(other, StabilityReport) and (
            self.to_dict() | blank == other.to_dict() | blank
        )

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the figures that have one value per target.

        Returns
        -------
        DataFrame
            One row per target, indexed by its name, and one column per array attribute. The
            columns ``converged``, ``n_bags``, ``seed``, ``delta`` and ``rho`` follow, so that the
            tables of several fits can be concatenated.
        """
        columns = {name: v for name, v in vars(self).items() if isinstance(v, np.ndarray)}
        columns |= {k: vars(self)[k] for k in ("converged", "n_bags", "seed", "delta", "rho")}
        return pd.DataFrame(columns, index=pd.Index(self.names, name="target"))

    def to_dict(self) -> dict[str, Any]:
        """Convert the report to plain types, ready for ``json.dump``.

        Returns
        -------
        dict
            Every attribute by name. Arrays become lists, and a number that is not finite is None.
        """
        return {item.name: _plain(getattr(self, item.name)) for item in fields(self)}

    def plot(self, ax: Any = None) -> Any:
        """Plot the tolerance reached against the number of bags.

        The plot is for the target that ended furthest from its tolerance. Where they apply, insets
        show each learner's share of the seed variance, and the weights of candidate learners. With
        ``targets="effects"``, a histogram beside it shows the rows' seed errors.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. The default is a new figure. Either way, Matplotlib is needed.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        from crossbag.reporting._plot import plot_report

        return plot_report(self, ax)

    def _headline(self) -> str:
        if self.converged:
            return (
                f"Seed-stable after {self.n_bags:,} bags: another seed moves "
                f"{'the estimate' if len(self.names) == 1 else 'any target'} by eps or more "
                f"with probability at most {self.delta:g}."
            )
        if not self.has_tolerance:
            return (
                f"{self.n_bags:,} bags, as fixed: another seed moves a target by achieved_eps or "
                f"more with probability about {self.delta:g}."
            )
        return f"NOT seed-stable after {self.n_bags:,} bags (delta {self.delta:g})."

    def _table(self) -> pd.DataFrame:
        shown = ["estimate", "eps", "achieved_eps", "seed_se"]
        if self.final_stage_seed_se.any():
            shown += ["bag_seed_se", "final_stage_seed_se"]
        shown += ["flip_probability", *["rho_shift"] * (self.rho_shift is not None)]
        table = self.to_frame()[shown].dropna(axis=1, how="all")
        return table.rename_axis(None)

    def _footer(self) -> list[str]:
        facts = [f"seed {self.seed}", f"rho {self.rho:g}"]
        if self.rho_shift is None and self.rho < 0.78:
            facts[-1] += " (its effect was not measured)"
        if self.recalibrated:
            facts.append("recalibrated")
        if self.trees_per_bag:
            facts.append(f"{self.trees_per_bag} or more trees per bag")
        facts += self._routes()
        if self.one_class_bags:
            facts.append(f"a classifier saw one class in {self.one_class_bags:,} bags")
        shown = [item for item in self.versions.items() if item[0] not in _ONLY_IN_THE_RECORD]
        versions = ", ".join(map(" ".join, shown))
        decisions, share = [], self.policy_change_share
        if share is not None and not any(note.startswith(ANOTHER_SEED) for note in self.notes):
            decisions.append(f"{ANOTHER_SEED} change the recommendation for {share:.1%} of rows.")
        return [
            *self._on_rows(),
            *decisions,
            *[_FLIP] * bool(np.isfinite(self.flip_probability).any()),
            ", ".join(facts),
            *self.notes,
            *[versions] * bool(versions),
        ]

    def _on_rows(self) -> list[str]:
        if not self.row_seed_se:
            return []
        worst = " and ".join(_digits(values.max()) for values in self.row_seed_se.values())
        return [
            'For a target "by row", eps bounds the root mean square, over the training rows, of '
            "the difference between two seeds' effects. Single rows are not promised: the worst "
            f"row's seed error is {worst}."
        ]

    def _routes(self) -> list[str]:
        """What fitted which nuisances."""
        found: dict[str, list[str]] = {}
        for name, route in self.fast_paths.items():
            found.setdefault(route, []).append(name)
        shown = [
            f"{len(names)} learners by {route}"
            if len(names) > 3 or (names[1:] and len(max(names, key=len)) > 20)
            else f"{' and '.join(names)} by {route}"
            for route, names in found.items()
        ]
        return shown or [f"trees by {self.forest_route}"] * bool(self.forest_route)

    def _candidates(self) -> pd.DataFrame:
        rows = {
            (nuisance, name): (weight, self.learner_losses[nuisance][name])
            for nuisance, weights in self.learner_weights.items()
            for name, weight in weights.items()
        }
        return pd.DataFrame(rows, index=["weight", "out-of-bag loss"]).T

    def _sources(self) -> list[tuple[str, float]]:
        """The shares of the noise, largest first, if there are several."""
        shares = sorted(self.noise_shares.items(), key=lambda item: -item[1])
        return shares if len(shares) > 1 else []

    def __repr__(self) -> str:
        table = self._table().to_string(float_format=_digits, max_rows=_ROWS_SHOWN, na_rep="")
        shares = ", ".join(f"{name} {share:.0%}" for name, share in self._sources())
        texts = self._headline(), *[f"Seed noise: {shares}"] * bool(shares), *self._footer()
        lines = [textwrap.fill(text, 100) for text in texts]
        if self.learner_weights:
            table += "\n" + self._candidates().to_string(
                formatters=_FORMATS, max_rows=_CANDIDATES_SHOWN
            )
        return "\n".join([lines[0], table, *lines[1:]])

    def _repr_html_(self) -> str:
        table = self._table().to_html(float_format=_digits, max_rows=_ROWS_SHOWN, na_rep="")
        if self.learner_weights:
            table += self._candidates().to_html(formatters=_FORMATS, max_rows=_CANDIDATES_SHOWN)
        footer = "<br>".join(map(html.escape, self._footer()))
        bars = "".join(_BAR.format(html.escape(name), share) for name, share in self._sources())
        sources = bars and f'<table><tr><th colspan="3">Seed noise</th></tr>{bars}</table>'
        headline = f"<p><strong>{html.escape(self._headline())}</strong></p>"
        return f"{headline}{table}{sources}<p>{footer}</p>"


def _digits(value: float) -> str:
    if abs(value) < 1e-15:
        return "0"
    return f"{value:,.0f}" if abs(value) >= 1e4 else f"{value:.4g}"


def _frozen(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value = value.copy()
        value.flags.writeable = False
    elif isinstance(value, Mapping):
        value = MappingProxyType({name: _frozen(item) for name, item in value.items()})
    elif isinstance(value, tuple):
        value = tuple(map(_frozen, value))
    return value


def _thawed(value: Any) -> Any:
    """Read-only mappings cannot be pickled."""
    if isinstance(value, Mapping):
        return {name: _thawed(item) for name, item in value.items()}
    return tuple(map(_thawed, value)) if isinstance(value, tuple) else value


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
