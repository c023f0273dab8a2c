"""Sparse LDLᵀ, against dense linear algebra and residuals."""

import numba
import numpy as np
import pytest
import scipy.sparse as sp

from cvxadmm.linsolve.ldl import factorisation as ldl
from cvxadmm.linsolve.ldl import supernodal
from cvxadmm.linsolve.ldl.factorisation import LDL, Pattern, solve_in_place


@pytest.fixture(params=["as chosen", "supernodal"])
def either_path(request, monkeypatch):
    if request.param == "supernodal":
        monkeypatch.setattr(ldl, "TINY", 0)
        monkeypatch.setattr(ldl, "SMALL", 0)


def kkt(n, m, density, seed=0):
    """The pattern of [[P + I, Kᵀ], [K, −I]], its off-diagonal part and its diagonal."""
    rng = np.random.default_rng(seed)
    K = sp.random_array((m, n), density=density, rng=rng, data_sampler=rng.standard_normal)
    root = sp.random_array((n // 4, n), density=min(1, 2 / n), rng=rng)
    P = root.T @ root
    upper = sp.triu(sp.block_array([[P, K.T], [K, None]]), 1).tocoo()
    pattern = Pattern(n + m, upper.data, upper.row, upper.col)
    return pattern, (upper + upper.T).tocsr(), np.concatenate([P.diagonal() + 1, -np.ones(m)])


def factored(pattern, diagonal):
    factors = LDL(pattern)
    factors.factor(diagonal)
    return factors


def backward_error(off, diagonal, x, rhs):
    size = abs(off) @ abs(x) + abs(diagonal * x) + abs(rhs)
    return np.max(abs(off @ x + diagonal * x - rhs) / size)


def test_solutions_match_dense_ones(either_path):
    rng = np.random.default_rng(0)
    for seed in range(60):
        n, m = rng.integers(1, 130, size=2)
        pattern, off, diagonal = kkt(n, m, rng.choice([0, 0.01, 0.03, 0.1, 0.4, 1]), seed)
        factors = LDL(pattern)
        for _ in range(2):
            diagonal = diagonal * rng.uniform(1, 10, n + m)
            factors.factor(diagonal)
            rhs = rng.normal(size=(n + m, 2))
            expected = np.linalg.solve(off.toarray() + np.diag(diagonal), rhs)
            np.testing.assert_allclose(factors.solve_many(rhs), expected, atol=1e-10)
            x = rhs[:, 0].copy()
            solve_in_place(*factors.arrays(), x, np.empty_like(x))
            np.testing.assert_allclose(x, expected[:, 0], atol=1e-10)
            assert factors.replaced == 0


@pytest.mark.parametrize(
    "shape", [(3000, 2000, 0.0015), (900, 150, 1.0), (500, 400, 0.02), (9000, 4000, 0.0002)]
)
def test_large_systems_are_solved_and_their_fill_foreseen(shape):
    pattern, off, diagonal = kkt(*shape)
    fill, rhs = pattern.fill(), np.cos(np.arange(pattern.size))
    factors = factored(pattern, diagonal)
    assert backward_error(off, diagonal, factors.solve(rhs), rhs) < 1e-11
    _, starts, panels, _, values, _ = factors.arrays()
    entries = np.count_nonzero(values[: starts[-1]])
    for _, width, height, _, start in panels:
        block = values[start : start + width * height].reshape(width, height)
        entries += np.count_nonzero(np.triu(block))
    assert entries == fill.entries == factors.entries
    assert fill.entries <= pattern.bound().entries
    assert fill.operations <= pattern.bound().operations


def test_both_paths_share_one_compiled_solve():
    small, large = (factored(*kkt(*shape)[::2]) for shape in [(9, 5, 0.3), (2000, 900, 0.002)])
    assert numba.typeof(small.arrays()) == numba.typeof(large.arrays())


def test_factorisations_of_one_pattern_are_independent(either_path):
    pattern, off, diagonal = kkt(30, 20, 0.2)
    first, second, rhs = factored(pattern, diagonal), factored(pattern, 7 * diagonal), np.ones(50)
    assert backward_error(off, diagonal, first.solve(rhs), rhs) < 1e-12
    assert backward_error(off, 7 * diagonal, second.solve(rhs), rhs) < 1e-12


def test_scaling_rows_and_columns_loses_no_pivot(either_path):
    pattern, off, diagonal = kkt(150, 100, 0.05)
    scale = 10.0 ** np.random.default_rng(1).uniform(-12, 12, 250)
    values = pattern.values * scale[pattern.rows] * scale[pattern.columns]
    factors = factored(Pattern(250, values, pattern.rows, pattern.columns), diagonal * scale**2)
    assert factors.replaced == 0
    assert backward_error(off, diagonal, scale * factors.solve(scale), np.ones(250)) < 1e-11


@pytest.mark.parametrize("size", [3, 60])
@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_lost_pivots_are_replaced_with_the_right_sign(either_path, size, sign):
    rows, columns = np.triu_indices(size, 1)  # a matrix of ones, which has rank 1
    factors = factored(Pattern(size, np.full(rows.size, sign), rows, columns), np.full(size, sign))
    assert factors.replaced == size - 1
    assert (sign * factors.arrays()[-1] > 0).all()
    assert sign * factors.solve(np.ones(size)).sum() == pytest.approx(1.0)


def test_extreme_diagonals_keep_their_signs(either_path):
    rng = np.random.default_rng(2)
    K = sp.random_array((80, 200), density=0.05, rng=rng, data_sampler=rng.standard_normal)
    diagonal = np.concatenate([10.0 ** rng.uniform(-12, 12, 200), np.full(80, -1e-12)])
    factors = factored(Pattern(280, K.data, K.col, K.row + 200), diagonal)
    order, *_, inverse = factors.arrays()
    assert np.array_equal(np.sign(inverse), np.sign(diagonal[order]))
    assert np.isfinite(factors.solve(np.ones(280))).all()


@pytest.mark.parametrize("bad", [0.0, np.nan, np.inf])
def test_a_failure_is_raised_and_leaves_no_stale_factors(either_path, bad):
    factors = factored(Pattern(3, [1.0], [0], [1]), np.array([1.0, -1.0, 1.0]))
    with pytest.raises(np.linalg.LinAlgError):
        factors.factor(np.array([1.0, -1.0, bad]))
    with pytest.raises(np.linalg.LinAlgError, match="no factors"):
        factors.solve(np.ones(3))
    factors.factor(np.array([1.0, -1.0, 4.0]))
    np.testing.assert_allclose(factors.solve(np.array([3.0, -1.0, 12.0])), [1, 2, 3])


def test_a_value_that_is_not_finite_is_a_failure(either_path):
    with pytest.raises(np.linalg.LinAlgError):
        factored(Pattern(2, [np.nan], [0], [1]), np.array([1.0, -1.0]))


def test_tick_can_stop_a_factorisation_and_pauses_change_nothing(monkeypatch):
    pattern, _, diagonal = kkt(2000, 1000, 0.003)
    expected = factored(pattern, diagonal).solve(diagonal)
    monkeypatch.setattr(supernodal, "WORK_PER_TICK", 10_000)
    ticks = []

    def tick():
        ticks.append(1)
        if len(ticks) == 100:
            raise TimeoutError

    factors = LDL(pattern, tick)
    with pytest.raises(TimeoutError):
        factors.factor(diagonal)
    factors.factor(diagonal)
    assert np.array_equal(factors.solve(diagonal), expected)


@pytest.mark.parametrize("size", [0, 1, 500, 2500])
def test_diagonal_matrices(size):
    pattern, diagonal = Pattern(size, [], [], []), -1.0 - np.arange(size)
    assert pattern.bound().entries == pattern.fill().entries == 0
    np.testing.assert_allclose(factored(pattern, diagonal).solve(diagonal), np.ones(size))


def test_bad_input_is_named():
    for rows, columns in [([1], [0]), ([1], [1]), ([0], [2]), ([-1], [1])]:
        with pytest.raises(ValueError, match="above the diagonal"):
            Pattern(2, [1.0], rows, columns)
    with pytest.raises(ValueError, match="as many rows"):
        Pattern(2, [1.0, 2.0], [0], [1])
    with pytest.raises(ValueError, match="Expected 2 values"):
        factored(Pattern(2, [1.0], [0], [1]), np.ones(3))


@pytest.mark.parametrize("size", [30, 2500])
def test_new_values_replace_the_patterns_own(size):
    rng, rows = np.random.default_rng(0), np.arange(size - 2)
    ldl, rhs = LDL(Pattern(size, np.zeros(size - 2), rows, rows + 2)), rng.standard_normal(size)
    for values in rng.uniform(-1, 1, (2, size - 2)):
        ldl.factor(np.full(size, 3.0), values)
        matrix = sp.diags_array([values, np.full(size, 3.0), values], offsets=[-2, 0, 2])
        np.testing.assert_allclose(matrix @ ldl.solve(rhs), rhs, atol=1e-12)
