"""Price each way to solve the quadratic update from its structure, and pick the cheapest."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from cvxadmm.linsolve.batched import BatchedSystem, row_labels
from cvxadmm.linsolve.dense import DenseSystem, outer_columns
from cvxadmm.linsolve.diagonal import DiagonalSystem, DisjointRows
from cvxadmm.linsolve.iterative import ConjugateGradients
from cvxadmm.linsolve.kronecker import KroneckerSystem
from cvxadmm.linsolve.ldl.factorisation import Pattern
from cvxadmm.linsolve.low_rank import LowRankSystem
from cvxadmm.linsolve.normal import dense_rows, normal_cost
from cvxadmm.linsolve.sparse import SparseSystem, kkt_pattern
from cvxadmm.linsolve.system import (
    CALL,
    DENSE_MATRIX,
    DENSE_VECTOR,
    Candidate,
    Tick,
    memory_limit,
    product_cost,
)
from cvxadmm.operators import Kronecker, MatrixFree, Stacked
from cvxadmm.operators.loops import components
from cvxadmm.support.arrays import Indices, Mask

# Up to this many unknowns and rows, with no dense piece, sparse LDL needs no comparing.
SMALL = 2000
HUGE = 200_000
TYPICAL_CG_STEPS = 40
ITERATIVE = "conjugate gradients"


def _idle() -> None:
    pass


def _closed_form(P: Stacked, K: Stacked, tick: Tick) -> Candidate | None:
    if not P.is_zero or K.pieces:
        return None
    cost = 2 * product_cost(K) + 2 * sum(K.shape)
    if K.row_counts().max(initial=0) <= 1:
        return Candidate("diagonal solve", cost, cost, 0, partial(DiagonalSystem, P, K, tick))
    if K.column_counts().max(initial=0) <= 1:
        return Candidate(
            "diagonal Schur complement", cost, cost, 0, partial(DisjointRows, P, K, tick)
        )
    return None


def sparse_candidate(
    P: Stacked, K: Stacked, tick: Tick, pattern: Pattern, quick: bool = False
) -> Candidate:
    """With `quick`, priced by an upper bound that needs no ordering."""
    fill = pattern.bound() if quick else pattern.fill(tick)
    factor = fill.operations + 10 * (fill.entries + pattern.size) + 20 * CALL
    solve = 1.5 * fill.entries + 5 * pattern.size + 3 * CALL
    build = partial(SparseSystem, P, K, tick, pattern)
    return Candidate("sparse LDL", factor, solve, 30 * fill.entries, build)


def _dense(P: Stacked, K: Stacked, tick: Tick) -> Candidate:
    outer = outer_columns(P, K)
    n, full = K.shape[1] - outer.size, int(dense_rows(K).sum())
    factor = normal_cost(full + outer.size, n) + 30 * CALL
    solve = 2 * product_cost(K) + DENSE_VECTOR * n * (n + 2 * outer.size) + 5 * CALL
    held = 8 * n * (3 * n + full + (K.shape[0] + outer.size if outer.size else 0))
    build = partial(DenseSystem, P, K, tick, outer)
    return Candidate(f"dense Cholesky of order {n}", factor, solve, held, build)


def _low_rank(P: Stacked, K: Stacked, tick: Tick, coupling: Mask, inner: Candidate) -> Candidate:
    rank, n = int(coupling.sum()), K.shape[1]
    if not rank:
        return inner
    diagonal = inner.name == "diagonal solve"
    factor = inner.factor_cost + normal_cost(n, rank) + 30 * CALL
    factor += 0 if diagonal else 0.3 * rank * inner.solve_cost
    entries = float(K.row_counts()[coupling].sum())
    solve = 2 * inner.solve_cost + DENSE_VECTOR * (2 * entries + rank**2) + 10 * CALL
    held = inner.bytes + 8 * rank * (3 * rank + (1 if diagonal else 3) * n)
    build = partial(LowRankSystem, P, K, tick, coupling, inner.build)
    name = f"{inner.name} with a dense Schur complement of order {rank}"
    return Candidate(name, factor, solve, held, build)


def _block_labels(P: Stacked, K: Stacked, with_rows: bool) -> Indices:
    """Columns joined by P and, `with_rows`, by a piece of K that shares its rows with no other."""
    sharing = np.zeros(K.shape[0], int)
    for piece in K.pieces:
        sharing[piece.row_slice] += 1
    own = [p for p in K.pieces if with_rows and sharing[p.row_slice].max() == 1]
    spans = [np.union1d(p.rows, p.columns) for p in P.pieces] + [p.columns for p in own]
    first = np.concatenate([P.entry_rows, *spans])
    second = np.concatenate([P.indices, *(np.full(span.size, span[0]) for span in spans)])
    return components(K.shape[1], first, second)


def _batched(P: Stacked, K: Stacked, tick: Tick, labels: Indices) -> Candidate:
    coupling = row_labels(K, labels) < 0
    local = K.take(np.flatnonzero(~coupling))
    sizes = np.bincount(labels).astype(float)
    inner = _closed_form(P, local, tick) if sizes.max() == 1 else None
    if inner is None:
        stored, calls = float(sizes @ sizes), 10 * CALL * ((sizes >= 16).sum() + len(local.pieces))
        factor = (
            DENSE_MATRIX * (2 * (sizes**3).sum() + local.cost * sizes.max()) + 3 * stored + calls
        )
        solve = DENSE_VECTOR * stored + 2 * product_cost(local) + 3 * CALL * np.unique(sizes).size
        build = partial(BatchedSystem, P, local, tick, labels)
        inner = Candidate(
            f"{sizes.size} batched blocks", factor, solve + 20 * sizes.size, 24 * stored, build
        )
    return _low_rank(P, K, tick, coupling, inner)


def _kronecker(P: Stacked, K: Stacked, tick: Tick) -> Iterator[Candidate]:
    piece = max(K.pieces, key=lambda p: p.operator.cost, default=None)
    if piece is not None and isinstance(operator := piece.operator, Kronecker):
        shapes = [f.shape for f in (operator.left, operator.right) if f is not None]
        factor = sum(10 * normal_cost(max(shape), min(shape)) for shape in shapes) + 50 * CALL
        build = partial(KroneckerSystem, P, K, tick, piece)
        steps = 1 if build().alone else 10
        solve = steps * (4 * 2 * DENSE_MATRIX * K.cost + 2 * K.data.size + 20 * CALL)
        yield Candidate(
            "Kronecker eigenvectors", factor, solve, 24 * sum(map(np.prod, shapes)), build
        )


def _structured(P: Stacked, K: Stacked, tick: Tick) -> Iterator[Candidate]:
    yield from _kronecker(P, K, tick)
    full = dense_rows(K)
    if P.pieces or full.any() or P.data.size > 0.1 * P.shape[0] ** 2:
        yield _dense(P, K, tick)
        for with_rows in (False, True) if len(K.pieces) > 1 else (False,):
            if (labels := _block_labels(P, K, with_rows)).any():
                yield _batched(P, K, tick, labels)
    if K.pieces and not P.pieces:
        rest = K.take(np.flatnonzero(~full))
        if _closed_form(P, rest, tick) is None:
            inner = sparse_candidate(P, rest, tick, kkt_pattern(P, rest))
            yield _low_rank(P, K, tick, full, inner)


def _entries(matrix: Stacked) -> float:
    """How many entries the matrix would have as a sparse one."""
    total = float(matrix.data.size)
    for piece in matrix.pieces:
        operator = piece.operator
        two_sided = isinstance(operator, Kronecker) and operator.left is not None
        two_sided = two_sided and getattr(operator, "right", None) is not None
        total += np.prod(operator.shape, dtype=float) if two_sided else operator.cost
    return total


def choose_system(P: Stacked, K: Stacked, tick: Tick = _idle) -> Candidate:
    """The cheapest system that fits in memory. Conjugate gradients always fit."""
    pieces = [piece.operator for piece in (*P.pieces, *K.pieces)]
    if 0 < sum(K.shape) <= SMALL and not pieces:
        pattern = kkt_pattern(P, K)
        return sparse_candidate(P, K, tick, pattern)
    if (closed := _closed_form(P, K, tick)) is not None:
        return closed
    step = 2 * product_cost(K) + product_cost(P) + 10 * K.shape[1]
    build = partial(ConjugateGradients, P, K, tick)
    fallback = Candidate(ITERATIVE, step, TYPICAL_CG_STEPS * step, 0, build)
    if any(isinstance(piece, MatrixFree) for piece in pieces):
        return fallback
    fitting = [candidate for candidate in _structured(P, K, tick) if candidate.fits]
    entries = _entries(P) / 2 + _entries(K)
    cheapest = min((candidate.total for candidate in fitting), default=np.inf)
    if 500 * entries < cheapest and 100 * entries < memory_limit():
        pattern = kkt_pattern(P, K)
        # Ordering a huge matrix takes long, and none gains a hundredfold on the quick estimate.
        if pattern.size < HUGE or 30 * pattern.bound().entries < 100 * memory_limit():
            sparse = sparse_candidate(P, K, tick, pattern)
            fitting += [sparse] if sparse.fits else []
    return min(fitting, key=lambda candidate: candidate.total, default=fallback)


def factors_may_fill_in(P: Stacked, K: Stacked) -> bool:
    """Is the data sparse, with no quick proof that factorising beats a few hundred sweeps?"""
    if P.pieces or K.pieces or sum(K.shape) <= SMALL or _closed_form(P, K, _idle) is not None:
        return False
    sweeps = 300 * (4 * (K.cost + P.cost) + 10 * sum(K.shape))
    if any(c.fits and c.total < 3 * sweeps for c in _structured(P, K, _idle)):
        return False
    quick = sparse_candidate(P, K, _idle, kkt_pattern(P, K), quick=True)
    return quick.total > max(3 * sweeps, 3e8)
