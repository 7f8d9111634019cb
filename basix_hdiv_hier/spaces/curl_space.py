"""The space of electric fields whose curls are the solenoidal fields of an H(div) space."""

import numpy as np
from dolfinx import fem

from ..elements.potentials import curl_matrix, potential_element
from .dofs import CellDofs
from .forms import Form, Sample
from .geometry import Points
from .hdiv_space import HdivSpace
from .linear_solvers import Options
from .substructuring import Substructuring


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
        self.element, self.curl = wrapped.basix_element, curl_matrix(hdiv.spec)
        self.dofs = CellDofs(fem.functionspace(hdiv.V.mesh, wrapped))
        self.components, self.degree = self.element.value_size, self.element.embedded_superdegree
        functions = np.arange(self.element.dim)
        self.closure = np.array(
            [np.isin(functions, c) for c in self.element.entity_closure_dofs[dim - 1]]
        )

    def values(self, points: Points) -> Sample:
        table = self.element.tabulate(0, points.points)[0].transpose(2, 0, 1)
        factor = points.inverse.transpose(0, 2, 1, 3) if self.components == 3 else None
        return Sample(table, factor, points.weights)

    def curls(self, points: Points) -> Sample:
        values = self.hdiv.values(points)
        return Sample(values.table @ self.curl.T, values.factor, points.weights)

    def on_facets(self, facets: np.ndarray) -> np.ndarray:
        """A mask of the owned unknowns in the closure of the facets flagged in `[cell, facet]`."""
        return self.dofs.marked(facets @ self.closure)

    def curl_of(self, e: np.ndarray) -> np.ndarray:
        """The H(div) coefficients of curl e."""
        return self.hdiv.dofs.join(self.dofs.owned.gather(e) @ self.curl)

    def curl_transpose(self, functional: np.ndarray) -> np.ndarray:
        """The functional F -> functional(curl F)."""
        return self.dofs.owned.scatter(self.hdiv.dofs.split(functional) @ self.curl.T)

    def inverse(
        self, form: Form, free: np.ndarray, exact: bool, options: Options
    ) -> Substructuring:
        """Condense a form; unless `exact`, only the edges and vertices stay global."""
        by_dimension = self.element.entity_dofs
        faces = [face for face in by_dimension[2] if face] if self.components == 3 else []
        primal = [i for entities in by_dimension[:2] for entity in entities for i in entity]
        if exact:
            primal, faces = primal + [i for face in faces for i in face], []
        return Substructuring(form, primal, faces, free, None, options)
