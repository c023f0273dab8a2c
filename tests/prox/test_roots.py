import numpy as np
from scipy.special import wrightomega

from cvxadmm.prox.roots import wright_omega


def test_wright_omega_agrees_with_scipy_everywhere():
    far = np.geomspace(1e-9, 1e308, 3000)
    z = np.concatenate([np.linspace(-50, 50, 5001), far, -far, [np.inf, -np.inf, np.nan]])
    np.testing.assert_allclose(wright_omega(z), wrightomega(z), rtol=2e-14, atol=1e-305)
