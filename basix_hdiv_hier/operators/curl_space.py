"""The space of electric fields whose curls are the solenoidal fields of an H(div) space."""

import functools
from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem

from ..elements.potentials import curl_matrix, gradient_edges, separated_element
from ..elements.registration import functionals_of
from ..meshes.geometry import Points
from .dofs import CellDofs
from .hdiv_space import HdivSpace
from .operator import Operator
from .plan import Plan
from .samples import Sample
from .shared import SharedOperator


class CurlSpace:
    """Nedelec's first kind in 3-D, Lagrange in 2-D, for a split space.

    Attributes:
        curl: `[own function, H(div) function]` on the reference cell.
        components: 3, or 1 in 2-D.
        closure: `[facet, function]`, true where the function has a tangential trace.
    """

    def __init__(self, hdiv: HdivSpace):
        self.hdiv, dim = hdiv, hdiv.geometry.dim
        wrapped = separated_element(hdiv.spec)
        self.element, self._change = wrapped.basix_element, gradient_edges(hdiv.spec)
        self.curl = self._change @ curl_matrix(hdiv.spec)
        self.V = fem.functionspace(hdiv.V.mesh, wrapped)
        self.dofs, self.arguments = (
            CellDofs(self.V),
            (ufl.TrialFunction(self.V), ufl.TestFunction(self.V)),
        )
        self.components, self.degree = self.element.value_size, self.element.embedded_superdegree
        functions = np.arange(self.element.dim)
        self.closure = np.array(
            [np.isin(functions, c) for c in self.element.entity_closure_dofs[dim - 1]]
        )

    def values(self, points: Points) -> Sample:
        table = self.element.tabulate(0, points.points)[0].transpose(2, 0, 1) @ self._change.T
        factor = points.inverse.transpose(0, 2, 1, 3) if self.components == 3 else None
        return Sample(table, factor)

    def operator(self, form: ufl.Form) -> Operator:
        """That of a form whose arguments are in this space or in that of its curls."""
        return Operator(form, self.hdiv.geometry, self._dofs_of(form))

    def shared(self, form: ufl.Form, mild: Callable[[], bool]) -> SharedOperator:
        """The same for a bilinear form that is applied often."""
        return SharedOperator(form, self.hdiv.geometry, self._dofs_of(form), mild)

    def _dofs_of(self, form: ufl.Form) -> list[CellDofs]:
        own = (argument.ufl_function_space() is self.V for argument in form.arguments())
        return [self.dofs if is_own else self.hdiv.dofs for is_own in own]

    def functionals(self) -> tuple[np.ndarray, np.ndarray]:
        """The points and the weights `[function, component, point]` of interpolation."""
        points, weights = functionals_of(self.element)
        return points, np.tensordot(np.linalg.inv(self._change).T, weights, 1)

    def on_facets(self, facets: np.ndarray) -> np.ndarray:
        """A mask of the owned unknowns in the closure of the facets flagged in `[cell, facet]`."""
        return self.dofs.marked(facets @ self.closure)

    def in_cells(self, cells: np.ndarray) -> np.ndarray:
        """A mask of the owned unknowns in the closure of the flagged cells."""
        return self.dofs.marked(cells[:, None])

    @functools.cached_property
    def _plans(self) -> tuple[list[Plan], list[np.ndarray]]:
        """The curl and its transpose, and the local vectors of this space and of the curls."""
        vectors = [np.zeros(dofs.halo.size) for dofs in (self.dofs, self.hdiv.dofs)]
        maps, plans = (self.dofs.owned.matrix, self.hdiv.dofs.joining()), []
        rounding = 1e-13 * np.abs(self.curl).max()
        curl = np.where(np.abs(self.curl) > rounding, self.curl, 0)
        for source, table in enumerate((curl.T, curl)):
            plans.append(plan := Plan(self.dofs.num_cells))
            target, start = plan.reserve(len(table)), plan.reserve(table.shape[1])
            plan.restrict("gather", maps[source], start, vectors[source])
            plan.combine(table, start, target, False)
            plan.restrict("scatter", maps[1 - source], target, vectors[1 - source])
        return plans, vectors

    def _through(self, source: int, x: np.ndarray) -> np.ndarray:
        (plans, vectors), halos = self._plans, (self.dofs.halo, self.hdiv.dofs.halo)
        vectors[source][:], vectors[1 - source][:] = halos[source].extend(x), 0
        plans[source].run()
        return halos[1 - source].reduce(vectors[1 - source]).copy()

    def curl_of(self, e: np.ndarray) -> np.ndarray:
        """The H(div) coefficients of curl e."""
        return self._through(0, e)

    def curl_transpose(self, functional: np.ndarray) -> np.ndarray:
        """The functional F -> functional(curl F)."""
        return self._through(1, functional)
