"""The `blocks` option as parts of a model, and each part's own share of the data."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxadmm.context.options import is_by_terms
from cvxadmm.model import Model, Part
from cvxadmm.operators import Stacked
from cvxadmm.prox.base import Term
from cvxadmm.support.arrays import Array, Indices, Mask, as_slice

NONE = np.zeros(0, np.intp)


def join(parts: Sequence[Part]) -> Part:
    """Several parts as one."""
    names = [part.name for part in parts]
    name = ", ".join(names if len(names) <= 3 else [names[0], "…", names[-1]])
    index = np.concatenate([NONE, *(part.index for part in parts)])
    return Part(name, index, all(part.auxiliary for part in parts))


def owners(parts: Sequence[Part], size: int) -> Indices:
    """The number of each entry's part, or -1."""
    owner = np.full(size, -1)
    owner[join(parts).index] = np.arange(len(parts)).repeat([part.index.size for part in parts])
    return owner


def _named_runs(model: Model, runs: Sequence[Indices]) -> list[Part]:
    """Parts that are named after the model's own, as in `x[0:4]`."""
    owner, place, parts = owners(model.parts, model.size), np.zeros(model.size, np.intp), []
    for part in model.parts:
        place[part.index] = np.arange(part.index.size)
    for run in runs:
        pieces = []
        for share in np.split(run, np.flatnonzero(np.diff(owner[run])) + 1):
            part, first = model.parts[owner[share[0]]], place[share[0]]
            span = f"[{first}]" if share.size == 1 else f"[{first}:{first + share.size}]"
            name = part.name if share.size == part.index.size else part.name + span
            pieces.append(Part(name, share, part.auxiliary))
        parts.append(join(pieces))
    return parts


def _entries(model: Model, member: object) -> Indices:
    """The entries of an index array, a block's number or name, or a list of those."""
    if isinstance(member, np.ndarray):
        if member.dtype.kind not in "iu" or ((member < 0) | (member >= model.size)).any():
            raise ValueError(f"An array in blocks must hold entries from 0 to {model.size - 1}.")
        return member.ravel().astype(np.intp)
    if isinstance(member, list | tuple | range):
        return np.concatenate([NONE, *(_entries(model, item) for item in member)])
    if isinstance(member, str):
        found = [part.index for part in model.parts if part.name == member]
        if len(found) != 1:
            raise ValueError(f"blocks names {member!r}, but {len(found)} blocks have that name.")
        return found[0]
    if not isinstance(member, int | np.integer) or not 0 <= member < len(model.parts):
        raise ValueError(
            f"blocks holds {member!r}, which is neither a block's name nor its number, from 0 to "
            f"{len(model.parts) - 1}."
        )
    return model.parts[member].index


def _listed(model: Model, blocks: Sequence[object]) -> list[Indices]:
    runs = [_entries(model, member) for member in blocks]
    times = np.bincount(np.concatenate(runs), minlength=model.size)
    for part in model.parts:
        if (times[part.index] > 1).any():
            raise ValueError(f"blocks lists {part.name} more than once.")
        if not times[part.index].all() and (times[part.index].any() or not part.auxiliary):
            raise ValueError(f"blocks leaves out {part.name}. List every variable once.")
    return [run for run in runs if run.size]


def _check_terms(model: Model, parts: list[Part]) -> None:
    owner = owners(parts, model.size)
    for term in model.terms:
        labels, inside = term.function.groups(term.index.size), owner[term.index]
        some = np.zeros(labels.size, np.intp)
        some[labels] = inside
        if (split := np.flatnonzero(some[labels] != inside)).size:
            first, second = sorted((inside[split[0]], some[labels[split[0]]]))
            raise ValueError(
                f"blocks cuts the term {term.function!r} between {parts[first].name} and "
                f"{parts[second].name}, but it is not a sum over them. Keep its entries in one "
                "block, or apply it to a new variable that is constrained to equal them."
            )


def partition(
    model: Model, blocks: str | int | list[object] | tuple[object, ...] | None = None
) -> list[Part]:
    """The blocks to update, none of them empty: the user's, then the auxiliary ones."""
    own = [part for part in model.parts if part.index.size]
    if is_by_terms(blocks):
        raise ValueError(
            'blocks="terms" reads the terms of a CVXPY problem, but a BlockProblem has its blocks '
            'already. Use blocks="variables" to update them as they are.'
        )
    if blocks is None or isinstance(blocks, str):
        return own
    if isinstance(blocks, list | tuple):
        runs = _listed(model, blocks)
    else:
        entries = join([part for part in own if not part.auxiliary]).index
        if blocks > entries.size:
            raise ValueError(f"blocks={blocks}, but the variables have {entries.size} entries.")
        runs = np.array_split(entries, int(blocks))
    parts = _named_runs(model, runs)
    owner = owners(parts, model.size)
    parts += [part for part in own if owner[part.index[0]] < 0]
    _check_terms(model, parts)
    return parts


def split_terms(terms: Sequence[Term], parts: Sequence[Part], size: int) -> list[list[Term]]:
    """Each part's terms, on its own numbering of the entries."""
    owner, place = owners(parts, size), np.zeros(size, np.intp)
    for part in parts:
        place[part.index] = np.arange(part.index.size)
    shares: list[list[Term]] = [[] for _ in parts]
    for term in terms:
        inside, f = owner[term.index], term.function
        order = np.argsort(inside, kind="stable")
        for entries in np.split(order, np.flatnonzero(np.diff(inside[order])) + 1):
            if entries.size and (number := inside[entries[0]]) >= 0:
                share = f if entries.size == inside.size else f.restrict(entries, inside.size)
                shares[number].append(Term(share, place[term.index[entries]]))
    return shares


def crossing(model: Model, owner: Indices) -> tuple[Mask, Mask]:
    """The entries that P links to another block, and the rows of C that span several blocks."""
    first, last = model.P.row_spans(owner)
    top, bottom = model.C.row_spans(owner)
    return (first < owner) | (last > owner), top < bottom


def is_coupled(model: Model, parts: Sequence[Part]) -> bool:
    """Does a quadratic in the objective link two of the parts?"""
    return any(mask.any() for mask in crossing(model, owners(parts, model.size)))


def independent_runs(model: Model) -> list[range]:
    """The parts cut into the fewest runs whose members share no row and no quadratic.

    Updating such a run in turn is updating it as one block, so theorems count it as one.
    """
    owner, count = owners(model.parts, model.size), len(model.parts)
    if not count:
        return []
    nearest = np.full(count, -1)  # the last earlier part that each one meets
    for matrix in (model.A, model.C, model.P):
        rows, members = [matrix.entry_rows], [owner[matrix.indices]]
        for piece in matrix.pieces:
            inside = np.unique(owner[piece.columns])
            nearest[inside[1:]] = np.maximum(nearest[inside[1:]], inside[:-1])
            used = piece.rows[piece.operator.squared_matvec(np.ones(piece.columns.size)) > 0]
            rows += [used, used]
            members += [np.full(used.size, end) for end in inside[[0, -1]]]
        if matrix is model.P:
            rows, members = [*rows, np.arange(model.size)], [*members, owner]
        row, member = np.divmod(
            np.unique(np.concatenate(rows) * count + np.concatenate(members)), count
        )
        same = row[1:] == row[:-1]
        np.maximum.at(nearest, member[1:][same], member[:-1][same])
    starts = [0]
    for number, met in enumerate(nearest.tolist()):
        if met >= starts[-1]:
            starts.append(number)
    return [range(a, b) for a, b in zip(starts, [*starts[1:], count], strict=True)]


@dataclass(frozen=True, eq=False)
class BlockData:
    """One block: f(x) = ½xᵀPx + ½‖Cx − d‖² + qᵀx + Σ term(x), and its columns A.

    A and C hold only the rows that the block touches. If the model's quadratic couples blocks, P
    and C are the block's share of it.
    """

    name: str
    #: Its entries in the model, and its rows of the model's A and of the model's C.
    index: Indices
    rows: Indices
    misfit_rows: Indices
    A: Stacked
    P: Stacked
    C: Stacked
    d: Array
    q: Array
    terms: list[Term]

    @property
    def size(self) -> int:
        return self.q.size

    @cached_property
    def row_slice(self) -> Indices | slice:
        return as_slice(self.rows)

    def gradient(self, x: Array) -> Array:
        """The gradient of f without its terms."""
        gradient = self.q.copy() if self.P.is_zero else self.q + self.P.matvec(x)
        if self.d.size:
            gradient += self.C.rmatvec(self.C.matvec(x) - self.d)
        return gradient


def cut_blocks(model: Model, parts: Sequence[Part] | None = None) -> list[BlockData]:
    """The data of each part; by default, of the model's own."""
    parts, blocks = model.parts if parts is None else parts, list[BlockData]()
    if not parts:
        return blocks
    sets, all_terms = [part.index for part in parts], split_terms(model.terms, parts, model.size)
    bands = model.A.T.bands(sets), model.C.T.bands(sets), model.P.bands(sets, square=True)
    for part, terms, (A, rows), (C, misfits), (P, _) in zip(parts, all_terms, *bands, strict=True):
        d, q = model.d[misfits], model.q[part.index]
        blocks.append(BlockData(part.name, part.index, rows, misfits, A.T, P, C.T, d, q, terms))
    return blocks
