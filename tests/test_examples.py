"""Run the demos and the notebook as a user would, and check the lessons against the numbers."""

import contextlib
import io
import json
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest
from nbclient import NotebookClient
from PIL import Image

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "examples"

# Each is evaluated among its script's variables, once the script has run.
CLAIMS = {
    "1_three_blocks": (
        "[k for k, path in paths.items() if abs(path[-1]).max() > 0.1] == ['direct-admm']"
        " and list(work.values()) == [3, 5, 3, 3, 30]"
        " and norm(paths['rp-admm'][-1]) < norm(paths['alm'][-1]) < norm(paths['sgs-admm'][-1])"
    ).replace("norm", "np.linalg.norm"),
    "2_dual_ascent_to_admm": (
        "errors('dual-ascent', 0.9 * longest)[-1] < 1e-2 < errors('dual-ascent', 1.1 * longest)[-1]"
        " and errors('alm', 50)[-1] < 1e-8 < errors('admm', 50)[-1] < 1"
        " and [row.agrees for row in with_norm.rows[:3]] == [False, True, True]"
    ),
    "3_one_sweep": (
        "np.allclose(one_sweep, direct) and radius(1, sweeps=2) < 1 < radius(1, sweeps=1)"
        " and max(last['1 shuffled sweep (rp-admm)'], last['10 shuffled sweeps']) < 1e-6"
        " and min(last['1 sweep (direct-admm)'], last['10 sweeps']) > 1e-3"
    ),
    "4_ten_blocks": (
        "abs(comparison['gbs-admm'].objective - 0.3152949) < 1e-5"
        " and comparison['sgs-admm'].result.plan.route.startswith('sweep')"
        " and not any(row.result.plan.aids for row in comparison.rows if row.result)"
        " and max(errors[0.01, 'random order']) < errors[0.01, 'symmetric sweep'][0]"
        " < errors[0.01, 'back substitution, alpha 0.2'][0]"
        " and min(min(errors[4, label]) for label in CURES) > 1e-3"
    ),
    "5_penalty": (
        "penalties[mean.argmin()] > best"
        " and all(exact[rho].size < linearised[rho].size < 3000 for rho in penalties)"
    ),
    "6_linear_programs": (
        "abs(result.value / problem.value - 1) < 1e-3"
        " and np.median(iterations('dual', nonzeros=6)) < np.median(iterations('dual'))"
        " < np.median(iterations('primal'))"
    ),
    "7_parallel": (
        "[last['Exchange', m][0] < 1e-6 for m in PENALTIES] == [False, True, True, True]"
        " and [max(last['Exchange', m]) < 1e-2 for m in PENALTIES] == [False, True, True, True]"
        " and [last['Basis pursuit, noise 0', m][0] < 1e-6 for m in METHODS] == [True, True, False]"
    ),
    "8_real_uses": "rank == 2 and (U.value - clean).std() < 0.05 and abs(trip[-1][0]) < 0.01",
    "9_one_update_at_a_time": (
        "animation.count == 16 and max(abs(v - 1) for v in [*step.x, step.y]) < 0.2"
    ),
}
# For each paper: how many claims its quick mode judges, and words of those that do not hold there.
VERDICTS = {
    "cipolla_gondzio": (18, []),
    "deng": (20, ["his estimate", "corrected Jacobi is as fast"]),
    "gondzio": (4, []),
    "ji_qin": (5, ["preconditioned"]),
    "xu_xu_ye": (9, ["falls steadily", "overflows", "falls slowest"]),
}


@pytest.fixture
def run_here(tmp_path, monkeypatch):
    """Run a script with an ASCII terminal, sparing a new process's imports. Return all it left."""

    def run(script, *arguments):
        terminal = io.TextIOWrapper(io.BytesIO(), encoding="ascii", write_through=True)
        monkeypatch.chdir(tmp_path)
        monkeypatch.syspath_prepend(script.parent)
        monkeypatch.setattr(sys, "argv", [script.name, *arguments])
        with plt.rc_context(), contextlib.redirect_stdout(terminal):
            variables = runpy.run_path(str(script), run_name="__main__")
        return terminal.buffer.getvalue().decode(), variables

    yield run
    plt.close("all")


def run_apart(script, folder, *arguments):
    done = subprocess.run(
        [sys.executable, script, *arguments],
        cwd=folder,
        env={**os.environ, "PYTHONIOENCODING": "ascii"},
        capture_output=True,
        encoding="utf-8",
        timeout=600,
    )
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-3000:]
    return done.stdout


@pytest.mark.parametrize("script", sorted(EXAMPLES.glob("[0-9]*.py")), ids=lambda path: path.stem)
def test_a_demo_teaches_what_it_says_and_is_in_the_gallery(script, tmp_path, run_here):
    printed, variables = run_here(script)
    assert "Lesson:" in printed and eval(CLAIMS[script.stem], variables)
    gallery, figures = (ROOT / "docs" / "gallery.md").read_text("utf-8"), list(tmp_path.iterdir())
    assert figures and script.name in gallery
    for figure in figures:
        with Image.open(figure) as image:
            assert image.width > 500 and (figure.suffix != ".gif" or image.n_frames > 10)
        assert f"(figures/{figure.name})" in gallery


@pytest.mark.parametrize("script", sorted(EXAMPLES.glob("[a-z]*.py")), ids=lambda path: path.stem)
def test_another_example_runs(script, tmp_path):
    assert run_apart(script, tmp_path)


@pytest.mark.parametrize("name", VERDICTS)
def test_a_paper_reproduces_but_for_what_the_manual_says(name, tmp_path, run_here):
    script, (count, doubted) = EXAMPLES / "papers" / f"{name}.py", VERDICTS[name]
    if name == "ji_qin":  # it registers a method, so it gets a process of its own
        printed = run_apart(script, tmp_path, "--quick")
    else:
        printed = run_here(script, "--quick")[0]
    failed = [line for line in printed.splitlines() if line.endswith("DOES NOT REPRODUCE")]
    assert len(failed) + len(re.findall(r" reproduces\s*$", printed, re.M)) == count
    assert all(any(word in line for word in doubted) for line in failed), failed
    assert all(any(word in line for line in failed) for word in doubted), failed
    assert script.name in (ROOT / "docs" / "papers.md").read_text("utf-8")


def check_outputs(notebook):
    outputs = [out for cell in notebook.cells if cell.cell_type == "code" for out in cell.outputs]
    shown = [output.get("data", {}) for output in outputs]
    assert sum("image/png" in data for data in shown) == 5
    assert sum("The answers agree" in data.get("text/html", "") for data in shown) == 2
    assert sum('type="range"' in data.get("text/html", "") for data in shown) == 1
    printed = "".join(output.get("text", "") for output in outputs)
    assert not re.search(r"\wWarning", printed)
    assert "100%" in printed or any("widget" in kind for data in shown for kind in data)


def test_the_tour_is_stored_small_with_its_outputs():
    text = (EXAMPLES / "tour.ipynb").read_text("utf-8")
    check_outputs(nbformat.reads(text, as_version=4))
    assert len(text) < 500_000 and not re.search(
        r"[ \"'](/\w+/\w+/|[A-Z]:\\\\\w+\\)|site-packages", text
    )


def test_the_tour_runs(tmp_path, monkeypatch):
    notebook = nbformat.read(EXAMPLES / "tour.ipynb", as_version=4)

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
    check_outputs(notebook)
