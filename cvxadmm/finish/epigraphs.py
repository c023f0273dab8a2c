"""What `rules` writes a function with: extra variables, equalities and cones."""

from collections import defaultdict

import numpy as np

from cvxadmm.finish.affine import Affine, ConeRows, side_by_side
from cvxadmm.finish.cones.base import Cones
from cvxadmm.finish.cones.exponential import Exponential
from cvxadmm.finish.cones.nonnegative import Orthant
from cvxadmm.finish.cones.power import PowerCones
from cvxadmm.finish.cones.second_order import SecondOrder
from cvxadmm.finish.cones.semidefinite import Semidefinite, triangle
from cvxadmm.operators import Stacked
from cvxadmm.support.arrays import Array


class Epigraphs:
    """Equalities and cones on a vector v followed by the extra variables, each with its cost."""

    def __init__(self, units: Array, linear: Array, curvature: Array) -> None:
        self.size, self.v_units = units.size, units
        self.units, self.linear, self.curvature = [units], [linear], [curvature]
        self.equalities = ConeRows()
        #: The rows of each kind and width of cone.
        self.cones: dict[tuple[type[Cones], int], ConeRows] = defaultdict(ConeRows)
        self.alphas: list[Array] = []

    def sizes(self, a: Affine) -> Array:
        """The typical size of each entry of a term's argument, as its variable suggests."""
        coefficient, index = a.products[0]
        return np.broadcast_to(np.abs(coefficient) * self.v_units[index], a.shape)

    def variables(
        self, like: Affine | Array, linear: Array | float = 0.0, curvature: Array | float = 0.0
    ) -> Affine:
        """New variables with these costs, with the shape and the typical sizes of `like`."""
        sizes = self.sizes(like) if isinstance(like, Affine) else like
        given, zeros = (sizes, linear, curvature), np.zeros(sizes.shape)
        for known, values in zip((self.units, self.linear, self.curvature), given, strict=True):
            known.append((values + zeros).ravel())
        first, self.size = self.size, self.size + sizes.size
        return Affine([(1.0, np.arange(first, self.size).reshape(sizes.shape))])

    def cone_rows(self) -> tuple[list[Cones], Stacked, Array]:
        """The batches of cones, and the matrix and the offset of their rows."""
        batches: list[Cones] = []
        every = ConeRows()
        for (kind, width), rows in self.cones.items():
            if count := rows.height // width:
                is_power = kind is PowerCones
                batches.append(
                    PowerCones(np.hstack(self.alphas)) if is_power else kind(count, width)
                )
                every.extend(rows)
        return batches, *every.matrix(self.size)

    def exponential(self, x: Affine, y: Affine | float, z: Affine | float) -> None:
        """y·exp(x/y) ≤ z, entry by entry."""
        self.cones[Exponential, 3].add(side_by_side(x, y, z))

    def power(self, triples: Affine, alpha: Array | float) -> None:
        """|z| ≤ x^α·y^(1 − α), for each (x, y, z) along the last axis."""
        self.cones[PowerCones, 3].add(triples)
        self.alphas.append(np.broadcast_to(alpha, triples.shape[:-1]).ravel())

    def nonnegative(self, a: Affine, summed: bool = False) -> None:
        self.cones[Orthant, 1].add(a, summed)

    def ramp(self, a: Affine, slope: Array, both_ways: bool = False) -> None:
        """Add the cost slope·max(a, 0), or slope·|a|."""
        bound = self.variables(a, slope)
        self.nonnegative(bound - a)
        self.nonnegative(bound + a if both_ways else bound)

    def second_order(self, head: Affine, tail: Affine) -> None:
        """‖tail‖ ≤ head, row by row."""
        place = np.arange(tail.shape[1] + 1)
        padded = tail[:, np.maximum(place - 1, 0)] * (place > 0)
        self.cones[SecondOrder, place.size].add(padded + head * (place == 0))

    def semidefinite(self, a: Affine, order: int) -> None:
        """Each row is a matrix whose symmetric part is semidefinite."""
        i, j, weights = triangle(order)
        packed = (a[:, i * order + j] + a[:, j * order + i]) * (weights / 2)
        self.cones[Semidefinite if order > 1 else Orthant, i.size].add(packed)

    def symmetric(self, a: Affine, order: int) -> None:
        i, j = np.triu_indices(order, 1)
        self.equalities.add(a[:, i * order + j] - a[:, j * order + i])
