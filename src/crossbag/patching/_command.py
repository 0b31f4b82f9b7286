"""Run an unchanged script with every DoubleML and EconML estimator cross-bagged."""

import argparse
import atexit
import builtins
import json
import multiprocessing
import os
import sys
import types
from importlib.machinery import SourceFileLoader
from pathlib import Path
from typing import Any

from crossbag._settings import CrossBag
from crossbag._version import __version__
from crossbag.patching._fit_log import BY_HAND, NO_FOLDS, describe, log_fits
from crossbag.patching._patch import patch

_TARGETS = "estimate", "interval", "effects"
_BY_HAND = (
    "the calls of scikit-learn's cross_val_predict stayed on folds. To cross-bag them, write "
    "'from crossbag import cross_val_predict', and put @cross_bagged on the function that turns "
    "them into an estimate."
)
_META_LEARNERS = (
    "a meta-learner's effects still depend on its learners' seeds. To steady them, wrap each "
    "learner in crossbag.SubbaggedRegressor or SubbaggedClassifier."
)
_WORKERS = (
    "crossbag: the script started worker processes. Estimators built in them are not listed. "
    "Outside a seed audit, they stay on folds unless they call crossbag.patch() there."
)


def _share(text: str) -> float | str:
    try:
        return text if text == "folds" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"give a number or 'folds', not {text!r}") from None


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m crossbag", description=__doc__, allow_abbrev=False)
    add = parser.add_argument
    add("--eps", type=float, metavar="X", help="the tolerance, in the estimates' units")
    add("--eps-se", type=float, metavar="X", help="the tolerance, in standard errors (0.1)")
    add("--delta", type=float, metavar="P", help="the chance of a move that large (0.01)")
    add("--max-seconds", type=float, metavar="S", help="the time budget of each fit (none)")
    add("--max-bags", type=int, metavar="N", help="the most bags of each fit (20000)")
    add("--targets", choices=_TARGETS, help="what must be stable; effects are EconML's CATEs")
    add("--rho", type=_share, metavar="X", help="the share of rows in a bag, or 'folds' (0.5)")
    add("--recalibrate", action="store_true", help="undo the learners' shrinkage")
    add("--seed", type=int, metavar="N", help="the seed of every fit (the script's own)")
    add("--n-jobs", type=int, metavar="N", help="workers; -1 for all cores (those of the learner)")
    add("--report", type=Path, metavar="FILE", help="write the list of fits here too, as JSON")
    add("command", nargs=argparse.REMAINDER, metavar="script.py [arguments]")
    return parser


def main() -> None:
    parser = _parser()
    args = parser.parse_args()
    command = args.command[args.command[:1] == ["--"] :]
    if not command:
        parser.error("name the script to run")
    script, report = Path(command[0]), args.report and args.report.resolve()
    given = {
        "eps": args.eps,
        "eps_se": args.eps_se,
        "delta": args.delta,
        "max_seconds": args.max_seconds,
        "max_bags": args.max_bags,
        "targets": args.targets,
        "rho": args.rho,
        "random_state": args.seed,
        "n_jobs": args.n_jobs,
        "recalibrate": args.recalibrate,
    }
    given = {name: value for name, value in given.items() if value is not None}
    for name, value in given.items():
        try:
            CrossBag(**{name: value})
        except ValueError as error:
            flag = "seed" if name == "random_state" else name.replace("_", "-")
            parser.error(f"argument --{flag}: {error}")
    if args.eps is not None and args.eps_se is not None:
        parser.error("give --eps or --eps-se, not both")
    settings = CrossBag(**given)
    if script.suffix == ".ipynb":
        parser.error(f"{script} is a notebook. Call crossbag.patch() in its first cell instead")
    try:
        source = script.read_bytes()
    except OSError as error:
        parser.error(f"cannot read the script {script}: {error.strerror}")
    if report and (trouble := _why_not_writable(report, script)):
        parser.error(f"cannot write the report {args.report}: {trouble}")

    patch(settings)
    fits, process, has_workers = log_fits(), os.getpid(), False

    # At exit, Python has waited for the script's threads, which may still have been fitting.
    @atexit.register
    def summarise() -> None:
        if os.getpid() == process:  # and not a child that the script has forked
            _summarise(fits, report, has_workers)

    try:
        _run_as_main(source, script, command)
    finally:
        has_workers = args.n_jobs is None and bool(multiprocessing.active_children())


def _why_not_writable(report: Path, script: Path) -> str:
    if report == script.resolve():
        return "it is the script"
    if report.is_dir() or not report.parent.is_dir():
        return "it is a folder" if report.is_dir() else "its folder does not exist"
    return (
        "" if os.access(report if report.exists() else report.parent, os.W_OK) else "no permission"
    )


def _run_as_main(source: bytes, script: Path, command: list[str]) -> None:
    """Run the script as Python would. ``runpy`` would remove ``__main__`` before atexit runs."""
    path, module = os.path.abspath(script), types.ModuleType("__main__")
    loader = SourceFileLoader("__main__", path)
    vars(module).update(__file__=path, __builtins__=builtins, __loader__=loader, __cached__=None)
    sys.modules["__main__"], sys.argv = module, command
    if not getattr(sys.flags, "safe_path", False):
        sys.path[0] = str(script.resolve().parent)
    try:
        exec(compile(source, path, "exec", dont_inherit=True), vars(module))
    except Exception as error:
        # The first frame is this function's, which the script's author has no use for.
        below = error.__traceback__ and error.__traceback__.tb_next
        sys.excepthook(type(error), error.with_traceback(below), below)
        raise SystemExit(1) from None


def _summarise(fits: list[dict[str, Any]], report: Path | None, has_workers: bool) -> None:
    lines = [describe(fit, fits) for fit in fits] or ["no estimator was fitted."]
    lines += [_BY_HAND] * any(fit["class"] == BY_HAND for fit in fits)
    lines += [_META_LEARNERS] * any(fit["status"] == NO_FOLDS for fit in fits)
    lines = [f"crossbag: {line}" for line in lines]
    if sys.stdout and not sys.stdout.closed:
        sys.stdout.flush()
    print(*lines, *[_WORKERS] * has_workers, sep="\n", file=sys.__stderr__, flush=True)
    if report:
        report.write_text(json.dumps({"crossbag": __version__, "fits": fits}, indent=2) + "\n")
