"""What the rules ask for, noted down. It is placed on entries, and like things batched, later."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxadmm.decomposer.affine import maps
from cvxadmm.decomposer.affine.maps import AffineMap, Triplets, Weight
from cvxadmm.model import Part
from cvxadmm.operators import Piece
from cvxadmm.prox import Function
from cvxadmm.prox.matrices import EigenvalueFunction
from cvxadmm.support.arrays import Array, Indices, Mask
from cvxadmm.support.sharing import consecutive, shared

#: A limit this far from zero stays out of its row, whose digits it would swamp.
LOOSE_LIMIT = 1e7
#: A row with no variable may always miss by this much, as a zero that was computed does.
ROUNDED_ZERO = 1e-12

#: How far each of some rows may miss by rounding alone, if it turns out to hold no variable.
Allowance = Callable[[], Array]


@dataclass(frozen=True)
class RampPair:
    """Two ramps on each entry, with the parameters of `prox.Piecewise`."""

    left: Weight = 0.0
    right: Weight = 0.0
    left_slope: Weight = 0.0
    right_slope: Weight = 0.0
    left_softness: Weight = 0.0
    right_softness: Weight = 0.0


@dataclass(eq=False)
class CompositeTerm:
    """function(form). Once it is placed, the argument is scale ∘ x[columns] + a constant."""

    function: Function
    form: AffineMap
    name: str
    #: For a function of eigenvalues, the variant whose domain holds only symmetric matrices.
    on_symmetric: EigenvalueFunction | None = None
    #: Does the slope turn infinite at zero, so that the bound "argument ≥ 0" never binds?
    barrier: bool = False
    #: None if another function's domain implies this one, so that it was left out.
    columns: Indices | None = None
    scale: Weight = 1.0
    direct: bool = False

    def subgradient(self, u: Array) -> Array:
        """The function's subgradient, from the model's."""
        return np.zeros(self.form.size) if self.columns is None else u[self.columns] / self.scale


class Rows:
    """Forms one after another, each with the name of what it came from."""

    def __init__(self) -> None:
        self.forms: list[AffineMap] = []
        self.names: list[tuple[str, int, int]] = []
        self.size = 0
        self._allowances: list[Allowance | None] = []

    def allowed(self, rows: Indices) -> Array:
        """How far these rows, which hold no variable, may miss."""
        allowed = np.full(rows.size, ROUNDED_ZERO)
        owners = np.searchsorted([stop for _, _, stop in self.names], rows, side="right")
        for k in np.unique(owners[owners < len(self._allowances)]):
            if (allowance := self._allowances[k]) is not None:
                (_, start, stop), noise, at = self.names[k], allowance(), owners == k
                by_entry = noise.size == stop - start
                allowed[at] += noise[rows[at] - start] if by_entry else noise.max()
        return allowed

    def add(self, form: AffineMap, name: str, allowance: Allowance | None = None) -> slice:
        start, self.size = self.size, self.size + form.size
        self.forms.append(form)
        self._allowances.append(allowance)
        self.names.append((name, start, self.size))
        return slice(start, self.size)


class ModelBuilder:
    """The entries of x so far, and the terms and rows on them."""

    def __init__(self) -> None:
        self.size = 0
        #: Runs of entries, in order: (name, entries, are they auxiliary?).
        self.allocations: list[tuple[str, Indices, bool]] = []
        #: What the rules are working on, for naming rows.
        self.source = "the objective"
        self.allowance: Allowance | None = None

        self.constant = 0.0
        self.linear: list[tuple[AffineMap, Weight]] = []
        self.squares: list[tuple[AffineMap, Weight]] = []
        #: Set by assembly, for display: the weight w of each row of Σ (w/2)(Cx − d)².
        self.misfit_weights: list[Array] = []
        self.absolutes: list[tuple[AffineMap, Weight]] = []
        self.ramps: list[tuple[AffineMap, RampPair]] = []
        self.hessian: tuple[list[Triplets], list[Piece]] = ([], [])
        self.requests: list[CompositeTerm] = []
        self.zero, self.nonpositive = Rows(), Rows()
        #: Linear forms that must be zero. They define the intermediate entries, one row each.
        self.definitions: list[AffineMap] = []
        self.intermediates: list[Indices] = []

        # Attributes come after constraints, so that a constraint gets the dual where both bind.
        self.bounds: list[tuple[Indices, Weight, Weight]] = []
        self.semidefinite: list[CompositeTerm] = []
        #: Pairs of entries that are equal by symmetry.
        self.mirrors: list[tuple[Indices, Indices]] = []

        #: What the objective's value needs of the point: forms ≥ 0 (> 0 if marked), and forms = 0.
        self.domains: list[tuple[AffineMap, bool]] = []
        self.symmetries: list[AffineMap] = []
        #: Square matrices whose eigenvalues must be positive.
        self.definite: list[AffineMap] = []
        #: Entries that must have exactly these values.
        self.fixed: list[tuple[Indices, Array]] = []
        #: What it needs of concave expressions: a least value, and whether that is strict.
        self.curved: list[tuple[cp.Expression, float, bool]] = []
        #: The forms that have entries of their own, by id, each with those entries.
        self.defined: dict[int, tuple[AffineMap, AffineMap]] = {}
        #: The inequalities that are not linear, for the audit: (name, e, sign) for sign · e ≤ 0.
        self.rewritten: list[tuple[str, cp.Expression, float]] = []

        #: Every list above. They only ever grow, which a `Journal` relies on.
        self.lists: list[list[Any]] = [
            *self.hessian,
            *(
                v
                for o in (self, self.zero, self.nonpositive)
                for v in vars(o).values()
                if type(v) is list
            ),
        ]

    @property
    def variables(self) -> list[tuple[str, Indices]]:
        """The name and the entries of each of the user's variables."""
        return [(name, columns) for name, columns, auxiliary in self.allocations if not auxiliary]

    def parts(self) -> list[Part]:
        """The user's variables, then one part for each kind of auxiliary entry."""
        own, runs = [Part(*variable) for variable in self.variables], defaultdict(list)
        for name, columns, auxiliary in self.allocations:
            if auxiliary and columns.size:
                runs[name].append(columns)
        return own + [Part(name, shared(np.concatenate(run)), True) for name, run in runs.items()]

    def allocate(self, size: int, name: str, auxiliary: bool = True) -> Indices:
        """New entries of x."""
        columns = consecutive(self.size, self.size + size)
        self.size += size
        self.allocations.append((name, columns, auxiliary))
        return columns

    def allocate_intermediates(self, size: int) -> Indices:
        """New entries, whose rows the caller adds to `definitions`."""
        self.intermediates.append(self.allocate(size, "intermediate"))
        return self.intermediates[-1]

    def define(self, form: AffineMap) -> AffineMap:
        """The same form, as a selection of new entries that rows tie to it."""
        if id(form) not in self.defined:
            entries = AffineMap.of(self.allocate_intermediates(form.size))
            linear = form.with_offset(entries.offset)
            self.definitions.append(maps.add([linear, entries.scaled(-1.0)]))
            self.defined[id(form)] = form, entries.with_offset(form.offset)
        return self.defined[id(form)][1]

    def retry(
        self, operation: Callable[..., AffineMap | None], form: AffineMap, *data: object
    ) -> AffineMap:
        """An operation on a form, or on new entries in its place if that would fill in."""
        result = operation(form, *data)
        if result is None:
            result = operation(self.define(form), *data)
        assert result is not None
        return result

    def subset(self, form: AffineMap, kept: Mask) -> AffineMap:
        return self.retry(AffineMap.subset, form, kept)

    def all_bounds(self) -> tuple[Indices, Array, Array]:
        """The entries that attributes bound, and their lower and upper bounds."""
        entries = [AffineMap.of(columns) for columns, _, _ in self.bounds]
        lower = maps.spread([bound for _, bound, _ in self.bounds], entries)
        upper = maps.spread([bound for _, _, bound in self.bounds], entries)
        return maps.stack(entries).columns, lower, upper

    def require_zero(self, form: AffineMap) -> slice:
        return self.zero.add(form, self.source, self.allowance)

    def require_nonpositive(self, form: AffineMap) -> slice:
        return self.nonpositive.add(form, self.source, self.allowance)

    def apply(
        self,
        function: Function,
        form: AffineMap,
        on_symmetric: EigenvalueFunction | None = None,
        barrier: bool = False,
    ) -> CompositeTerm:
        request = CompositeTerm(function, form, self.source, on_symmetric, barrier)
        if form.size:
            self.requests.append(request)
        return request
