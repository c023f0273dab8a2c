import threading

import pytest

from cvxadmm.clock import Clock, TimeUp, interruptibly


def test_a_long_call_is_abandoned_at_the_limit():
    release = threading.Event()
    with pytest.raises(TimeUp):
        interruptibly(release.wait, Clock(1e-9).tick)
    release.set()


def test_its_result_or_error_comes_back():
    assert interruptibly(lambda: 3, Clock().tick) == 3
    with pytest.raises(ZeroDivisionError):
        interruptibly(lambda: 1 / 0, Clock().tick)
