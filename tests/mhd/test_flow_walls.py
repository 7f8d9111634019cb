"""Inlets, outlets, moving walls and solids."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import (
    CELLS,
    SIMPLICES,
    dim_of,
    distance,
    fine_field,
    l2,
    largest,
    order_of,
    periodic,
    random_field,
    rate,
    samples,
    shuffled_mesh,
    side_tags,
    space,
)

import basix_hdiv_hier as hh
from basix_hdiv_hier.cases import Settings, conditions
from basix_hdiv_hier.cases.case import relative_error

pytestmark = pytest.mark.parallel
SIDES = {
    "in": lambda x: x[0] < 1e-9,
    "out": lambda x: x[0] > 1 - 1e-9,
    "bottom": lambda x: x[1] < 1e-9,
    "top": lambda x: x[1] > 1 - 1e-9,
}


def solver_on(mesh, degree=2, u=None, **options):
    V, sides = space(mesh, degree), dict(SIDES)
    if mesh.topology.dim == 3:
        sides["ends"] = lambda x: abs(x[2] - 0.5) > 0.5 - 1e-9
    options = {
        "viscosity": 0.1,
        "resistivity": 1.0,
        "facet_tags": side_tags(mesh, sides),
        **options,
    }
    return hh.MHDSolver(
        fem.Function(V) if u is None else fine_field(V, u), fem.Function(V), **options
    )


def parabola(d):
    return lambda x: np.outer(np.eye(d)[0], 6 * x[1] * (1 - x[1]))


@pytest.mark.parametrize("cell", CELLS)
def test_poiseuille_flow_leaves_undisturbed(cell):
    d, simplex = dim_of(cell), cell in SIMPLICES
    mesh, exact = shuffled_mesh(cell, 3 if d == 2 else 2, distort=0.15 * simplex), parabola(d)
    walls = {
        "in": hh.Velocity(exact),
        "out": "outflow",
        **({"ends": "free-slip"} if d == 3 else {}),
    }
    solver = solver_on(
        mesh, 3 - simplex, walls=walls, dt=1e-3, scheme="explicit" if d == 2 else "sdirk2"
    )
    assert solver.flow_rate("out") == pytest.approx(1) == -solver.flow_rate("in")
    solver.steady()
    assert distance(solver.u, exact) < 1e-9
    solver.advance()
    assert distance(solver.u, exact) < 1e-9
    assert distance(solver.pressure(), lambda x: [1.2 * (1 - x[0])]) < 1e-7
    assert solver.wall_force("top") == pytest.approx([0.6, 0.6, 0][:d], abs=1e-7)
    assert solver.wall_force("in")[0] == pytest.approx(-1.2)
    row = solver.diagnostics()
    assert row["viscous_loss"] == pytest.approx(1.2) and row["relative_div_u"] < 1e-12


@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_backflow_brings_no_energy(cell):
    V = space(shuffled_mesh(cell, 4 if dim_of(cell) == 2 else 2, curved=True), 2)
    u = random_field(V)
    hh.clean_divergence(u, net_flux="spread")
    u.x.array[:] /= largest(samples(u)[1])
    solver = hh.MHDSolver(
        u, fem.Function(V), viscosity=1e-4, resistivity=1, dt=0.1, walls="outflow"
    )
    rows = []
    solver.run(1.0, callback=lambda s: rows.append(s.diagnostics()["kinetic_energy"]))
    assert (np.diff(rows) < 0).all()


@pytest.mark.parametrize(
    ("cell", "kind"),
    [
        ("hexahedron", "TangentialE"),
        ("tetrahedron", "ThinWall"),
        ("quadrilateral", "ThinWall"),
        ("quadrilateral", "Inflow"),
        ("triangle", "TangentialE"),
    ],
)
def test_full_order_on_curved_cells(cell, kind):
    degree, errors = 2 + (cell == "quadrilateral"), []
    for n in (6, 12) if dim_of(cell) == 2 else (2, 4):
        mesh = shuffled_mesh(cell, n, distort=0, curved=True)
        solver, exact = conditions.manufactured(Settings(cell, degree, n), mesh, kind)
        solver.u.x.array[:] = 0
        assert solver.steady().iterations <= 5
        errors.append([relative_error(getattr(solver, name), exact[name]) for name in "uB"])
    assert min(rate(np.array(errors))) > order_of(cell, degree) - 0.3


@pytest.mark.parametrize("scheme", ["sdirk2", "sdirk3", "explicit"])
def test_an_inlet_that_follows_time(scheme):
    """A plug flow, whose pressure is all acceleration."""
    mesh = shuffled_mesh("triangle", 3)
    time, n = fem.Constant(mesh, 0.0), ufl.FacetNormal(mesh)
    walls = {
        "in": hh.Velocity(-ufl.sin(time) * n),
        "out": "outflow",
        ("top", "bottom"): "free-slip",
    }
    solver = solver_on(mesh, walls=walls, time=time, dt=0.01, scheme=scheme)
    solver.run(0.05)
    assert distance(solver.u, lambda x: np.outer([np.sin(0.05), 0], 1 + 0 * x[0])) < 1e-10
    assert distance(solver.pressure(), lambda x: [np.cos(0.05) * (1 - x[0])]) < 1e-7
    assert float(time) == 0.05


def test_a_net_inflow_is_refused_unless_it_is_an_error_of_interpolation():
    mesh = shuffled_mesh("quadrilateral", 4)
    out = fem.Constant(mesh, (1 + 1e-5, 0.0))
    solver = solver_on(
        mesh, walls={"in": hh.Velocity(parabola(2)), "out": hh.Velocity(out)}, dt=0.1
    )
    solver.advance()
    assert solver.flow_rate(("in", "out")) == pytest.approx(0, abs=1e-14)
    assert solver.diagnostics()["relative_div_u"] < 1e-12
    out.value[0], before = 0.75, solver.u.x.array.copy()
    with pytest.raises(hh.NetFluxError, match=r"net inflow of 0\.25") as caught:
        solver.advance()
    assert caught.value.flux == pytest.approx(-0.25) and np.array_equal(solver.u.x.array, before)


def test_a_fast_lid_does_not_hide_a_net_inflow():
    walls = {"in": hh.Velocity(parabola(2)), "top": hh.Velocity((1e4, 0))}
    with pytest.raises(hh.NetFluxError, match="net inflow of 1,"):
        solver_on(shuffled_mesh("triangle", 3), walls=walls)


def test_couette_flow_between_cylinders():
    def ring(x):
        return (1 + x[:, :1]) * np.hstack([np.cos(x[:, 1:]), np.sin(x[:, 1:])])

    mesh = shuffled_mesh("triangle", 6, distort=0, curved=True, move=ring)
    x = ufl.SpatialCoordinate(mesh)
    exact = ufl.perp(x) * (4 / ufl.dot(x, x) - 1) / 3
    V = space(mesh, 3)
    solver = hh.MHDSolver(
        fem.Function(V), fem.Function(V), viscosity=0.1, resistivity=1, walls=hh.Velocity(exact)
    )
    solver.steady()
    assert l2(solver.u - exact, mesh) < 1e-4
    assert solver.diagnostics()["viscous_loss"] == pytest.approx(0.1 * 8 / 3, rel=1e-3)


@pytest.mark.parametrize("cell", CELLS)
def test_a_solid_holds_no_fluid_and_bears_the_force(cell):
    d = dim_of(cell)
    mesh = periodic(cell, 4, 1.0, flags=[True, False, True][:d])
    cells = hh.mark(mesh, d, {"fluid": lambda x: x[1] >= 0.5, "steel": lambda x: x[1] <= 0.5})
    facets = side_tags(mesh, {"face": lambda x: x[1] == 0.5, "top": SIDES["top"]})
    options = {"solid": "steel", "cell_tags": cells, "facet_tags": facets, "force": np.eye(d)[0]}
    options |= {"viscosity": {"fluid": 0.5}, "walls": {"face": "no-slip"}, "dt": 5.0}
    solver = solver_on(mesh, 2 + (cell not in SIMPLICES), **options)
    solver.run(30.0) if d == 2 else solver.steady()

    def exact(x):
        return np.outer(np.eye(d)[0], np.maximum((x[1] - 0.5) * (1 - x[1]), 0))

    assert distance(solver.u, exact) < 1e-8
    assert solver.wall_force("face") == pytest.approx(np.eye(d)[0] / 4, abs=1e-8)


def test_bad_walls_are_refused():
    mesh = shuffled_mesh("triangle", 4, distort=0)
    cells = hh.mark(mesh, 2, {1: lambda x: x[1] < 0.51, 2: lambda x: x[1] > 0.49})
    face = side_tags(mesh, {"face": lambda x: abs(x[1] - 0.5) < 1e-9, **SIDES})
    solid = {"solid": 1, "cell_tags": cells, "facet_tags": face}
    for options, message in [
        ({"walls": {"in": "outflow", ("in", "out"): hh.Velocity((1, 0))}}, "given twice"),
        ({"walls": hh.Velocity((1, 0, 0))}, "g of Velocity must be a vector with 2"),
        ({"walls": hh.Velocity(lambda x: np.where(x[0] + x[1] < 0.1, np.nan, 0 * x[:2]))}, "NaN"),
        ({"walls": hh.TangentialB()}, "A wall must be"),
        ({"boundaries": hh.Velocity((1, 0))}, "A boundary condition must be"),
        ({"solid": 1}, "pass cell_tags"),
        ({"solid": (1, 2), "cell_tags": cells}, "leaves no fluid"),
        ({**solid, "walls": {"face": "outflow"}}, "on a solid"),
        ({**solid, "walls": {"bottom": hh.Velocity((1, 0))}}, "on a solid"),
        ({**solid, "u": (1, 0), "walls": {("in", "out"): "outflow"}}, "not zero in the solid"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            solver_on(mesh, **options)
    solver = solver_on(mesh, walls={"out": "outflow"}, facet_tags=face)
    for tag in ("out", "face"):
        with pytest.raises(ValueError, match="not a wall"):
            solver.wall_force(tag)
    with pytest.raises(ValueError, match="no dt"):
        solver.advance()
