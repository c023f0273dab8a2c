"""Each cone's algebra, against its definitions and against differences of its barrier."""

import numpy as np
import pytest
import scipy.sparse as sp

from cvxadmm.finish.cones.exponential import Exponential
from cvxadmm.finish.cones.nonnegative import Orthant
from cvxadmm.finish.cones.power import PowerCones
from cvxadmm.finish.cones.product import ConeProduct, unscale
from cvxadmm.finish.cones.second_order import SecondOrder
from cvxadmm.finish.cones.semidefinite import Semidefinite
from cvxadmm.finish.conic import schur


def power_cones(count, width):
    return PowerCones(np.linspace(0.3, 0.9, count))


def scaled_cones(kind, count, width, rng):
    cones = kind(count, width)
    s, multiplier = (cones.identity + 0.05 * rng.standard_normal(cones.size) for _ in range(2))
    cones.rescale(3 * s, multiplier)
    return cones, 3 * s, multiplier


def unscaled(cones, a, transposed=False):
    """W⁻¹a or W⁻ᵀa, for the second of two such batches."""
    both, out = ConeProduct([cones, cones]), np.empty(2 * a.size)
    unscale(both.batches, both.inverse_scaling(), np.append(0 * a, a), transposed, out)
    return out[a.size :]


def longest(cones, d):
    """The step along d from s, and along 2d from λ."""
    change = np.array([d, 2 * d, cones.scale(d), unscaled(cones, 2 * d, True)])
    return cones.longest(change, (100.0, 100.0))


BATCHES = [(Orthant, 400, 1), (SecondOrder, 90, 4), (Semidefinite, 60, 6), (Semidefinite, 2, 210)]
EVERY = [*BATCHES, (SecondOrder, 7, 30), (Exponential, 50, 3), (power_cones, 50, 3)]


@pytest.mark.parametrize("batch", EVERY)
def test_the_scaling_meets_its_definition(batch):
    rng = np.random.default_rng(0)
    cones, s, multiplier = scaled_cones(*batch, rng)
    d = rng.standard_normal(cones.size)
    np.testing.assert_allclose(cones.scale(s), cones.centre, atol=1e-12)
    np.testing.assert_allclose(cones.scale(cones.centre, transposed=True), multiplier, atol=1e-12)
    for transposed in (False, True):
        np.testing.assert_allclose(unscaled(cones, cones.scale(d, transposed), transposed), d, 1e-8)
    primal, dual = longest(cones, d)
    cones.rescale(s + 0.999 * primal * d, multiplier + 0.999 * dual * 2 * d)
    for outside in (s + 1.01 * primal * d, multiplier), (s, multiplier + 1.01 * dual * 2 * d):
        with pytest.raises(np.linalg.LinAlgError):
            cones.rescale(*outside)


def jordan_product(cones, a, b):
    if isinstance(cones, Semidefinite):
        return cones.pack(cones.unpack(a) @ cones.unpack(b))
    a, b = a.reshape(-1, cones.width), b.reshape(-1, cones.width)
    return np.column_stack([(a * b).sum(1), a[:, :1] * b[:, 1:] + b[:, :1] * a[:, 1:]]).ravel()


@pytest.mark.parametrize("batch", BATCHES)
def test_the_target_solves_its_equation_in_the_jordan_algebra(batch):
    rng = np.random.default_rng(0)
    cones = scaled_cones(*batch, rng)[0]
    ds, d_multiplier = rng.standard_normal((2, cones.size))
    scaled = cones.scale(ds), unscaled(cones, d_multiplier, True)
    target = cones.target(0.7, np.array([ds, d_multiplier, *scaled]))
    wanted = 0.7 * cones.identity - jordan_product(cones, *scaled)
    found = jordan_product(cones, cones.centre, cones.centre + target)
    np.testing.assert_allclose(found, wanted, atol=1e-11)


@pytest.mark.parametrize("batch", EVERY)
def test_the_sparse_block_is_the_inverse_hessian(batch):
    rng = np.random.default_rng(0)
    cones = scaled_cones(*batch, rng)[0]
    (_, rows, columns), (diagonal, upper), n = (
        cones.block_pattern(),
        cones.inverse_hessian(),
        cones.size,
    )
    B = np.diag(diagonal)
    B[rows, columns] = B[columns, rows] = upper
    block, d = B[:n, :n] - B[:n, n:] @ np.linalg.solve(B[n:, n:], B[n:, :n]), rng.standard_normal(n)
    np.testing.assert_allclose(block @ cones.scale(cones.scale(d), transposed=True), d, atol=1e-10)


@pytest.mark.parametrize("batch", EVERY)
def test_a_frame_keeps_the_boundary(batch):
    rng = np.random.default_rng(0)
    cones, s, multiplier = scaled_cones(*batch, rng)
    first, second = (sp.csr_array((v, (i, j))) for v, i, j in cones.frame(s, multiplier))
    T, d = second @ first, rng.standard_normal(cones.size)
    before = longest(cones, d)[0]
    cones.rescale(T @ s, multiplier)
    after = longest(cones, T @ d)[0]
    assert after == pytest.approx(before, rel=1e-9)


BARRIERS = {
    Exponential: lambda x, y, z: -np.log((y * np.log(z / y) - x) * y * z),
    power_cones: lambda x, y, z: -np.log((x**0.6 * y**1.4 - z**2) * x**0.7 * y**0.3),
}


@pytest.mark.parametrize("kind", BARRIERS)
def test_the_target_follows_the_barrier(kind):
    def gradient(s):
        return np.array([BARRIERS[kind](*(s + 1e-20j * e)).imag for e in np.eye(3)]) * 1e20

    rng, h = np.random.default_rng(0), 1e-3
    cones, s, multiplier = scaled_cones(kind, 1, 3, rng)
    np.testing.assert_allclose(-gradient(cones.identity), cones.identity, atol=1e-12)
    shadow = unscaled(cones, unscaled(cones, -gradient(s), transposed=True))
    np.testing.assert_allclose(-gradient(shadow), multiplier, atol=1e-9)
    u, v = rng.standard_normal((2, 3))
    bent = (gradient(s + h * v) - gradient(s - h * v)) / (2 * h)
    third = sum(a * b * gradient(s + h * (a * u + b * v)) for a in (1, -1) for b in (1, -1))
    aim = cones.scale(cones.target(0.7, np.array([u, bent])), transposed=True) + multiplier
    np.testing.assert_allclose(aim, -0.7 * gradient(s) + third / (8 * h * h), atol=1e-4)


@pytest.mark.parametrize("density", [0.005, 0.9])
@pytest.mark.parametrize("batch", EVERY)
def test_every_formula_gives_the_schur_complement(batch, density):
    rng = np.random.default_rng(0)
    cones = scaled_cones(*batch, rng)[0]
    F = rng.standard_normal((cones.size, 300)) * (rng.random((cones.size, 300)) < density)
    F[:, 3], F[:, 7] = 1.0, 0.0
    total = np.zeros((300, 300))
    for share in schur.shares(cones, sp.csr_array(F), lambda: None):
        share.add_to(total, lambda: None)
    scaled = np.array([cones.scale(column) for column in np.ascontiguousarray(F.T)])
    np.testing.assert_allclose(total, scaled @ scaled.T, atol=1e-10)
