import ast
import re
import sys
import tomllib
from pathlib import Path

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
    used = {name for path in (ROOT / "cvxadmm").rglob("*.py") for name in imported(path)}
    assert used - sys.stdlib_module_names - set(declared) == {"cvxadmm"}
