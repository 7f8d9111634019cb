"""A linear problem in a user's own forms."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ..linalg.form_solver import FormSolver
from ..linalg.options import Options
from ..operators.assembly import (
    assemble_matrix,
    assemble_vector,
    check_form,
    free_unknowns,
    operator_of,
    vector_of,
)
from ..operators.checks import space_of
from ..operators.operator import Operator
from ..parallel import anywhere
from .stock_problem import StockProblem

_FOR_DOLFINX = {"form_compiler_options", "entity_maps"}


def _given(operator: Operator, bcs: Sequence[fem.DirichletBC]) -> np.ndarray:
    """The owned values that the conditions give, and zero elsewhere."""
    x = np.zeros(operator.dofs[0].halo.size)
    for bc in bcs:
        bc.set(x)
    return x[: operator.dofs[0].size]


def solve_into(
    u: fem.Function,
    operator: Operator,
    bcs: Sequence[fem.DirichletBC],
    load: np.ndarray,
    solver: Callable[[np.ndarray], np.ndarray],
) -> None:
    """Set u to the solution with the conditions' present values. After an error it is as it was."""
    dofs, x = operator.dofs[0], _given(operator, bcs)
    if anywhere(dofs.comm, not (np.isfinite(load).all() and np.isfinite(x).all())):
        raise ValueError("The right-hand side or a boundary value contains NaN or infinity.")
    if anywhere(dofs.comm, x.any()):
        load = load - operator(x)
    u.x.array[: dofs.size] = x + solver(load)
    u.x.scatter_forward()


class LinearProblem:
    """Solves a(u, v) = L(v) for all v, in place of DOLFINx's class of the same name.

    Each solve uses the present coefficients, constants, conditions and mesh, and sets the matrix
    up again only if one that it depends on has changed.

    Args:
        a: A bilinear UFL form.
        L: A linear one.
        bcs: Dirichlet conditions.
        u: The function that gets the solution; by default a new one.
        petsc_options: Those that start with "ksp_" set the Krylov method, and those with "coarse_"
            the preconditioner's lowest-order solve. A "pc_type" of "python" asks for that
            preconditioner at any size; another gets the condensed matrix.
        petsc_options_prefix: Also take the options with this prefix in PETSc's database.
        assembly: DOLFINx's `kind`, `jit_options`, `form_compiler_options` and `entity_maps`. The
            last two leave the assembly to DOLFINx.

    Attributes:
        iterations: The Krylov iterations of the last solve, which a factorisation does in one.
    """

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form,
        *,
        bcs: Sequence[fem.DirichletBC] | None = None,
        u: fem.Function | None = None,
        petsc_options: Options | None = None,
        petsc_options_prefix: str | None = None,
        **assembly: Any,
    ):
        assembly = {key: value for key, value in assembly.items() if value is not None}
        if others := assembly.keys() - {"kind", "jit_options", *_FOR_DOLFINX}:
            raise TypeError(
                f"LinearProblem makes its own preconditioner, and takes no {others.pop()}."
            )
        self.a, self.L, self.bcs, self.iterations = a, L, list(bcs or ()), 0
        self._options = dict(petsc_options or {})
        if petsc_options_prefix:
            self._options = PETSc.Options(petsc_options_prefix).getAll() | self._options
        self._solver: Any = None
        self._built: tuple[Any, ...] = (None,)
        if not isinstance(a, Sequence):
            u = self._checked(u)
        self._stock = None
        if isinstance(a, Sequence) or assembly.keys() & _FOR_DOLFINX:
            warnings.warn(
                "basix_hdiv_hier does not cover lists of forms, form_compiler_options or "
                "entity_maps, so DOLFINx assembles this problem, and nothing is condensed.",
                stacklevel=2,
            )
        if isinstance(a, Sequence) or assembly.keys() & _FOR_DOLFINX or operator_of(a) is None:
            self._solver = self._stock = StockProblem(a, L, self.bcs, u, self._options, assembly)
        self.u: Any = self._stock.u if self._stock else u

    def _checked(self, u: fem.Function | None) -> fem.Function:
        check_form(self.a, 2, "a")
        check_form(self.L, 1, "L")
        test, trial = (argument.ufl_function_space() for argument in self.a.arguments())
        if self.L.arguments()[0].ufl_function_space() != test:
            raise ValueError("a and L must have the same test space.")
        if u is not None and space_of(u) != trial:
            raise ValueError("u must belong to the space of the trial function of a.")
        if test != trial and not (
            test.mesh is trial.mesh and test.ufl_element() == trial.ufl_element()
        ):
            raise ValueError("The test and trial functions of a must have the same element.")
        if trial.component():
            raise ValueError("LinearProblem needs a whole space; collapse the subspace first.")
        free_unknowns([test, trial], self.bcs)
        return fem.Function(trial) if u is None else u

    @property
    def solver(self) -> PETSc.KSP | None:
        """The KSP of the condensed system. It is replaced when the matrix changes."""
        if not self._stock:
            self._set_up()
        return self._solver.ksp

    @property
    def A(self) -> PETSc.Mat:
        """The whole matrix, which is assembled only for this."""
        return self._stock.problem.A if self._stock else assemble_matrix(self.a, self.bcs)

    @property
    def b(self) -> PETSc.Vec:
        """The right-hand side that goes with it."""
        if self._stock:
            return self._stock.problem.b
        b, operator = assemble_vector(self.L), self._operator()
        free, x = free_unknowns(operator.spaces, self.bcs)[0], _given(operator, self.bcs)
        b.array[:] = np.where(free[: len(x)], b.array - operator(x), x)
        return b

    @property
    def x(self) -> PETSc.Vec:
        """The solution's vector."""
        return self._stock.problem.x if self._stock else self.u.x.petsc_vec

    def _operator(self) -> Operator:
        operator = operator_of(self.a)
        assert operator is not None
        return operator

    def _set_up(self) -> Operator:
        operator = self._operator()
        free = np.logical_and(*free_unknowns(operator.spaces, self.bcs))
        state = operator, free, operator.state()
        same = operator is self._built[0] and all(map(np.array_equal, state[1:], self._built[1:]))
        if anywhere(operator.geometry.comm, not same):
            self._solver, self._built = None, (None,)
            self._solver = FormSolver(operator, free, self._options, "LinearProblem")
            self._built = state
        return operator

    def solve(self) -> fem.Function:
        """Solve, and return `u`. A singular problem, or no convergence, raises an error."""
        if self._stock:
            self._stock.solve(self.bcs)
        else:
            operator = self._set_up()
            solve_into(self.u, operator, self.bcs, vector_of(self.L), self._solver)
        self.iterations = self._solver.iterations
        return self.u
