"""GaInSn is pumped along a square duct with thin steel walls, across a magnet. Units are SI."""

from mpi4py import MPI

import gmsh
import numpy as np
from dolfinx import fem

import basix_hdiv_hier as hh

rho, sigma, nu, mu = 6360.0, 3.3e6, 3.4e-7, 4e-7 * np.pi
a, length, speed, tesla = 0.02, 0.12, 0.002, 0.05  # a is half the width; Ha = 39.
wall = hh.ThinWall(1.4e6 * 0.002 / sigma)  # 2 mm of steel.

if MPI.COMM_WORLD.rank == 0:
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.model.occ.addBox(0, -a, -a, length, 2 * a, 2 * a)
    gmsh.model.occ.synchronize()
    gmsh.model.mesh.setTransfiniteAutomatic()
    for edge in range(1, 13):  # Edges 1 to 8 cross the duct, and get thin cells at their ends.
        gmsh.model.mesh.setTransfiniteCurve(edge, *((9, "Bump", 0.05) if edge < 9 else (5,)))
    for name, faces in {"inlet": [1], "outlet": [2], "walls": [3, 4, 5, 6]}.items():
        gmsh.model.addPhysicalGroup(2, faces, name=name)
    gmsh.model.addPhysicalGroup(3, [1], name="metal")
    gmsh.model.mesh.generate(3)
    gmsh.write("duct.msh")
data = hh.read_mesh("duct.msh")

V = fem.functionspace(data.mesh, hh.element("RT", "hexahedron", 2))  # Raise 2 to converge.
inlet = hh.Velocity(lambda x: (speed * 1.5625 * (1 - (x[1:] / a) ** 4).prod(axis=0), 0, 0))
solver = hh.MHDSolver(
    fem.Function(V),
    fem.Function(V),
    viscosity=nu,
    resistivity=1 / (mu * sigma),
    mean_field=(0, tesla / np.sqrt(mu * rho), 0),
    walls={"inlet": inlet, "outlet": "outflow"},
    boundaries={"walls": wall, ("inlet", "outlet"): hh.TangentialB()},
    facet_tags=data.facet_tags,
)
report = solver.steady()
solver.run(solver.t, output="duct")  # One record, for ParaView.
drop = -rho * solver.wall_force("inlet")[0] / (2 * a) ** 2  # The outlet's pressure is zero.
rate = solver.flow_rate("outlet")
if MPI.COMM_WORLD.rank == 0:
    print(f"{report}\npressure drop {drop:.3g} Pa at {6e4 * rate:.3g} litres a minute")
