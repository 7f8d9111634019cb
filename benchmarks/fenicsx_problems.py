"""The DOLFINx side of the problems, shared by our runs and the stock ones."""

from mpi4py import MPI

import dolfinx
import numpy as np
import problems
import ufl
from dolfinx import fem

COMM = MPI.COMM_WORLD


def cube(cell, n, distorted=False):
    mesh = dolfinx.mesh.create_unit_cube(COMM, n, n, n, dolfinx.mesh.CellType[cell])
    if distorted:
        mesh.geometry.x[:] = np.array(problems.wobble(*mesh.geometry.x.T)).T
    return mesh


def square(n):
    return dolfinx.mesh.create_rectangle(COMM, [[-1, -1], [1, 1]], [n, n])


def unknowns(V):
    return V.dofmap.index_map.size_global


def relative_error(u, exact, degree):
    def norm(v):
        form = fem.form(ufl.inner(v, v) * ufl.dx(degree=degree))
        return COMM.allreduce(fem.assemble_scalar(form)) ** 0.5

    return norm(u - exact) / norm(exact)


def riesz_data(mesh):
    return map(ufl.as_vector, problems.riesz_solution(*ufl.SpatialCoordinate(mesh), ufl))


def gradient_form(V):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    k = problems.permeability(*ufl.SpatialCoordinate(V.mesh))
    return (k * ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.dot(u, v)) * ufl.dx(degree=8)


def darcy_forms(W, mesh):
    """a, L and the exact flux."""
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    x, dx = ufl.SpatialCoordinate(mesh), ufl.dx(degree=8)
    exact, source = problems.darcy_solution(*x, ufl)
    a = (ufl.dot(u, v) / problems.permeability(*x) - p * ufl.div(v) - ufl.div(u) * q) * dx
    return a, -source * q * dx, ufl.as_vector(exact)


def hump_error(B, degree):
    x, t = ufl.SpatialCoordinate(B.function_space.mesh), problems.HUMP_END
    exact = ufl.as_vector(problems.hump(*x, np.cos(t), np.sin(t), ufl))
    return relative_error(B, exact, 2 * degree + 4)


def hump_at(x, t=0.0):
    return np.array(problems.hump(x[0], x[1], np.cos(t), np.sin(t), np))


def roberts_seed(x):
    return np.array([0 * x[0], np.cos(x[0] / 2), 0 * x[0]])


def divergent_field(x):
    """It has no flux through the walls of the unit cube."""
    return np.sin(np.pi * x) * np.cos(x[[1, 2, 0]])
