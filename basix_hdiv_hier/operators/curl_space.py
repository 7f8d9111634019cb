"""The space of electric fields whose curls are the solenoidal fields of an H(div) space."""

import numpy as np
from dolfinx import fem

from ..elements.potentials import curl_matrix, gradient_edges, potential_element
from ..elements.registration import functionals_of
from ..meshes.geometry import Points
from .dofs import CellDofs
from .forms import Sample
from .hdiv_space import HdivSpace


class CurlSpace:
    """Nedelec's first kind in 3-D, Lagrange in 2-D, for a split space.

    Attributes:
        curl: `[own function, H(div) function]` on the reference cell.
        components: 3, or 1 in 2-D.
        closure: `[facet, function]`, true where the function has a tangential trace.
    """

    def __init__(self, hdiv: HdivSpace):
        self.hdiv, dim = hdiv, hdiv.geometry.dim
        wrapped = potential_element(hdiv.spec)
        self.element, self._change = wrapped.basix_element, gradient_edges(hdiv.spec)
        self.curl = self._change @ curl_matrix(hdiv.spec)
        self.dofs = CellDofs(fem.functionspace(hdiv.V.mesh, wrapped))
        self.components, self.degree = self.element.value_size, self.element.embedded_superdegree
        functions = np.arange(self.element.dim)
        self.closure = np.array(
            [np.isin(functions, c) for c in self.element.entity_closure_dofs[dim - 1]]
        )

    def values(self, points: Points) -> Sample:
        table = self.element.tabulate(0, points.points)[0].transpose(2, 0, 1) @ self._change.T
        factor = points.inverse.transpose(0, 2, 1, 3) if self.components == 3 else None
        return Sample(table, factor, points.weights)

    def curls(self, points: Points) -> Sample:
        values = self.hdiv.values(points)
        return Sample(values.table @ self.curl.T, values.factor, points.weights)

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

    def curl_of(self, e: np.ndarray) -> np.ndarray:
        """The H(div) coefficients of curl e."""
        return self.hdiv.dofs.join(self.dofs.owned.gather(e) @ self.curl)

    def curl_transpose(self, functional: np.ndarray) -> np.ndarray:
        """The functional F -> functional(curl F)."""
        return self.dofs.owned.scatter(self.hdiv.dofs.split(functional) @ self.curl.T)
