"""Our element in a plain DOLFINx form: Poisson's equation in mixed form.

    sigma - grad u = 0,  div sigma = -f  in the unit square,  u = 0 on its boundary.

Only the line that makes the element differs from a script for stock Basix.
"""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import basix_hdiv_hier as hh

comm, degree = MPI.COMM_WORLD, 3


def flux_error(n):
    domain = mesh.create_unit_square(comm, n, n)
    flux = hh.element("BDM", "triangle", degree)
    potential = basix.ufl.element("DG", "triangle", degree - 1)
    W = fem.functionspace(domain, basix.ufl.mixed_element([flux, potential]))

    (sigma, u), (tau, v) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    x, y = ufl.SpatialCoordinate(domain)
    exact = ufl.sin(np.pi * x) * ufl.sin(np.pi * y)
    a = (ufl.inner(sigma, tau) + u * ufl.div(tau) + ufl.div(sigma) * v) * ufl.dx
    L = -2 * np.pi**2 * exact * v * ufl.dx
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    w = LinearProblem(a, L, petsc_options=options, petsc_options_prefix="poisson_").solve()

    error = ufl.split(w)[0] - ufl.grad(exact)
    return comm.allreduce(fem.assemble_scalar(fem.form(ufl.inner(error, error) * ufl.dx))) ** 0.5


coarse, fine = flux_error(8), flux_error(16)
order = np.log2(coarse / fine)
if comm.rank == 0:
    print(f"flux error {coarse:.2e} -> {fine:.2e}, order {order:.2f}")
assert order > degree + 0.9
