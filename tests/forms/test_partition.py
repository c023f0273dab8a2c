from dataclasses import replace

import numpy as np
import pytest
from block_cases import case, counterexample

from cvxadmm import Block, BlockProblem, prox
from cvxadmm.forms.partition import cut_blocks, independent_runs, is_coupled, partition
from cvxadmm.model import Part


def model():
    """x has 3 entries, z has 2, and the slack s has 2."""
    blocks = [Block(prox.Norm1(), np.ones((2, 3)), "x"), Block(prox.Norm2(), np.eye(2), "z")]
    flat = BlockProblem([*blocks, Block(prox.NonNegative(), np.eye(2), "s")], 0).model
    return replace(flat, parts=[*flat.parts[:2], Part("s", flat.parts[2].index, True)])


@pytest.mark.parametrize(
    ("blocks", "expected"),
    [
        ("variables", {"x": [0, 1, 2], "z": [3, 4], "s": [5, 6]}),
        (1, {"x, z": [0, 1, 2, 3, 4], "s": [5, 6]}),
        (2, {"x": [0, 1, 2], "z": [3, 4], "s": [5, 6]}),
        ([["z"], [0]], {"z": [3, 4], "x": [0, 1, 2], "s": [5, 6]}),
        ([[2, 0], 1], {"s, x": [5, 6, 0, 1, 2], "z": [3, 4]}),
        (
            [np.array([0, 1]), np.array([2, 3, 4])],
            {"x[0:2]": [0, 1], "x[2], z": [2, 3, 4], "s": [5, 6]},
        ),
    ],
)
def test_blocks_option(blocks, expected):
    found = [(part.name, part.index.tolist()) for part in partition(model(), blocks)]
    assert found == list(expected.items())


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        (5, r"cuts the term .* between z\[0\] and z\[1\]"),
        (6, "have 5 entries"),
        ([[0]], "leaves out z"),
        ([[0, 1], [1]], "z more than once"),
        ([["w"], [1]], "'w'"),
        ([[0], [7]], "from 0 to 2"),
        ([np.array([9])], "from 0 to 6"),
    ],
)
def test_bad_blocks(blocks, message):
    with pytest.raises(ValueError, match=message):
        partition(model(), blocks)


@pytest.mark.parametrize("size", [1, 60])
def test_blocks_that_share_no_row_count_as_one(size):
    dense, zero = np.random.default_rng(0).random((size, size)), np.zeros((size, size))
    columns = [np.vstack(pair) for pair in [(dense, zero), (zero, dense), (dense, dense)]]
    flat = BlockProblem([Block(None, A) for A in columns], 0).model
    assert independent_runs(flat) == [range(2), range(2, 3)]
    H = np.eye(3 * size)
    H[0, size] = H[size, 0] = 0.5
    flat = BlockProblem([Block(None, A) for A in columns], 0, H).model
    assert len(independent_runs(flat)) == 3 and is_coupled(flat, flat.parts)
    assert len(independent_runs(counterexample().model)) == 3


def test_blocks_add_up_to_the_model():
    flat = case("nonsmooth").problem.model
    x = np.random.default_rng(0).random(flat.size)
    image, terms = np.zeros(flat.b.size), 0.0
    for block in cut_blocks(flat):
        own = x[block.index]
        image[block.rows] += block.A @ own
        terms += sum(term.function.value(own[term.index]) for term in block.terms)
        assert np.allclose(block.gradient(own), flat.quadratic(x)[1][block.index])
    assert np.allclose(image, flat.A @ x)
    assert np.isclose(terms + flat.quadratic(x)[0], flat.objective(x))
