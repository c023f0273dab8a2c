"""Where an atom moves the entries of its arguments. Entries are counted in Fortran order."""

import math

import cvxpy as cp
import numpy as np

from cvxadmm.cvxpy_internals import Atom, Promote
from cvxadmm.decomposer.affine.size_limit import ARRAY_ENTRY, require_memory
from cvxadmm.support.arrays import Indices

Shape = tuple[int, ...]


def positions(shape: Shape) -> Indices:
    """Each entry's position, as an array of this shape."""
    return np.arange(math.prod(shape)).reshape(shape, order="F")


def matrix_order(shape: Shape) -> Indices:
    """The positions of a batch of matrices' entries, matrix by matrix."""
    return np.moveaxis(positions(shape), (-2, -1), (0, 1)).ravel(order="F")


def _axes(atom: Atom) -> list[int]:
    """The axes of its argument that an atom reduces."""
    rank, axis = len(atom.args[0].shape), getattr(atom, "axis", None)
    if axis is None or rank < 2:
        return list(range(rank))
    return sorted(int(k) % rank for k in np.atleast_1d(axis))


class Indexer:
    def __init__(self) -> None:
        self._grids: dict[Shape, Indices] = {}

    def grid(self, shape: Shape) -> Indices:
        """`positions`, made once for all the indexings of a long variable."""
        grid = self._grids.get(shape)
        if grid is None:
            require_memory(math.prod(shape), ARRAY_ENTRY)
            grid = self._grids[shape] = positions(shape)
        return grid

    def stretch(self, shape: Shape, larger: Shape) -> Indices:
        """For each entry of the larger shape, the entry that broadcasting puts there."""
        if math.prod(shape) == 1:
            return np.zeros(math.prod(larger), np.intp)
        return np.broadcast_to(self.grid(shape), larger).ravel(order="F")

    def picks(self, selector: Atom) -> Indices:
        """Which entry of its argument each entry of a selecting atom is."""
        kind, shape = type(selector), selector.args[0].shape
        if kind is Promote or kind is cp.broadcast_to:
            return self.stretch(shape, selector.shape)
        return np.asarray(selector.numeric([self.grid(shape)]), np.intp).ravel(order="F")

    def stacking(self, node: Atom) -> Indices:
        """Which entry of its arguments, counted one after another, each of a stack's is."""
        grids, start = [], 0
        for argument in node.args:
            grids.append(self.grid(argument.shape) + start)
            start += grids[-1].size
        return np.asarray(node.numeric(grids), np.intp).ravel(order="F")

    def runs(self, atom: Atom) -> tuple[Indices | None, int]:
        """The order of the argument's entries that puts those reduced together in consecutive runs
        (None for their own order), and the length of a run."""
        shape, axes = atom.args[0].shape, _axes(atom)
        width = math.prod(shape[k] for k in axes)
        if axes == list(range(len(axes))):
            return None, width
        return np.moveaxis(self.grid(shape), axes, range(len(axes))).ravel(order="F"), width

    def owners(self, atom: Atom) -> Indices:
        """For each entry of a reducing atom's argument, the entry of the atom that it goes to."""
        if not atom.shape:
            return np.zeros(math.prod(atom.args[0].shape), np.intp)
        shape, axes = atom.args[0].shape, _axes(atom)
        kept = tuple(1 if k in axes else length for k, length in enumerate(shape))
        owners = np.empty(shape, np.intp, order="F")
        owners[...] = positions(kept)
        return owners.ravel(order="F")
