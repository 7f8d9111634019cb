"""Resistivities that differ by many orders, or vanish in part of the mesh."""

import numpy as np
import pytest
from dolfinx import fem
from helpers import (
    CELLS,
    COMM,
    dim_of,
    distance,
    fine_field,
    largest,
    periodic,
    samples,
    shuffled_mesh,
    space,
    vortex,
)
from rotor import cell_tags
from scipy.optimize import brentq

import basix_hdiv_hier as hh

pytestmark = pytest.mark.parallel
ITERATIVE = {"pc_type": "python"}
#: B_y = cos(K x) for x < 1/2, beside a uniform field that leaves no net flux.
K = brentq(lambda k: np.tan(k / 2) + k / 2, 3.2, 6)


def layer(d):
    return lambda x: np.array([0 * x[0], np.cos(K * np.minimum(x[0], 0.5)), 0 * x[0]][:d])


def decay(cell, eta, kind="induction", n=2, **options):
    """The rate of that mode, in a box that is periodic but along x, and its diagnostics."""
    d = dim_of(cell)
    mesh = hh.periodic_box(COMM, [[0] * d, [1] * d], [n, 3, 3][:d], cell, [False, True, True][:d])
    B = fine_field(space(mesh, 4 if d == 2 else 2 + (cell == "hexahedron")), layer(d))
    options |= {"resistivity": eta, "dt": 0.2, "cell_tags": cell_tags(mesh, lambda x: x[0] < 0.5)}
    if kind == "mhd":
        B.x.array[:] *= 1e-3
        solver = hh.MHDSolver(fem.Function(B.function_space), B, viscosity=0.1, **options)
    else:
        solver = hh.InductionSolver(B, velocity=None, **options)
    solver.advance()
    before = solver.diagnostics()
    solver.advance()
    after = solver.diagnostics()
    assert after["relative_div_B"] < 1e-11
    energy = after["magnetic_energy"]
    return [np.log(before["magnetic_energy"] / energy) / 0.4, after["ohmic_loss"] / 2 / energy]


@pytest.mark.parametrize(
    ("cell", "air", "kind", "options"),
    [
        *[(cell, 1e19, "induction", None) for cell in CELLS],
        *[(cell, 1e300, "induction", ITERATIVE) for cell in CELLS],
        ("triangle", 1e30, "mhd", None),
        ("hexahedron", 1e30, "mhd", ITERATIVE),
        ("hexahedron", 1e8, "induction", ITERATIVE),
        ("hexahedron", 1e30, "induction", {"pc_type": "lu"}),
    ],
)
def test_copper_beside_air_decays_at_its_own_rate(cell, air, kind, options):
    rates = decay(cell, {1: 0.0137, 2: air}, kind, petsc_options=options)
    assert rates == pytest.approx([0.0137 * K**2] * 2, rel=1e-3 if dim_of(cell) == 2 else 1e-2)


def test_a_jump_inside_cells_converges():
    def error(n):
        rates = decay("triangle", lambda x: np.where(x[0] < 0.5, 0.0137, 1e20), n=n)
        return abs(np.divide(rates, 0.0137 * K**2) - 1).max()

    assert error(27) < min(0.1, error(9) / 2)


@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
@pytest.mark.parametrize("shape", ["island", "hole", "open"])
def test_air_of_any_shape_is_the_limit_of_poor_conductors(cell, shape):
    d = dim_of(cell)
    keep = (lambda x: (abs(x[:2] - 0.5) > 0.17).any(axis=0)) if shape == "hole" else None
    mesh = shuffled_mesh(cell, 3, keep=keep)
    centre = 1 / 6 if shape == "hole" else 0.5
    tags = cell_tags(mesh, lambda x: (abs(x[:d] - centre) < 0.17).all(axis=0))

    def run(air, options=None):
        B = fem.Function(space(mesh, 2))
        A = lambda x: np.cos(3 * x[0]) * np.sin(4 * x[1] + x[2])  # noqa: E731
        hh.from_potential(B, A if d == 2 else lambda x: (x[1] * x[2], 0, A(x)))
        solver = hh.InductionSolver(
            B,
            velocity=None,
            resistivity={1: 0.01, 2: air},
            cell_tags=tags,
            boundaries=hh.TangentialB() if shape == "open" else None,
            dt=0.1,
            petsc_options=options,
        )
        solver.run(0.2)
        return B, solver.diagnostics()["ohmic_loss"], solver.statistics["iterations"]

    poor, loss, _ = run(1e5)
    for options in (None, ITERATIVE):
        B, found, iterations = run(1e30, options)
        assert distance(B, poor) < 1e-4 and found == pytest.approx(loss, rel=1e-4)
    assert iterations < 2 * run(0.01, ITERATIVE)[2]


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize(("inner", "options"), [(0, None), (0, ITERATIVE), (1e-300, None)])
def test_an_ideal_conductor_keeps_its_field(cell, inner, options):
    d = dim_of(cell)
    mesh = shuffled_mesh(cell, 2, distort=0, curved=True)
    B = fine_field(space(mesh, 2), vortex(d))
    solver = hh.InductionSolver(
        B,
        velocity=None,
        resistivity={1: inner, 2: 1e25},
        cell_tags=cell_tags(mesh, lambda x: x[0] < 0.52),
        dt=1.0,
        petsc_options=options,
    )
    x, before = samples(B)
    solver.run(2.0)
    change = samples(B)[1] - before
    assert largest(change[:, x[0] < 0.49]) < 1e-9 and largest(change) > 0.1
    assert solver.diagnostics()["ohmic_loss"] < 1e-20


def test_a_zero_in_part_of_a_cell_makes_it_ideal_and_may_move():
    mesh = periodic("quadrilateral", 4, 1.0, flags=[False, True])
    B, edge = fine_field(space(mesh, 3), lambda x: (0, x[0])), [0.4]
    solver = hh.InductionSolver(
        B, velocity=None, resistivity=lambda x, t: 1.0 * (x[0] > edge[0]), dt=1.0
    )
    solver.run(10.0)
    assert distance(B, lambda x: [0 * x[0], np.where(x[0] < 0.5, x[0], 0.75)]) < 1e-8
    edge[0] = 0.25
    solver.run(20.0)
    assert distance(B, lambda x: [0 * x[0], np.where(x[0] < 0.25, x[0], 0.625)]) < 1e-8


@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
@pytest.mark.parametrize(("inner", "outer"), [(1e-300, 1e-300), (1e300, 1e300), (2.0, 1e300)])
def test_the_loss_of_a_given_field(cell, inner, outer):
    """A unit current fills the left half, and with equal resistivities the right half too."""
    d = dim_of(cell)
    mesh, end = shuffled_mesh(cell, 2, distort=0), 1 if inner == outer else 0.5

    def exact(x):
        return np.array([0 * x[0], np.minimum(x[0], end), 0 * x[0]][:d])

    solver = hh.InductionSolver(
        fine_field(space(mesh, 2), exact),
        velocity=None,
        resistivity={1: inner, 2: outer},
        cell_tags=cell_tags(mesh, lambda x: x[0] < 0.5),
        boundaries=hh.TangentialB(exact),
        dt=1.0,
    )
    assert solver.diagnostics()["ohmic_loss"] / inner == pytest.approx(end, rel=1e-9)


@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_air_follows_a_field_on_its_boundary_but_refuses_a_current(cell):
    d = dim_of(cell)

    def given(x, t=1.0):
        return np.array([x[1] * np.sin(t), x[0] * (np.sin(t) + (t > 1.2)), 0 * x[0]][:d])

    B = fem.Function(space(shuffled_mesh(cell, 2, distort=0), 2))
    walls = hh.TangentialB(lambda x, t: given(x, t))
    solver = hh.InductionSolver(
        B, velocity=None, resistivity=1e30, boundaries=walls, dt=0.5, scheme="sdirk3"
    )
    solver.run(1.0)
    with pytest.raises(ValueError, match="current is forced"):
        solver.advance()
    assert distance(B, given) < 1e-9 and solver.diagnostics()["ohmic_loss"] < 1e-20
