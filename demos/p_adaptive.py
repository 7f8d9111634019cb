"""A different degree in each cell, chosen from the highest coefficients.

    u - grad div u = f  in the unit square,

where u has one sharp peak. The adaptive space reaches the same error as a uniform degree with
less than half the free unknowns.
"""

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh

import basix_hdiv_hier as hh

comm, top, target = MPI.COMM_WORLD, 10, 1e-5
domain = mesh.create_unit_square(comm, 10, 10, mesh.CellType.quadrilateral)
V = fem.functionspace(domain, hh.element("RT", "quadrilateral", top))
x, y = ufl.SpatialCoordinate(domain)
peak = ufl.exp(-200 * ((x - 0.4) ** 2 + (y - 0.45) ** 2))
exact = ufl.as_vector([peak + ufl.sin(y), peak * x + ufl.cos(x)])

u, dx = fem.Function(V), ufl.dx(degree=2 * top + 2)
L = fem.form(ufl.inner(exact - ufl.grad(ufl.div(exact)), ufl.TestFunction(V)) * dx)
squared_error = fem.form(ufl.inner(u - exact, u - exact) * dx)


def solve(degrees):
    """The L2 error and the number of free unknowns."""
    constraint = hh.degree_constraint(V, degrees)
    hh.HdivSolver(V, bcs=[constraint]).solve(L, u)
    free = V.dofmap.index_map.size_global - comm.allreduce(constraint.dof_indices()[1])
    return comm.allreduce(fem.assemble_scalar(squared_error)) ** 0.5, free


degrees = fem.Function(fem.functionspace(domain, ("DG", 0)))
degrees.x.array[:] = 2
for _ in range(30):
    error, adaptive = solve(degrees)
    if error < target:
        break
    indicator = hh.degree_indicator(u, degrees).x.array * (degrees.x.array < top)
    degrees.x.array[indicator > 0.1 * comm.allreduce(indicator.max(), op=MPI.MAX)] += 1

degree, uniform = next((k, r[1]) for k in range(1, top + 1) if (r := solve(k))[0] < target)
if comm.rank == 0:
    print(f"error below {target}: {adaptive} free unknowns, against {uniform} at degree {degree}")
assert error < target and adaptive <= uniform / 2
