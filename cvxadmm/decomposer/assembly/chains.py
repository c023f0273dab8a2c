"""Find total variation: absolute differences of entries that follow one another in a chain."""

import numpy as np

from cvxadmm.decomposer.affine.builder import ModelBuilder
from cvxadmm.decomposer.affine.maps import AffineMap, plain, span
from cvxadmm.prox import TotalVariation
from cvxadmm.support.arrays import Array, Indices, Mask

#: Chains of fewer links gain little over a slack for each link.
LEAST_LINKS = 2
#: Chains of each length cost a call of the prox, so only the commonest lengths are taken.
MOST_LENGTHS = 4


def _differences(form: AffineMap, width: int) -> tuple[Indices, Array, Indices, Indices]:
    """The rows that are ±value · (x[high] − x[low]), with their value, low and high."""
    rows = span(form.size)
    if form.rows.size == 2 * form.size and (form.rows.reshape(2, -1) == rows).all():
        values, ends = form.values.reshape(2, -1), form.columns.reshape(2, -1)  # two selections
    else:
        form, counts = form.compressed(width)
        rows, slots = np.flatnonzero(counts == 2), np.flatnonzero(counts[form.rows] == 2)
        values, ends = form.values[slots].reshape(-1, 2).T, form.columns[slots].reshape(-1, 2).T
    found = (values[0] == -values[1]) & (ends[0] != ends[1]) & (form.offset == 0)[rows]
    if not found.all():
        rows, values, ends = rows[found], values[:, found], ends[:, found]
    return rows, values[0], np.minimum(*ends), np.maximum(*ends)


def take_chains(builder: ModelBuilder, form: AffineMap, weights: Array) -> Mask:
    """Turn the rows of Σ weight · |form| that make up chains into total variation; mark them.

    The form has no pieces.
    """
    taken = np.zeros(form.size, bool)
    rows, values, low, high = _differences(form, builder.size)
    slopes = weights[rows] * np.abs(values)
    if not slopes.all():
        kept = slopes > 0
        rows, slopes, low, high = rows[kept], slopes[kept], low[kept], high[kept]
    if rows.size < LEAST_LINKS:
        return taken
    stride = high - low
    if (low[1:] != high[:-1]).any():
        order = np.lexsort((low, low % stride, stride))
        rows, low, high, slopes = rows[order], low[order], high[order], slopes[order]
        stride = high - low
    joined = (low[1:] == high[:-1]) & (slopes[1:] == slopes[:-1]) & (stride[1:] == stride[:-1])
    starts = np.flatnonzero(np.append(True, ~joined))
    lengths = np.diff(starts, append=rows.size)

    # Chains of one stride share no entry unless they touch; each stride may need its own copy.
    kinds, kind = np.unique(stride[starts] * (rows.size + 1) + lengths, return_inverse=True)
    covered = np.bincount(kind, lengths * (lengths >= LEAST_LINKS), kinds.size)
    best = np.argsort(-covered, kind="stable")[:MOST_LENGTHS]
    if 2 * covered[best].sum() <= rows.size:
        return taken
    for first in (starts[kind == k] for k in best if covered[k]):
        length = int(lengths[np.searchsorted(starts, first[0])])
        columns = low[first, None] + stride[first, None] * span(length + 1)
        function = TotalVariation(plain(slopes[first]), width=length + 1)
        builder.apply(function, AffineMap.of(columns.ravel()))
        taken[rows[first[:, None] + span(length)]] = True
    return taken
