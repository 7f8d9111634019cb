"""Groundwater in layers of sand and clay, in SI units.

    mu K^-1 u + grad p = 0,  div u = 0.

Water enters the upper aquifer on the left and leaves the lower one on the right. Nearly all of it
passes through a gap in the clay between them. Draws output/darcy_layers.png.
"""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

import basix_hdiv_hier as hh

comm, mu, head = MPI.COMM_WORLD, 1e-3, 1e4
domain = mesh.create_rectangle(comm, [[0, 0], [100, 40]], [40, 16], mesh.CellType.quadrilateral)
flux, pressure = hh.element("RT", "quadrilateral", 4), basix.ufl.element("DG", "quadrilateral", 3)
W = fem.functionspace(domain, basix.ufl.mixed_element([flux, pressure]))

k = fem.Function(fem.functionspace(domain, ("DG", 0)))
clay = lambda x: (abs(x[1] - 20) < 5) & (abs(x[0] - 55) > 10)  # noqa: E731
k.interpolate(lambda x: np.where(clay(x), 1e-16, np.where(x[1] > 20, 1e-11, 3e-11)))
K = k * ufl.diag(ufl.as_vector([1, 0.2]))  # Sediments let water pass best along their bedding.

tags = hh.mark(
    domain,
    1,
    {1: lambda x: (x[0] < 1e-9) & (x[1] > 24.9), 2: lambda x: (x[0] > 99.9) & (x[1] < 15.1)},
)
domain.topology.create_connectivity(1, 2)
closed = np.setdiff1d(mesh.exterior_facet_indices(domain.topology), tags.indices)

(u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
n, ds = ufl.FacetNormal(domain), ufl.Measure("ds", subdomain_data=tags)
a = (mu * ufl.dot(ufl.inv(K) * u, v) - p * ufl.div(v) - ufl.div(u) * q) * ufl.dx
L = -head * ufl.dot(v, n) * ds(1)
u = hh.LinearProblem(a, L, bcs=[hh.flux_bc(W.sub(0), 0, closed)]).solve().sub(0).collapse()

u.name = "u"
hh.plot_field(u, "output/darcy_layers.png", title="Darcy flux (m/s) through a gap in clay")
entering, leaving = (
    comm.allreduce(fem.assemble_scalar(fem.form(ufl.dot(u, n) * ds(tag)))) for tag in (1, 2)
)
if comm.rank == 0:
    print(f"{-entering:.6e} m^2/s enter, and {leaving:.6e} leave")
assert abs(entering + leaving) < 1e-10 * leaving
