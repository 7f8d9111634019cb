"""An alpha-squared dynamo in a brick in a vacuum: dB/dt = curl(alpha B - eta curl B).

The brick has sides 2, 1.5 and 1, so its three dipoles grow at different rates. Outside it the
resistivity is infinite, and two layers of cells reach out to a conductor far away.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

import basix_hdiv_hier as hh

half, alpha = np.array([1.0, 0.75, 0.5]), 6.0
domain = mesh.create_box(MPI.COMM_WORLD, [[0] * 3, [8] * 3], [8] * 3, mesh.CellType.hexahedron)
lines = np.array([-6, -2, -1, -0.5, 0, 0.5, 1, 2, 6])
domain.geometry.x[:] = half * lines[np.rint(domain.geometry.x).astype(int)]
brick = hh.mark(domain, 3, {1: lambda x: (abs(x.T) < half + 1e-9).all(axis=1)}).find(1)
eta = fem.Function(fem.functionspace(domain, ("DG", 0)))
eta.x.array[:] = np.inf
eta.x.array[brick] = 1.0

B = fem.Function(fem.functionspace(domain, hh.element("RT", "hexahedron", 2)))
solver = hh.InductionSolver(B, velocity=None, resistivity=eta, emf=alpha * B)
modes = solver.modes(3)
hh.plot_field(modes[0].real["B"], "output/brick.png", title="The fastest mode", body=brick)

B.x.array[:] = modes[0].real["B"].x.array
before = solver.diagnostics(helicity=True)
solver.dt = 0.02
solver.run(0.04)
growth = np.log(solver.diagnostics()["magnetic_energy"] / before["magnetic_energy"]) / 0.08
if domain.comm.rank == 0:
    print("growth rates", [round(mode.rate.real, 3) for mode in modes], f"and in time {growth:.3f}")
    print(f"helicity {before['magnetic_helicity']:.3f}")
assert abs(growth / modes[0].rate.real - 1) < 1e-2
