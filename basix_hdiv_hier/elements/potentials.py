"""The elements whose curls are the divergence-free fields of ours: Nedelec, or Lagrange in 2-D."""

import functools

import basix
import numpy as np

from . import reference
from .catalogue import basis_of, expand_in
from .spec import SIMPLICES, Spec
from .ufl_element import CustomElement


def _product_nedelec(degree: int) -> basix.finite_element.FiniteElement:
    """Basix's space and interpolation on the hexahedron, with moments that are products.

    Each function is then even or odd along an axis, or belongs to one end of it, and has only four
    Legendre coefficients. That makes its tables sparse, and its matrices on a box too.
    """
    cell, corners = basix.CellType.hexahedron, reference.vertices("hexahedron")
    x, M = [[np.zeros((0, 3))] * 8], [[np.zeros((0, 3, 0, 1))] * 8]
    for dim, shape in enumerate(("interval", "quadrilateral", "hexahedron"), 1):
        points, weights = reference.quadrature(shape, 2 * degree - 1)
        tests = reference.orthonormal(shape, degree - 1, points)[0] * weights
        powers = np.indices((degree,) * dim).reshape(dim, -1)
        along = [tests[(np.delete(powers, a, 0) < degree - 1).all(axis=0)] for a in range(dim)]
        x.append([])
        M.append([])
        for entity in basix.topology(cell)[dim]:
            origin = corners[entity[0]]
            axes = corners[entity][2 ** np.arange(dim)] - origin
            moments = np.vstack([own[:, None] * axis[:, None] for own, axis in zip(along, axes)])
            used = slice(None if len(moments) else 0)
            x[dim].append(origin + points[used] @ axes)
            M[dim].append(np.ascontiguousarray(moments[:, :, used, None]))
    span = reference.polynomial_degrees("hexahedron", degree).ravel() < degree
    return basix.create_custom_element(
        cell,
        (3,),
        np.eye(len(span))[span],
        x,
        M,
        0,
        basix.MapType.covariantPiola,
        basix.SobolevSpace.HCurl,
        False,
        degree - 1,
        degree,
        basix.PolysetType.standard,
    )


def _stock(spec: Spec, degree: int) -> basix.finite_element.FiniteElement:
    cell = basix.CellType[spec.cell]
    degree += spec.cell in SIMPLICES and spec.family == "BDM"
    if reference.dimension(spec.cell) == 2:
        return basix.create_element(
            basix.ElementFamily.P, cell, degree, basix.LagrangeVariant.gll_warped
        )
    if spec.cell == "hexahedron":
        return _product_nedelec(degree)
    return basix.create_element(
        basix.ElementFamily.N1E, cell, degree, basix.LagrangeVariant.legendre
    )


def _fields(element: basix.finite_element.FiniteElement) -> np.ndarray:
    return np.array(element.coefficient_matrix).reshape(element.dim, element.value_size, -1)


@functools.cache
def potential_element(spec: Spec) -> basix.finite_element.FiniteElement:
    """The smallest such element for the space of `spec`, with the same extra interior degree."""
    outer = _stock(spec, spec.degree)
    if spec.interior_degree == spec.degree:
        return outer
    inner, d = _stock(spec, spec.interior_degree), reference.dimension(spec.cell)
    skeleton = _fields(outer)[: outer.dim - outer.num_entity_dofs[d][0]]
    span = np.concatenate(
        [
            reference.embed(spec.cell, skeleton, inner.degree),
            _fields(inner)[inner.entity_dofs[d][0]],
        ]
    )
    # The stock rules of the lower degree are exact on the skeleton, where the bubbles vanish.
    x, M = (
        [*map(list, low[:d]), list(high[d])]
        for low, high in ((outer.x, inner.x), (outer.M, inner.M))
    )
    return basix.create_custom_element(
        outer.cell_type,
        tuple(outer.value_shape),
        np.ascontiguousarray(np.linalg.qr(span.reshape(len(span), -1).T)[0].T),
        x,
        M,
        0,
        outer.map_type,
        outer.sobolev_space,
        False,
        outer.embedded_subdegree,
        inner.embedded_superdegree,
        basix.PolysetType.standard,
    )


@functools.cache
def curl_matrix(spec: Spec) -> np.ndarray:
    """`[potential function, function of spec]`: the curls, in a split basis."""
    element, basis = potential_element(spec), basis_of(spec)
    degree = element.embedded_superdegree
    derivatives = reference.PolynomialSet(spec.cell, degree).derivatives()
    gradients = _fields(element)[:, :, None, None, :] @ derivatives
    tensor = reference.cross_tensor(reference.dimension(spec.cell))
    curls = np.einsum("rab,frbp->fap", tensor, gradients[:, :, :, 0])
    if degree > basis.superdegree:
        lower = reference.polynomial_degrees(spec.cell, degree).max(axis=0) <= basis.superdegree
        curls = curls[..., lower]
    matrix = expand_in(basis, curls)
    return np.where(np.abs(matrix) < 1e-13 * np.abs(matrix).max(), 0, matrix)


@functools.cache
def separated_element(spec: Spec) -> CustomElement:
    """The potential element with the basis of `gradient_edges`, which it has as `functions`.

    DOLFINx lays it out like the stock one, but must not evaluate it.
    """
    own = potential_element(spec)
    name = f"basix_hdiv_hier separated potential ({spec.cell}, {spec.family}, {spec.degree}, "
    element = CustomElement(own, f"{name}{spec.interior_degree})")
    element.functions = gradient_edges(spec) @ own.coefficient_matrix
    return element


@functools.cache
def gradient_edges(spec: Spec) -> np.ndarray:
    """A change of basis, `[new function, stock function]`, that separates gradients in 3-D.

    Face functions are added to each higher-order edge function until its trace on each face is
    the surface gradient of least norm. Averaging such functions between cells adds no curl, which
    BDDC needs. The choice respects a face's symmetries, so the stock DOF transformations hold.
    """
    element, cell = potential_element(spec), spec.cell
    change = np.eye(element.dim)
    if reference.dimension(cell) == 2:
        return change
    higher = [i for edge in element.entity_dofs[1] for i in edge[1:]]
    facet_cell = reference.FACET_CELL[cell]
    points, weights = reference.quadrature(facet_cell, 2 * element.embedded_superdegree)
    regular = np.linalg.inv(reference.regular_jacobian(facet_cell)).T
    for facet, mapped in enumerate(reference.facet_points(cell, points)):
        face = element.entity_dofs[2][facet]
        if not face:
            continue
        curls = curl_matrix(spec)[:, basis_of(spec).facets == facet]
        tangential = (
            element.tabulate(0, mapped)[0] @ (regular @ reference.facet_frame(cell, facet)[1]).T
        )
        gram = np.einsum("q,qia,qja->ij", weights, tangential[:, face], tangential)
        # The first column is the flux, which face and higher-order edge functions do not have.
        rows = curls[face, 1:]
        system = np.block([[gram[:, face], rows], [rows.T, np.zeros((rows.shape[1],) * 2)]])
        solution = np.linalg.solve(system, -np.vstack([gram[:, higher], curls[higher, 1:].T]))
        change[np.ix_(higher, face)] = solution[: len(face)].T
    return change
