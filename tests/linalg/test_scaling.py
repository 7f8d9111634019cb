"""Iteration counts that stay bounded, and the solves of the lowest order."""

import numpy as np
import pytest
from dolfinx import fem
from helpers import COMM, distance, fine_field, periodic, shuffled_mesh, space, swirl, vortex
from petsc4py import PETSc

import basix_hdiv_hier as hh
from basix_hdiv_hier.linalg import multigrid, policy
from basix_hdiv_hier.operators.stores import Store

pytestmark = pytest.mark.parallel
BDDC = {"pc_type": "python"}


def stepped(mesh, **options):
    options = {"velocity": vortex(3), "resistivity": 0.1, "petsc_options": BDDC, **options}
    solver = hh.InductionSolver(fine_field(space(mesh, 2), swirl(3)), dt=0.05, **options)
    solver.advance()
    return solver


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_multigrid_does_what_the_factorisations_do(cell, monkeypatch):
    mesh, made = shuffled_mesh(cell, 6 if cell == "tetrahedron" else 10), []
    factorised = stepped(mesh)
    monkeypatch.setitem(policy.FACTORISED_FACETS, 3, 0)

    def recorded(make):
        def recording(*arguments, **options):
            made.append((make.__name__, bool(inverse := make(*arguments, **options))))
            return inverse

        return recording

    for make in (multigrid.solenoidal, multigrid.auxiliary_space):
        monkeypatch.setattr(multigrid, make.__name__, recorded(make))
    solver = stepped(mesh)
    assert set(made) == {("solenoidal", True), ("auxiliary_space", True)}
    assert (
        distance(solver.B, factorised.B) < 1e-8 and solver.diagnostics()["relative_div_B"] < 1e-12
    )
    assert solver.statistics["iterations"] < 1.2 * factorised.statistics["iterations"]


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_layers_and_jumps_cost_few_more_iterations(cell):
    def layers(x):
        x[:, 1] = np.interp(x[:, 1], np.linspace(0, 1, 5), [0, *np.geomspace(1e-5, 1, 4)])
        return x

    even = shuffled_mesh(cell, 4, distort=0)
    limit = 1.6 * stepped(even).statistics["iterations"]
    assert stepped(shuffled_mesh(cell, 4, distort=0, move=layers)).statistics["iterations"] < limit
    for place in (0.5, 0.4):
        jump = stepped(even, resistivity=lambda x, place=place: np.where(x[0] < place, 0.1, 1e7))
        assert jump.statistics["iterations"] < limit


def test_stiff_viscosity_takes_as_many_iterations_on_a_finer_mesh():
    counts = []
    for n in (3, 6):
        V = space(shuffled_mesh("hexahedron", n), 3)
        options = {"dt": 1e-3, "scheme": "explicit", "petsc_options": BDDC}
        solver = hh.MHDSolver(
            fine_field(V, vortex(3)), fem.Function(V), viscosity=1e6, resistivity=0, **options
        )
        solver.advance()
        counts.append(solver.statistics["iterations"])
    assert counts[1] < 1.25 * counts[0]


def test_petscs_log_has_the_stages(folder):
    PETSc.Log.begin()
    stepped(periodic("hexahedron", 3))
    viewer = PETSc.Viewer().createASCII(str(folder / "log"))
    PETSc.Log.view(viewer)
    viewer.destroy()
    text = PETSc.COMM_WORLD.tompi4py().bcast((folder / "log").read_text())
    assert "hdiv-hier: induction solve" in text and "hdiv-hier: set-up" in text


def test_skipping_the_zeros_of_a_box_changes_nothing(monkeypatch):
    mesh, found = hh.periodic_box(COMM, [[0] * 3, [1, 2, 3]], [4] * 3, "hexahedron"), []

    def stepped(skips):
        monkeypatch.setattr(
            Store, "sparse", lambda s: found.append(m := sparse(s)) or (m if skips else None)
        )
        B = fine_field(space(mesh, 4), lambda x: (np.sin(np.pi * x[1]), 0, np.cos(np.pi * x[1])))
        solver = hh.InductionSolver(B, velocity=(1, 1, 0), resistivity=0.1, dt=0.05)
        solver.advance()
        return B.x.array, solver.statistics["iterations"]

    sparse = Store.sparse
    (B, iterations), (expected, count) = stepped(True), stepped(False)
    assert sum(matrices is not None for matrices in found) >= 6
    assert B == pytest.approx(expected, abs=1e-8)
    assert abs(iterations - count) <= 1
