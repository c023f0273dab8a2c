"""The bounds that constraints put on single entries, which a returned point meets exactly.

The solver meets one only to its tolerance if another function took the entry, and the bound a copy.
"""

import numpy as np

from cvxadmm.decomposer.affine.builder import ModelBuilder
from cvxadmm.decomposer.assembly.intervals import Intervals
from cvxadmm.support.arrays import Array, Indices


def simple_bounds(builder: ModelBuilder, found: Intervals) -> tuple[Indices, Array, Array]:
    """The bounded entries of the user's variables, and their lower and upper bounds."""
    size = found.lower.size
    lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
    scale, offset = found.coefficients, found.form.offset[found.owners]
    ends = 0.0 - offset / scale
    # The rounded b/a may fail a·x ≤ b, but its neighbour does not.
    ends = np.where(scale * ends + offset > 0, np.nextafter(ends, -scale * np.inf), ends)
    above = scale > 0
    upper[found.places[above]], lower[found.places[~above]] = ends[above], ends[~above]
    crossed = lower > upper
    lower[crossed], upper[crossed] = found.lower[crossed], found.upper[crossed]
    for one, other in builder.mirrors:
        lower[one] = lower[other] = np.maximum(lower[one], lower[other])
        upper[one] = upper[other] = np.minimum(upper[one], upper[other])

    wanted = np.zeros(size, bool)
    for _, columns in builder.variables:
        wanted[columns] = True
    for attribute in builder.semidefinite:  # clipping would spoil it, and CVXPY checks attributes
        wanted[attribute.form.columns] = False
    entries = np.flatnonzero(wanted & ((lower > -np.inf) | (upper < np.inf)))
    return entries, lower[entries], upper[entries]
