"""Read test problems from NumPy archives, each as a CVXPY problem and its known optimum.

Every file has `optimum`, which is +inf if infeasible and −inf if unbounded. A matrix M is stored in
compressed columns, as M_data, M_indices, M_indptr and M_shape. The other keys tell the kind:

    P, q, r, A, l, u      minimise ½xᵀPx + qᵀx + r  with  l ≤ Ax ≤ u, and lb ≤ x ≤ ub if given
    c, block_sizes, F_*   minimise cᵀx  with  Σ x_k F_k − F_0 ⪰ 0, as in SDPLIB: F_matrix, F_block,
                          F_row, F_col and F_value list the upper triangles' entries
    q, r, A, b, zero, …   minimise qᵀx + r  with  Ax + b in cones: `zero` and `nonneg` count rows,
                          `soc` lists sizes, `exp` counts triples, `power` lists exponents, and
                          `psd` lists the orders of lower triangles, stored by rows
"""

from collections.abc import Iterator
from itertools import groupby
from pathlib import Path

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

Arrays = dict[str, np.ndarray]


def _matrix(file: Arrays, name: str) -> sp.csr_array:
    data, indices, indptr, shape = (
        file[f"{name}_{key}"] for key in ("data", "indices", "indptr", "shape")
    )
    return sp.csc_array((data, indices, indptr), tuple(shape)).tocsr()


def _limits(
    A: sp.csr_array, x: cp.Variable, low: np.ndarray, high: np.ndarray
) -> Iterator[cp.Constraint]:
    if (equal := low == high).any():
        yield A[equal] @ x == low[equal]
    if (rows := (low > -np.inf) & ~equal).any():
        yield A[rows] @ x >= low[rows]
    if (rows := (high < np.inf) & ~equal).any():
        yield A[rows] @ x <= high[rows]


def _quadratic_program(file: Arrays) -> cp.Problem:
    P, x = _matrix(file, "P"), cp.Variable(file["q"].size)
    cost = file["q"] @ x + float(file["r"])
    if P.nnz:
        cost += cp.quad_form(x, P, assume_PSD=True) / 2
    rules = list(_limits(_matrix(file, "A"), x, file["l"], file["u"]))
    if "lb" in file:
        rules += _limits(sp.eye_array(x.size, format="csr"), x, file["lb"], file["ub"])
    return cp.Problem(cp.Minimize(cost), rules)


def _semidefinite_program(file: Arrays) -> cp.Problem:
    x, rules = cp.Variable(file["c"].size), []
    for block, signed in enumerate(file["block_sizes"].tolist()):
        own, order = file["F_block"] == block, abs(signed)
        k, i, j, value = (file[f"F_{key}"][own] for key in ("matrix", "row", "col", "value"))
        is_matrix, halves = signed > 1, np.where(i == j, value / 2, value)
        shape, (i, j) = (order**2 if is_matrix else order, x.size + 1), np.int64([i, j])
        F = sp.csc_array((halves, (i * order * is_matrix + j, k)), shape)
        F += sp.csc_array((halves, (j * order * is_matrix + i, k)), shape)
        entries = F[:, 1:] @ x - F[:, :1].toarray()[:, 0]
        rules.append(entries.reshape((order, order), order="F") >> 0 if is_matrix else entries >= 0)
    return cp.Problem(cp.Minimize(file["c"] @ x), rules)


def _cone_program(file: Arrays) -> cp.Problem:
    A, b, x = _matrix(file, "A"), file["b"], cp.Variable(file["q"].size)
    numbers = iter(range(b.size))

    def following(*shape: int) -> np.ndarray:
        return np.fromiter(numbers, int, int(np.prod(shape))).reshape(shape)

    def rows(index: np.ndarray) -> cp.Expression:
        flat = index.ravel(order="F")
        entries = A[flat] @ x + b[flat]
        return entries if index.ndim == 1 else entries.reshape(index.shape, order="F")

    rules: list[cp.Constraint] = []
    if count := int(file["zero"]):
        rules.append(rows(following(count)) == 0)
    if count := int(file["nonneg"]):
        rules.append(rows(following(count)) >= 0)
    for size, alike in groupby(file["soc"].tolist()):
        index = following(len(list(alike)), size).T
        rules.append(cp.SOC(rows(index[0]), rows(index[1:])))
    if count := int(file["exp"]):
        rules.append(cp.ExpCone(*map(rows, following(count, 3).T)))
    if count := file["power"].size:
        rules.append(cp.PowCone3D(*map(rows, following(count, 3).T), file["power"]))
    for order in file["psd"].tolist():
        index, (i, j) = np.empty((order, order), int), np.tril_indices(order)
        index[i, j] = index[j, i] = following(i.size)
        rules.append(rows(index) >> 0)
    return cp.Problem(cp.Minimize(file["q"] @ x + float(file["r"])), rules)


READERS = {"l": _quadratic_program, "block_sizes": _semidefinite_program, "soc": _cone_program}


def read(path: Path) -> tuple[cp.Problem, float]:
    """The problem in a file, and its optimum."""
    with np.load(path, allow_pickle=False) as archive:
        file = dict(archive)
    for key, reader in READERS.items():
        if key in file and "optimum" in file:
            return reader(file), float(file["optimum"])
    raise ValueError(f"{path} has none of the layouts that problem_files.py describes.")
