"""Which earlier answers a run may start from.

Values that the user set are a start. What a solve left is one only for the same method, and not in
a textbook run, since methods that are run in turn would each begin at the last one's answer.
"""

import weakref
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxadmm.cvxpy_internals import stored_value
from cvxadmm.decomposer import Decomposition
from cvxadmm.support.arrays import Array

#: (a weak reference, its checksum, the method), for the array that a solve last left in a variable,
#: by the variable's id. Problems may share variables, so this cannot be kept with the problem.
_LEFT: dict[int, tuple[weakref.ref, int, str]] = {}


def _checksum(value: Any) -> int:
    return zlib.crc32(value.tobytes("A"))


def note_values(variables: Iterable[cp.Variable], method: str) -> None:
    """Record that this method gave the variables their values."""
    for variable in variables:
        if isinstance(value := stored_value(variable), np.ndarray):

            def forget(_: object, key: int = variable.id, left: dict = _LEFT) -> None:
                left.pop(key, None)

            _LEFT[variable.id] = weakref.ref(value, forget), _checksum(value), method


def left_by(problem: cp.Problem, variable: cp.Variable) -> str | None:
    """The method or solver that gave a variable its value. None if the user set or edited it."""
    value = stored_value(variable)
    if value is None:
        return None
    if (noted := _LEFT.get(variable.id)) and noted[0]() is value:
        return noted[2] if noted[1] == _checksum(value) else None
    written = problem.solution.primal_vars if problem.solution else {}
    if variable.id not in written:
        return None
    # A sparse variable holds only its entries of what was written.
    is_sparse = variable.sparse_idx is not None
    if value is written[variable.id] or (is_sparse and _holds(variable, written[variable.id])):
        return str(problem.solver_stats and problem.solver_stats.solver_name)
    return None


def _holds(variable: cp.Variable, written: Any) -> bool:
    entries = written[variable.sparse_idx] if np.shape(written) == variable.shape else written
    return np.array_equal(stored_value(variable).data, np.ravel(entries))


@dataclass(frozen=True)
class StartRule:
    method: str
    #: The options as they were given, since an explicit warm_start=True says more than the default.
    given: Mapping[str, object]

    def follows(self, earlier: str | None) -> bool:
        """May the run start from what this method or solver left? None stands for the user."""
        if (asked := self.given.get("warm_start")) is not None:
            return bool(asked)
        return earlier is None or (earlier == self.method and not self.given.get("textbook"))

    def guess(self, problem: cp.Problem, decomposition: Decomposition) -> Array | None:
        """The values that the run may start from, with NaN for the other entries."""
        variables = decomposition.variables
        return decomposition.guess(
            {v.id for v in variables if not self.follows(left_by(problem, v))}
        )
