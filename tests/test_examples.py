"""Run the demos and the notebook as a user would, and check the lessons against the numbers."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient
from PIL import Image

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "examples"

# Each is evaluated among its script's variables, once the script has run.
CLAIMS = {
    "1_three_blocks": "[k for k, path in paths.items() if abs(path[-1]).max() > 0.1] == ['direct']",
    "2_dual_ascent_to_admm": (
        "errors('dual-ascent', 0.9 * longest)[-1] < 1e-2 < errors('dual-ascent', 1.1 * longest)[-1]"
        " and errors('alm', 50)[-1] < 1e-8 < errors('admm', 50)[-1] < 1"
        " and [row.agrees for row in with_norm.rows[:3]] == [False, True, True]"
    ),
    "3_one_sweep": (
        "np.allclose(one_sweep, direct) and radius(1, sweeps=2) < 1 < radius(1, sweeps=1)"
    ),
    "4_ten_blocks": "abs(comparison['gbs-admm'].objective - 0.3152949) < 1e-5",
    "5_penalty": (
        "penalties[mean.argmin()] > best"
        " and all(exact[rho].size < linearised[rho].size < 3000 for rho in penalties)"
    ),
    "6_linear_programs": (
        "abs(result.value / problem.value - 1) < 1e-3"
        " and iterations('dual', nonzeros=6) < iterations('dual') < iterations('primal')"
    ),
    "7_parallel": (
        "[line.get_ydata()[-1] < 1e-6 for line in panels[0, 0].lines] == [False, True, True, True]"
        " and [line.get_ydata()[-1] < 1e-6 for line in panels[1, 0].lines] == [True, True, False]"
    ),
    "8_real_uses": "rank == 2 and (U.value - clean).std() < 0.05 and abs(trip[-1][0]) < 0.01",
}


def run(script, folder, claim="True"):
    code = (
        f"import runpy; assert eval({claim!r}, runpy.run_path({str(script)!r}, None, '__main__'))"
    )
    done = subprocess.run(
        [sys.executable, "-c", code],
        cwd=folder,
        env={**os.environ, "PYTHONIOENCODING": "ascii"},
        capture_output=True,
        encoding="utf-8",
        timeout=600,
    )
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-3000:]
    return done.stdout


@pytest.mark.parametrize("script", sorted(EXAMPLES.glob("[0-9]*.py")), ids=lambda path: path.stem)
def test_a_demo_teaches_what_it_says_and_is_in_the_gallery(script, tmp_path):
    assert "Lesson:" in run(script, tmp_path, CLAIMS[script.stem])
    gallery, figures = (ROOT / "docs" / "gallery.md").read_text("utf-8"), list(tmp_path.iterdir())
    assert figures and script.name in gallery
    for figure in figures:
        with Image.open(figure) as image:
            assert image.width > 500 and (figure.suffix != ".gif" or image.n_frames > 10)
        assert f"(figures/{figure.name})" in gallery


@pytest.mark.parametrize("script", sorted(EXAMPLES.glob("[a-z]*.py")), ids=lambda path: path.stem)
def test_another_example_runs(script, tmp_path):
    assert run(script, tmp_path)


def test_the_tour_is_stored_clean_and_runs(tmp_path, monkeypatch):
    notebook = nbformat.read(EXAMPLES / "tour.ipynb", as_version=4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert not any(cell.outputs or cell.execution_count for cell in cells)

    # A kernel of this very interpreter, whatever others are installed. It listens on loopback.
    kernel = tmp_path / "kernels" / "tour"
    kernel.mkdir(parents=True)
    command = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    (kernel / "kernel.json").write_text(json.dumps({"argv": command, "display_name": "tour"}))
    for name in ("JUPYTER_PATH", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    place = {"metadata": {"path": str(tmp_path)}}
    NotebookClient(notebook, timeout=600, kernel_name="tour", resources=place).execute()

    outputs = [output for cell in cells for output in cell.outputs]
    shown = [output.get("data", {}) for output in outputs]
    assert sum("image/png" in data for data in shown) == 5
    assert sum("The answers agree" in data.get("text/html", "") for data in shown) == 2
    printed = "".join(output.get("text", "") for output in outputs)
    assert not re.search(r"\wWarning", printed)
    assert "100%" in printed or any("widget" in kind for data in shown for kind in data)
