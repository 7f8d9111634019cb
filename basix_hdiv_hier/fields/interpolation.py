"""Ways to get data into an H(div) space that respect its divergence."""

import numbers
from typing import Any

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem

from ..elements import reference
from ..elements.basis import INTERIOR
from ..elements.potentials import curl_matrix, potential_element
from ..elements.registration import fine_functionals, functionals_of
from ..meshes.facet_rule import FacetRule
from ..meshes.geometry import MAX_QUADRATURE_DEGREE, Geometry, Points
from ..operators.checks import space_of
from ..operators.coefficients import Coefficient
from ..operators.hdiv_space import HdivSpace
from ..operators.samples import chunks, multiply
from ..parallel import anywhere, collective, largest
from .cleaning import Cleaning
from .dirichlet import dirichlet, scalar_type


def check_quadrature_degree(degree: Any) -> None:
    valid = isinstance(degree, numbers.Integral) and 1 <= int(degree) <= MAX_QUADRATURE_DEGREE
    if degree is not None and not valid:
        raise ValueError(
            f"quadrature_degree must be from 1 to {MAX_QUADRATURE_DEGREE}, not {degree!r}."
        )


def _fine_degree(space: HdivSpace, degree: int | None) -> int:
    check_quadrature_degree(degree)
    return degree or min(2 * space.degree + 14, MAX_QUADRATURE_DEGREE)


def moments(
    points: Points, values: np.ndarray, weights: np.ndarray, covariant: bool = False
) -> np.ndarray:
    """Pull values back to the reference cell and apply `weights[function, component, point]`."""
    if values.shape[1] > 1:
        pull = (
            points.jacobian.transpose(0, 2, 1, 3)
            if covariant
            else points.inverse * points.det[:, None, None]
        )
        values = multiply(pull, np.broadcast_to(values, (len(values), *weights.shape[1:])))
    flat = np.broadcast_to(values, (len(values), *weights.shape[1:])).reshape(
        len(values), weights[0].size
    )
    return flat @ weights.reshape(len(weights), -1).T


def _cell_moments(
    geometry: Geometry,
    data: Coefficient,
    weights: np.ndarray,
    covariant: bool,
    offset: np.ndarray | float = 0.0,
) -> np.ndarray:
    cells = np.arange(geometry.num_cells)
    with collective(geometry.comm):
        parts = [
            moments(
                Points(geometry, data.points, run),
                data.evaluate(cells[run]) - offset,
                weights,
                covariant,
            )
            for run in chunks(len(cells), len(data.points) // 4 + 1)
        ]
    return np.concatenate(parts)


def interpolate(B: fem.Function, f: Any, *, quadrature_degree: int | None = None) -> None:
    """Set B to the interpolant of f, integrating its moments with a chosen rule.

    The interpolant of a solenoidal field is solenoidal up to the error of that rule.

    Args:
        B: A function in one of our elements, or in stock RT or BDM.
        f: A vector: constant, a `Function`, a UFL expression or a callable f(x).
        quadrature_degree: At most 30. By default 14 more than the element's own rule needs.
    """
    space = HdivSpace(space_of(B), conforming=False)
    points, weights = fine_functionals(space.split_spec, _fine_degree(space, quadrature_degree))
    data = Coefficient(f, "The field", space.geometry.dim, space.geometry, points, B.x.array.dtype)
    split = _cell_moments(space.geometry, data, weights, covariant=False)
    space.dofs.write(B, space.dofs.join(split @ space.from_split))


def from_potential(B: fem.Function, A: Any) -> None:
    """Set B to the curl of the interpolant of A, which is solenoidal to round-off.

    Args:
        B: A function in one of our conforming elements, or in stock RT or BDM.
        A: A vector in 3-D. In 2-D the scalar A_z, for B = (dA/dy, -dA/dx). On a periodic mesh only
            its curl has to be periodic.
    """
    space = HdivSpace(space_of(B))
    points, weights = functionals_of(potential_element(space.split_spec))
    data = Coefficient(
        A, "The potential", weights.shape[1], space.geometry, points, B.x.array.dtype
    )
    # A constant has no curl. Far from the origin it can dwarf the rest, and hide a jump.
    geometry, eps = space.geometry, float(np.finfo(space.V.mesh.geometry.x.dtype).eps)
    with collective(space.comm):
        offset = data.evaluate(np.zeros(1, dtype=int))[..., :1]
    offset = space.comm.bcast(offset)
    potential = _cell_moments(geometry, data, weights, True, offset)
    curl = curl_matrix(space.split_spec) @ space.from_split
    coefficients = potential @ curl
    x = space.dofs.join(coefficients)
    mismatch = largest(space.comm, space.dofs.owned.gather(x) - coefficients)
    size, gain = largest(space.comm, potential), np.abs(curl).max()
    length = largest(space.comm, np.ptp(geometry.nodes, axis=1)) ** (geometry.dim - 2)
    rounding = 20 * gain * (geometry.resolution * size + eps * np.abs(offset).max() * length)
    if mismatch > (eps * gain) ** 0.5 * size + rounding:
        raise ValueError(
            "The curl of the potential has a normal component that jumps between cells. The "
            "potential must be continuous, and on a periodic mesh its curl must be periodic."
        )
    if mismatch > 1e3 * eps * gain * size:  # Then the averages of `join` have a divergence.
        x = Cleaning(space).cleaned(x, tolerance=np.inf)
    space.dofs.write(B, x)


def flux_bc(
    V: fem.FunctionSpace,
    g: Any,
    facets: npt.ArrayLike | None = None,
    *,
    quadrature_degree: int | None = None,
    dtype: npt.DTypeLike | None = None,
) -> fem.DirichletBC:
    """The Dirichlet condition B . n = g, where n is the outward normal.

    Args:
        V: A space of one of our conforming elements or stock RT or BDM, or such a subspace.
        g: A scalar: a number, `Constant`, `Function`, callable g(x), or UFL expression, which may
            hold `ufl.FacetNormal`. It is evaluated once, now.
        facets: Local indices of exterior facets; the whole boundary by default.
        quadrature_degree: As for `interpolate`.
        dtype: The problem's scalar type; by default PETSc's, in the mesh's precision.
    """
    space, mesh, dtype = HdivSpace(V), V.mesh, scalar_type(V, dtype)
    geometry, exterior = space.geometry, space.geometry.facets.exterior
    chosen = exterior if facets is None else geometry.facets.among(np.asarray(facets))
    if anywhere(space.comm, (chosen & ~exterior).any()):
        raise ValueError("flux_bc needs exterior facets: an interior one has no outward normal.")
    degree = max(_fine_degree(space, quadrature_degree), 2 * space.degree)
    cells = np.flatnonzero(chosen.any(axis=1))
    rule = FacetRule(geometry, degree, cells)
    weights = fine_functionals(space.split_spec, degree)[1][..., : len(rule.points)]

    reference_normal = fem.Constant(mesh, np.zeros(geometry.dim, dtype))
    if isinstance(g, ufl.core.expr.Expr):  # Cell expressions know no facets, so spell n out.
        normal = ufl.JacobianInverse(mesh).T * reference_normal
        g = ufl.replace(g, {ufl.FacetNormal(mesh): normal / ufl.sqrt(ufl.dot(normal, normal))})
    data = Coefficient(g, "The flux", 1, geometry, rule.points, dtype)
    values = np.zeros(rule.measure.shape, np.result_type(dtype, np.float64))
    with collective(space.comm):
        for facet, normal in enumerate(reference.outward_normals(geometry.cell)):
            reference_normal.value[:] = normal
            where = rule.at_points(chosen[cells] & (np.arange(rule.num_facets) == facet))[:, 0]
            values += data.evaluate(cells, where=where)

    coefficients = np.zeros((geometry.num_cells, space.dofs.width), values.dtype)
    coefficients[cells] = moments(rule, values * rule.normal, weights) @ space.from_split
    on_wall = chosen[:, space.facet_of] & (space.facet_of != INTERIOR)
    x = space.dofs.halo.extend(space.dofs.join(coefficients * on_wall)).copy()
    fixed = np.flatnonzero(space.dofs.halo.sum_at(space.dofs.dofmap, on_wall)).astype(np.int32)
    return dirichlet(V, fixed, x[fixed], dtype)
