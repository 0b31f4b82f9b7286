"""Find every source of randomness that a learner carries, however nested, and draw it afresh."""

import functools
import inspect
import random
import types
from collections.abc import Callable, Iterator
from numbers import Integral
from typing import Any

import joblib
import numpy as np
from sklearn.base import BaseEstimator, clone

from crossbag._checks import MAX_SEED
from crossbag.learners._global_state import global_state_restored, isolated, seed_global_state
from crossbag.learners._torch import are_equal, is_torch, weights_in

#: Takes a seed, and puts it in one place.
Slot = Callable[[int], None]

_SCALARS = {type(None), bool, int, float, str}
_MODEL_METHODS = ("fit", "train", "transform", "split")
_NUMPY_GENERATORS = (np.random.RandomState, np.random.Generator)
_GENERATORS = (*_NUMPY_GENERATORS, random.Random)
# The constructors in these libraries only store their arguments, and so draw nothing.
_PLAIN_LIBRARIES = ("sklearn", "econml", "crossbag", "builtins", "functools")
_BOOSTERS = ("lightgbm", "xgboost", "catboost")
_NETWORK_LIBRARIES = ("torch", "keras", "tensorflow", "jax")


def is_named_seed(name: Any, value: Any, generators: tuple[type, ...] = _NUMPY_GENERATORS) -> bool:
    """Whether an argument has a seed's name and a seed's type, or is a list of such seeds.

    The digests in checkpoints leave these out, so this rule is part of the file format.
    """
    is_named = isinstance(name, str) and (
        name == "seed" or name.endswith(("_seed", "random_state"))
    )
    return is_named and all(
        isinstance(each, (Integral, type(None), *generators)) and not isinstance(each, bool)
        for each in (value if isinstance(value, list | tuple) else [value])
    )


def _is_seed(name: Any, value: Any) -> bool:
    """Whether every bag replaces this argument: a named seed, or a generator under any name."""
    if name == "rng" and value is not None:  # where that is None, an int may be no use
        name = "seed"
    is_generator = isinstance(value, _GENERATORS) or is_torch(value, "Generator", "torch")
    return is_generator or is_named_seed(name, value, _GENERATORS)


def _library(item: Any) -> str:
    return type(item).__module__.partition(".")[0]


class _SeededFunction:
    """A function with seeds in its defaults or its closure, held where a copy can change them."""

    # Fitted models may hold one, so it needs a name that does not depend on this file's.
    __module__ = "crossbag"

    def __init__(self, function: types.FunctionType, seeds: dict[str, Any]) -> None:
        self.function, self.seeds = function, seeds
        self.__name__ = function.__name__

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        old, seeds = self.function, self.seeds
        code, defaults = old.__code__, old.__defaults__ or ()
        cells = zip(code.co_freevars, old.__closure__ or (), strict=True)
        names = code.co_varnames[code.co_argcount - len(defaults) : code.co_argcount]
        new = types.FunctionType(
            code,
            old.__globals__,
            old.__name__,
            tuple(map(seeds.get, names, defaults)),
            tuple(types.CellType(seeds[name]) if name in seeds else cell for name, cell in cells),
        )
        new.__kwdefaults__ = {k: seeds.get(k, v) for k, v in (old.__kwdefaults__ or {}).items()}
        return new(*args, **kwargs)


def _with_seeds_exposed(value: Any) -> Any:
    """``value``, or a ``_SeededFunction`` if it is a function that holds a seed."""
    if not isinstance(value, types.FunctionType):
        return value
    parameters = inspect.signature(value, follow_wrapped=False).parameters
    held = {name: parameter.default for name, parameter in parameters.items()}
    try:
        held |= inspect.getclosurevars(value).nonlocals
    except ValueError:  # a variable of the closure has no value yet
        return value
    # None means the global generator, which every bag seeds.
    seeds = {k: v for k, v in held.items() if v is not None and _is_seed(k, v)}
    return _SeededFunction(value, seeds) if seeds else value


def is_frozen(item: Any) -> bool:
    """Whether scikit-learn never copies this model, which therefore is still the user's own."""
    copier = getattr(type(item), "__sklearn_clone__", BaseEstimator.__sklearn_clone__)
    return copier is not BaseEstimator.__sklearn_clone__ and copier(item) is item


def _has(item: Any, name: str) -> bool:
    try:
        return hasattr(item, name)
    except Exception:  # from its __getattr__, as in a lazy module or a dict with attributes
        return False


def _settings(item: Any) -> dict[Any, Any] | None:
    """What ``item`` is made of, if it may hold a seed."""
    if isinstance(item, dict):
        return item
    if isinstance(item, type | types.ModuleType) or is_frozen(item):
        return None
    if is_torch(item, "Module") and not hasattr(item, "fit"):
        return None  # its weights may be pretrained, so nothing in it is drawn again
    if isinstance(item, functools.partial):
        return {"keywords": item.keywords, "args": item.args}
    if _has(item, "get_params") and _has(item, "set_params"):
        return dict(item.get_params(deep=False))
    acts = any(_has(item, name) for name in _MODEL_METHODS) or (
        callable(item) and not inspect.isroutine(item)
    )
    return vars(item) if acts and hasattr(item, "__dict__") else None


def parts_of(item: Any, seen: dict[int, Any] | None = None) -> Iterator[tuple[Any, dict[Any, Any]]]:
    """Each estimator, splitter, grid or callable inside ``item``, with its settings."""
    seen = {} if seen is None else seen
    if id(item) in seen:
        return
    seen[id(item)] = item
    if isinstance(item, list | tuple):
        for each in item:
            yield from parts_of(each, seen)
    elif (settings := _settings(item)) is not None:
        yield item, settings
        for value in [each for each in settings.values() if type(each) not in _SCALARS]:
            yield from parts_of(value, seen)


def _assign(owner: Any, values: dict[Any, Any]) -> None:
    if isinstance(owner, dict):
        owner.update(values)
    elif hasattr(owner, "set_params"):
        owner.set_params(**values)
    else:
        vars(owner).update(values)


def _like(old: Any, seed: int) -> Any:
    """``seed`` in the form that ``old`` had."""
    if isinstance(old, list | tuple):
        return [seed]
    if isinstance(old, np.random.Generator):
        return np.random.default_rng(seed)
    if is_torch(old, "Generator", "torch"):
        return type(old)(old.device).manual_seed(seed)
    return type(old)(seed) if isinstance(old, np.random.RandomState | random.Random) else seed


def _set_named(owner: Any, old: dict[Any, Any], seed: int) -> None:
    _assign(owner, {name: _like(value, seed) for name, value in old.items()})


def _set_positional(call: Any, function: Any, positions: list[int], seed: int) -> None:
    args = [_like(v, seed) if i in positions else v for i, v in enumerate(call.args)]
    call.__setstate__((function, tuple(args), call.keywords, vars(call)))


def _redraw(owner: Any, arguments: list[str], drawn: list[str], seed: int) -> None:
    """Build ``owner`` again, and copy the attributes that its constructor draws at random."""
    rebuilt = type(owner)(**{name: getattr(owner, name) for name in arguments})
    vars(owner).update({name: vars(rebuilt)[name] for name in drawn})


def _positional_seeds(call: functools.partial[Any]) -> list[int]:
    """The positions of the seeds among a partial call's positional arguments."""
    try:
        names = inspect.signature(call.func).parameters
    except (TypeError, ValueError):
        return []
    return [i for i, pair in enumerate(zip(names, call.args, strict=False)) if _is_seed(*pair)]


def _constructor_draws(owner: Any, arguments: dict[str, Any]) -> list[str]:
    """The attributes that the constructor fills differently under another seed."""
    built = []
    for seed in (1, 2):
        seeds = {k: _like(v, seed) for k, v in arguments.items() if _is_seed(k, v)}
        with global_state_restored():
            seed_global_state(seed)
            built.append(vars(type(owner)(**(arguments | seeds))))

    def differs(name: str) -> bool:
        try:
            return bool(joblib.hash(built[0][name]) != joblib.hash(built[1].get(name)))
        except Exception:  # what cannot be hashed, such as a lock, is not a random draw
            return False

    return [name for name in built[0] if name not in arguments and differs(name)]


def _torch_weights(model: Any) -> list[tuple[str, list[Any]]]:
    return weights_in(model, _settings, skip=is_frozen)


def _holders_of_fixed_weights(model: Any) -> list[str]:
    """The parts with torch weights that are the same in two copies made under different seeds."""
    if not (found := _torch_weights(model)):
        return []
    copies = []
    for seed in (1, 2):
        with isolated(seed):
            copies.append(_torch_weights(reseeded(model, seed)))
    if len(copies[0]) != len(copies[1]):
        return [holder for holder, _ in found]
    pairs = zip(*copies, strict=True)
    return [holder for (holder, first), (_, second) in pairs if are_equal(first, second)]


class Seeds:
    """The places in one model that take a seed. The model must be a private copy."""

    def __init__(self, model: Any) -> None:
        self.model = model
        self.slots: list[Slot] = []
        #: The parts that hold weights from their constructor, and cannot be constructed again.
        self._not_rebuilt: list[str] = []
        #: Whether some part is the user's own, whose constructor may do more than store.
        self.has_own_constructor = False
        #: Whether some seed sits in a function.
        self.in_functions = False
        parts, is_edited = list(parts_of(model)), False
        for owner, settings in parts:
            changed = {
                k: new for k, v in settings.items() if (new := _with_seeds_exposed(v)) is not v
            }
            if changed and not isinstance(owner, _SeededFunction):
                _assign(owner, changed)
                is_edited = True
        for owner, settings in parts_of(model) if is_edited else parts:
            self._add(owner, settings)

    @functools.cached_property
    def out_of_reach(self) -> list[str]:
        """A warning for each part that may hold a random draw which no bag's seed can change."""
        sentences = [
            f"{name} holds a torch module that was built outside fit, so every bag starts from "
            "one draw of its weights. Pass the module's class, or build it in fit."
            for name in _holders_of_fixed_weights(self.model)
        ] + [
            f"{name} holds weights from its constructor, and cannot be built anew for each bag, "
            "so a draw there would go unmeasured. Give it get_params and set_params, or draw in "
            "fit."
            for name in self._not_rebuilt
        ]
        return list(dict.fromkeys(sentences))

    def _add(self, owner: Any, settings: dict[Any, Any]) -> None:
        """Add the slots of one part of the model."""
        named = {name: value for name, value in settings.items() if _is_seed(name, value)}
        if not named and any(c.__module__.startswith("catboost") for c in type(owner).__mro__):
            # CatBoost lists only the parameters that were set, and its default seed is fixed.
            named = {"random_seed": 0}
        if named:
            self.slots.append(functools.partial(_set_named, owner, named))
        if isinstance(owner, functools.partial):
            self._add_partial(owner)
        elif isinstance(owner, _SeededFunction):
            self.in_functions = True
        elif _library(owner) not in _PLAIN_LIBRARIES:
            builder = getattr(type(owner).__init__, "__module__", "") or ""
            self.has_own_constructor |= builder.partition(".")[0] not in ("sklearn", *_BOOSTERS)
            if not hasattr(owner, "get_params") and not isinstance(owner, dict):
                self._add_unclonable(owner)

    def _add_partial(self, call: functools.partial[Any]) -> None:
        positions = _positional_seeds(call)
        if positions:
            self.slots.append(functools.partial(_set_positional, call, call.func, positions))
        if isinstance(opened := _with_seeds_exposed(call.func), _SeededFunction):
            # A seed that is left at its default becomes a keyword, which parts_of visits next.
            taken = list(inspect.signature(call.func).parameters)
            free = taken[len(call.args) :]
            call.keywords.update(
                {k: v for k, v in opened.seeds.items() if k in free} | call.keywords
            )
        self.in_functions |= bool(positions) or any(_is_seed(*kv) for kv in call.keywords.items())

    def _add_unclonable(self, owner: Any) -> None:
        """Without ``get_params`` a model is copied, not built anew, and so keeps its draws."""
        try:
            names = list(inspect.signature(type(owner)).parameters)
            drawn = _constructor_draws(owner, {name: vars(owner)[name] for name in names})
        except Exception:  # it does not keep its arguments, so it cannot be built again
            held = vars(owner).values()
            has_weights = any(
                (isinstance(value, np.ndarray) and value.dtype.kind == "f")
                or any(c.__module__.startswith(_NETWORK_LIBRARIES) for c in type(value).__mro__)
                for each in held
                for value in (each if isinstance(each, list | tuple) else [each])
                if not is_torch(value, "Module")  # out_of_reach has its own search for those
            )
            if has_weights:
                self._not_rebuilt.append(type(owner).__name__)
            return
        # Torch weights may have been loaded or trained since construction, so they are kept.
        if drawn := [name for name in drawn if not _torch_weights(vars(owner).get(name))]:
            self.slots.append(functools.partial(_redraw, owner, names, drawn))

    def draws_when_built(self) -> bool:
        """Whether a copy of the model, as against a new one, would keep some of its randomness."""
        return self.in_functions or any(
            _constructor_draws(owner, settings)
            if hasattr(owner, "get_params")
            else any(getattr(slot, "func", None) is _redraw for slot in self.slots)
            for owner, settings in parts_of(self.model)
            if _library(owner) not in (*_PLAIN_LIBRARIES, *_BOOSTERS)
        )

    def set(self, seed: int, rebuild: bool = False) -> None:
        """Give each place its own seed, derived from ``seed``.

        ``rebuild`` runs the user's own constructors again in place, for a model that other
        objects already refer to.
        """
        for position, slot in enumerate(self.slots):
            if position:
                seed = int(np.random.SeedSequence(seed).generate_state(1)[0]) % MAX_SEED
            slot(seed)
        for owner, _ in reversed(list(parts_of(self.model))) if rebuild else ():
            if _library(owner) not in _PLAIN_LIBRARIES and hasattr(owner, "get_params"):
                vars(owner).update(vars(type(owner)(**owner.get_params(deep=False))))


def reseeded(model: Any, seed: int | None) -> Any:
    """A new, unfitted ``model`` whose constructors have run with seeds derived from ``seed``."""
    seeds = Seeds(clone(model, safe=False))
    if seed is not None:
        seeds.set(seed)
    return clone(seeds.model, safe=False)
