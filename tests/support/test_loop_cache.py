import importlib
import pkgutil
import sys
from pathlib import Path

import numba
import pytest

import cvxadmm

OUTER = """
from cvxadmm.support.arrays import compiled
from toy import inner
from toy.inner import twice
from toy.numbers import OFFSET

@compiled
def total(x):
    return twice(x) + inner.square(x) + OFFSET
"""
INNER = """
from cvxadmm.support.arrays import compiled
from toy.numbers import TABLE

@compiled
def entry():
    return TABLE[1500]

@compiled
def twice(x, factor=2):
    return factor * x + entry()

@compiled
def square(x):
    return x ** 2
"""
NUMBERS = "import numpy as np\nOFFSET = 100\nTABLE = np.zeros(3000)\nTABLE[1500] = 0\n"


@pytest.fixture
def toy(tmp_path, monkeypatch):
    """A package whose one loop draws on two other files."""
    folder = tmp_path / "toy"
    folder.mkdir()
    for name, text in {"__init__": "", "outer": OUTER, "inner": INNER, "numbers": NUMBERS}.items():
        (folder / f"{name}.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    yield folder
    forget()


def forget():
    for name in [name for name in sys.modules if name.partition(".")[0] == "toy"]:
        del sys.modules[name]


def run(x=3.0):
    """The answer after a new import, and whether it came from the cache."""
    forget()
    total = importlib.import_module("toy.outer").total
    return total(x), bool(total.stats.cache_hits)


def test_each_signature_is_compiled_once(toy):
    assert [run(), run(3), run(), run(3)] == [(115, False), (115, False), (115, True), (115, True)]


@pytest.mark.parametrize(
    ("file", "old", "new", "answer"),
    [
        ("inner", "x ** 2", "x ** 3", 133),
        ("inner", "factor * x", "factor + x", 114),
        ("inner", "factor=2", "factor=3", 118),
        ("numbers", "100", "200", 215),
        ("numbers", "] = 0", "] = 1", 116),
    ],
)
def test_a_change_in_another_file_reaches_the_caller(toy, file, old, new, answer):
    run()
    path, files = toy / f"{file}.py", len(list(toy.rglob("outer*.nbc")))
    path.write_text(path.read_text().replace(old, new))
    assert [run(), run()] == [(answer, False), (answer, True)]
    assert len(list(toy.rglob("outer*.nbc"))) == files


def flip_a_bit(data):
    middle = len(data) // 2
    return data[:middle] + bytes([data[middle] ^ 1]) + data[middle + 1 :]


@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data[:-100], flip_a_bit])
def test_a_damaged_file_is_replaced(toy, damage):
    run()
    for path in toy.rglob("*.nbc"):
        path.write_bytes(damage(path.read_bytes()))
    assert [run(), run()] == [(115, False), (115, True)]


def test_a_full_disk_is_no_error_and_keeps_no_scraps(toy, monkeypatch):
    def fill(path, data):
        path.touch()
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill)
    assert run() == (115, False)
    assert not list((toy / "__pycache__").iterdir())


def test_having_nowhere_to_write_is_no_error(toy, monkeypatch):
    def refuse(*args, **options):
        raise PermissionError

    monkeypatch.setattr("os.makedirs", refuse)
    assert [run(), run()] == [(115, False), (115, False)]


def test_no_loop_of_ours_is_keyed_by_an_address():
    """It would be compiled again in every process."""
    names = [found.name for found in pkgutil.walk_packages(cvxadmm.__path__, "cvxadmm.")]
    values = [value for name in names for value in vars(importlib.import_module(name)).values()]
    loops = [value for value in values if isinstance(value, numba.core.dispatcher.Dispatcher)]
    assert loops and not [loop for loop in loops if b" at 0x" in loop._cache._recipe]
