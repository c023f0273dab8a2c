"""Acceleration of a map that is no method."""

import numpy as np
import pytest

from cvxadmm.acceleration.anderson import Anderson, Safeguard
from cvxadmm.acceleration.fixed_point import Plain
from cvxadmm.acceleration.halpern import Halpern


class SlowRotation:
    """The mean of the identity and a small rotation about (1, 2)."""

    stride, centre = 5, np.array([1.0, 2.0])

    def __init__(self):
        self.state = np.zeros(2)

    def step(self):
        c, s = np.cos(0.1), np.sin(0.1)
        turned = self.centre + np.array([[c, -s], [s, c]]) @ (self.state - self.centre)
        self.state = (self.state + turned) / 2

    def metric(self, change):
        return change

    def restart(self):
        pass

    def halpern_steps(self, anchor, done, count):
        return False


@pytest.mark.parametrize("kind, near", [(Plain, False), (Halpern, True), (Anderson, True)])
def test_acceleration_reaches_a_fixed_point_that_plain_steps_circle(kind, near):
    rotation = SlowRotation()
    kind(rotation, lambda: None).advance(1000)
    assert (np.linalg.norm(rotation.state - rotation.centre) < 1e-6) == near


def test_the_safeguard_refuses_only_extrapolations_that_do_worse():
    guard = Safeguard()
    assert guard.accepts(1.0, False) and guard.accepts(4.0, False) and guard.accepts(3.0, True)
    assert not guard.accepts(3.5, True) and not guard.accepts(np.nan, True)
