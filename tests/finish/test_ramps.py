import numpy as np
import pytest

from cvxadmm.finish.ramps import Ramps, elastic, prox_and_subgradient
from cvxadmm.prox.piecewise import Piecewise


def random_function(rng, size=400):
    def pick(*values):
        return rng.choice(values, size)

    lower, left = pick(-np.inf, -1.0, 0.0), pick(-0.5, 0.0)
    slopes = [pick(0.0, 0.7, np.inf) for _ in range(2)]
    softnesses = [np.where(np.isinf(slope), 2.0, pick(0.0, 0.5)) for slope in slopes]
    return Piecewise(lower, pick(np.inf, 1.5, 0.0), left, pick(0.0, 0.4), *slopes, *softnesses)


@pytest.mark.parametrize("seed", range(3))
def test_shares_are_the_maximisers_and_give_the_value(seed):
    rng = np.random.default_rng(seed)
    f = random_function(rng)
    target = 2 * rng.standard_normal(400)
    v = f.prox(target, 1.0)
    ramps = Ramps.of(f.table)
    u, t = ramps.share(v, target - v), ramps.offsets(v)
    np.testing.assert_allclose(ramps.total(u), target - v, atol=1e-12)
    np.testing.assert_allclose(ramps.clip(u + t - ramps.softness * u), u, atol=1e-12)
    # A fixed entry's ramps are a constant, which is left out.
    moving = np.flatnonzero(f.table[:, 0] < f.table[:, 1])
    values = ramps.total(u * t - ramps.softness * u**2 / 2)
    assert values[moving].sum() == pytest.approx(f.restrict(moving, 400).value(v[moving]))


@pytest.mark.parametrize("penalty", [1e-8, 1.0, 1e8])
def test_landing_gives_a_subgradient_at_any_penalty(penalty):
    rng = np.random.default_rng(0)
    f = random_function(rng)
    v, u = rng.standard_normal((2, 400))
    z, slope = prox_and_subgradient(f.table, v, u, np.full(400, penalty))
    np.testing.assert_allclose(z, f.prox(v + u / penalty, 1 / penalty), rtol=1e-12)
    misses = np.abs(f.prox(z + slope, 1.0) - z)
    assert (misses <= 1e-14 * (1 + np.abs(z) + np.abs(slope))).all()


def test_elastic_rows_cost_their_distance_to_the_box():
    rng = np.random.default_rng(0)
    f, v = random_function(rng), 3 * rng.standard_normal(400)
    relaxed = Piecewise.from_table(elastic(f.table, 100))
    assert relaxed.value(v) == pytest.approx(np.abs(v - f.project(v))[100:].sum())
    np.testing.assert_array_equal(relaxed.project(v), np.r_[f.project(v)[:100], v[100:]])
