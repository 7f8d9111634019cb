"""A force-free field drifts and decays in a periodic cube, and is restarted half way.

    dB/dt = curl(u x B - eta curl B),  div B = 0,  u constant.

Since curl B = B, the energy falls as exp(-2 eta t).
"""

from mpi4py import MPI

import numpy as np
from dolfinx import fem

import basix_hdiv_hier as hh

eta = 0.1
domain = hh.periodic_box(MPI.COMM_WORLD, [[0, 0, 0], [2 * np.pi] * 3], [4, 4, 4], "hexahedron")
V = fem.functionspace(domain, hh.element("RT", "hexahedron", 4))


def new_solver():
    B = fem.Function(V, name="B")
    hh.interpolate(B, lambda x: np.sin(x[[2, 0, 1]]) + np.cos(x[[1, 2, 0]]))
    return hh.InductionSolver(B, velocity=(1, 0.5, 0.25), dt=0.1, resistivity=eta)


solver = new_solver()
start = solver.diagnostics()
solver.run(0.5, output="output/induction_3d")

solver = new_solver()
solver.load_checkpoint("output/induction_3d/checkpoint.hdiv")
solver.run(1.0, output="output/induction_3d")
end = solver.diagnostics()

rate = np.log(start["magnetic_energy"] / end["magnetic_energy"]) / 2
if domain.comm.rank == 0:
    print(f"decay rate {rate:.5f}, exact {eta}, relative div B {end['relative_div_B']:.1e}")
assert abs(rate / eta - 1) < 1e-3 and end["relative_div_B"] < 1e-10
