"""A method per file: its step and its convergence condition."""

from cvxadmm.methods.base import Method
from cvxadmm.methods.direct import DirectADMM
from cvxadmm.methods.sgs import SymmetricGaussSeidel

METHODS: dict[str, type[Method]] = {
    method.name: method
    for method in (
        SymmetricGaussSeidel,
        DirectADMM,
    )
}
