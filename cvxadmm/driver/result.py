"""What a run gives back."""

from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

from cvxadmm.context.plan import Plan
from cvxadmm.context.setup import Setup
from cvxadmm.model import Point
from cvxadmm.support.arrays import Array, Indices
from cvxadmm.support.text import for_output
from cvxadmm.verify.optimality import Report


@dataclass(eq=False, repr=False)
class Result:
    """The end of a run, in the terms of the `BlockProblem`."""

    #: "optimal", "infeasible" or "unbounded", perhaps with "_inaccurate"; or "user_limit".
    status: str
    value: float
    iterations: int
    seconds: float
    plan: Plan = field(repr=False)
    #: iteration, objective, primal_residual, dual_residual, rho and seconds, at each check; and
    #: the inner_iterations and block_updates so far.
    history: dict[str, Array] = field(repr=False)
    #: The last point, or the certificate: y if infeasible, a direction x if unbounded.
    point: Point = field(repr=False)
    _blocks: list[Indices] = field(repr=False)
    #: Why the run stopped short, and what to try.
    message: str = ""
    #: The `Comparison` with a reference solver, if the option `check` asked for one.
    comparison: Any = field(default=None, repr=False)

    @cached_property
    def x(self) -> list[Array]:
        """One array for each block."""
        return [self.point.x[index] for index in self._blocks]

    @property
    def y(self) -> Array:
        """The multiplier of Σ A_i x_i = b."""
        return self.point.y

    def __repr__(self) -> str:
        shown = (f"{f.name}={getattr(self, f.name)!r}" for f in fields(self) if f.repr)
        return for_output(f"Result({', '.join(shown)})")


class Iterate:
    """One iterate. Its arrays are copies, made when first asked for."""

    def __init__(self, iteration: int, rho: float, report: Report, setup: Setup) -> None:
        self.iteration, self.rho = iteration, rho
        self.objective = report.objective
        self.primal_residual = report.primal_residual
        self.dual_residual = report.dual_residual
        self._point, self._parts, self._origin = report.raw, setup.model.parts, setup.origin

    @cached_property
    def x(self) -> list[Array]:
        """One array for each block."""
        x = self._point.x if self._origin is None else self._point.x + self._origin
        return [x[part.index] for part in self._parts]

    @cached_property
    def y(self) -> Array:
        """The multiplier of Σ A_i x_i = b."""
        return self._point.y.copy()

    def __repr__(self) -> str:
        return (
            f"Iterate({self.iteration}, primal_residual={self.primal_residual:.3g}, "
            f"dual_residual={self.dual_residual:.3g})"
        )
