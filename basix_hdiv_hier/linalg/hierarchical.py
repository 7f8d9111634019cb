"""Which unknowns of the H(div) and H(curl) hierarchies stay global in a condensed solve."""

import numpy as np
import scipy.sparse

from ..elements.basis import INTERIOR
from ..meshes.halo import Halo
from ..operators.curl_space import CurlSpace
from ..operators.forms import Form
from ..operators.hdiv_space import HdivSpace
from .options import Options
from .substructuring import Constraint, Substructuring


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


def hdiv_inverse(
    space: HdivSpace,
    form: Form,
    free: np.ndarray,
    constraint: Constraint | None,
    exact: bool,
    options: Options,
) -> Substructuring:
    """Condense a form on a split space; unless `exact`, only the fluxes stay global."""
    if exact:
        primal, dual = np.flatnonzero(space.facet_of != INTERIOR), []
    else:
        primal = space.flux_functions
        dual = [np.flatnonzero(space.facet_of == f)[1:].tolist() for f in range(len(primal))]
    return Substructuring(form, primal.tolist(), dual, free, constraint, options)


def curl_inverse(
    space: CurlSpace, form: Form, free: np.ndarray, exact: bool, options: Options
) -> Substructuring:
    """Condense a form; in 3-D, unless `exact`, only the edges' circulations stay global."""
    *skeleton, _ = space.element.entity_dofs
    entities = [entity for entities in skeleton for entity in entities if entity]
    primal, dual = [i for entity in entities for i in entity], []
    if space.components == 3 and not exact:
        primal = [edge[0] for edge in skeleton[1]]
        dual = [e for e in (*(edge[1:] for edge in skeleton[1]), *skeleton[2]) if e]
    return Substructuring(form, primal, dual, free, None, options)
