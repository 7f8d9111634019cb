"""A stage of the momentum equation, without its nonlinear terms.

The viscous term is the symmetric interior penalty form of -div(2 nu eps(u)). The normal
component of u is continuous and zero on the walls, so only tangential jumps are penalised.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
from dolfinx.mesh import MeshTags

from ..elements.spec import SIMPLICES
from ..linalg.hierarchical import hdiv_inverse
from ..linalg.krylov import Operator
from ..linalg.options import Options
from ..meshes.facet_rule import SkeletonRule
from ..operators.coefficients import Material
from ..operators.forms import Form, Term
from ..operators.hdiv_space import HdivSpace
from ..parallel import largest
from ..stepping.equation import Equation
from .sources import Source


def _symmetric_part(dim: int) -> np.ndarray:
    """An orthonormal basis of the symmetric matrices, `[entry, row, column]`."""
    pairs = np.array([np.outer(*np.eye(dim)[[a, b]]) for a in range(dim) for b in range(a + 1)])
    pairs += pairs.transpose(0, 2, 1)
    return pairs / np.linalg.norm(pairs, axis=(1, 2), keepdims=True)


class Viscosity:
    """The viscous `form`, which is None while the viscosity is zero.

    Args:
        space: The velocity's space.
        value: The coefficient nu.
        no_slip: `[cell, facet]`. The other walls are free of stress, which needs no term.
        cell_tags: The tags that `value` may refer to.
    """

    def __init__(
        self, space: HdivSpace, value: Any, no_slip: np.ndarray, cell_tags: MeshTags | None
    ):
        self._space, self._no_slip, geometry = space, no_slip, space.geometry
        self._skeleton = SkeletonRule(geometry, geometry.raised(2 * space.degree))
        self._inside, self._on_facets = (
            Material(value, "viscosity", geometry, rule.points, cells, cell_tags)
            for rule, cells in ((space.rule, space.rule.owned), (self._skeleton, slice(None)))
        )
        self.form: Form | None = None
        self.revision = 0
        #: About the fastest rate at which the penalty damps a jump.
        self.rate = 0.0

    def update(self, t: float) -> None:
        self._inside.update(t)
        self._on_facets.update(t)
        revision = self._inside.revision + self._on_facets.revision
        if revision != self.revision:
            self.form = self._build() if self._inside.largest > 0 else None
            self.revision = revision

    def _penalty(self) -> np.ndarray:
        """nu times the constant of the trace inequality, with a margin, on all local cells."""
        skeleton, k, dim = self._skeleton, self._space.degree, self._space.geometry.dim
        simplex = self._space.geometry.cell in SIMPLICES
        constant = (dim + 1) * k * (k + dim - 1) if simplex else 2 * (k + 1) ** 2
        nu = self._on_facets.values.max(axis=2, keepdims=True)
        return constant * nu * skeleton.measure / np.abs(skeleton.det)[:, None]

    def _build(self) -> Form:
        space, skeleton, owned = self._space, self._skeleton, self._skeleton.owned
        entries = _symmetric_part(space.geometry.dim)
        strain, trace = space.gradients(space.rule, entries), space.values(skeleton)
        normal = np.einsum("rak,ckq->carq", entries, 2 * self._on_facets.values * skeleton.normal)
        traction = space.gradients(skeleton, entries).mapped(normal)
        ds, sigma = skeleton.measure[owned], self._penalty()
        inner, wall = ds * ~skeleton.exterior, ds * skeleton.at_points(self._no_slip)
        per_length = skeleton.measure / np.abs(skeleton.det)[:, None]
        self.rate = largest(space.comm, sigma * per_length) * space.degree**2
        sigma = (sigma[owned] + skeleton.across(sigma)) / 2
        half, whole = (inner / 2)[:, None], (inner / 2 + wall)[:, None]
        terms = [
            Term(strain, (2 * self._inside.values * space.rule.measure)[:, None], strain),
            Term(trace, (sigma * (inner + 2 * wall))[:, None], trace),
            Term(trace, -whole, traction),
            Term(traction, -whole, trace),
            # The neighbour's traction is taken with its own normal, which is opposite.
            Term(trace, -(sigma * inner)[:, None], trace, skeleton),
            Term(trace, half, traction, skeleton),
            Term(traction, half, trace, skeleton),
        ]
        return Form(space.dofs, space.dofs, terms)


class MomentumEquation(Equation):
    """The stage problem of u."""

    name = "The momentum solve"

    def __init__(
        self,
        space: HdivSpace,
        viscosity: Any,
        force: Any,
        no_slip: np.ndarray,
        cell_tags: MeshTags | None,
        options: Options,
    ):
        super().__init__(space, space.geometry.facets.exterior, True, options)
        self.viscosity = Viscosity(space, viscosity, no_slip, cell_tags)
        # The gradient part of a force drops out only as far as this rule integrates it.
        self.force = Source(space, force, "force", 2 * space.degree + 10)

    def update(self, t: float) -> None:
        self.viscosity.update(t)
        self.force.update(t)

    def system(
        self, x: np.ndarray, known: np.ndarray, gamma: float
    ) -> tuple[np.ndarray, np.ndarray]:
        return x, known + gamma * self.force.load

    def apply(self, z: np.ndarray, gamma: float) -> np.ndarray:
        viscous = self.viscosity.form
        return self.space.mass(z) + gamma * viscous(z) if viscous else self.space.mass(z)

    def _state(self, gamma: float) -> tuple[float, Hashable]:
        return (gamma, self.viscosity.revision) if self.viscosity.form else (0.0, None)

    def _couples_cells(self) -> bool:
        return self.viscosity.form is not None

    def _stiff_between_cells(self, gamma: float) -> bool:
        return gamma * self.viscosity.rate > 300

    def _form(self, gamma: float) -> Form:
        viscous = (
            [term.scaled(gamma) for term in self.viscosity.form.terms]
            if self.viscosity.form
            else []
        )
        return Form(self.space.dofs, self.space.dofs, [*self.space.mass.terms, *viscous])

    def _condense(self, gamma: float, exact: bool) -> Operator:
        return hdiv_inverse(
            self.space, self._form(gamma), self.free, self.constraint, exact, self.coarse_options
        )

    def _factorise(self, gamma: float) -> Operator:
        fields, blocks = [(self.space.dofs.halo, self.free)], {(0, 0): self._form(gamma).assemble()}
        return self._assembled_solver(fields, blocks, symmetric=True)
