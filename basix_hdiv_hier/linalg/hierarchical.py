"""Which unknowns of the H(div) and H(curl) hierarchies stay global in a condensed solve."""

import dataclasses

import numpy as np
import scipy.sparse

from ..meshes.halo import Halo
from ..operators.classes import similar_cells
from ..operators.curl_space import CurlSpace
from ..operators.hdiv_space import HdivSpace
from ..operators.operator import Operator
from .options import Options
from .roles import roles_of
from .substructuring import Constraint, Substructuring

#: About the number of entries of cell matrices that the processor's cache holds.
_CACHED = 1_000_000
#: The aspect ratio past which averages in H(curl) fail, and a cell's unknowns all stay global.
_THIN = 12


def zero_net_flux(space: HdivSpace, closed: np.ndarray) -> Constraint:
    """In a split space, no net flux out of any cell, given none through `closed` facets.

    One cell of each sealed piece is left out, because its condition follows from the others.
    """
    fluxes = space.dofs.select(columns=space.flux_functions).matrix
    count, per_cell = space.flux_signs.shape
    halo = Halo(space.V.mesh.topology.index_map(space.geometry.dim))
    positions = np.repeat(np.arange(count), per_cell), np.arange(count * per_cell)
    sums = scipy.sparse.csr_array(
        (space.flux_signs.ravel(), positions), (halo.size, count * per_cell)
    )
    return halo, ~space.geometry.facets.anchors(closed), sums @ fluxes


def _representatives(form: Operator, exact: bool, weights: np.ndarray | None) -> np.ndarray | None:
    """Cells that stand for similar ones, if the cells' own matrices would not stay in the cache."""
    count = len(np.unique(form.classes([])))
    if exact or count * form.dofs[0].width ** 2 <= _CACHED:
        return None
    geometry = form.geometry
    return similar_cells(geometry, np.ones(geometry.num_cells) if weights is None else weights)


def hdiv_inverse(
    space: HdivSpace,
    form: Operator,
    free: np.ndarray,
    constraint: Constraint | None,
    exact: bool,
    options: Options,
    weights: np.ndarray | None = None,
) -> Substructuring:
    """Condense a form on a split space; unless `exact`, only the fluxes stay global.

    `weights[cell, ...]` are the form's coefficients, if it has any.
    """
    roles = roles_of(space.V.ufl_element())
    if exact:
        roles = dataclasses.replace(roles, facet=np.full(space.dofs.width, -1))
    return Substructuring(
        form, roles, free, constraint, options, _representatives(form, exact, weights)
    )


def curl_inverse(
    space: CurlSpace,
    form: Operator,
    free: np.ndarray,
    exact: bool,
    options: Options,
    conductivity: np.ndarray | None = None,
) -> Substructuring:
    """Condense a form; in 3-D, unless `exact`, only the edges' circulations stay global.

    The curls hide the mass term from the diagonal. So its coefficient, `conductivity[cell, ...]`,
    weights the averages, and the large gradients of a poor conductor stay out of a good one.
    """
    exact, entity = exact or space.components == 1, np.full(space.dofs.width, -1)
    _, edges, faces, *_ = space.element.entity_dofs
    for number, functions in enumerate([] if exact else [*(edge[1:] for edge in edges), *faces]):
        entity[functions] = number
    roles = dataclasses.replace(roles_of(space.V.ufl_element()), facet=entity, delicate=True)
    weights = (
        None if conductivity is None else conductivity.reshape(len(conductivity), -1).max(axis=1)
    )
    thin = space.hdiv.geometry.aspect_ratios() > _THIN
    representatives = _representatives(form, exact, conductivity)
    return Substructuring(form, roles, free, None, options, representatives, weights, thin)
