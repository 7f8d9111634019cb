"""A layer is heated from below, rotates about the vertical, and is threaded by a vertical field.

In units of its depth and of thermal diffusion, the force is Ra Pr T z - 2 Omega x u. The fastest
mode of the state at rest starts a run, in which the Nusselt number rises above 1.
"""

from mpi4py import MPI

import ufl
from dolfinx import fem

import basix_hdiv_hier as hh

Ra, Pr, taylor, chandrasekhar, eta, width = 1e4, 1.0, 500.0, 50.0, 5.0, 1.6
domain = hh.periodic_box(
    MPI.COMM_WORLD, [[0, 0, 0], [width, width, 1]], [3, 3, 3], "hexahedron", [True, True, False]
)
V = fem.functionspace(domain, hh.element("RT", "hexahedron", 3))
u, B, T = fem.Function(V), fem.Function(V), fem.Function(fem.functionspace(domain, ("DG", 2)))
T.interpolate(lambda x: 1 - x[2])
z = ufl.as_vector([0, 0, 1])

solver = hh.MHDSolver(
    u,
    B,
    viscosity=Pr,
    resistivity=eta,
    force=Ra * Pr * T * z - Pr * taylor**0.5 * ufl.cross(z, u),
    mean_field=(0, 0, (chandrasekhar * Pr * eta) ** 0.5),
    boundaries=hh.TangentialB(),
    scalars=[hh.Scalar(T, diffusivity=1.0, boundaries={"bottom": 1.0, "top": 0.0})],
    facet_tags=hh.mark(domain, 2, {"bottom": lambda x: x[2] == 0, "top": lambda x: x[2] == 1}),
    dt=0.01,
)
(mode,) = solver.modes(1)
for name, field in (("u", u), ("B", B), ("T", T)):
    field.x.array[:] += 3 * mode.real[name].x.array
solver.run(0.1)
nusselt = solver.scalar_flux(T, "top") / width**2
hh.plot_field(T, "output/magnetoconvection.png", title="The temperature")
if domain.comm.rank == 0:
    print(f"growth rate {mode.rate:.3f}, Nusselt number {nusselt:.3f} at t = {solver.t}")
assert mode.rate.real > 0 and nusselt > 1.1
