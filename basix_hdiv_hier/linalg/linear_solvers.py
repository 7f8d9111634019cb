"""PETSc's Krylov methods and factorisations, for NumPy vectors. No convergence is an error."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ..errors import ConvergenceError
from ..meshes.halo import Halo
from ..parallel import norm

Options = Mapping[str, Any]
Operator = Callable[[np.ndarray], np.ndarray]

_prefixes = (f"hdiv_hier_{n}_" for n in itertools.count())


def with_prefix(options: Options, prefix: str) -> dict[str, Any]:
    """The options that start with a prefix, without it."""
    return {k.removeprefix(prefix): v for k, v in options.items() if k.startswith(prefix)}


@contextlib.contextmanager
def _configured(ksp: PETSc.KSP, options: Options) -> Iterator[None]:
    """Hold the options in PETSc's database while a solver is set up."""
    ksp.setOptionsPrefix(next(_prefixes))
    database = PETSc.Options(ksp.getOptionsPrefix())
    for key, value in options.items():
        database[key] = value
    try:
        ksp.setFromOptions()
        yield
    except PETSc.Error as error:
        detail = [line for line in str(error).splitlines()[1:] if "() at " not in line]
        raise ValueError(f"PETSc refused {dict(options)}: {' '.join(detail)}") from error
    finally:
        for key in options:
            del database[key]


def _check(ksp: PETSc.KSP, name: str) -> None:
    reason = ksp.getConvergedReason()
    if reason < 0:
        names = {v: k for k, v in vars(PETSc.KSP.ConvergedReason).items() if isinstance(v, int)}
        detail, pc = "", ksp.getPC()
        if pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() == "mumps":
            detail = f" MUMPS gave INFOG(1) = {pc.getFactorMatrix().getMumpsInfog(1)}."
        raise ConvergenceError(
            f"{name} did not converge: {names[reason]} after {ksp.its} iterations.{detail}"
        )


def _lasting(comm: MPI.Comm) -> MPI.Comm:
    """A communicator for PETSc's objects that outlives any one mesh, with its garbage destroyed.

    In parallel, petsc4py destroys a dropped object only at such a collective call. On a mesh's own
    communicator the last factorisations would never be freed.
    """
    if comm.size == 1:
        return MPI.COMM_SELF
    if comm.Compare(MPI.COMM_WORLD) in (MPI.IDENT, MPI.CONGRUENT):
        comm = MPI.COMM_WORLD
    PETSc.garbage_cleanup(comm)
    return comm


def _offset(comm: MPI.Comm, count: int) -> int:
    return sum(comm.allgather(count)[: comm.rank])


def _real(vector: PETSc.Vec) -> np.ndarray:
    return np.array(vector.array_r.real, dtype=np.float64)


class Shell:
    """A function of NumPy vectors as a PETSc matrix or preconditioner."""

    def __init__(self, function: Operator | None = None):
        self.function = function

    def apply(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        assert self.function is not None
        y.array[:] = self.function(_real(x))

    mult = apply


class Krylov:
    """A Krylov method for operators given as functions."""

    def __init__(self, comm: MPI.Comm, size: int, name: str, options: Options):
        self._name, self._operator, self._preconditioner = name, Shell(), Shell()
        comm, sizes = _lasting(comm), (size, comm.allreduce(size))
        matrix = PETSc.Mat().createPython((sizes, sizes), self._operator, comm=comm)
        matrix.setUp()
        self._x, self._b = matrix.createVecs()
        self.ksp = PETSc.KSP().create(comm)
        self.ksp.setOperators(matrix)
        self.ksp.getPC().setType("python")
        self.ksp.getPC().setPythonContext(self._preconditioner)
        with _configured(self.ksp, {k: v for k, v in options.items() if k.startswith("ksp_")}):
            self.ksp.setUp()
        self._atol, self._max_it = self.ksp.atol, self.ksp.max_it
        self.iterations = 0

    def solve(
        self,
        operator: Operator,
        preconditioner: Operator,
        b: np.ndarray,
        floor: float = 0.0,
        patience: int | None = None,
    ) -> np.ndarray:
        """Solve from a zero guess.

        Args:
            operator: The matrix.
            preconditioner: Its approximate inverse.
            b: The right-hand side.
            floor: A residual that is small enough whatever the tolerances are.
            patience: Give up after this many iterations, if that is before the usual limit.
        """
        self._operator.function, self._preconditioner.function = operator, preconditioner
        self._b.array[:] = b
        self.ksp.setTolerances(
            atol=max(self._atol, floor), max_it=min(self._max_it, patience or self._max_it)
        )
        try:
            self.ksp.solve(self._b, self._x)
        except PETSc.Error as error:  # It wraps what the functions raise.
            raise error.__cause__ or error from None
        finally:
            # PETSc's references are invisible to Python's collector, so they must not form cycles.
            self._operator.function = self._preconditioner.function = None
        self.iterations = self.ksp.getIterationNumber()
        _check(self.ksp, self._name)
        return _real(self._x)


def direct(symmetric: bool) -> dict[str, Any]:
    """The options of a sparse factorisation that works on any number of ranks."""
    return {
        "ksp_type": "preonly",
        "pc_type": "cholesky" if symmetric else "lu",
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_14": 100,
    }


class AssembledSolver:
    """A KSP for a block system, of which only the free unknowns are assembled.

    Args:
        comm: The communicator.
        fields: For each block of unknowns, its layout and a mask of the owned ones that are free.
        blocks: This rank's contributions to each block, between local indices.
        options: PETSc options.
        definite: The matrix is symmetric positive definite.
        scale: Equilibrate the matrix first, which factorisations of saddle points need.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        fields: Sequence[tuple[Halo, np.ndarray]],
        blocks: Mapping[tuple[int, int], scipy.sparse.sparray],
        options: Options,
        definite: bool = False,
        scale: bool = True,
    ):
        comm = _lasting(comm)
        self._sizes = [len(free) for _, free in fields]
        self._free = np.flatnonzero(np.concatenate([free for _, free in fields]))
        sizes = len(self._free), comm.allreduce(len(self._free))
        self.ksp: PETSc.KSP | None = None
        if sizes[1] == 0:
            return
        numbers = np.full(sum(self._sizes), -1.0)
        numbers[self._free] = _offset(comm, sizes[0]) + np.arange(sizes[0])
        owned = np.split(numbers, np.cumsum(self._sizes)[:-1])
        local = [halo.extend(n).astype(PETSc.IntType) for (halo, _), n in zip(fields, owned)]
        matrix = _distribute(comm, sizes, local, blocks)
        self._x, self._b = matrix.createVecs()
        self._scale: np.ndarray | float = 1.0
        if scale:
            constraints = {(i, j): abs(b) for (i, j), b in blocks.items() if (i, i) not in blocks}
            self._scale = _equilibrate(matrix, _distribute(comm, sizes, local, constraints))
        if definite:
            matrix.setOption(PETSc.Mat.Option.SPD, True)
        elif options.get("pc_type") == "cholesky":
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self.ksp = PETSc.KSP().create(comm)
        self.ksp.setOperators(matrix)
        with _configured(self.ksp, options):
            self.ksp.setUp()

    def __call__(self, b: np.ndarray) -> np.ndarray:
        """Solve. Both vectors hold the leading blocks one after another; later ones are zero."""
        result = np.zeros(sum(self._sizes))
        if self.ksp is not None:
            result[: len(b)] = b
            self._b.array[:] = result[self._free] * self._scale
            self.ksp.solve(self._b, self._x)
            _check(self.ksp, "A sparse solve")
            result[:] = 0
            result[self._free] = self._x.array_r.real * self._scale
        return result[: len(b)]


def _distribute(
    comm: MPI.Comm,
    sizes: tuple[int, int],
    numbers: Sequence[np.ndarray],
    blocks: Mapping[tuple[int, int], scipy.sparse.sparray],
) -> PETSc.Mat:
    """Add all ranks' blocks into one matrix. Negative global numbers are left out."""
    diagonal = _offset(comm, sizes[0]) + np.arange(sizes[0], dtype=PETSc.IntType)
    entries = [(diagonal, diagonal, np.zeros(sizes[0]))]
    for (i, j), block in blocks.items():
        coo = block.tocoo()
        rows, columns = numbers[i][coo.row], numbers[j][coo.col]
        keep = (rows >= 0) & (columns >= 0)
        entries.append((rows[keep], columns[keep], coo.data[keep]))
    rows, columns, values = map(np.concatenate, zip(*entries))
    local = scipy.sparse.csr_array((values, (rows, columns)), shape=(sizes[1], sizes[1]))
    csr = local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType)
    data = local.data.astype(PETSc.ScalarType)
    if comm.size == 1:
        return PETSc.Mat().createAIJ((sizes, sizes), csr=(*csr, data), comm=comm)
    matrix = PETSc.Mat().create(comm)
    matrix.setSizes((sizes, sizes))
    matrix.setType("aij")
    matrix.setPreallocationCOO(local.tocoo().row.astype(PETSc.IntType), csr[1])
    matrix.setValuesCOO(data, PETSc.InsertMode.ADD)
    return matrix


def _equilibrate(matrix: PETSc.Mat, constraints: PETSc.Mat) -> np.ndarray:
    """Scale to a unit diagonal, and the constraints' rows, given in magnitude, to a unit sum."""
    scale, sums = matrix.createVecs()
    diagonal = np.abs(matrix.getDiagonal().array_r)
    scale.array[:] = np.divide(1, np.sqrt(diagonal), where=diagonal > 0, out=0 * diagonal)
    constraints.mult(scale, sums)
    rows = sums.array_r.real > 0
    scale.array[rows] = 1 / sums.array_r[rows]
    matrix.diagonalScale(scale, scale)
    return _real(scale)


def sharpened(
    comm: MPI.Comm, size: int, operator: Operator, bddc: Operator, error: float
) -> Operator:
    """A fixed Chebyshev polynomial that inverts an operator to within a relative error.

    It is linear, unlike an inner CG. BDDC's eigenvalues start at 1, so only the top is estimated.
    """
    v, top = bddc(np.random.default_rng(comm.rank).normal(size=size)), 1.0
    for _ in range(20):
        v = bddc(operator(v / norm(comm, v)))
        top = norm(comm, v)
    top *= 1.2
    options = {
        "ksp_type": "chebyshev",
        "ksp_chebyshev_eigenvalues": f"1,{top}",
        "ksp_max_it": int(np.ceil(top**0.5 * np.log(2 / error) / 2)),
        "ksp_norm_type": "none",
        "ksp_convergence_test": "skip",
    }
    return functools.partial(
        Krylov(comm, size, "Chebyshev's method", options).solve, operator, bddc
    )
