"""Incompressible MHD: a force drives a channel flow across a magnetic field.

Between insulating, no-slip walls at y = -1 and 1, with nu = eta = 1 and a mean field and a force
of size Ha, the steady flow is

    u_x = (cosh Ha - cosh(Ha y)) / sinh Ha.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import basix_hdiv_hier as hh

Ha = 10.0
domain = hh.periodic_box(MPI.COMM_WORLD, [[0, -1], [3, 1]], [3, 12], "quadrilateral", [True, False])
domain.geometry.x[:, 1] = np.sin(np.pi / 2 * domain.geometry.x[:, 1])  # Thin cells at the walls.
V = fem.functionspace(domain, hh.element("RT", "quadrilateral", 4))
u, B = fem.Function(V, name="u"), fem.Function(V, name="B")

solver = hh.MHDSolver(
    u,
    B,
    viscosity=1,
    resistivity=1,
    dt=0.06,
    force=(Ha, 0),
    mean_field=(0, Ha),
    boundaries=hh.TangentialB(),
)
solver.run(1.5)

y = ufl.SpatialCoordinate(domain)[1]
difference = u[0] - (np.cosh(Ha) - ufl.cosh(Ha * y)) / np.sinh(Ha)
error = domain.comm.allreduce(fem.assemble_scalar(fem.form(difference**2 * ufl.dx))) ** 0.5
divergence = max(solver.diagnostics()[f"relative_div_{name}"] for name in "uB")
if domain.comm.rank == 0:
    print(f"error of u {error:.1e}, relative divergence {divergence:.1e}")
assert error < 1e-3 and divergence < 1e-10
