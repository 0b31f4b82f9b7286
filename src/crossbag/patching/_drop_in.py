"""What the drop-in classes have in common.

A drop-in class has the name and the signatures of its "host", a class of DoubleML or EconML that it
extends, and takes one more argument, ``resampling``.
"""

import functools
import inspect
from collections.abc import Callable, Iterator
from types import FunctionType
from typing import Any, TypeVar

from crossbag._settings import CrossBag, check_resampling
from crossbag._warnings import warn

Class = TypeVar("Class", bound=type)
Instance = TypeVar("Instance")

#: The settings given to ``patch(resampling=...)``, while that patch is in force.
patch_default: CrossBag | None = None

#: Holds the ``n_folds`` setting that this process has warned of, once there is one.
_mentioned: list[str] = []

#: Class methods that build an estimator for the user: DoubleMLPLIV's partialling variants.
OTHER_CONSTRUCTORS = ("_partialX", "_partialZ", "_partialXZ")


def other_constructors(host: Any) -> dict[str, Any]:
    """The host's other constructors, changed to pass ``resampling`` on to the class."""

    def passing_on(build: Callable[..., Any]) -> Any:
        @functools.wraps(build)
        def constructor(cls: Any, *args: Any, **kwargs: Any) -> Any:
            if "resampling" in kwargs:
                cls = functools.partial(cls, resampling=kwargs.pop("resampling"))
            return build(cls, *args, **kwargs)

        return classmethod(constructor)

    names = (name for name in OTHER_CONSTRUCTORS if name in vars(host))
    return {name: passing_on(vars(host)[name].__func__) for name in names}


def wants_bags(kwargs: dict[str, Any]) -> bool:
    """Whether these constructor arguments ask for cross-bagging themselves."""
    return kwargs.get("resampling") is not None or isinstance(kwargs.get("cv"), CrossBag)


class Refusal(NotImplementedError):
    """This fit works on folds, but cannot be cross-bagged."""


class NoFolds(Refusal, ValueError):
    """``rho="folds"`` was given to an estimator whose splits are not K folds."""


def warn_left_on_folds(estimator: Any, reason: str) -> None:
    name = type(estimator).__name__
    warn(f"{name} is not cross-bagged, and keeps its own random splits. {reason}")


def warn_unused(settings: list[str]) -> None:
    """Warn of unused fold settings. Scripts often set ``n_folds`` in a loop, so it warns once."""
    if _mentioned:
        settings = [setting for setting in settings if not setting.startswith("n_folds=")]
    _mentioned.extend(setting for setting in settings if setting.startswith("n_folds="))
    if settings:
        verb = "is" if len(settings) == 1 else "are"
        warn(f"{' and '.join(settings)} {verb} not used: cross-bagging replaces the folds.")


def recast(item: Any, cls: type[Instance]) -> Instance:
    """An instance of ``cls`` with the attributes of ``item``, and no call to a constructor."""
    new = object.__new__(cls)
    vars(new).update(vars(item))
    return new


class DropIn:
    """The base of what a drop-in class adds to its host."""

    #: The class of DoubleML or EconML that this one extends.
    _host: Any
    #: The start of its ``help()``, with fields for the class's name and its own docstring.
    _help: str
    #: What that help says of its targets, before the class's own docstring.
    _help_on_targets = ""
    #: The host's methods that go to ``_<name>(arguments)``, where the class has that.
    _routed_methods: tuple[str, ...] = ("fit", "refit_final", "tune")

    def _refusal(self, arguments: dict[str, Any]) -> str:
        """Why an estimator with these arguments cannot be cross-bagged, if it cannot."""
        return ""

    def _construct(
        self, resampling: CrossBag | None, arguments: dict[str, Any], asked: bool
    ) -> None:
        """``asked`` is False where the settings are those of ``patch``."""
        raise NotImplementedError

    def _refitted_estimate(self) -> Any:
        """The estimate, if it rests on bags but a later refit has made their report void."""
        return None


def drop_in(cls: Class) -> Class:
    """Give a subclass its host's signatures, with ``resampling`` added to the constructor.

    The class is a ``DropIn``. If it has ``_fit(arguments)``, calls to ``fit`` go there, and
    likewise for its other ``_routed_methods``. The host class is its last base.
    """
    host: Any = cls.__bases__[-1]
    signature = inspect.signature(host.__init__)

    def __init__(self: DropIn, *args: Any, **kwargs: Any) -> None:
        asked = "resampling" in kwargs or wants_bags(kwargs)
        resampling = kwargs.pop("resampling", None) if asked else patch_default
        arguments = _by_name(signature, args, kwargs)
        if isinstance(arguments.get("cv"), CrossBag):
            if asked and resampling not in (None, arguments["cv"]):
                raise ValueError("Give a CrossBag as resampling or as cv, not two different ones.")
            asked, resampling = True, arguments.pop("cv")
        if resampling is not None:
            check_resampling(resampling)
            if reason := self._refusal(arguments):
                if asked:
                    raise NotImplementedError(f"{host.__name__} cannot be cross-bagged. {reason}")
                warn_left_on_folds(self, reason)
                resampling = None
        self._construct(resampling, arguments, asked)

    added = inspect.Parameter("resampling", inspect.Parameter.KEYWORD_ONLY, default=None)
    parameters = list(signature.parameters.values())
    takes_any = parameters[-1].kind is inspect.Parameter.VAR_KEYWORD
    parameters.insert(len(parameters) - takes_any, added)
    __init__.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    members: dict[str, Any] = {"__init__": __init__, "_host": host, **other_constructors(host)}
    for name in cls._routed_methods:  # type: ignore[attr-defined]
        ours = (base for base in cls.__mro__ if base not in host.__mro__)
        if hasattr(host, name) and any(f"_{name}" in vars(base) for base in ours):
            members[name] = _routed(name, getattr(host, name))
    # Pickles name the public module, so that files can move without breaking them.
    members["__module__"] = cls.__module__.partition("._")[0]
    members["__doc__"] = _docstring(cls, host)
    for name, value in members.items():
        setattr(cls, name, value)
    return cls


def _docstring(cls: Any, host: type) -> str:
    """crossbag's help for the class, followed by the host's. ``python -OO`` strips docstrings."""
    paragraphs = filter(None, [cls._help_on_targets, inspect.cleandoc(cls.__doc__ or "")])
    ours = cls._help.format(name=host.__name__, particulars="\n\n".join(paragraphs))
    return f"{ours}\n{inspect.getdoc(host) or ''}"


def _routed(name: str, host_method: Callable[..., Any]) -> Callable[..., Any]:
    """A method with the host's signature that passes its arguments by name to ``_<name>``."""
    signature = inspect.signature(host_method)

    @functools.wraps(host_method)
    def method(self: DropIn, *args: Any, **kwargs: Any) -> Any:
        return getattr(self, f"_{name}")(_by_name(signature, args, kwargs))

    method.__signature__ = signature  # type: ignore[attr-defined]
    return method


def _by_name(signature: inspect.Signature, args: Any, kwargs: Any) -> dict[str, Any]:
    """The arguments that were given, without ``self``."""
    arguments = dict(list(signature.bind(None, *args, **kwargs).arguments.items())[1:])
    for name, parameter in signature.parameters.items():
        if parameter.kind is inspect.Parameter.VAR_KEYWORD:
            arguments |= arguments.pop(name, {})
    return arguments


def with_globals(function: Any, **names: Any) -> Callable[..., Any]:
    """A copy of ``function`` in which these global names mean something else.

    It serves where a host has no method to override: changing its module would reach other threads.
    """
    function = inspect.unwrap(function)
    if not names.keys() <= set(_names_in(function.__code__)):
        raise RuntimeError(
            f"{function.__qualname__} has changed. This version of it is not supported."
        )
    return FunctionType(
        function.__code__, function.__globals__ | names, None, function.__defaults__
    )


def _names_in(code: Any) -> Iterator[str]:
    yield from code.co_names
    for inner in filter(inspect.iscode, code.co_consts):
        yield from _names_in(inner)
