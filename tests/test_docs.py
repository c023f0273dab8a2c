"""Run the Python in the README and the manual. A page's blocks share one namespace."""

import os
import re
import runpy
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

import cvxadmm

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(<!-- not run -->\s*)?^[ ]*```python\n(.*?)^[ ]*```", re.S | re.M)


def script(text):
    """The blocks that are to run, each on the lines that it has in the page."""
    code = ""
    for block in BLOCK.finditer(text):
        source = textwrap.dedent(block[2])
        compile(source, "block", "exec")
        if not block[1]:
            code += "\n" * (text.count("\n", 0, block.start(2)) - code.count("\n")) + source
    return code


def test_blocks_keep_their_lines_and_marked_ones_are_left_out():
    page = "```python\na = 1\n```\n<!-- not run -->\n```python\nb\n```\n  ```python\n  c\n  ```\n"
    assert script(page).split("\n") == ["", "a = 1", *[""] * 6, "c", ""]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if script(p.read_text("utf-8"))], ids=lambda p: p.name
)
def test_the_code_runs(page, tmp_path):
    # A process of its own, since a page may register methods. With -c, as in an interactive
    # prompt, worker processes do not run the page again.
    done = subprocess.run(
        [sys.executable, "-c", script(page.read_text("utf-8"))],
        cwd=tmp_path,
        env={**os.environ, "PYTHONUTF8": "1"},
        capture_output=True,
        encoding="utf-8",
        timeout=600,
    )
    assert done.returncode == 0, done.stderr[-3000:]


def test_the_readme_shows_what_its_model_prints(capsys):
    text = (ROOT / "README.md").read_text("utf-8")
    exec(script(text), {})
    assert f"```text\n{capsys.readouterr().out}```" in text


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.S)
    targets = re.findall(r"\]\((?!\w+:|#)([^)#\s]+)", prose)
    assert not [target for target in targets if not (page.parent / target).exists()]


def test_the_api_page_is_up_to_date_and_lists_every_public_name():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    generated = runpy.run_path(str(ROOT / "docs" / "make_api.py"))["page"]()
    assert page == generated, "Run: python docs/make_api.py"
    listed = re.findall(r"^### `([\w.]+)", page, flags=re.M)
    names = [*cvxadmm.__all__, *(f"prox.{name}" for name in cvxadmm.prox.__all__)]
    assert sorted(listed) == sorted(names)
