"""Lowest-order solves by PETSc's algebraic multigrid, for meshes too large to factorise."""

from collections.abc import Callable

import basix
import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ..errors import ConvergenceError
from ..meshes.halo import Halo
from ..operators.curl_space import CurlSpace
from .assembled import distributed
from .options import Options, configured, lasting
from .shell import Operator, values_of
from .unknowns import Unknowns

#: A layout of multipliers, a mask of those in use, and their rows `[multiplier, local unknown]`.
Constraint = tuple[Halo, np.ndarray, scipy.sparse.csr_array]
#: From the primal unknowns and their matrix to an approximate inverse, or None if there is none.
Multigrid = Callable[[Unknowns, PETSc.Mat], Operator | None]

_GAMG = {
    "pc_type": "gamg",
    "pc_gamg_coarse_eq_limit": 500,
    "mg_coarse_pc_type": "redundant",
    # PETSc's LU can crash on a coarse matrix with rows of one pattern, which it takes as inodes.
    "mg_coarse_redundant_pc_type": "cholesky",
    "mg_coarse_redundant_pc_factor_shift_type": "positive_definite",
}
#: The condition number up to which its diagonal stands for a mass matrix.
_LUMPABLE = 30


def _solver(matrix: PETSc.Mat, options: Options, spectrum: bool = False) -> PETSc.KSP:
    ksp = PETSc.KSP().create(matrix.comm)
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    ksp.setOperators(matrix)
    ksp.setComputeSingularValues(spectrum)
    with configured(ksp, "Multigrid", {}, options):
        ksp.setUp()
    return ksp


def _spectrum(matrix: PETSc.Mat) -> tuple[float, float]:
    """The largest and the least eigenvalue of a definite matrix over its diagonal."""
    ksp = _solver(matrix, {"ksp_type": "cg", "pc_type": "jacobi", "ksp_max_it": 40}, True)
    x, b = matrix.createVecs()
    b.array[:] = np.sin(np.arange(*b.owner_range, dtype=float) ** 2)
    ksp.solve(b, x)
    return ksp.computeExtremeSingularValues()


def _vector(like: PETSc.Vec, values: np.ndarray) -> PETSc.Vec:
    like.array_w[:] = values
    return like


def solenoidal(primal: Unknowns, matrix: PETSc.Mat, constraint: Constraint) -> Operator | None:
    """For a mass matrix of fluxes under a constraint, which every result meets to rounding.

    The matrix is lumped, so the multipliers solve a graph Laplacian.
    """
    top, bottom = _spectrum(matrix)
    if top > _LUMPABLE * bottom:
        return None
    halo, used, rows = constraint
    comm, count = lasting(primal.comm), int(used.sum())
    numbers = np.full(halo.size, -1)
    numbers[np.flatnonzero(used)] = sum(comm.allgather(count)[: comm.rank]) + np.arange(count)
    block = primal.in_columns(rows), numbers, primal.numbers
    balance = distributed(comm, (count, primal.size), [block])
    roots = (bottom * values_of(matrix.getDiagonal())) ** -0.5
    x, net = balance.createVecs()
    balance.diagonalScale(R=_vector(x, roots))
    gradient, potential = balance.transpose(PETSc.Mat()), net.duplicate()
    options = {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned", "ksp_max_it": 300}
    ksp = _solver(balance.matMult(gradient), _GAMG | options)
    size = ksp.getOperators()[0].getDiagonal().norm(PETSc.NormType.INFINITY) ** 0.5

    def inverse(r: np.ndarray) -> np.ndarray:
        _vector(x, roots * r)
        least = 1e-15 * x.norm()  # The result of a gradient is rounding alone.
        for _ in range(8):
            balance.mult(x, net)
            goal = 1e-15 * size * max(x.norm(), least)
            if not net.norm() > 3 * goal:
                return roots * values_of(x)
            ksp.setTolerances(rtol=1e-11, atol=goal)
            net.scale(-1)
            ksp.solve(net, potential)
            gradient.multAdd(potential, x, x)
        raise ConvergenceError(
            "Multigrid did not balance the fluxes. petsc_options={'coarse_pc_type': 'lu'} "
            "factorises instead."
        )

    return inverse


def _nodal_maps(primal: Unknowns, space: CurlSpace) -> list[PETSc.Mat]:
    """To the circulations, from a value at each vertex: as a potential, and along each axis."""
    geometry, dofs = space.hdiv.geometry, space.dofs
    topology, comm = geometry.mesh.topology, lasting(primal.comm)
    edges = np.array(basix.topology(basix.CellType[geometry.cell])[1])
    vertices = topology.connectivity(3, 0).array.reshape(len(geometry.nodes), -1)
    ends, layout = vertices[: dofs.num_cells, edges].ravel(), topology.index_map(0)
    numbers = np.concatenate([np.arange(*layout.local_range), layout.ghosts])
    first = [edge[0] for edge in space.element.entity_dofs[1]]
    rows = (np.arange(dofs.num_cells)[:, None] * dofs.width + first).ravel()
    joining = primal.in_columns(dofs.joining()[rows]).T
    chords = np.diff(geometry.nodes[: dofs.num_cells, edges], axis=2).reshape(-1, 3)
    weights = [np.tile([-1.0, 1.0], len(rows)), *np.repeat(chords.T / 2, 2, axis=1)]
    starts, shape = np.arange(0, len(ends) + 1, 2), (len(rows), len(numbers))
    blocks = (joining @ scipy.sparse.csr_array((w, ends, starts), shape) for w in weights)
    sizes = primal.size, layout.size_local
    return [distributed(comm, sizes, [(block, primal.numbers, numbers)]) for block in blocks]


def auxiliary_space(primal: Unknowns, matrix: PETSc.Mat, space: CurlSpace) -> Operator:
    """Hiptmair and Xu's cycle for a form in H(curl), with multigrid on each nodal space."""
    x, b = matrix.createVecs()
    residual, levels = b.duplicate(), []
    for nodal in _nodal_maps(primal, space):
        coarse = matrix.ptap(nodal)
        # Constants, and vertices with no free edge, would make it singular.
        diagonal = coarse.getDiagonal()
        sizes = np.abs(values_of(diagonal))
        coarse.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        coarse.setDiagonal(_vector(diagonal, np.where(sizes > 0, sizes * (1 + 1e-9), 1)))
        cycle = _solver(coarse, _GAMG | {"ksp_type": "preonly"})
        levels.append((nodal, cycle, *coarse.createVecs()))
    options = {"ksp_type": "richardson", "pc_type": "sor", "ksp_max_it": 1, "ksp_norm_type": "none"}
    smoother = _solver(matrix, options | {"ksp_initial_guess_nonzero": True})

    def inverse(r: np.ndarray) -> np.ndarray:
        x.zeroEntries()
        smoother.solve(_vector(b, r), x)
        for nodal, cycle, change, load in (*levels, *levels[-2::-1]):
            matrix.mult(x, residual)
            residual.aypx(-1, b)
            nodal.multTranspose(residual, load)
            cycle.solve(load, change)
            nodal.multAdd(change, x, x)
        smoother.solve(b, x)
        return values_of(x)

    return inverse
