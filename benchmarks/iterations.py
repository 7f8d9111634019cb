"""CG iterations with Jacobi's preconditioner, for the split basis, stock Basix and NGSolve."""

import pathlib
import sys

sys.path.insert(0, str(pathlib.Path(__file__).parents[1] / "tests"))

from mpi4py import MPI  # noqa: F401

import basix
import basix.ufl
import jacobi
import ngsolve as ng
import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from ngsolve.meshes import MakeStructured2DMesh, MakeStructured3DMesh

import basix_hdiv_hier as hh

ROWS = [
    ("BDM", "triangle", 8, 8),
    ("BDM", "tetrahedron", 4, 4),
    ("RT", "quadrilateral", 5, 12),
    ("RT", "hexahedron", 3, 4),
]


def fenicsx_matrices(element, cell, n):
    V = fem.functionspace(jacobi.box(cell, n), element)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    terms = ufl.inner(u, v), ufl.div(u) * ufl.div(v)
    return V, *(fem.assemble_matrix(fem.form(term * ufl.dx)).to_scipy() for term in terms)


def ngsolve_matrices(family, cell, degree, n):
    if cell in ("triangle", "quadrilateral"):
        mesh = MakeStructured2DMesh(quads=family == "RT", nx=n, ny=n)
    else:
        mesh = MakeStructured3DMesh(hexes=family == "RT", nx=n)
    V = ng.HDiv(mesh, order=degree - (family == "RT"))
    u, v = V.TnT()
    forms = [
        ng.BilinearForm(term * ng.dx(bonus_intorder=2)).Assemble()
        for term in (u * v, ng.div(u) * ng.div(v))
    ]
    matrices = [scipy.sparse.csr_array(tuple(map(np.array, form.mat.CSR()))) for form in forms]
    return np.arange(V.ndof) < mesh.nfacet, *matrices


if __name__ == "__main__":
    print("element, n | Jacobi: split, Basix, NGSolve | flux block: split, NGSolve | mass alone")
    for family, cell, degree, n in ROWS:
        V, *split = fenicsx_matrices(hh.element(family, cell, degree), cell, n)
        legendre = basix.ufl.element(
            family, cell, degree, lagrange_variant=basix.LagrangeVariant.legendre
        )
        _, *stock = fenicsx_matrices(legendre, cell, n)
        lowest, *peer = ngsolve_matrices(family, cell, degree, n)
        flux = hh.dof_labels(V).group == "flux"
        plain = [jacobi.cg_iterations(M + D) for M, D in (split, stock, peer)]
        blocked = [
            jacobi.cg_iterations(M + D, block) for (M, D), block in ((split, flux), (peer, lowest))
        ]
        mass = [jacobi.cg_iterations(M) for M, _ in (split, stock, peer)]
        print(f"{family} {degree} {cell}, {n} | {plain} | {blocked} | {mass}", flush=True)
