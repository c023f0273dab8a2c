"""Price each way to solve the quadratic update from its structure, and pick the cheapest."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from cvxadmm.linsolve.batched import LEAST_ALONE, BatchedSystem, row_labels
from cvxadmm.linsolve.dense import DenseSystem, outer_columns
from cvxadmm.linsolve.diagonal import DiagonalSystem, DisjointRows
from cvxadmm.linsolve.iterative import ConjugateGradients
from cvxadmm.linsolve.kronecker import KroneckerSystem
from cvxadmm.linsolve.ldl.factorisation import Pattern
from cvxadmm.linsolve.low_rank import LowRankSystem
from cvxadmm.linsolve.normal import DENSE_SHARE, dense_rows, normal_cost
from cvxadmm.linsolve.sparse import SparseSystem, kkt_pattern
from cvxadmm.linsolve.system import (
    CALL,
    DENSE_MATRIX,
    DENSE_VECTOR,
    Candidate,
    memory_limit,
    product_cost,
)
from cvxadmm.operators import Kronecker, MatrixFree, Stacked
from cvxadmm.support.arrays import Indices, Mask
from cvxadmm.support.clock import Tick, no_tick

# Up to this many unknowns and rows, with no dense piece, sparse LDL needs no comparing.
SMALL = 2000
# Ordering a larger matrix takes long, so it is tried only if the factor may well fit.
HUGE = 200_000
# No ordering gains more than this factor on the quick estimate of the fill.
MOST_GAIN = 100
# Conjugate gradients are priced at this many steps for each solve.
TYPICAL_CG_STEPS = 40
# A sweep route is priced at this many sweeps: about three times what an easy problem needs.
TYPICAL_SWEEPS = 900
# A run with a factorisation that costs less is over in a moment, so no sweep is risked.
CHEAP = 3e8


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


def _sparse(P: Stacked, K: Stacked, tick: Tick, pattern: Pattern, quick: bool = False) -> Candidate:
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


def _low_rank(
    P: Stacked, K: Stacked, tick: Tick, coupling: Mask, inner: Candidate, diagonal: bool
) -> Candidate:
    rank, n = int(coupling.sum()), K.shape[1]
    if not rank:
        return inner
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
    return P.components([piece.columns for piece in own])


def _batched(P: Stacked, K: Stacked, tick: Tick, labels: Indices) -> Candidate:
    coupling = row_labels(K, labels) < 0
    local = K.take(np.flatnonzero(~coupling))
    sizes = np.bincount(labels).astype(float)
    inner = _closed_form(P, local, tick) if sizes.max() == 1 else None
    diagonal = inner is not None and local.row_counts().max(initial=0) <= 1
    if inner is None:
        stored, calls = (
            float(sizes @ sizes),
            10 * CALL * ((sizes >= LEAST_ALONE).sum() + len(local.pieces)),
        )
        factor = (
            DENSE_MATRIX * (2 * (sizes**3).sum() + local.cost * sizes.max()) + 3 * stored + calls
        )
        solve = DENSE_VECTOR * stored + 2 * product_cost(local) + 3 * CALL * np.unique(sizes).size
        build = partial(BatchedSystem, P, local, tick, labels)
        inner = Candidate(
            f"{sizes.size} batched blocks", factor, solve + 20 * sizes.size, 24 * stored, build
        )
    return _low_rank(P, K, tick, coupling, inner, diagonal)


def _kronecker(P: Stacked, K: Stacked, tick: Tick) -> Iterator[Candidate]:
    piece = max(K.pieces, key=lambda p: p.operator.cost, default=None)
    if piece is not None and isinstance(operator := piece.operator, Kronecker):
        shapes = [f.shape for f in (operator.left, operator.right) if f is not None]
        factor = sum(10 * normal_cost(max(shape), min(shape)) for shape in shapes) + 50 * CALL
        build = partial(KroneckerSystem, P, K, tick, piece)
        steps = 1 if build().alone else 10
        solve = steps * (4 * 2 * DENSE_MATRIX * K.cost + 2 * K.data.size + 20 * CALL)
        held = 24 * sum(map(np.prod, shapes))
        yield Candidate("Kronecker eigenvectors", factor, solve, held, build, is_exact=False)


def _structured(P: Stacked, K: Stacked, tick: Tick) -> Iterator[Candidate]:
    yield from _kronecker(P, K, tick)
    full = dense_rows(K)
    if P.pieces or full.any() or P.data.size > DENSE_SHARE * P.shape[0] ** 2:
        yield _dense(P, K, tick)
        for with_rows in (False, True) if len(K.pieces) > 1 else (False,):
            if (labels := _block_labels(P, K, with_rows)).any():
                yield _batched(P, K, tick, labels)
    if K.pieces and not P.pieces:
        rest = K.take(np.flatnonzero(~full))
        if _closed_form(P, rest, tick) is None:
            inner = _sparse(P, rest, tick, kkt_pattern(P, rest))
            yield _low_rank(P, K, tick, full, inner, diagonal=False)


def choose_system(
    P: Stacked, K: Stacked, tick: Tick = no_tick, exact: bool = False, may_order: bool = True
) -> Candidate:
    """The cheapest system that fits in memory. If there is none, conjugate gradients always fit.

    It can be held to `exact` ones, and spared the time that ordering a sparse matrix takes.
    """
    pieces = [piece.operator for piece in (*P.pieces, *K.pieces)]
    if may_order and 0 < sum(K.shape) <= SMALL and not pieces:
        return _sparse(P, K, tick, kkt_pattern(P, K))
    if (closed := _closed_form(P, K, tick)) is not None:
        return closed
    step = 2 * product_cost(K) + product_cost(P) + 10 * K.shape[1]
    price = step, TYPICAL_CG_STEPS * step, 0, partial(ConjugateGradients, P, K, tick)
    fallback = Candidate("conjugate gradients", *price, is_iterative=True, is_exact=False)
    if any(isinstance(piece, MatrixFree) for piece in pieces):
        return fallback
    fitting = [c for c in _structured(P, K, tick) if c.fits and (c.is_exact or not exact)]
    entries = P.nonzeros / 2 + K.nonzeros
    cheapest = min((candidate.total for candidate in fitting), default=np.inf)
    # Even with no fill, sparse LDL takes 500 operations over a run and 100 bytes for each entry.
    if may_order and 500 * entries < cheapest and 100 * entries < memory_limit():
        pattern = kkt_pattern(P, K)
        if pattern.size < HUGE or 30 * pattern.bound().entries < MOST_GAIN * memory_limit():
            sparse = _sparse(P, K, tick, pattern)
            fitting += [sparse] if sparse.fits else []
    return min(fitting, key=lambda candidate: candidate.total, default=fallback)


def factors_may_fill_in(P: Stacked, K: Stacked) -> bool:
    """Is the data sparse, with no quick proof that factorising beats a few hundred sweeps?"""
    if P.pieces or K.pieces or sum(K.shape) <= SMALL or _closed_form(P, K, no_tick) is not None:
        return False
    sweeps = TYPICAL_SWEEPS * (4 * (K.cost + P.cost) + 10 * sum(K.shape))
    if any(c.fits and c.total < sweeps for c in _structured(P, K, no_tick)):
        return False
    return _sparse(P, K, no_tick, kkt_pattern(P, K), quick=True).total > max(sweeps, CHEAP)
