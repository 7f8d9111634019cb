"""Solvers for alpha (u, v) + beta (div u, div v) in the split basis."""

from collections.abc import Callable, Sequence
from typing import Any

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc

from ..elements import reference
from ..elements.spec import SIMPLICES
from ..linalg.assembled import AssembledSolver
from ..linalg.hierarchical import hdiv_inverse
from ..linalg.krylov import Krylov
from ..linalg.options import Options, warn_unused, with_prefix
from ..linalg.residual import as_preconditioner
from ..linalg.shell import Shell
from ..meshes.geometry import CellRule
from ..operators.checks import check_real_double, own_spec, space_of
from ..operators.coefficients import Material
from ..operators.forms import Form, Term
from ..operators.hdiv_space import HdivSpace
from ..parallel import anywhere

#: From a right-hand side to the solution and the number of iterations.
_Solve = Callable[[np.ndarray], tuple[np.ndarray, int]]


def _weighted_form(
    V: fem.FunctionSpace, alpha: Any, beta: Any, user: str
) -> tuple[HdivSpace, Form]:
    if own_spec(V, user).variant != "split":
        raise ValueError(f"{user} needs variant='split'.")
    if V.component():
        raise ValueError(f"{user} needs a whole space; collapse the subspace first.")
    check_real_double(user, V.mesh.geometry.x)
    space = HdivSpace(V)
    rule, terms = space.rule, []
    if space.spec.cell not in SIMPLICES:  # Gauss rules have a degree to spare for bent cells.
        rule = CellRule(space.geometry, *reference.quadrature(space.spec.cell, 2 * space.degree))
    for name, value, sample in (("alpha", alpha, space.values), ("beta", beta, space.divergences)):
        weight = Material(value, name, space.geometry, rule.points, rule.owned)
        weight.update(0.0)
        if name == "alpha" and anywhere(space.comm, (weight.values == 0).any()):
            raise ValueError("alpha must be positive: without it the matrix is singular.")
        sampled = sample(rule)
        terms.append(Term(sampled, (weight.values * rule.measure)[:, None], sampled).folded())
    return space, Form(space.dofs, space.dofs, terms)


def _free(space: HdivSpace, bcs: Sequence[fem.DirichletBC]) -> np.ndarray:
    free = np.ones(space.dofs.size, dtype=bool)
    for bc in bcs:
        if not space.V._cpp_object.contains(
            getattr(bc.function_space, "_cpp_object", bc.function_space)
        ):
            raise ValueError("A Dirichlet condition belongs to another space.")
        indices, owned = bc.dof_indices()
        free[indices[:owned]] = False
    return free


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
        space, form = _weighted_form(V, alpha, beta, "attach_preconditioner")
        free = _free(space, bcs)
        inverse = hdiv_inverse(space, form, free, None, False, options)
        # DOLFINx gives a fixed unknown a row of the identity.
        self.function = as_preconditioner(lambda r: np.where(free, inverse(r), r))
        self._geometry = space.geometry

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
            "coarse_" set the lowest-order solve. A "pc_type" assembles the matrix and gives it to
            that preconditioner.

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
        self._build(V)

    def _build(self, V: fem.FunctionSpace) -> None:
        space, form = _weighted_form(V, *self._weights, "HdivSolver")
        assemble = self._options.get("pc_type", "python") != "python"
        method = self._assembled if assemble else self._iterative
        self._solve = method(space, form, _free(space, self._bcs))
        self._space, self._form = space, form

    def _iterative(self, space: HdivSpace, form: Form, free: np.ndarray) -> _Solve:
        options = self._options
        warn_unused(
            "HdivSolver", (k for k in options if not k.startswith(("ksp_", "coarse_", "pc_type")))
        )
        # Condensation is exact, and the iteration can stay on the facets, unless bubbles are fixed.
        on_facets = space.on_facets(np.ones(space.flux_signs.shape, dtype=bool))
        condensed = not anywhere(space.comm, (~free & ~on_facets).any())
        inverse = hdiv_inverse(
            space, form, free, None, False, with_prefix(options, "coarse_"), condensed
        )
        krylov = Krylov(space.comm, space.dofs.size, "HdivSolver", options, definite=True)

        def solve(b: np.ndarray) -> tuple[np.ndarray, int]:
            if condensed:
                x = krylov.solve(
                    inverse.schur, inverse.on_skeleton, inverse.condense(b) * on_facets
                )
                return inverse.expand(x, b), krylov.iterations
            return krylov.solve(lambda v: form(v) * free, inverse, b * free), krylov.iterations

        return solve

    def _assembled(self, space: HdivSpace, form: Form, free: np.ndarray) -> _Solve:
        fields, blocks = [(space.dofs.halo, free)], {(0, 0): form.assemble()}
        solver = AssembledSolver(space.comm, fields, blocks, self._options, True, name="HdivSolver")
        return lambda b: (solver(b), solver.iterations)

    def solve(self, L: ufl.Form | fem.Form, u: fem.Function | None = None) -> fem.Function:
        """Solve for a linear form, in UFL or compiled. Returns `u`, or a new function."""
        if self._space.geometry.moved():
            self._build(self._space.V)
        V, dofs = self._space.V, self._space.dofs
        u = fem.Function(V) if u is None else u
        compiled = fem.form(L) if isinstance(L, ufl.Form) else L
        if (
            space_of(u) != V
            or compiled.rank != 1
            or not V._cpp_object.contains(_test_space(compiled))
        ):
            raise ValueError("u and the linear form L must belong to the solver's space.")
        load = fem.assemble_vector(compiled)
        load.scatter_reverse(la.InsertMode.add)
        x = np.zeros(dofs.size)
        for bc in self._bcs:
            bc.set(x)
        b = load.array[: dofs.size]
        if anywhere(dofs.comm, x.any()):
            b = b - self._form(x)
        if anywhere(dofs.comm, not np.isfinite(b).all()):
            raise ValueError("The right-hand side or a boundary value contains NaN or infinity.")
        increment, self.iterations = self._solve(b)
        x += increment
        dofs.write(u, x)
        return u


def _test_space(form: fem.Form) -> Any:
    space = form.function_spaces[0]
    return getattr(space, "_cpp_object", space)
