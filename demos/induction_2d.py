"""A hump of magnetic field goes half way round the origin.

    dB/dt = curl(u x B),  div B = 0,  u = (-y, x),

with the exact field flowing in through the sides of the square.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

import basix_hdiv_hier as hh


def hump(x, t):
    a, b = x[0] - np.cos(t) / 2, x[1] - np.sin(t) / 2
    return 4 * np.exp(-20 * (a**2 + b**2)) * np.array([-b, a])


domain = mesh.create_rectangle(MPI.COMM_WORLD, [[-1, -1], [1, 1]], [12, 12])
V = fem.functionspace(domain, hh.element("BDM", "triangle", 5))
B, exact = fem.Function(V, name="B"), fem.Function(V)
hh.interpolate(B, lambda x: hump(x, 0))

solver = hh.InductionSolver(
    B, velocity=lambda x: (-x[1], x[0]), dt=np.pi / 60, boundaries=hh.Inflow(hump), scheme="sdirk4"
)
solver.run(np.pi, output="output/induction_2d", every=10)
hh.plot_field(B, "output/induction_2d/B.png", title="B after half a turn")

hh.interpolate(exact, lambda x: hump(x, np.pi))
error = domain.comm.allreduce(abs(B.x.array - exact.x.array).max(), op=MPI.MAX)
error /= domain.comm.allreduce(abs(exact.x.array).max(), op=MPI.MAX)
divergence = solver.diagnostics()["relative_div_B"]
if domain.comm.rank == 0:
    print(f"relative error of the coefficients {error:.1e}, relative div B {divergence:.1e}")
assert error < 1e-3 and divergence < 1e-10
