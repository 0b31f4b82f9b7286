"""Hold a learner to one thread, for where the bags already use every core."""

from typing import Any

from crossbag.learners._seeds import is_frozen

THREAD_NAMES = ("n_jobs", "nthread", "num_threads", "thread_count")
# These use every core unless told otherwise, so an unset count must be set too.
_THREAD_NAME_OF = {"lightgbm": "n_jobs", "xgboost": "n_jobs", "catboost": "thread_count"}


def use_one_thread(model: Any) -> None:
    """Set the thread counts that ``get_params`` shows, at any depth, to 1 in place."""
    if isinstance(model, type):
        return
    if not hasattr(model, "get_params"):  # an estimator of EconML's, or the user's own wrapper
        for name, value in getattr(model, "__dict__", {}).items():
            if not name.startswith("_") and hasattr(value, "get_params"):
                use_one_thread(value)
        return
    nested = [value for value in model.get_params(deep=True).values() if hasattr(value, "fit")]
    for part in [model, *nested]:
        if isinstance(part, type) or not hasattr(part, "set_params") or is_frozen(part):
            continue
        settings = part.get_params(deep=False)
        libraries = {base.__module__.partition(".")[0] for base in type(part).__mro__}
        names = [name for name in THREAD_NAMES if settings.get(name) is not None]
        if names := names or [_THREAD_NAME_OF[name] for name in libraries & {*_THREAD_NAME_OF}]:
            part.set_params(**dict.fromkeys(names, 1))
