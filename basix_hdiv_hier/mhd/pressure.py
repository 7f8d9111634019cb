"""Recover the pressure, which the solenoidal test functions never see."""

import basix.ufl
import numpy as np
from dolfinx import fem

from ..elements import reference
from ..elements.basis import DIVERGENCE_BUBBLE
from ..elements.catalogue import basis_of
from ..fields.flux_balance import FluxBalance
from ..meshes.geometry import CellRule
from ..operators.hdiv_space import HdivSpace


def pressure_from(
    space: HdivSpace,
    balance: FluxBalance,
    residual: np.ndarray,
    rule: CellRule,
    kinetic: np.ndarray,
) -> fem.Function:
    """The p with (p + |u|^2 / 2, div v) = residual(v), and zero mean in each piece of the mesh.

    Args:
        space: A split space with its divergence bubbles.
        balance: The mesh's flux Laplacian.
        residual: The momentum equation's other terms, on `space`.
        rule: A rule on the cells.
        kinetic: |u|^2 / 2 at its points.
    """
    geometry, facets, cell = space.geometry, space.geometry.facets, space.spec.cell
    degree = space.degree - 1
    # Each divergence bubble has one orthonormal polynomial as its divergence, so it reads off one
    # coefficient. A flux function reads off the jump of the cells' means.
    local = space.dofs.split(residual)
    carriers = basis_of(space.spec).where(lambda f: f.group == DIVERGENCE_BUBBLE)
    divergence = reference.PolynomialSet(cell, space.degree).divergence()
    lower = reference.polynomial_degrees(cell, space.degree).max(axis=0) <= degree
    modes = np.tensordot(space.fields[carriers], divergence[lower], ((1, 2), (1, 2)))
    coefficients = (local[:, carriers] * geometry.orientation[:, None]) @ modes
    polynomials = reference.orthonormal(cell, degree, rule.points)[0]
    jumps = 2 * local[:, space.flux_functions] * space.flux_signs
    coefficients[:, 0] = balance.potential(jumps) / polynomials[0, 0]

    coefficients -= (kinetic[:, 0] * rule.weights) @ polynomials.T
    integrals = facets.piece_sums(rule.integrate((coefficients @ polynomials)[:, None]))
    means = integrals / facets.piece_sums(geometry.volumes)
    coefficients[:, 0] -= means[facets.pieces[1]] / polynomials[0, 0]

    element = basix.ufl.element("DG", cell, degree)
    p = fem.Function(fem.functionspace(space.V.mesh, element), name="pressure")
    nodal = reference.orthonormal(cell, degree, element.basix_element.points)[0]
    p.x.array[p.function_space.dofmap.list[: len(local)]] = coefficients @ nodal
    p.x.scatter_forward()
    return p
