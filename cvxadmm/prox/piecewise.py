"""The elementwise piecewise linear-quadratic functions, as one family with one compiled prox."""

from collections.abc import Hashable, Sequence
from copy import copy
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from cvxadmm.prox.base import Function
from cvxadmm.prox.data import check_count, joined, pick, times
from cvxadmm.support.arrays import Array, Indices, compiled

# The columns of a table, which has one row for each entry.
LOWER, UPPER, LEFT, RIGHT, LEFT_SLOPE, RIGHT_SLOPE, LEFT_SOFTNESS, RIGHT_SOFTNESS = range(8)
FREE = (-np.inf, np.inf, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
# A bound this many times further out than another says nothing of an entry's size.
LOOSE = 1e6


@compiled
def scalar_prox(table: Array, j: int, v: float, step: float) -> float:
    """The prox of entry j: go down each ramp, then into the box.

    Off a ramp its line leaves v alone, which is three times as fast as asking where v is.
    """
    left, right = table[j, LEFT], table[j, RIGHT]
    softness = table[j, RIGHT_SOFTNESS]
    rest = (v - right) * softness / (softness + step) if softness else 0.0
    v = max(min(v, right + max(rest, 0.0)), v - step * table[j, RIGHT_SLOPE])
    softness = table[j, LEFT_SOFTNESS]
    rest = (left - v) * softness / (softness + step) if softness else 0.0
    v = min(max(v, left - max(rest, 0.0)), v + step * table[j, LEFT_SLOPE])
    return min(max(v, table[j, LOWER]), table[j, UPPER])


@compiled
def _prox(table: Array, v: Array, step: Array, out: Array) -> Array:
    shared, same_step = table.shape[0] == 1, step.size == 1
    for j in range(v.size):
        out[j] = scalar_prox(table, 0 if shared else j, v[j], step[0 if same_step else j])
    return out


@compiled
def _value(table: Array, x: Array) -> float:
    total = 0.0
    for j in range(x.size):
        row = 0 if table.shape[0] == 1 else j
        for side in range(2):
            t = x[j] - table[row, RIGHT] if side else table[row, LEFT] - x[j]
            slope, softness = table[row, LEFT_SLOPE + side], table[row, LEFT_SOFTNESS + side]
            if softness:
                slope = min(slope, t / softness)
            total += slope * (t - 0.5 * softness * slope) if (t > 0.0) & (slope > 0.0) else 0.0
    return total


def _fault(table: Array) -> str | None:
    """What keeps the table from describing a convex function, if anything."""
    # One row is checked in plain floats, since a model built in a loop makes thousands.
    one = len(table) == 1
    lower, upper, left, right, *ramps = table[0].tolist() if one else table.T
    slopes, softnesses = ramps[:2], ramps[2:]
    needs = [
        ((lower <= upper) & (lower < np.inf) & (upper > -np.inf), "lower must not exceed upper"),
        ((-np.inf < left) & (left <= right) & (right < np.inf), "need finite left ≤ right"),
    ]
    for slope, softness in zip(slopes, softnesses, strict=True):
        signs = (slope >= 0) & (softness >= 0) & (softness < np.inf)
        needs.append((signs, "slopes and softnesses must not be negative"))
        needs.append(((slope < np.inf) | (softness > 0), "an infinite slope needs softness"))
    for holds, fault in needs:
        if not (holds if one else holds.all()):
            return "a parameter is NaN" if np.isnan(table).any() else fault
    return None


def _bend(table: Array, side: int) -> Array:
    """How far from its kink a ramp turns straight. Side 0 is the left."""
    return table[:, LEFT_SLOPE + side] * table[:, LEFT_SOFTNESS + side]


class Piecewise(Function, built_in=True):
    """Σ φ(x − right; right_slope, right_softness) + φ(left − x; left_slope, left_softness),
    for lower ≤ x ≤ upper and left ≤ right.

    The ramp φ(t; s, c) = max {ut − cu²/2 : 0 ≤ u ≤ s} is zero for t ≤ 0, then t²/(2c), then linear
    with slope s. A slope may be infinite only where its softness is positive.
    """

    def __init__(
        self,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        left: ArrayLike = 0.0,
        right: ArrayLike = 0.0,
        left_slope: ArrayLike = 0.0,
        right_slope: ArrayLike = 0.0,
        left_softness: ArrayLike = 0.0,
        right_softness: ArrayLike = 0.0,
    ) -> None:
        given = (lower, upper, left, right, left_slope, right_slope, left_softness, right_softness)
        columns = [np.asarray(column, dtype=float).ravel(order="F") for column in given]
        sizes = {column.size for column in columns} - {1}
        if len(sizes) > 1:
            raise ValueError(f"The parameters have different sizes: {sorted(sizes)}.")
        self.table = np.empty((max(sizes, default=1), 8))
        for k, column in enumerate(columns):
            self.table[:, k] = column
        if fault := _fault(self.table):
            raise ValueError(f"{type(self).__name__}: {fault}.")

    @staticmethod
    def from_table(table: Array) -> "Piecewise":
        function = Piecewise.__new__(Piecewise)
        function.table = np.ascontiguousarray(table)
        return function

    def rows(self, size: int) -> Array:
        """The table with a row for each of `size` entries. The caller must not change it."""
        return self.table if len(self.table) == size else self.table.repeat(size, axis=0)

    @property
    def finite(self) -> bool:  # type: ignore[override]
        return bool(np.isinf(self.table[:, :LEFT]).all())

    @property
    def is_set(self) -> bool:  # type: ignore[override]
        return not self.table[:, LEFT_SLOPE:LEFT_SOFTNESS].any()

    @property
    def polyhedral(self) -> bool:  # type: ignore[override]
        return not self.table[:, LEFT_SOFTNESS:].any()

    @property
    def _has_flat_faces(self) -> bool:
        return True

    def prox(self, v: Array, step: Array | float) -> Array:
        steps = np.ascontiguousarray(step, dtype=float)
        return _prox(self.table, np.ascontiguousarray(v, dtype=float), steps, np.empty(v.size))

    def value(self, x: Array) -> float:
        return _value(self.table, np.ascontiguousarray(x, dtype=float))

    def project(self, v: Array) -> Array:
        return np.minimum(np.maximum(v, self.table[:, LOWER]), self.table[:, UPPER])

    def groups(self, size: int) -> Indices:
        return np.arange(size)

    def restrict(self, entries: Indices, size: int) -> Function:
        part = copy(self)
        part.table = pick(self.table, entries)
        return part

    def support(self, u: Array) -> tuple[Array, float]:
        bound = np.where(u > 0, self.table[:, UPPER], self.table[:, LOWER])
        bounded = np.isfinite(bound)
        return u * bounded, float(u[bounded] @ bound[bounded])

    def recession(self, d: Array) -> tuple[Array, float]:
        bound = np.where(d > 0, self.table[:, UPPER], self.table[:, LOWER])
        slope = np.where(d > 0, self.table[:, RIGHT_SLOPE], self.table[:, LEFT_SLOPE])
        free = np.isinf(bound) & np.isfinite(slope)
        return d * free, float(np.abs(d[free]) @ slope[free])

    def magnitudes(self, size: int) -> tuple[Array, Array]:
        sizes = np.abs(self.table[:, :LEFT_SOFTNESS])
        sizes[np.isinf(sizes)] = 0.0
        places = sizes[:, :LEFT_SLOPE]
        if places.max(initial=0.0) > LOOSE:
            nearest = np.where(places > 0, places, np.inf).min(axis=1, keepdims=True)
            places[places > LOOSE * np.maximum(nearest, 1.0)] = 0.0
        lower, upper, left, right, down, up = sizes.T
        bend = np.maximum(down * self.table[:, LEFT_SOFTNESS], up * self.table[:, RIGHT_SOFTNESS])
        place = np.maximum(np.maximum(lower, upper), np.maximum(np.maximum(left, right), bend))
        return place * np.ones(size), np.maximum(down, up) * np.ones(size)

    def _clearance(self, x: Array) -> Array:
        nearest = np.full(x.size, np.inf)
        for corner in (LOWER, UPPER, LEFT, RIGHT):
            place, slope = self.table[:, corner], self.table[:, corner + 2]
            exists = slope > 0 if corner >= LEFT else np.isfinite(place)
            if exists.any():
                distance = np.abs(x - place)
                with np.errstate(divide="ignore", invalid="ignore"):  # a mask would be far slower
                    nearest = np.fmin(nearest, distance / (exists & (distance > 0)))
        return np.where(nearest < np.inf, nearest, 0.0)

    def cost(self, size: int) -> float:
        return 3.0 * size

    def check_size(self, size: int) -> None:
        check_count(self, len(self.table), size)

    def _scaled(self, factor: float) -> "Piecewise":
        table = self.table.copy()
        if factor:
            table[:, LEFT_SLOPE:LEFT_SOFTNESS] *= factor
            table[:, LEFT_SOFTNESS:] /= factor
        else:
            table[:, LEFT:] = 0.0
        return Piecewise.from_table(table)

    def composed(self, scale: Array, shift: Array) -> "Piecewise":
        """x ↦ f(scale∘x + shift), for nonzero scale."""
        table = self.rows(np.broadcast(self.table[:, 0], scale, shift).size).copy()
        scale = scale[:, None]
        table[:, :LEFT_SLOPE] = (table[:, :LEFT_SLOPE] - shift[:, None]) / scale + 0.0
        table[:, LEFT_SLOPE:LEFT_SOFTNESS] *= np.abs(scale)
        table[:, LEFT_SOFTNESS:] /= scale**2
        if (scale < 0).any():
            table = np.where(scale < 0, table[:, [1, 0, 3, 2, 5, 4, 7, 6]], table)
        return Piecewise.from_table(table)

    def stack_key(self, size: int) -> Hashable:
        return Piecewise

    def stack(self, functions: Sequence[Self], sizes: Sequence[int]) -> tuple[Function, Indices]:
        table = joined([function.table for function in functions], sizes)
        shared = (table == table[:1]).all()
        return Piecewise.from_table(table[:1].copy() if shared else table), np.arange(len(table))

    def normal(self, x: Array, u: Array) -> Array:
        """The box's share of a subgradient u at x: positive at upper bounds, negative at lower."""
        table, least, most = self.table, [], []
        for side, t in enumerate((table[:, LEFT] - x, x - table[:, RIGHT])):
            slope, softness = table[:, LEFT_SLOPE + side], table[:, LEFT_SOFTNESS + side]
            soft = softness > 0
            curved = np.clip(t / np.where(soft, softness, 1.0), 0.0, slope)
            least.append(np.where(soft, curved, np.where(t > 0, slope, 0.0)))
            most.append(np.where(soft, curved, np.where(t >= 0, slope, 0.0)))
        return u - np.clip(u, least[1] - most[0], most[1] - least[0])

    def plus(self, other: "Piecewise") -> "Piecewise | None":
        """The sum, or None if some entry needs more than two ramps or has an empty box."""
        a, b = np.broadcast_arrays(self.table, other.table)
        table = np.empty(a.shape)
        table[:, LOWER] = np.maximum(a[:, LOWER], b[:, LOWER])
        table[:, UPPER] = np.minimum(a[:, UPPER], b[:, UPPER])
        for side in (0, 1):
            kink, slope, softness = LEFT + side, LEFT_SLOPE + side, LEFT_SOFTNESS + side
            ours = a[:, slope] > 0
            table[:, kink::2] = np.where(ours[:, None], a[:, kink::2], b[:, kink::2])
            both = ours & (b[:, slope] > 0)
            if both.any():
                # Two ramps make one if they start together and turn straight together.
                first, second = a[both], b[both]
                alike = np.isclose(_bend(first, side), _bend(second, side), rtol=1e-15, atol=0)
                if not (alike & (first[:, kink] == second[:, kink])).all():
                    return None
                total = first[:, softness] + second[:, softness]
                share = second[:, softness] / np.where(total > 0, total, 1.0)
                table[both, slope] += second[:, slope]
                table[both, softness] *= share
        no_left, no_right = table[:, LEFT_SLOPE] == 0, table[:, RIGHT_SLOPE] == 0
        table[no_left & no_right, LEFT:] = 0.0
        table[no_left, LEFT] = table[no_left, RIGHT]
        table[no_right, RIGHT] = table[no_right, LEFT]
        if (table[:, LOWER] > table[:, UPPER]).any() or (table[:, LEFT] > table[:, RIGHT]).any():
            return None
        return Piecewise.from_table(table)

    def __repr__(self) -> str:
        table = self.table
        has_ramp = (table[:, LEFT_SLOPE] != 0) | (table[:, RIGHT_SLOPE] != 0)
        names = _ramp_names(table[has_ramp]) if has_ramp.any() else []
        if not self.finite:
            signs = {(0.0, np.inf): "x ≥ 0", (-np.inf, 0.0): "x ≤ 0"}
            same = all((bounds == bounds[0]).all() for bounds in table.T[:LEFT])
            names.append(signs.get((table[0, LOWER], table[0, UPPER]), "box") if same else "box")
        return " + ".join(names) or "0"


def _ramp_names(table: Array) -> list[str]:
    """The usual names of the shapes in a table whose every row has a ramp."""
    left, right = table[:, LEFT_SLOPE], table[:, RIGHT_SLOPE]
    soft, one_sided = table[:, LEFT_SOFTNESS:].any(axis=1), (left == 0) | (right == 0)
    squared = np.isinf(left) | np.isinf(right)
    shapes = {
        "squared hinge": squared & one_sided,
        "squared distance": squared,
        "Huber": soft,
        "hinge": one_sided,
        "dead zone": table[:, LEFT] < table[:, RIGHT],
        "quantile": left != right,
        "‖x − c‖₁": table[:, LEFT] != 0,
        "‖x‖₁": np.ones(len(table), bool),
    }
    first_fit, names = np.argmax(list(shapes.values()), axis=0), list(shapes)
    found = [names[k] for k in np.unique(first_fit)]
    if "‖x − c‖₁" in found and "‖x‖₁" in found:
        found.remove("‖x‖₁")
    if found in (["hinge"], ["dead zone"], ["‖x − c‖₁"], ["‖x‖₁"]):
        return [times(np.maximum(left, right), found[0])]
    if found in (["Huber"], ["squared hinge"], ["squared distance"]):
        return [times(0.5 / table[:, LEFT_SOFTNESS:].max(axis=1), found[0])]
    if found == ["quantile"]:
        return [times(left + right, found[0])]
    return found
