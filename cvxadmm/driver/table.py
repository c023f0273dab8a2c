"""The methods, by name."""

from cvxadmm.methods.admm import ClassicADMM
from cvxadmm.methods.alm import MethodOfMultipliers
from cvxadmm.methods.barrier_admm import BarrierADMM
from cvxadmm.methods.base import Algorithm
from cvxadmm.methods.consensus_admm import ConsensusADMM
from cvxadmm.methods.corrected_jacobi_admm import CorrectedJacobiADMM
from cvxadmm.methods.direct_admm import DirectADMM
from cvxadmm.methods.dual_ascent import DualAscent
from cvxadmm.methods.gbs_admm import BackSubstitution
from cvxadmm.methods.jacobi_admm import JacobiADMM
from cvxadmm.methods.prox_jacobi_admm import ProxJacobiADMM
from cvxadmm.methods.rac_admm import RandomlyAssembled
from cvxadmm.methods.rp_admm import RandomlyPermuted
from cvxadmm.methods.split_admm import SplitADMM
from cvxadmm.routes.choice import SweepOrRoute

METHODS: dict[str, type[Algorithm]] = {
    method.name: method
    for method in (
        SweepOrRoute,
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
        MethodOfMultipliers,
        DualAscent,
        BarrierADMM,
    )
}
