"""Any name, on any output."""

import contextlib
import io
from xml.etree import ElementTree

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import cvxadmm
from cvxadmm import Block, BlockProblem, prox

UNRULY = "a\x00b\x1b[2J\r\nc\x9b\u202e\ud800\uffff"


def model(name):
    x, z = cp.Variable(3, name=name), cp.Variable(3, name="z")
    cost = cp.sum_squares(x - [1, 2, 3]) + cp.norm1(z)
    return cp.Problem(cp.Minimize(cost), [(x + 2 * z == 7).set_label(name)])


@contextlib.contextmanager
def printed_in(encoding):
    stream = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    with contextlib.redirect_stdout(stream):
        yield lambda: stream.buffer.getvalue().decode(encoding)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("encoding", ["ascii", "cp1252", "cp932", "utf-8"])
@pytest.mark.parametrize("method", ["sgs-admm", "admm", "gbs-admm", "prox-jacobi-admm"])
def test_all_that_we_print_suits_the_output(method, encoding):
    problem = model("β価格" + UNRULY)
    with printed_in(encoding) as text:
        for progress in (False, True):
            options = {"verbose": True, "progress": progress, "warm_start": False, "polish": False}
            problem.solve(method=method, max_iter=1, **options)
        blocks, plan = cvxadmm.decompose(problem), problem.solver_stats.extra_stats.plan
        print(blocks, blocks.blocks, plan, cvxadmm.compare(problem, method, ["é" + UNRULY]))
    assert text().count("status: user_limit") == 2 and "No reference answered" in text()
    assert all(line.isprintable() for line in text().replace("\r\n", "\n").split("\n"))
    assert all(name.isprintable() for name, _ in plan.blocks)


def test_only_what_the_output_lacks_is_spelled_out_and_columns_stay_straight():
    problem = BlockProblem([Block(prox.Norm1(), np.eye(2), name) for name in ("ρ₁", "é価")], 1)
    for encoding, names in {
        "utf-8": ["ρ₁", "é価"],
        "cp1252": ["rho1", r"é\u4fa1"],
        "ascii": ["rho1", r"e\u4fa1"],
    }.items():
        with printed_in(encoding) as text:
            print(problem)
        rows = text().splitlines()[-2:]
        assert [row.split()[0] for row in rows] == names
        assert rows[0].index(" 2 ") == rows[1].index(" 2 ")


@pytest.mark.parametrize("name", [UNRULY, r"$\frac{$ <b>&"], ids=["controls", "markup"])
def test_plots_and_notebook_tables_are_well_formed(name):
    problem = model(name)
    comparison = cvxadmm.compare(problem, references=["CLARABEL", name])
    with plt.rc_context({"svg.fonttype": "none"}):
        for ax in (
            cvxadmm.plot_blocks(problem),
            cvxadmm.plot_convergence({name: comparison["sgs-admm"].result}),
            cvxadmm.plot_eigenvalues({name: 0.5 * np.eye(2)}),
            comparison.plot(),
        ):
            ax.figure.savefig(picture := io.BytesIO(), format="svg")
            plt.close(ax.figure)
            assert name[0] in "".join(ElementTree.fromstring(picture.getvalue()).itertext())
    for shown in (cvxadmm.decompose(problem), comparison):
        page = ElementTree.fromstring(shown._repr_html_().replace("<br>", "<br/>"))
        assert set(page.get("class").split()) == {"tex2jax_ignore", "mathjax_ignore"}
        assert any(cell.text.startswith(name[0]) for cell in page.iter("td"))
