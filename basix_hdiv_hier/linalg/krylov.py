"""PETSc's Krylov methods, for functions of NumPy vectors. No convergence is an error."""

import functools
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..errors import ConvergenceError
from ..parallel import anywhere, total
from .failures import explained
from .options import Options, configured, lasting, method_for
from .residual import Residual, as_preconditioner
from .shell import Operator, ShellKSP

_DEFAULTS = {"ksp_rtol": 1e-10, "ksp_max_it": 1000}
#: The methods that need the operator and the preconditioner apart, to keep their symmetry.
SYMMETRIC = {"cg", "cr", "fcg", "groppcg", "minres", "pipecg", "pipecr", "pipefcg", "symmlq"}
_TRANSPOSING = {"bicg", "cgls", "cgne", "ibcgs", "lsqr", "qcg"}


#: A solution, its product with the operator, and that of the preconditioner with this.
Solved = tuple[np.ndarray, np.ndarray, np.ndarray]


class _Preconditioned(Residual):
    """The residual as the preconditioner sees it.

    It is blind to the rows of fixed unknowns and to the reactions of constraints, which never
    vanish. The natural norm is the square root of its product with the plain residual.
    """

    def __init__(
        self, comm: MPI.Comm, matrix: Operator, inverse: Operator, b: np.ndarray, natural: bool
    ):
        self.comm, self._matrix, self._inverse = comm, matrix, inverse
        self._b, self._natural, self._chances = b, natural, 2
        self.load, self.start = b, inverse(b)
        self._whole = self.start
        self.first = self._norm(b, self.start)

    def reduced(self, earlier: list[Solved]) -> np.ndarray | float:
        """The best combination of earlier solutions. What it leaves becomes the problem."""
        if not earlier:
            return 0.0
        x, plain, seen = map(np.array, zip(*earlier))
        tests = plain if self._natural else seen
        local = [[t @ s for s in (*seen, self.start)] for t in tests]
        gram = self.comm.allreduce(np.array(local))
        sizes = np.sqrt(np.abs(gram.diagonal())) + np.finfo(float).tiny
        scaled = gram / sizes[:, None]
        weights = np.linalg.lstsq(scaled[:, :-1] / sizes, scaled[:, -1], rcond=1e-8)[0] / sizes
        self.load, self.start = self.load - weights @ plain, self.start - weights @ seen
        return weights @ x

    def solved(self, x: np.ndarray) -> Solved:
        """The x of the last call of `at`, and its images."""
        return x, self._b - self._plain, self._whole - self._seen

    def _norm(self, plain: np.ndarray, seen: np.ndarray) -> float:
        return abs(total(self.comm, seen @ (plain if self._natural else seen))) ** 0.5

    def at(self, x: np.ndarray) -> tuple[np.ndarray, float]:
        self._plain = self._b - self._matrix(x)
        self._seen = self._inverse(self._plain)
        return self._seen, self._norm(self._plain, self._seen)

    def noise(self) -> float:
        """The rounding in the first residual, with a margin."""
        seen = self._inverse(0.7 * self._b) / 0.7 - self._whole
        return 10 * self._norm(seen, seen)

    def rounding(self, x: np.ndarray) -> float:
        # A multiple of the same problem has the same residual, but rounds differently.
        plain = 0.7 * self._b - self._matrix(0.7 * x)
        return 10 * self._norm(plain / 0.7 - self._plain, self._inverse(plain) / 0.7 - self._seen)

    def operator(self, x: np.ndarray) -> np.ndarray:
        return self._inverse(self._matrix(x))

    def preconditioner(self, r: np.ndarray) -> np.ndarray:
        return r

    def inverse(self, r: np.ndarray) -> np.ndarray:
        """The preconditioner. One of PETSc's first two calls is for b, whose image is known."""
        if self._chances:
            self._chances -= 1
            if not anywhere(self.comm, not np.array_equal(r, self.load)):
                self._chances = 0
                return self.start
        return self._inverse(r)


class Krylov:
    """A Krylov method for operators given as functions.

    The preconditioner may project onto a subspace, so the residual is always measured after it.
    A method that would not do so is run on the product of preconditioner and operator.

    Args:
        comm: The communicator.
        size: The number of owned unknowns.
        name: The solve's name in errors.
        options: PETSc options, of which those that start with "ksp_" count.
        defaults: Options that give way to those, and need not be used.
        definite: Both functions are positive definite, so CG is the default.

    Attributes:
        iterations: Those of the last solve.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        size: int,
        name: str,
        options: Options,
        defaults: Options | None = None,
        definite: bool = False,
    ):
        self._name, self._comm, self.iterations = name, lasting(comm), 0
        self._options = {k: v for k, v in options.items() if k.startswith("ksp_")}
        self._shell = ShellKSP(self._comm, size)
        self.ksp = ksp = self._shell.ksp
        norms = PETSc.KSP.NormType
        defaults = {**_DEFAULTS, "ksp_type": method_for(options, definite), **(defaults or {})}
        with configured(ksp, name, self._options, defaults):
            self._natural = definite and ksp.getNormType() == norms.NATURAL
            plain = ksp.getNormType() in (norms.UNPRECONDITIONED, norms.NATURAL)
            self._product = not self._natural and (plain or ksp.getPCSide() != PETSc.PC.Side.LEFT)
            if self._product and ksp.getType() in SYMMETRIC:
                self._product = False
                ksp.setNormType(norms.PRECONDITIONED)
        self._atol, self._max_it = ksp.atol, ksp.max_it

    def solve(
        self,
        operator: Operator,
        preconditioner: Operator,
        b: np.ndarray,
        floor: float = 0.0,
        patience: int | None = None,
        enough: float = 0.0,
        relaxed: Callable[[float], float] | None = None,
        earlier: list[Solved] | None = None,
        noisy: bool = False,
    ) -> np.ndarray:
        """Solve from a zero guess, until the true residual meets the relative tolerance.

        Args:
            operator: The matrix.
            preconditioner: Its approximate inverse.
            b: The right-hand side.
            floor: A residual that is small enough whatever the tolerances are.
            patience: Give up after this many iterations, if that is before the usual limit.
            enough: A relative residual that passes the check, for an operator that is inexact.
            relaxed: From the first residual to one that will do, even if the tolerance is tighter.
            earlier: Solves with the same two functions, to start from. This one is added.
            noisy: The rounding in the residual may be above the floor.
        """
        ksp, inverse = self.ksp, as_preconditioner(preconditioner)
        if ksp.getType() in _TRANSPOSING:
            raise ValueError(
                f"{self._name} has no matrix to transpose, which ksp_type {ksp.getType()!r} needs. "
                "Choose another method, or assemble the matrix with a pc_type."
            )
        residual = _Preconditioned(self._comm, operator, inverse, b, self._natural)
        if not np.isfinite(residual.first):
            raise ConvergenceError(f"{self._name} met NaN or infinity in its first residual.")
        will_do = max(floor, relaxed(residual.first)) if relaxed else floor
        # A method that chased the rounding in a projection would leave that projection's range.
        safe = self._natural or will_do > (1 if noisy else 1e-6) * residual.first
        noise = 0.0 if safe else residual.noise()
        ksp.setTolerances(
            atol=max(self._atol, will_do, noise), max_it=min(self._max_it, patience or self._max_it)
        )
        goal = max(max(ksp.rtol, enough) * residual.first, will_do)
        with explained(self._name, self._options):
            guess = residual.reduced(earlier or [])
            if self._product:
                x = self._shell.solve(residual.operator, residual.preconditioner, residual.start)
            else:
                x = self._shell.solve(operator, residual.inverse, residual.load)
            x, self.iterations = residual.settle(
                self._name, ksp, guess + x, goal, patience or 1000, 1e7 * floor
            )
        if earlier is not None:
            earlier.append(residual.solved(x))
        return x


def _largest_eigenvalue(comm: MPI.Comm, size: int, operator: Operator, inverse: Operator) -> float:
    """That of their product, by Lanczos's method. The power method can rest on a lesser one."""
    shell, options = ShellKSP(lasting(comm), size), {"ksp_type": "cg", "ksp_norm_type": "natural"}
    with configured(shell.ksp, "Lanczos's method", {}, options | {"ksp_max_it": 25}):
        shell.ksp.setComputeSingularValues(True)
    shell.solve(operator, inverse, operator(np.random.default_rng(comm.rank).normal(size=size)))
    return max(shell.ksp.computeExtremeSingularValues()[0], 1.0)


def sharpened(
    comm: MPI.Comm, size: int, operator: Operator, bddc: Operator, error: float
) -> Operator:
    """A fixed Chebyshev polynomial that inverts an operator to within a relative error.

    It is linear, unlike an inner CG. BDDC's eigenvalues start at 1, so only the top is estimated.
    """
    bddc = as_preconditioner(bddc)
    top = 1.1 * _largest_eigenvalue(comm, size, operator, bddc)
    options = {
        "ksp_type": "chebyshev",
        "ksp_chebyshev_eigenvalues": f"1,{top}",
        "ksp_max_it": int(np.ceil(top**0.5 * np.log(2 / error) / 2)),
        "ksp_norm_type": "none",
        "ksp_convergence_test": "skip",
    }
    shell = ShellKSP(lasting(comm), size)
    with configured(shell.ksp, "Chebyshev's method", {}, options):
        shell.ksp.setUp()
    return functools.partial(shell.solve, operator, bddc)
