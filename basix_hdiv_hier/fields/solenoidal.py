"""The solenoidal fields of a split space: projection onto them, and those that are no curl."""

import functools
from collections.abc import Callable

import numpy as np
from dolfinx import fem
from ufl import curl, inner

from ..elements.spec import Spec
from ..elements.ufl_element import from_spec
from ..linalg.hierarchical import curl_inverse, hdiv_inverse, zero_net_flux
from ..linalg.krylov import Krylov
from ..meshes.facet_rule import FacetRule
from ..operators.curl_space import CurlSpace
from ..operators.hdiv_space import HdivSpace
from ..parallel import anywhere, norm, total


class SolenoidalMass:
    """Inverts the mass matrix on the solenoidal fields with no flux through `closed` facets.

    Args:
        space: A split space without divergence bubbles.
        closed: `[cell, facet]`.
        rtol: The relative tolerance.
        constrained: If not, the fields need not be solenoidal.
        absent: A mask of the cells in which they are zero.
    """

    def __init__(
        self,
        space: HdivSpace,
        closed: np.ndarray,
        rtol: float = 1e-12,
        constrained: bool = True,
        absent: np.ndarray | None = None,
    ):
        self._space, self._free = space, ~space.on_facets(closed)
        if absent is not None:
            self._free &= ~space.dofs.marked(absent[:, None])
        exact, constraint = (
            space.geometry.dim == 2,
            zero_net_flux(space, closed) if constrained else None,
        )
        self._inverse = hdiv_inverse(space, space.mass, self._free, constraint, exact, {})
        options = {
            "ksp_type": "gmres",
            "ksp_gmres_restart": 60,
            "ksp_rtol": rtol,
            "ksp_max_it": 2000,
        }
        self._krylov = Krylov(space.comm, space.dofs.size, "The L2 projection", options)

    def __call__(self, load: np.ndarray) -> np.ndarray:
        # The load may be a gradient, and then the result is rounding alone.
        floor = 1e-14 * norm(self._space.comm, load * self._free) / self._space.mass_scale
        return self._krylov.solve(self._space.mass, self._inverse, load, floor)


def _orthonormalised(
    space: HdivSpace, x: np.ndarray, others: list[np.ndarray]
) -> tuple[np.ndarray, float]:
    """x made L2-orthonormal to orthonormal fields, and the norm that it had left."""
    for _ in range(2):
        image = space.mass(x)
        x = x - sum(total(space.comm, image @ other) * other for other in others)
    size = abs(total(space.comm, x @ space.mass(x))) ** 0.5
    return x / (size or 1.0), size


def _lowest_harmonic(space: HdivSpace, closed: np.ndarray) -> list[np.ndarray]:
    """An orthonormal basis of the solenoidal fields of RT 1 that are orthogonal to all curls."""
    curl_space, comm = CurlSpace(space), space.comm
    shift = 1e-5 / space.geometry.diameter**2
    e, F = curl_space.arguments
    small = fem.Constant(space.V.mesh, np.float64(shift))
    form = curl_space.operator((inner(curl(e), curl(F)) + small * inner(e, F)) * space.dx)
    inverse = curl_inverse(curl_space, form, ~curl_space.on_facets(closed), False, {})
    options = {"ksp_norm_type": "natural", "ksp_rtol": 1e-5}
    krylov = Krylov(comm, curl_space.dofs.size, "The search for trapped flux", options, None, True)
    project = SolenoidalMass(space, closed)
    rng = np.random.default_rng(comm.rank)
    found: list[np.ndarray] = []
    while True:
        start = rng.normal(size=space.dofs.size)
        x = project(space.mass(start))
        floor = 1e-12 * _orthonormalised(space, start, [])[1]
        for _ in range(3):  # Each pass leaves 1e-5 of the curl.
            load = curl_space.curl_transpose(space.mass(x))
            x = x - curl_space.curl_of(krylov.solve(form, inverse, load, floor))
        x, size = _orthonormalised(space, project(space.mass(x)), found)
        if size <= 1e3 * floor:
            return found
        found.append(x)


def _sorted_out(space: HdivSpace, fields: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The uniform vectors in the span of orthonormal fields, and the fields orthogonal to them."""
    values = space.values(space.rule)
    samples = [values.everywhere(space.dofs.owned.gather(x)) for x in fields]
    local = np.array(
        [(v * space.rule.measure * space.rule.weights).sum(axis=(0, 2)) for v in samples]
    )
    integrals = space.comm.allreduce(local)
    uniformity, combinations = np.linalg.eigh(integrals @ integrals.T / space.geometry.volume)
    margin = max(1e-12, (10 * space.geometry.resolution) ** 2)
    uniform, combinations = space.comm.bcast((uniformity >= 1 - margin, combinations.T))
    return combinations[uniform] @ integrals, combinations[~uniform] @ np.array(fields)


def _raised(
    space: HdivSpace, closed: np.ndarray, lowest: HdivSpace, seeds: np.ndarray
) -> list[np.ndarray]:
    """The harmonic fields of a space that go with some of the lowest order."""
    if len(seeds) == 0:
        return []
    project = SolenoidalMass(space, closed)
    fields: list[np.ndarray] = []
    for seed in seeds:
        # As a functional of the facets' fluxes, this vanishes on curls of every degree.
        load = np.zeros(space.dofs.dofmap.shape)
        load[:, space.flux_functions] = lowest.mass_on_cells(lowest.dofs.owned.gather(seed))
        fields.append(_orthonormalised(space, project(space.dofs.owned.scatter(load)), fields)[0])
    return fields


def _plainly_none(space: HdivSpace, closed: np.ndarray) -> bool:
    """Whether the search can be spared: on a flat periodic box, or in 2-D with no hole."""
    geometry, comm, exterior = space.geometry, space.comm, space.geometry.facets.exterior
    if not anywhere(comm, exterior.any()):
        return geometry.affine
    mixed = anywhere(comm, closed.any()) and anywhere(comm, (exterior & ~closed).any())
    if geometry.dim == 3 or mixed:
        return False
    vertices, edges, cells = (geometry.mesh.topology.index_map(d).size_global for d in range(3))
    return vertices - edges + cells == geometry.facets.pieces[0] == 1


class HarmonicFields:
    """The solenoidal fields that are orthogonal to all curls, apart from uniform ones.

    There is one for each flux that the topology traps, such as that around a hole, and a field's
    part along them changes only if that flux does.

    Args:
        space: A split space without divergence bubbles.
        closed: `[cell, facet]`, where fields have no flux and potentials no tangential part.
    """

    def __init__(self, space: HdivSpace, closed: np.ndarray):
        self._comm, geometry = space.comm, space.geometry
        fields: list[np.ndarray] = []
        uniform = np.eye(geometry.dim)[
            : 0 if anywhere(self._comm, geometry.facets.exterior.any()) else None
        ]
        if not _plainly_none(space, closed):
            element = from_spec(Spec.split("RT", geometry.cell, 1))
            lowest = HdivSpace(fem.functionspace(geometry.mesh, element), geometry)
            found = _lowest_harmonic(lowest, closed)
            if found:
                uniform, seeds = _sorted_out(lowest, found)
                fields = _raised(space, closed, lowest, seeds)
        self._space, self._uniform = space, uniform
        self.count = len(fields)
        self._fields = np.reshape(fields, (self.count, space.dofs.size))
        self._images = np.reshape([space.mass(x) for x in fields], self._fields.shape)

    def removed_from(self, x: np.ndarray) -> np.ndarray:
        """A field without its harmonic part."""
        return x - self._comm.allreduce(self._images @ x) @ self._fields if self.count else x

    @functools.cached_property
    def all(self) -> np.ndarray:
        """These fields and the uniform ones, orthonormal."""
        space, fields = self._space, list(self._fields)
        middles = FacetRule(space.geometry, 0)
        for vector in self._uniform:
            coefficients = np.zeros(space.dofs.dofmap.shape)
            fluxes = vector @ middles.normal * middles.areas()
            coefficients[:, space.flux_functions] = fluxes * space.flux_signs
            fields.append(_orthonormalised(space, space.dofs.join(coefficients), [])[0])
        return np.reshape(fields, (len(fields), space.dofs.size))

    def part_for(self, residual: Callable[[], np.ndarray]) -> np.ndarray | float:
        """The harmonic field, uniform ones included, whose mass is a functional on all of them."""
        if len(self.all) == 0:
            return 0.0
        return self._comm.allreduce(self.all @ residual()) @ self.all

    def blind(self, functional: np.ndarray) -> np.ndarray:
        """The functional that agrees with this one on curls and vanishes on harmonic fields."""
        if not self.count:
            return functional
        return functional - self._comm.allreduce(self._fields @ functional) @ self._images
