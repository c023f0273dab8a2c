import ast
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from cvxadmm import cvxpy_internals

ROOT = Path(__file__).parents[1]


def imported(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module.partition(".")[0]


def test_each_library_that_we_import_is_declared_with_a_floor():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = [lines for name, lines in project["optional-dependencies"].items() if name != "test"]
    declared = re.findall(r"([\w-]+)>=", " ".join(sum(extras, project["dependencies"])))
    declared = [{"pillow": "PIL"}.get(name, name) for name in declared]
    used = {name for path in (ROOT / "cvxadmm").rglob("*.py") for name in imported(path)}
    assert used - sys.stdlib_module_names - set(declared) == {"cvxadmm"}


def test_the_tested_range_of_cvxpy_starts_at_the_floor():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    assert "cvxpy>={}.{}".format(*cvxpy_internals.OLDEST_TESTED) in project["dependencies"]


@pytest.mark.parametrize(
    ("version", "count"), [("1.8.0", 0), ("1.9.12", 0), ("1.7.5", 1), ("1.10.0.dev0+ab", 1)]
)
def test_only_an_untested_cvxpy_gets_a_warning(version, count, recwarn):
    cvxpy_internals.warn_if_untested(version)
    assert len(recwarn) == count


def test_that_warning_comes_once():
    code = """
import cvxpy as cp
cp.__version__ = "2.0.0"
import cvxadmm
for _ in range(2):
    cp.Problem(cp.Minimize(cp.abs(cp.Variable()))).solve(method="sgs-admm")
"""
    run = [sys.executable, "-W", "always::UserWarning", "-c", code]
    done = subprocess.run(run, capture_output=True, text=True, check=True)
    assert done.stderr.count("but this is 2.0.0") == 1


def test_install_hints_give_a_path():
    kinds = "README.md", "cvxadmm/**/*.py", "docs/*.md", "examples/*.*"
    texts = {path.name: path.read_text("utf-8") for kind in kinds for path in ROOT.glob(kind)}
    assert not [name for name, text in texts.items() if re.search(r"pip install\W+cvxadmm", text)]
