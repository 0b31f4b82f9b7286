"""The compiled solvers. Each is a module with a function ``solve``, compiled at its first use."""

from functools import cache
from importlib import import_module
from typing import Any

from crossbag.fast._compiling import load


@cache
def compiled(name: str) -> Any:
    module = import_module(f"{__name__}._{name}")
    title = f"the penalised solver ({name.replace('_', ' ')})"
    return load(title, module.solve, module.SIGNATURE, [__name__])
