"""The paper's one bubble against all the bubbles.

One bubble has one coefficient, while div B has many modes in a cell, and no bubble changes a
cell's net flux. All the bubbles, with the net fluxes balanced, remove the divergence.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

import basix_hdiv_hier as hh

domain = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)

for degree in (1, 2, 3, 4):
    V = fem.functionspace(domain, hh.element("BDM", "triangle", degree, variant="cwx", bubble=True))
    left = {}
    for method in ("single", "bubbles"):
        B = fem.Function(V)
        B.interpolate(lambda x: np.sin(np.pi * x[:2]) * np.cos(9 * x[[1, 0]]))
        report = hh.clean_divergence(B, method)
        left[method] = report.divergence_after / report.divergence_before
    if domain.comm.rank == 0:
        print(f"degree {degree}: one bubble leaves {left['single']:.1%}, all {left['bubbles']:.0e}")
    assert left["single"] > 0.4 and left["bubbles"] < 1e-11
