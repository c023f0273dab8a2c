"""Plots of the blocks and of eigenvalues. Each takes and returns axes."""

from collections.abc import Iterable, Mapping
from itertools import cycle, groupby
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np

from cvxadmm.blocks import BlockProblem
from cvxadmm.model import Model
from cvxadmm.operators import stack_rows
from cvxadmm.plugin.solving import prepare
from cvxadmm.support import canvas
from cvxadmm.support.arrays import Array
from cvxadmm.support.canvas import COLOURS, colour_of, literal
from cvxadmm.teach.matrices import iteration_matrix, moving_eigenvalues
from cvxadmm.teach.structure import occupied

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The picture of a matrix has at most this many cells a side, and this many labels.
CELLS, LABELS = 240, 12


def _row_bands(model: Model) -> list[tuple[str, int, int]]:
    """Runs of rows and their names: the constraints, then the objective's least squares."""
    m, bands = model.b.size, []
    for name, group in groupby(model.row_names, key=lambda band: band[0]):
        runs = list(group)
        bands.append((name, runs[0][1], runs[-1][2]))
    if m and not 0 < len(bands) <= LABELS:
        bands = [("constraints", 0, m)]
    return bands + [("least squares", m, m + model.d.size)] * bool(model.d.size)


def _spaced(middles: Array, sizes: Array, gap: float) -> list[int]:
    """The places whose labels fit, the largest first."""
    kept: list[int] = []
    for k in np.argsort(-sizes, kind="stable")[: 50 * LABELS].tolist():
        if sizes[k] and all(abs(middles[k] - middles[j]) >= gap for j in kept):
            kept.append(k)
    return sorted(kept)


def _label_blocks(ax: "Axes", problem: BlockProblem, sizes: Array) -> None:
    ends = np.cumsum(sizes)
    middles, few = ends - sizes / 2, sizes.size <= 5
    kept = _spaced(middles, sizes, ends[-1] / (7 if few else LABELS))
    blocks = [problem.blocks[k] for k in kept]
    labels = [literal(problem.model.parts[k].name, 16 if few else 9) for k in kept]
    if few:
        labels = [
            f"{name}\nf: {literal(repr(b.f), 16)}" for name, b in zip(labels, blocks, strict=True)
        ]
    ax.set_xticks(middles[kept], labels)
    if sizes.size <= 40:
        ax.vlines(ends[:-1], *ax.get_ylim(), color="#333333", linewidth=0.8)


def plot_blocks(problem: cp.Problem | BlockProblem, *, ax: "Axes | None" = None) -> "Axes":
    """Where [A_1 … A_N] has entries, in a colour for each block.

    `problem` is a CVXPY problem or a `BlockProblem`. The rows of the objective's least-squares
    terms, if it has any, are drawn paler underneath. In a large matrix a cell stands for many
    entries, and is filled if any is nonzero.
    """
    blocks = prepare(problem, {})[0]
    model, ax = blocks.model, canvas.axes(ax)
    from matplotlib.colors import to_rgb

    matrix = stack_rows(model.A, model.C)
    (m, n), sizes = matrix.shape, np.array([part.index.size for part in model.parts])
    ax.set_title(blocks._summary())
    if not m or not n:
        ax.text(0.5, 0.5, "No constraint links the blocks.", ha="center", transform=ax.transAxes)
        ax.set(xticks=[], yticks=[])
        return ax
    order = np.concatenate([part.index for part in model.parts])
    row_cells = np.arange(m) * min(m, CELLS) // m
    in_order = np.arange(n) * min(n, CELLS) // n
    grid = occupied(matrix, row_cells, in_order[np.argsort(order)])
    first_columns = np.searchsorted(in_order, np.arange(grid.shape[1]))
    owners = np.searchsorted(np.cumsum(sizes), first_columns, side="right")
    # Blocks narrower than a cell would make the colours flicker.
    palette = np.array([to_rgb(colour) for colour in COLOURS[: 6 if sizes.size <= CELLS else 1]])
    in_objective = np.searchsorted(row_cells, np.arange(len(grid))) >= model.b.size
    ink = np.where(grid, np.where(in_objective, 0.5, 1.0)[:, None], 0.06)[:, :, None]
    picture = 1 - ink * (1 - palette[owners % len(palette)])
    ax.imshow(picture, extent=(0, n, m, 0), aspect="auto", interpolation="nearest")
    if max(m, n) <= LABELS:
        for (i, j), value in np.ndenumerate(matrix.toarray()[:, order]):
            if value:
                ax.text(j + 0.5, i + 0.5, f"{value:.2g}", ha="center", va="center", color="white")
    _label_blocks(ax, blocks, sizes)
    names, starts, stops = (np.array(column) for column in zip(*_row_bands(model), strict=True))
    kept = _spaced((starts + stops) / 2, stops - starts, m / 20)
    ax.set_yticks((starts + stops)[kept] / 2, [literal(name, 26) for name in names[kept]])
    ax.hlines(starts[starts > 0], 0, n, color="#333333", linewidth=0.8)
    ax.tick_params(length=0)
    ax.grid(False)
    return ax


def _matrices(
    subject: Any, method: str | Iterable[str] | None, options: dict[str, Any]
) -> dict[str, Array]:
    if isinstance(subject, cp.Problem | BlockProblem):
        names = [method or "sgs-admm"] if isinstance(method, str | None) else method
        return {name: iteration_matrix(subject, name, **options) for name in names}
    if method is not None or options:
        raise ValueError("A method and options go with a problem, not with a matrix.")
    matrices = dict(subject) if isinstance(subject, Mapping) else {"": subject}
    for matrix in matrices.values():
        if np.ndim(matrix) != 2 or len(set(np.shape(matrix))) != 1:
            raise ValueError("Expected a problem, a square matrix, or a dict of them by label.")
    return matrices


def plot_eigenvalues(
    subject: Any,
    method: str | Iterable[str] | None = None,
    *,
    ax: "Axes | None" = None,
    **options: object,
) -> "Axes":
    """An iteration matrix's eigenvalues against the unit circle. Any outside it mean divergence.

    `subject` is a problem, with one method or several and their options, as for
    `iteration_matrix`; or such a matrix; or a dict of them by label. As in `spectral_radius`, the
    1s that come from having many solutions are left out.
    """
    spectra = {
        label: moving_eigenvalues(np.asarray(matrix, float))
        for label, matrix in _matrices(subject, method, options).items()
    }
    ax, angles = canvas.axes(ax, (5.2, 5.6)), np.linspace(0, 2 * np.pi, 721)
    ax.fill(np.cos(angles), np.sin(angles), facecolor="#F1F5F9", edgecolor="#333333", zorder=0)
    ax.axhline(0, color="#BBBBBB", linewidth=0.6, zorder=1)
    ax.axvline(0, color="#BBBBBB", linewidth=0.6, zorder=1)
    styles = zip(cycle(COLOURS), cycle("os^Dv"))
    for (label, values), (spare, marker) in zip(spectra.items(), styles, strict=False):
        radius = np.abs(values).max(initial=0.0)
        text = f"{literal(label).lstrip('_')}: radius {radius:.4f}".removeprefix(": ")
        size, colour = 55 if values.size < 50 else 18, colour_of(label, spare)
        ax.scatter(
            values.real, values.imag, size, colour, marker=marker, label=text, zorder=3, alpha=0.85
        )
    ax.set(aspect="equal", xlabel="real part", ylabel="imaginary part")
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), frameon=False)
    return ax
