"""An H(div) space prepared for work on all cells at once."""

from __future__ import annotations

import functools

import numpy as np
import ufl
from dolfinx import fem

from ..elements import reference
from ..elements.basis import FLUX, INTERIOR
from ..elements.catalogue import basis_of, conversion, shared_functions
from ..elements.spec import Spec
from ..elements.ufl_element import HierarchicalElement, from_spec
from ..meshes.geometry import CellRule, Geometry, Points
from ..parallel import total
from .checks import describe
from .dofs import CellDofs
from .operator import Operator
from .samples import Sample, chunks
from .shared import SharedOperator
from .terms import measure


class HdivSpace:
    """One of our spaces, or stock RT or BDM.

    Attributes:
        spec: The arguments of our element with the same polynomials.
        fields: The basis functions, `[function, component, polynomial]`.
        degree: The degree of the orthonormal set that holds them.
    """

    def __init__(
        self, V: fem.FunctionSpace, geometry: Geometry | None = None, conforming: bool = True
    ):
        self.spec, self.fields = describe(V, conforming)
        self.V, self.comm = V, V.mesh.comm
        self.geometry = geometry or Geometry(V.mesh)
        self.dofs = CellDofs(V)
        self.degree = V.ufl_element().embedded_superdegree
        ours = isinstance(V.ufl_element(), HierarchicalElement)
        self.is_split = ours and self.spec.variant == "split"

    @property
    def split_spec(self) -> Spec:
        """The split element with the same polynomials."""
        return self.spec.replace(variant="split", discontinuous=False, dtype="float64")

    def companion(self, solenoidal: bool) -> HdivSpace:
        """The split space with the same divergence-free fields, with or without the others."""
        spec = self.split_spec.replace(
            solenoidal=solenoidal, bubble=self.spec.bubble and not solenoidal
        )
        spec = spec.replace(dtype=self.V.mesh.geometry.x.dtype.name)
        if self.is_split and spec == self.spec and not self.V.component():
            return self
        return HdivSpace(fem.functionspace(self.V.mesh, from_spec(spec)), self.geometry)

    def conversion_to(self, other: HdivSpace) -> np.ndarray:
        """`[own function, other's function]`; what the other space lacks is dropped."""
        if self.is_split and other.is_split and not (self.spec.bubble or other.spec.bubble):
            own, shared = shared_functions(self.spec, other.spec)
            matrix = np.zeros((self.dofs.width, other.dofs.width))
            matrix[own, shared] = 1
            return matrix
        return conversion(self.split_spec, self.fields, other.split_spec, other.fields)

    @functools.cached_property
    def from_split(self) -> np.ndarray:
        """`[function of the split element with the same polynomials, own function]`."""
        if self.is_split:
            return np.eye(self.dofs.width)
        spec = self.split_spec
        return conversion(spec, basis_of(spec).fields, spec, self.fields)

    @functools.cached_property
    def to_split(self) -> np.ndarray:
        """The inverse of `from_split`."""
        spec = self.split_spec
        return conversion(spec, self.fields, spec, basis_of(spec).fields)

    def _table(self, points: Points, nderivs: int) -> np.ndarray:
        """`[derivative, component, point, function]`."""
        polynomials = reference.orthonormal(self.spec.cell, self.degree, points.points, nderivs)
        return np.tensordot(polynomials, self.fields, (1, 2)).transpose(0, 3, 1, 2)

    def values(self, points: Points) -> Sample:
        return Sample(self._table(points, 0)[0], points.piola)

    def gradients(self, points: Points, contraction: np.ndarray) -> Sample:
        """The sample of `contraction[r, a, k]` times d v_a / d x_k."""
        table = self._table(points, 1)
        table = table[1:] if self.geometry.affine else np.roll(table, -1, axis=0)
        factor = np.einsum("rak,cakiq->criq", contraction, points.gradient_map(), optimize=True)
        return Sample(table.reshape(-1, *table.shape[2:]), factor)

    def curls(self, points: Points) -> Sample:
        return self.gradients(points, reference.cross_tensor(self.geometry.dim).transpose(0, 2, 1))

    def divergences(self, points: Points) -> Sample:
        table = np.einsum("aaqi->qi", self._table(points, 1)[1:])[None]
        return Sample(table, 1 / points.det[:, None, None])

    @functools.cached_property
    def rule(self) -> CellRule:
        """The rule for products of two of the space's functions."""
        return self.geometry.rule(2 * self.degree)

    @functools.cached_property
    def dx(self) -> ufl.Measure:
        """The measure with that rule."""
        return measure("dx", self.V.mesh, self.geometry.raised(2 * self.degree))

    @functools.cached_property
    def arguments(self) -> tuple[ufl.Argument, ufl.Argument]:
        """The trial and the test function."""
        return ufl.TrialFunction(self.V), ufl.TestFunction(self.V)

    def operator(self, form: ufl.Form) -> Operator:
        """That of a form whose arguments are all in this space."""
        return Operator(form, self.geometry, [self.dofs] * len(form.arguments()))

    @functools.cached_property
    def mass(self) -> Operator:
        return SharedOperator(ufl.dot(*self.arguments) * self.dx, self.geometry, [self.dofs] * 2)

    @functools.cached_property
    def _broken_mass(self) -> Operator:
        return Operator(ufl.dot(*self.arguments) * self.dx, self.geometry, [self.dofs.broken()] * 2)

    def mass_on_cells(self, coefficients: np.ndarray) -> np.ndarray:
        """Each cell's mass matrix times its real reference coefficients."""
        return self._broken_mass(coefficients.ravel()).reshape(coefficients.shape)

    @functools.cached_property
    def mass_scale(self) -> float:
        """The size of the mass matrix's entries in a cell of average volume."""
        geometry = self.geometry
        cells = self.comm.allreduce(geometry.num_cells)
        return (geometry.volume / cells) ** (2 / geometry.dim - 1)

    @functools.cached_property
    def _divergences(self) -> Sample:
        return self.divergences(self.rule)

    def squared_norms(self, coefficients: np.ndarray) -> np.ndarray:
        """Each cell's integral of |v|^2, from reference coefficients."""
        parts = [coefficients.real, coefficients.imag][: 1 + np.iscomplexobj(coefficients)]
        return np.maximum(sum(np.einsum("ci,ci->c", c, self.mass_on_cells(c)) for c in parts), 0)

    def norm(self, coefficients: np.ndarray) -> float:
        """The L2 norm over the mesh."""
        return total(self.comm, self.squared_norms(coefficients)) ** 0.5

    def divergence_norms(self, coefficients: np.ndarray) -> np.ndarray:
        """Each cell's L2 norm of div v."""
        squares = np.empty(len(coefficients))
        for cells in chunks(len(squares), self._divergences.size):
            values = np.abs(self._divergences(coefficients[cells], cells)) ** 2
            squares[cells] = (values * self.rule.measure[cells])[:, 0] @ self.rule.weights
        return np.sqrt(squares)

    @functools.cached_property
    def facet_of(self) -> np.ndarray:
        """The facet of each basis function, or `INTERIOR`."""
        return basis_of(self.split_spec).facets

    def on_facets(self, facets: np.ndarray) -> np.ndarray:
        """A mask of the owned unknowns on the facets flagged in `[cell, facet]`."""
        return self.dofs.marked(facets[:, self.facet_of] & (self.facet_of != INTERIOR))

    @functools.cached_property
    def flux_functions(self) -> np.ndarray:
        """The positions of the flux functions in the split basis."""
        return np.flatnonzero(basis_of(self.split_spec).where(lambda f: f.group == FLUX))

    @functools.cached_property
    def flux_signs(self) -> np.ndarray:
        """What turns their reference coefficients into outward fluxes, `[cell, facet]`."""
        return self.geometry.orientation[:, None] * reference.outward_signs(self.spec.cell)
