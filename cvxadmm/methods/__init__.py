"""A method per file: its step and its convergence condition."""

from cvxadmm.methods.assembled import RandomlyAssembled
from cvxadmm.methods.back_substitution import BackSubstitution
from cvxadmm.methods.barrier import BarrierADMM
from cvxadmm.methods.base import Method
from cvxadmm.methods.classic import ClassicADMM
from cvxadmm.methods.consensus import ConsensusADMM
from cvxadmm.methods.corrected_jacobi import CorrectedJacobiADMM
from cvxadmm.methods.direct import DirectADMM
from cvxadmm.methods.dual_ascent import DualAscent
from cvxadmm.methods.jacobi import JacobiADMM
from cvxadmm.methods.multipliers import Multipliers
from cvxadmm.methods.permuted import RandomlyPermuted
from cvxadmm.methods.proximal_jacobi import ProxJacobiADMM
from cvxadmm.methods.sgs import SymmetricGaussSeidel
from cvxadmm.methods.split import SplitADMM

METHODS: dict[str, type[Method]] = {
    method.name: method
    for method in (
        SymmetricGaussSeidel,
        DirectADMM,
        RandomlyPermuted,
        RandomlyAssembled,
        BackSubstitution,
        ClassicADMM,
        ConsensusADMM,
        SplitADMM,
        JacobiADMM,
        ProxJacobiADMM,
        CorrectedJacobiADMM,
        Multipliers,
        DualAscent,
        BarrierADMM,
    )
}
