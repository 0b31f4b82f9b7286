"""Find the PyTorch weights that a learner carries before it is fitted. Nothing imports torch."""

import dis
import functools
import sys
import sysconfig
import types
from collections.abc import Callable, Iterable, Iterator
from typing import Any

_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def is_torch(item: Any, class_name: str, module: str = "torch.nn") -> bool:
    """Whether ``item`` is an instance of this class. None can be before torch is imported."""
    return isinstance(item, getattr(sys.modules.get(module), class_name, ()))


def weights_in(
    model: Any, settings_of: Callable[[Any], dict[Any, Any] | None], skip: Callable[[Any], bool]
) -> list[tuple[str, list[Any]]]:
    """For each torch module with parameters: the name of the estimator holding it, and those.

    The search covers attributes, containers, partials and closures, and the class attributes and
    global variables that the user's own code reads. ``settings_of`` gives the settings of an
    estimator or callable, and None for other objects. ``skip`` says what not to search.
    """
    if "torch.nn" not in sys.modules:
        return []
    found, seen, pending = [], {}, [(type(model).__name__, model)]
    while pending:
        holder, item = pending.pop()
        if isinstance(item, str | int | float) or id(item) in seen or skip(item):
            continue
        seen[id(item)] = item
        if hasattr(type(item), "fit"):
            holder = type(item).__name__
        if is_torch(item, "Module") or is_torch(item, "Parameter"):
            parameters = item.parameters() if is_torch(item, "Module") else [item]
            # A lazy layer draws its weights on first use, which is inside the bag.
            if drawn := [p for p in parameters if not is_torch(p, "UninitializedParameter")]:
                found.append((holder, drawn))
        else:
            pending += [(holder, each) for each in _contents(item, settings_of)]
    return found


def are_equal(first: list[Any], second: list[Any]) -> bool:
    return len(first) == len(second) and all(a.equal(b) for a, b in zip(first, second, strict=True))


def _contents(item: Any, settings_of: Callable[[Any], dict[Any, Any] | None]) -> Iterable[Any]:
    if isinstance(item, list | tuple | set | frozenset):
        return item
    if isinstance(item, dict):
        return item.values()
    if isinstance(item, functools.partial):
        return item.func, item.args, item.keywords
    if isinstance(item, types.MethodType):
        return item.__self__, item.__func__
    if isinstance(item, staticmethod | classmethod):
        return [item.__func__]
    if isinstance(item, types.FunctionType):
        return _read_by(item)
    if isinstance(item, type):
        return [each for cls in item.__mro__ if _is_users(cls) for each in vars(cls).values()]
    settings = settings_of(item)
    if settings is None and not (_is_users(type(item)) or isinstance(item, types.SimpleNamespace)):
        return ()
    return type(item), *(settings or {}).values(), *getattr(item, "__dict__", {}).values()


def _read_by(function: types.FunctionType) -> Iterator[Any]:
    yield function.__defaults__, function.__kwdefaults__
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:  # the variable has no value yet
            continue
    if _is_users(function):
        yield from (function.__globals__.get(name) for name in _global_names(function.__code__))


def _global_names(code: types.CodeType) -> Iterator[str]:
    yield from (each.argval for each in dis.get_instructions(code) if each.opname == "LOAD_GLOBAL")
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _global_names(constant)


def _is_users(definition: Any) -> bool:
    """Whether a class or function comes from the user's own code, and not from a library."""
    name = definition.__module__ or ""
    file = getattr(sys.modules.get(name), "__file__", None)
    is_library = (
        file is None or str(file).startswith(_INSTALLED) or name.split(".")[0] == "crossbag"
    )
    return name == "__main__" or not is_library
