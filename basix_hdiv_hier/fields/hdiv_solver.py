"""Solvers for alpha (u, v) + beta (div u, div v) in the split basis."""

from collections.abc import Sequence
from typing import Any

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ..elements import reference
from ..elements.spec import SIMPLICES
from ..linalg.condensation import condensed
from ..linalg.form_solver import FormSolver, hierarchy
from ..linalg.options import Options, warn_unused, with_prefix
from ..linalg.shell import Shell
from ..meshes.geometry import Geometry
from ..operators.assembly import free_unknowns, vector_of
from ..operators.checks import check_real_double, own_spec, space_of
from ..operators.materials import Material
from ..operators.operator import Operator
from ..operators.terms import PointValues, measure
from ..parallel import anywhere
from .linear_problem import LinearProblem, solve_into


def _weighted_form(V: fem.FunctionSpace, alpha: Any, beta: Any, user: str) -> Operator:
    spec = own_spec(V, user)
    if spec.variant != "split":
        raise ValueError(f"{user} needs variant='split'.")
    if V.component():
        raise ValueError(f"{user} needs a whole space; collapse the subspace first.")
    check_real_double(user, V.mesh.geometry.x)
    geometry, degree = Geometry(V.mesh), 2 * V.ufl_element().embedded_superdegree
    if spec.cell in SIMPLICES:  # Gauss rules have a degree to spare for bent cells.
        degree = geometry.raised(degree)
    points = reference.quadrature(spec.cell, degree)[0]

    def sampled(value: Any, name: str) -> PointValues:
        weight = Material(value, name, geometry, points, slice(geometry.num_cells))
        weight.update(0.0)
        return PointValues(V.mesh).set(weight.values)

    alpha, beta = sampled(alpha, "alpha"), sampled(beta, "beta")
    if anywhere(geometry.comm, (alpha.values == 0).any()):
        raise ValueError("alpha must be positive: without it the matrix is singular.")
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    form = (alpha * ufl.dot(u, v) + beta * ufl.div(u) * ufl.div(v)) * measure("dx", V.mesh, degree)
    return Operator(form, geometry)


class _Hierarchy(Shell):
    """The context of the preconditioner, which follows the mesh whenever the matrix changes."""

    def __init__(
        self,
        V: fem.FunctionSpace,
        alpha: Any,
        beta: Any,
        bcs: Sequence[fem.DirichletBC],
        options: Options,
    ):
        super().__init__()
        self._arguments = V, alpha, beta, bcs, options
        self._build()

    def _build(self) -> None:
        V, alpha, beta, bcs, options = self._arguments
        operator = _weighted_form(V, alpha, beta, "attach_preconditioner")
        system = condensed(operator, *free_unknowns([V], bcs))
        bddc = hierarchy(system, options, "attach_preconditioner")
        free = system.free[: system.dofs.size]

        def inverse(r: np.ndarray) -> np.ndarray:
            x = system.expand(bddc(system.condense(r * free)), r * free)
            return np.where(free, x, r)  # DOLFINx gives a fixed unknown a row of the identity.

        self.function, self._geometry = inverse, operator.geometry

    def setUp(self, _: PETSc.PC) -> None:
        if self._geometry.moved():
            self._build()


def attach_preconditioner(
    target: PETSc.KSP | dolfinx.fem.petsc.LinearProblem,
    V: fem.FunctionSpace | None = None,
    *,
    alpha: Any = 1.0,
    beta: Any = 1.0,
    bcs: Sequence[fem.DirichletBC] | None = None,
    petsc_options: Options | None = None,
) -> None:
    """Precondition a solver of alpha (u, v) + beta (div u, div v) with the hierarchy.

    If the mesh moves, the preconditioner is rebuilt, and the weights are evaluated again.

    Args:
        target: A `LinearProblem`, a KSP or a PC. A KSP of type "preonly" becomes CG.
        V: The space, of variant "split". A `LinearProblem` gives its own.
        alpha: The positive weight of (u, v), evaluated now.
        beta: The weight of (div u, div v), evaluated now.
        bcs: The matrix's Dirichlet conditions. A `LinearProblem` gives its own.
        petsc_options: Those that start with "coarse_" set the lowest-order solve.
    """
    if isinstance(target, LinearProblem):
        raise TypeError("basix_hdiv_hier.LinearProblem has the preconditioner already.")
    if isinstance(target, dolfinx.fem.petsc.LinearProblem):
        V = space_of(target.u) if V is None else V
        bcs = target.bcs if bcs is None else bcs
        target = target.solver
    if not isinstance(target, (PETSc.KSP, PETSc.PC)):
        raise TypeError(f"Expected a LinearProblem, a KSP or a PC, not {type(target).__name__}.")
    if V is None:
        raise ValueError("A KSP or PC does not know its function space: pass V.")
    options = petsc_options or {}
    warn_unused("attach_preconditioner", (k for k in options if not k.startswith("coarse_")))
    context = _Hierarchy(V, alpha, beta, list(bcs or []), with_prefix(options, "coarse_"))
    if isinstance(target, PETSc.KSP):
        if target.getType() == "preonly":
            target.setType("cg")
        target = target.getPC()
    target.setType("python")
    target.setPythonContext(context)


class HdivSolver:
    """Solves alpha (u, v) + beta (div u, div v) = L(v) without assembling a matrix.

    If the mesh moves, the next solve follows it, and evaluates the weights again.

    Args:
        V: A space of variant "split".
        alpha: The positive weight of (u, v), evaluated now.
        beta: The weight of (div u, div v), evaluated now.
        bcs: Dirichlet conditions, whose values are read at each solve.
        petsc_options: Options of the KSP, which is CG to a relative 1e-10. Those that start with
            "coarse_" set the lowest-order solve. A "pc_type" assembles the condensed matrix and
            gives it to that preconditioner.

    Attributes:
        iterations: The Krylov iterations of the last solve.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        *,
        alpha: Any = 1.0,
        beta: Any = 1.0,
        bcs: Sequence[fem.DirichletBC] = (),
        petsc_options: Options | None = None,
    ):
        self._weights, self._bcs = (alpha, beta), list(bcs)
        self._options, self.iterations = dict(petsc_options or {}), 0
        if self._options.setdefault("pc_type", "python") == "python":
            self._options.setdefault("ksp_rtol", 1e-10)
        self._build(V)

    def _build(self, V: fem.FunctionSpace) -> None:
        operator, (free,) = (
            _weighted_form(V, *self._weights, "HdivSolver"),
            free_unknowns([V], self._bcs),
        )
        self._solver = FormSolver(operator, free, self._options, "HdivSolver")
        self._operator = operator

    def solve(self, L: ufl.Form | fem.Form, u: fem.Function | None = None) -> fem.Function:
        """Solve for a linear form, in UFL or compiled. Returns `u`, or a new function."""
        V = self._operator.spaces[0]
        u = fem.Function(V) if u is None else u
        if isinstance(L, fem.Form):
            spaces = L.function_spaces
        else:
            spaces = [argument.ufl_function_space() for argument in L.arguments()]
        own = len(spaces) == 1 and V._cpp_object.contains(
            getattr(spaces[0], "_cpp_object", spaces[0])
        )
        if space_of(u) != V or not own:
            raise ValueError("u and the linear form L must belong to the solver's space.")
        if self._operator.geometry.moved():
            self._build(V)
        solve_into(u, self._operator, self._bcs, vector_of(L), self._solver)
        self.iterations = self._solver.iterations
        return u
