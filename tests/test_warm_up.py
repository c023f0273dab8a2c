"""`python -m cvxadmm warm-up`. Run as a script, this prints the loops that it leaves uncompiled."""

import importlib
import pkgutil
import subprocess
import sys

import pytest
from numba.core.dispatcher import Dispatcher

import cvxadmm
from cvxadmm import __main__ as command
from cvxadmm import warm_up
from cvxadmm.support import loop_cache
from cvxadmm.support.arrays import compiled


def uncompiled():
    names = [found.name for found in pkgutil.walk_packages(cvxadmm.__path__, "cvxadmm.")]
    values = [value for name in names for value in vars(importlib.import_module(name)).values()]
    loops = {value for value in values if isinstance(value, Dispatcher)}
    assert loops
    # A loop that comes from the cache holds the loops that it calls, which are then never loaded.
    reached = set()
    for loop in loops:
        if loop.signatures:
            list(loop_cache._ingredients(loop, reached))
    missed = {loop.py_func for loop in loops} - reached
    return sorted(f"{function.__module__}.{function.__name__}" for function in missed)


def left_uncompiled(*arguments):
    # In a new process, since other tests have compiled loops in this one.
    run = [sys.executable, __file__, *arguments]
    done = subprocess.run(run, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0 and not done.stderr, done.stderr[-3000:]
    return done.stdout.rpartition("uncompiled:")[2].split()


def test_it_compiles_every_loop():
    missed = left_uncompiled("warm-up")
    assert not missed, f"Add a model to cvxadmm/warm_up.py that runs {', '.join(missed)}"


def test_a_loop_that_is_left_out_is_named():
    assert "cvxadmm.prox.variation._denoise" in left_uncompiled()


def test_it_fails_if_the_loops_cannot_be_saved(monkeypatch):
    def full_disk(*arguments):
        raise OSError("No space left on device")

    monkeypatch.setattr(loop_cache.LoopCache, "_path", full_disk)
    monkeypatch.setattr(loop_cache.LoopCache, "unsaved", set())
    monkeypatch.setattr(warm_up, "KINDS", [compiled(lambda: 1)])
    with pytest.raises(SystemExit, match="NUMBA_CACHE_DIR"):
        command.main(["warm-up"])


def test_the_command_gives_its_version():
    said = subprocess.check_output([sys.executable, "-m", "cvxadmm", "--version"], text=True)
    assert said.split() == ["cvxadmm", cvxadmm.__version__]


if __name__ == "__main__":
    if sys.argv[1:]:
        command.main()
    print("uncompiled:", *uncompiled())
