"""A method per file: its step and its convergence condition."""

from cvxadmm.methods.assembled import RandomlyAssembled
from cvxadmm.methods.back_substitution import BackSubstitution
from cvxadmm.methods.barrier import BarrierADMM
from cvxadmm.methods.base import Method
from cvxadmm.methods.classic import ClassicADMM
from cvxadmm.methods.direct import DirectADMM
from cvxadmm.methods.multipliers import Multipliers
from cvxadmm.methods.permuted import RandomlyPermuted
from cvxadmm.methods.sgs import SymmetricGaussSeidel

METHODS: dict[str, type[Method]] = {
    method.name: method
    for method in (
        SymmetricGaussSeidel,
        DirectADMM,
        RandomlyPermuted,
        RandomlyAssembled,
        BackSubstitution,
        ClassicADMM,
        Multipliers,
        BarrierADMM,
    )
}
