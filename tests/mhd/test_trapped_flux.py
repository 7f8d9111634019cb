"""Flux around a hole, on a frame whose re-entrant corners make its harmonic field singular."""

import numpy as np
import pytest
from dolfinx import fem
from helpers import CELLS, dim_of, distance, shuffled_mesh, side_tags, space

import basix_hdiv_hier as hh

pytestmark = pytest.mark.parallel


def radius(x):
    return np.maximum(abs(x[0] - 0.5), abs(x[1] - 0.5))


def frame(cell):
    """A field with flux -1/3 around the hole, a flow, and tags for a cut and the hole."""
    d = dim_of(cell)
    mesh = shuffled_mesh(cell, 6 if d == 2 else 3, distort=0, keep=lambda x: radius(x) > 1 / 6)
    B, u = (fem.Function(space(mesh, 2)) for _ in "Bu")
    for function, A in ((B, radius), (u, lambda x: np.sin(3 * np.pi * x[:2]).prod(axis=0) / 10)):
        hh.from_potential(function, A if d == 2 else lambda x, A=A: (0, 0, A(x)))
    sides = {1: lambda x: (abs(x[1] - 1 / 3) < 1e-9) & (x[0] > 0.66), 2: lambda x: radius(x) < 0.17}
    if d == 3:
        del sides[2]
    return B, u, side_tags(mesh, sides), np.eye(d)[1]


@pytest.mark.parametrize("options", [{"dt": 0.1}, {"dt": None, "scheme": "explicit"}])
@pytest.mark.parametrize("cell", CELLS)
def test_a_flow_leaves_it_alone(cell, options):
    B, u, tags, up = frame(cell)
    solver = hh.InductionSolver(B, velocity=u, resistivity=0.02, facet_tags=tags, **options)
    before = B.copy()
    solver.run(0.3)
    assert solver.flux(1, up) == pytest.approx(-1 / 3, abs=1e-10) and distance(B, before) > 0.1


@pytest.mark.parametrize("eta", [0, 0.02])
def test_an_electric_field_on_the_hole_changes_it(eta):
    B, u, tags, up = frame("triangle")
    walls = {2: hh.TangentialE(lambda x, t: t + 0 * x[0])}
    solver = hh.InductionSolver(
        B, velocity=u, resistivity=eta, dt=0.1, boundaries=walls, facet_tags=tags
    )
    solver.run(0.4)
    assert solver.flux(1, up) == pytest.approx(-1 / 3 - 0.4**2 / 2, abs=1e-10)


@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_mhd_keeps_it_and_adds_no_energy(cell):
    B, u, tags, up = frame(cell)
    solver, rows = hh.MHDSolver(u, B, viscosity=0, resistivity=0, dt=0.02, facet_tags=tags), []
    solver.run(0.1, callback=lambda s: rows.append(s.diagnostics()))
    assert solver.flux(1, up) == pytest.approx(-1 / 3, abs=1e-10)
    assert (np.diff([row["kinetic_energy"] + row["magnetic_energy"] for row in rows]) < 0).all()
