"""Find total variation: absolute differences of entries that follow one another in a chain."""

import numpy as np

from cvxadmm.arrays import Array, Mask
from cvxadmm.decomposer.forms import Form, plain, span
from cvxadmm.decomposer.sketch import Sketch
from cvxadmm.prox import TotalVariation

#: Chains of fewer links gain little over a slack for each link.
LEAST_LINKS = 2
#: Chains of each length cost a call of the prox, so only the commonest lengths are taken.
MOST_LENGTHS = 4


def take_chains(sketch: Sketch, form: Form, weights: Array) -> Mask:
    """Turn the rows of Σ weight · |form| that make up chains into total variation; mark them."""
    form, counts = form.compressed(sketch.size)
    taken = np.zeros(form.size, bool)
    pairs = (counts == 2) & (form.offset == 0) & (weights > 0)
    for piece in form.pieces:
        pairs[piece.rows] = False
    slots = np.flatnonzero(pairs[form.rows])
    values, ends = form.values[slots].reshape(-1, 2), form.columns[slots].reshape(-1, 2)
    rows, low, high = np.flatnonzero(pairs), np.minimum(*ends.T), np.maximum(*ends.T)
    slopes, stride = weights[rows] * np.abs(values[:, 0]), high - low
    links = np.flatnonzero(values[:, 0] == -values[:, 1])
    if links.size < LEAST_LINKS:
        return taken
    if links.size < rows.size or (low[1:] != high[:-1]).any():
        links = links[np.lexsort((low[links], low[links] % stride[links], stride[links]))]
        rows, low, high, slopes, stride = (a[links] for a in (rows, low, high, slopes, stride))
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
        sketch.apply(function, Form.of(columns.ravel()))
        taken[rows[first[:, None] + span(length)]] = True
    return taken
