"""Stored results open. Each file in `data/` holds a `Result` and a `Comparison` of one format, for

minimise ‖x − (2, 0, −1)‖²  subject to  sum(x) = 1, x ≥ 0.
"""

import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import cvxadmm

FORMAT_1 = Path(__file__).parent / "data" / "format_1.pickle"


@pytest.mark.parametrize("stored_again", [False, True])
def test_format_1_opens_whole(stored_again):
    stored = pickle.loads(FORMAT_1.read_bytes())
    result, comparison = pickle.loads(pickle.dumps(stored)) if stored_again else stored
    assert (result.status, result.value) == ("optimal", pytest.approx(2.0))
    np.testing.assert_allclose(result.x[0], [1, 0, 0], atol=1e-6)
    np.testing.assert_allclose(result.y, [2.0], atol=1e-6)
    assert result.history["iteration"][-1] == result.iterations
    plan = result.plan
    assert (plan.route, plan.guaranteed) == ("merged", True)
    assert plan.notes[:2] == [
        "equilibrated; adaptive penalties",
        "accelerated by safeguarded Anderson extrapolation",
    ]
    assert all(note in str(plan) for note in plan.notes)
    assert result.comparison.agree and comparison.agree
    assert comparison["admm"].result.plan.method == "admm" and "CLARABEL" in str(comparison)


def test_it_opens_before_cvxadmm_has_been_imported():
    code = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb'))[0].plan.route)"
    assert subprocess.check_output([sys.executable, "-c", code, FORMAT_1]).strip() == b"merged"


def test_an_old_comparison_exports_and_claims_no_aid_that_it_did_not_record():
    _, comparison = pickle.loads(FORMAT_1.read_bytes())
    row = comparison["admm"]
    assert row.blocks == len(row.result.plan.blocks) and row.aids.endswith("?")
    assert row.route in comparison.to_csv() and row.route in comparison._repr_html_()
    assert comparison.to_pandas()["route"][0] == row.route
    assert len(cvxadmm.plot_convergence(comparison, "rho").lines) == 1 and comparison.plot().patches
    with pytest.raises(ValueError, match="earlier release"):
        cvxadmm.plot_convergence(comparison, x="block_updates")
