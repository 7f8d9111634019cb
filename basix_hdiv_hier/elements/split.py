"""The split basis, whose coefficients set the divergence apart.

The spaces form one chain: RT1, BDM1, RT2, BDM2, ... on simplices and RT1, RT2, ... otherwise.
Each function is made in the first space that can hold it. Norms are those of L2 on the
equilateral simplex or the unit cube.

1. A flux function has unit flux through one facet.
2. A facet function has one orthonormal polynomial as its normal trace, no divergence, and the
   least norm.
3. The divergence-free bubbles are explicit curls, orthonormalised in a fixed order.
4. A divergence bubble has one mean-free orthonormal polynomial as its divergence, and the least
   norm.

Every step has one exact answer, so the result does not depend on the BLAS beyond rounding.
"""

import functools
from collections.abc import Iterator

import numpy as np

from . import paper_tensor, reference
from .basis import DIVERGENCE_BUBBLE, FACET, FLUX, FREE_BUBBLE, INTERIOR, Basis
from .polynomials import (
    barycentric,
    coordinates,
    curl,
    grad_cross,
    integrated_legendre,
    jacobi,
    with_sum,
)
from .spec import SIMPLICES


def _triangle_curls(points: np.ndarray, degree: int) -> Iterator[np.ndarray]:
    a, b, c = barycentric(points)
    for i, j in with_sum(2, degree - 2):
        u = integrated_legendre(i + 2, b - a, a + b)
        yield curl(u * c * jacobi(j, 2 * i + 3, 0, 2 * c - 1))


def _tetrahedron_curls(points: np.ndarray, degree: int) -> Iterator[np.ndarray]:
    """The curls of v w (a grad b - b grad a), v w grad u and u v grad w."""
    a, b, c, d = barycentric(points)
    for j, k in with_sum(2, degree - 2):
        vw = c * jacobi(j, 1, 0, c - a - b, 1 - d) * d * jacobi(k, 2 * j + 3, 0, 2 * d - 1)
        yield grad_cross(vw * a, b) - grad_cross(vw * b, a)
    for i, j, k in with_sum(3, degree - 2):
        u = integrated_legendre(i + 2, b - a, a + b)
        v = c * jacobi(j, 2 * i + 3, 0, c - a - b, 1 - d)
        w = d * jacobi(k, 2 * i + 2 * j + 5, 0, 2 * d - 1)
        yield grad_cross(v * w, u)
        yield grad_cross(u * v, w)


def _curls(cell: str, points: np.ndarray, family: str, degree: int) -> list[np.ndarray]:
    """Independent divergence-free bubbles that a space adds to the one before it."""
    if cell not in SIMPLICES:
        named = paper_tensor.divergence_free_interior(coordinates(points), degree - 1)
        return [field for _, field in named]
    if family == "RT":
        return []
    return list((_triangle_curls if cell == "triangle" else _tetrahedron_curls)(points, degree))


def _chain(cell: str, family: str, degree: int) -> list[tuple[str, int]]:
    families = ("RT", "BDM") if cell in SIMPLICES else ("RT",)
    spaces = [(name, k) for k in range(1, degree + 1) for name in families]
    return spaces[: spaces.index((family, degree)) + 1]


class _Construction:
    """Least-norm problems and orthonormalisation within the polynomials of one degree."""

    def __init__(self, cell: str, degree: int):
        self.cell, self.dim = cell, reference.dimension(cell)
        self.polynomials = reference.PolynomialSet(cell, degree)
        self.degrees = reference.polynomial_degrees(cell, degree)
        self.facet_degrees = reference.polynomial_degrees(reference.FACET_CELL[cell], degree)
        self._traces = self.polynomials.normal_traces()
        self._divergence = self.polynomials.divergence()
        jacobian = reference.regular_jacobian(cell)
        self._metric = jacobian / np.sqrt(np.linalg.det(jacobian))

    def orthonormalise(self, fields: np.ndarray) -> np.ndarray:
        """Gram-Schmidt in the given order."""
        mapped = (self._metric @ fields).reshape(len(fields), -1)
        q, r = np.linalg.qr(mapped.T)
        return np.linalg.inv(self._metric) @ (q * np.sign(r.diagonal())).T.reshape(fields.shape)

    def span(self, family: str, degree: int) -> np.ndarray:
        """An orthonormal basis of one space of the chain."""
        if self.cell in SIMPLICES:
            full = self.degrees[0] <= (degree if family == "BDM" else degree - 1)
            mask = np.tile(full, (self.dim, 1))
        else:
            limits = degree - 1 + np.eye(self.dim, dtype=int)
            mask = (self.degrees[None] <= limits[:, :, None]).all(axis=1)
        components, polynomials = np.nonzero(mask)
        fields = np.zeros((len(components), *mask.shape))
        fields[np.arange(len(fields)), :, polynomials] = np.linalg.inv(self._metric).T[components]
        if self.cell in SIMPLICES and family == "RT":
            top = self.polynomials.values()[self.degrees[0] == degree - 1]
            radial = self.polynomials.expand(top[:, None, :] * self.polynomials.points.T)
            radial *= self.degrees[0] == degree
            fields = np.concatenate([fields, self.orthonormalise(radial)])
        return fields

    def extensions(self, family: str, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """The least-norm fields of a space with one unit moment and all others zero.

        Returns:
            Those for the normal-trace moments, `[facet, moment, component, polynomial]`, and those
            for the moments of the divergence, `[moment, component, polynomial]`. Moments that the
            space lacks, and the mean of the divergence, give zero.
        """
        on_facet = self.facet_degrees.max(axis=0) <= (degree if family == "BDM" else degree - 1)
        inside = (self.degrees.max(axis=0) > 0) & (self.degrees.max(axis=0) < degree)
        span = self.span(family, degree)
        span = span.reshape(len(span), -1)
        traces = self._traces[:, on_facet].reshape(-1, span.shape[1])
        moments = np.vstack([traces, self._divergence[inside].reshape(-1, span.shape[1])])
        q, r = np.linalg.qr(span @ moments.T)
        fields = np.linalg.solve(r, q.T @ span).reshape(len(moments), self.dim, -1)
        of_trace, of_divergence = np.zeros_like(self._traces), np.zeros_like(self._divergence)
        of_trace[:, on_facet] = fields[: len(traces)].reshape(len(of_trace), -1, *fields.shape[1:])
        of_divergence[inside] = fields[len(traces) :]
        return of_trace, of_divergence


@functools.cache
def split_basis(family: str, cell: str, degree: int) -> Basis:
    """The split basis of a whole RT or BDM space."""
    work = _Construction(cell, degree)
    facet_degree, cell_degree = work.facet_degrees.max(axis=0), work.degrees.max(axis=0)
    # The constant facet polynomial integrates to the root of the reference facet's area.
    unit_flux = np.sqrt(2.0) if cell == "tetrahedron" else 1.0
    entries: list[tuple[int, int, str, str]] = []
    fields: list[np.ndarray] = []

    for name, k in _chain(cell, family, degree):
        label_degree = k + 1 if (name, family) == ("BDM", "RT") else k
        of_trace, of_divergence = work.extensions(name, k)
        new_trace = k if name == "BDM" else k - 1 if k == 1 or cell not in SIMPLICES else -1
        added = [
            (facet, FACET, field) if new_trace else (facet, FLUX, unit_flux * field)
            for facet, candidates in enumerate(of_trace)
            for field in candidates[facet_degree == new_trace]
        ]
        for values in _curls(cell, work.polynomials.points, name, k):
            field = work.polynomials.expand(values) * (cell_degree <= k)
            added.append((INTERIOR, FREE_BUBBLE, field))
        if name == "RT" and k > 1:
            added += [(INTERIOR, DIVERGENCE_BUBBLE, f) for f in of_divergence[cell_degree == k - 1]]
        entries += [(facet, label_degree, group, group) for facet, group, _ in added]
        fields += [field for *_, field in added]

    result = np.array(fields)
    free = np.array([group == FREE_BUBBLE for _, _, group, _ in entries])
    if free.any():
        result[free] = work.orthonormalise(result[free])
    return Basis.ordered(cell, degree, entries, result)
