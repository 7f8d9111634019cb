"""What a hierarchical basis allows: changes of degree, and a different degree in each cell."""

from typing import NamedTuple

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from ..elements.catalogue import shared_functions
from ..elements.ufl_element import HierarchicalElement
from ..operators.checks import check_finite, own_spec, space_of
from ..operators.dofs import CellDofs
from ..operators.hdiv_space import HdivSpace
from ..parallel import collective
from .dirichlet import dirichlet
from .divergence import cell_function


class DofLabels(NamedTuple):
    """The degree and the group of each entry of a function's array, ghosts included."""

    degree: np.ndarray
    group: np.ndarray


def dof_labels(V: fem.FunctionSpace) -> DofLabels:
    """Which degree first has each degree of freedom, and which group it is in.

    The split basis has the groups "flux", "facet", "divergence-free bubble" and "divergence
    bubble". The paper's interior functions are all "bubble". In a subspace of a mixed space, the
    entries of the other subspaces have degree 0 and group "".
    """
    own_spec(V, "dof_labels", conforming=False)
    element = V.ufl_element()
    position = np.full(CellDofs(V).halo.size, element.dim)
    position[V.dofmap.list] = np.arange(element.dim)
    return DofLabels(
        np.append(element.dof_degrees, 0)[position], np.append(element.dof_groups, "")[position]
    )


def transfer(source: fem.Function, target: fem.Function) -> None:
    """Set `target` from `source`, in another degree on the same mesh.

    Raising the degree copies coefficients and is exact. Lowering it drops coefficients; in the
    split basis a solenoidal field stays solenoidal. Between variants, or from and to stock RT and
    BDM, the field passes through the split basis.
    """
    V, W = space_of(source), space_of(target)
    if V.mesh is not W.mesh:
        raise ValueError("transfer needs both functions on the same mesh.")
    ours = HdivSpace(V, conforming=False)
    theirs = HdivSpace(W, ours.geometry, conforming=False)
    if ours.spec.discontinuous and not theirs.spec.discontinuous:
        raise ValueError("A discontinuous field cannot be transferred to a conforming space.")
    if np.iscomplexobj(source.x.array) and not np.iscomplexobj(target.x.array):
        raise TypeError("A complex field cannot be transferred to a real one.")
    check_finite(source, "The source")

    if _copyable(ours, theirs):
        shared, positions = shared_functions(ours.spec, theirs.spec)
        given = ours.dofs.halo.extend(source.x.array[: ours.dofs.size])
        values = np.zeros(theirs.dofs.halo.size, dtype=given.dtype)
        values[W.dofmap.list[:, positions]] = given[V.dofmap.list[:, shared]]
        theirs.dofs.write(target, values[: theirs.dofs.size])
    else:
        theirs.dofs.write(
            target, theirs.dofs.join(ours.dofs.read(source) @ ours.conversion_to(theirs))
        )


def _copyable(source: HdivSpace, target: HdivSpace) -> bool:
    """Whether each function of one basis is in the other, or independent of it."""
    if not all(isinstance(s.V.ufl_element(), HierarchicalElement) for s in (source, target)):
        return False
    a, b = source.spec, target.spec
    same_bubble = a.bubble == b.bubble and (a.family, a.interior_degree) == (
        b.family,
        b.interior_degree,
    )
    alike = (a.variant, a.discontinuous) == (b.variant, b.discontinuous)
    return alike and (same_bubble or not (a.bubble or b.bubble))


def _cell_degrees(V: fem.FunctionSpace, degrees: npt.ArrayLike | fem.Function) -> np.ndarray:
    """The owned cells' degrees, from one number, an array over the cells, or a DG0 function."""
    cells = V.mesh.topology.index_map(V.mesh.topology.dim)
    top = V.ufl_element().dof_degrees.max(initial=V.ufl_element().degree)
    with collective(V.mesh.comm):
        if isinstance(degrees, fem.Function):
            Q = degrees.function_space
            if Q.mesh is not V.mesh or Q.dofmap.list.shape[1] != 1 or degrees.ufl_shape:
                raise ValueError("degrees must be a scalar DG0 function on the space's mesh.")
            degrees = degrees.x.array[Q.dofmap.list[:, 0]].real
        values = np.asarray(degrees)
        if values.ndim == 0:
            values = np.full(cells.size_local, values)
        if values.shape not in ((cells.size_local,), (cells.size_local + cells.num_ghosts,)):
            raise ValueError(
                f"degrees must have one entry for each of the rank's {cells.size_local} cells, "
                f"but its shape is {values.shape}."
            )
        values = values[: cells.size_local]
        if not np.isin(values, np.arange(1, top + 1)).all():
            raise ValueError(f"degrees must be whole numbers from 1 to the element's, {top}.")
    return values.astype(int)


def _beyond(V: fem.FunctionSpace, dofs: CellDofs, degrees: np.ndarray) -> np.ndarray:
    """A mask of the local unknowns whose degree is above that of a cell that they belong to."""
    return dofs.halo.sum_at(dofs.dofmap, V.ufl_element().dof_degrees > degrees[:, None]) > 0


def degree_constraint(
    V: fem.FunctionSpace,
    degrees: npt.ArrayLike | fem.Function,
    *,
    dtype: npt.DTypeLike | None = None,
) -> fem.DirichletBC:
    """A Dirichlet condition that gives each cell a degree of its own.

    It fixes the higher coefficients at zero, and a facet takes the lower degree of its two cells.
    Put it last among the conditions of a problem, so that it also trims their boundary values.

    Args:
        V: A space of one of our elements, or such a subspace of a mixed space.
        degrees: An array over this rank's cells, or a DG0 function.
        dtype: The problem's scalar type; by default PETSc's, in the mesh's precision.
    """
    own_spec(V, "degree_constraint", conforming=False)
    fixed = np.flatnonzero(_beyond(V, CellDofs(V), _cell_degrees(V, degrees))).astype(np.int32)
    return dirichlet(V, fixed, None, dtype)


def degree_indicator(
    u: fem.Function, degrees: npt.ArrayLike | fem.Function | None = None
) -> fem.Function:
    """The L2 norm, in each cell, of the part of `u` that its highest-degree coefficients make up.

    Args:
        u: A field in one of our elements.
        degrees: Each cell's degree, as for `degree_constraint`; the element's by default.

    Returns:
        A DG0 function. It is large where raising the degree pays.
    """
    V = space_of(u)
    spec = own_spec(V, "degree_indicator", conforming=False)
    check_finite(u, "The field")
    space = HdivSpace(V, conforming=False)
    cell_degrees = _cell_degrees(V, spec.degree if degrees is None else degrees)
    highest = space.dofs.read(u) * (V.ufl_element().dof_degrees >= cell_degrees[:, None])
    norms = np.sqrt(space.squared_norms(highest))
    return cell_function(V.mesh, norms, "degree_indicator", u.x.array.dtype)
