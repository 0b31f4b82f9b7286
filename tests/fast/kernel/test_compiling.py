"""When Numba is imported, where its result is kept, and the kernel with its bounds checked."""

import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from numba import config, types

import crossbag
from crossbag.fast._compiling import compile_once
from crossbag.fast.kernel._compiling import kernel

PACKAGE = Path(crossbag.__file__).parent
FUZZ = Path(__file__).with_name("fuzz.py")
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="moves the user's cache folder")


def python(*arguments, **variables):
    environment = os.environ | {"PYTHONPATH": str(PACKAGE.parent)} | variables
    environment = {name: str(value) for name, value in environment.items() if value is not None}
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def block(folder):
    """Make a folder impossible to write to. Permissions would not stop the root user."""
    folder.touch()


def test_a_new_process_imports_numba_late_and_compiles_nothing():
    kernel()
    script = """
import sys
from sklearn.ensemble import RandomForestRegressor
from crossbag.fast.kernel import Ranks, _compiling, grow_and_predict, beyond_kernel
forest, ranks = RandomForestRegressor(), Ranks([[0], [1]])
beyond_kernel(forest)
print("numba" in sys.modules)
grow_and_predict(forest, ranks, [0, 1], [0, 1], [[0]], n_classes=0, n_trees=1, seed=0)
stats = _compiling.kernel().stats
print(len(stats.cache_hits), len(stats.cache_misses))
"""
    assert python("-c", script) == ["False", "1", "0"]


@linux_only
def test_fuzz_with_bounds_checked_from_an_unwritable_package(tmp_path):
    # One test for both, as each needs a compilation of its own.
    copy = tmp_path / "site" / "crossbag"
    shutil.copytree(PACKAGE, copy, ignore=shutil.ignore_patterns("__pycache__"))
    block(copy / "fast" / "kernel" / "__pycache__")
    folders = {"PYTHONPATH": copy.parent, "XDG_CACHE_HOME": tmp_path / "user"}
    checked = python(FUZZ, 1000, NUMBA_BOUNDSCHECK=1, NUMBA_CACHE_DIR=None, **folders)
    assert checked == [runpy.run_path(FUZZ)["digest"](1000)]
    assert len(list((tmp_path / "user").rglob("*.nbc"))) == 1


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Compile a small function of a package in ``tmp_path``, and say if it came from a cache."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "user"))
    monkeypatch.setattr(config, "CACHE_DIR", "")
    source = tmp_path / "small.py"
    source.write_text("def double(x):\n    return 2 * x\n")

    def load():
        double = compile_once(runpy.run_path(source, run_name="__main__")["double"], (types.int64,))
        assert double(21) == 42
        return bool(double.stats.cache_hits)

    return load


@linux_only
def test_an_unwritable_package_is_cached_in_the_users_folder(tmp_path, load):
    block(tmp_path / "__pycache__")
    assert [load(), load()] == [False, True]
    assert list((tmp_path / "user").rglob("*.nbc"))


@linux_only
def test_it_works_with_nothing_writable(tmp_path, load):
    block(tmp_path / "__pycache__")
    block(tmp_path / "user")
    assert [load(), load()] == [False, False]


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_damaged_cache_is_replaced(tmp_path, load, pattern):
    load()
    [file] = tmp_path.rglob(pattern)
    file.write_bytes(file.read_bytes()[:40])
    assert [load(), load()] == [False, True]
