"""Hand a given basis to Basix, which takes a space and functionals and derives the basis.

The functionals are the stock Legendre element's moments, recombined to be dual to our functions.
Interpolation is therefore the stock one, and commutes with div.
"""

import functools

import basix
import numpy as np

from . import reference
from .basis import INTERIOR, Basis
from .catalogue import basis_of, host_of, restriction
from .spec import Spec
from .split import split_basis


@functools.lru_cache(maxsize=8)
def _stock_moments(family: str, cell: str, degree: int) -> tuple[list[np.ndarray], np.ndarray]:
    """The points of each facet and of the interior, and weights `[moment, component, point]`."""
    stock = basix.create_element(
        basix.ElementFamily[family], basix.CellType[cell], degree, basix.LagrangeVariant.legendre
    )
    d = reference.dimension(cell)
    points = [np.array(x) for x in (*stock.x[d - 1], *stock.x[d])]
    return points, np.array(stock.interpolation_matrix).reshape(stock.dim, d, -1)


def _dual_to(basis: Basis, points: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """Recombine moments, grouped by entity like the functions, to be dual to a basis."""
    values = reference.tabulate(basis.cell, basis.superdegree, basis.fields, points)
    flat = moments.reshape(len(moments), -1)
    gram = flat @ values.reshape(len(values), -1).T
    owner = basis.facets
    dual = np.empty_like(flat)
    for facet in np.unique(owner[owner != INTERIOR]):
        own = owner == facet
        dual[own] = np.linalg.solve(gram[np.ix_(own, own)], flat[own])
    inner = owner == INTERIOR
    residual = flat[inner] - gram[np.ix_(inner, ~inner)] @ dual[~inner]
    dual[inner] = np.linalg.solve(gram[np.ix_(inner, inner)], residual)
    return dual.reshape(moments.shape)


def functionals(spec: Spec) -> tuple[list[np.ndarray], np.ndarray]:
    """The points of each facet and the interior, and the weights `[function, component, point]`."""
    family, degree = host_of(spec)
    points, moments = _stock_moments(family, spec.cell, degree)
    if spec.bubble or spec.solenoidal or spec.interior_degree > spec.degree:
        host = split_basis(family, spec.cell, degree)
        moments = _dual_to(host, np.vstack(points), moments)
        moments = np.tensordot(restriction(spec, host), moments, 1)
    return points, _dual_to(basis_of(spec), np.vstack(points), moments)


def fine_functionals(spec: Spec, quadrature_degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The element's functionals, integrated with a rule of the given degree.

    Returns:
        The points, facet by facet and then the interior, and `[function, component, point]`.
    """
    family, degree = host_of(spec)
    points, weights = functionals(spec)
    blocks = np.split(weights, np.cumsum([len(p) for p in points])[:-1], axis=2)
    fine_points, fine_weights = [], []
    for entity, (coarse, block) in enumerate(zip(points, blocks)):
        # A moment sees only the field's projection onto polynomials, which the stock rule is
        # exact for; so project with the fine rule, and evaluate at the stock points.
        cell, top = spec.cell, degree
        origin, axes = np.zeros(coarse.shape[1]), np.eye(coarse.shape[1])
        if entity < len(points) - 1:
            cell, top = reference.FACET_CELL[spec.cell], degree - (family == "RT")
            origin, axes, _ = reference.facet_frame(spec.cell, entity)
        x, w = reference.quadrature(cell, max(quadrature_degree, 2 * degree))
        at_stock = reference.orthonormal(cell, top, (coarse - origin) @ np.linalg.pinv(axes))[0]
        fine_weights.append(block @ at_stock.T @ (reference.orthonormal(cell, top, x)[0] * w))
        fine_points.append(origin + x @ axes)
    return np.vstack(fine_points), np.concatenate(fine_weights, axis=2)


def create(spec: Spec) -> basix.finite_element.FiniteElement:
    """The Basix custom element whose basis is `basis_of(spec)`."""
    basis, d = basis_of(spec), reference.dimension(spec.cell)
    points, weights = functionals(spec)
    topology = basix.topology(basix.CellType[spec.cell])
    x = [[np.zeros((0, d)) for _ in entities] for entities in topology]
    M = [[np.zeros((0, d, 0, 1)) for _ in entities] for entities in topology]

    owner = basis.facets
    if spec.discontinuous:
        owner[:] = INTERIOR
    else:
        offsets = np.cumsum([0, *map(len, points)])
        for facet in range(len(topology[d - 1])):
            x[d - 1][facet] = points[facet]
            M[d - 1][facet] = weights[owner == facet, :, offsets[facet] : offsets[facet + 1], None]
    if (owner == INTERIOR).any():
        x[d][0], M[d][0] = np.vstack(points), weights[owner == INTERIOR, ..., None]

    flat = basis.fields.reshape(len(owner), -1)
    element = basix.create_custom_element(
        basix.CellType[spec.cell],
        (d,),
        np.ascontiguousarray(np.linalg.qr(flat.T)[0].T, dtype=spec.dtype),
        [[np.ascontiguousarray(a, dtype=spec.dtype) for a in row] for row in x],
        [[np.ascontiguousarray(a, dtype=spec.dtype) for a in row] for row in M],
        0,
        basix.MapType.contravariantPiola,
        basix.SobolevSpace.L2 if spec.discontinuous else basix.SobolevSpace.HDiv,
        spec.discontinuous,
        0 if spec.solenoidal else spec.degree - (spec.family == "RT"),
        basis.superdegree,
        basix.PolysetType.standard,
        dtype=np.dtype(spec.dtype).type,
    )
    lost = np.linalg.norm(element.coefficient_matrix - flat, axis=1) / np.linalg.norm(flat, axis=1)
    if lost.max() > 1e-3:
        raise ValueError(
            f"Variant {spec.variant!r} of degree {spec.interior_degree} on a {spec.cell} is too "
            f"ill-conditioned for {spec.dtype}: its functions are off by {lost.max():.0e}. "
            "Use float64 or variant='split'."
        )
    return element


def functionals_of(element: basix.finite_element.FiniteElement) -> tuple[np.ndarray, np.ndarray]:
    """A Basix element's points and its weights `[function, component, point]`."""
    weights = np.array(element.interpolation_matrix, dtype=np.float64)
    return np.array(element.points, dtype=np.float64), weights.reshape(
        element.dim, element.value_size, -1
    )
