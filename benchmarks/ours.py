"""Our runs, with the default solvers unless `options` are given."""

import fenicsx_problems as common
import numpy as np
import problems
import ufl
from dolfinx import fem
from problems import Clock

import basix_hdiv_hier as hh
from basix_hdiv_hier.cases import Settings, orszag_tang


def _space(mesh, degree):
    cell = mesh.topology.cell_name()
    family = "BDM" if cell in ("triangle", "tetrahedron") else "RT"
    return fem.functionspace(mesh, hh.element(family, cell, degree))


def elements():
    clock = Clock()
    hh.element("BDM", "tetrahedron", 6)
    hh.element("RT", "hexahedron", 4)
    return clock.read()


def cleaning(n, method="bubbles"):
    B = fem.Function(_space(common.cube("tetrahedron", n), 3))
    B.interpolate(common.divergent_field)
    clean, clock = hh.clean_divergence, Clock()
    report = clean(B, method)
    left = report.divergence_after / report.divergence_before
    return clock.read() | {"unknowns": common.unknowns(B.function_space), "error": left}


def riesz(cell, n, distorted):
    mesh = common.cube(cell, n, distorted)
    exact, f = common.riesz_data(mesh)
    clock = Clock()
    V = _space(mesh, 4)
    with clock.compiling():
        L = fem.form(ufl.inner(f, ufl.TestFunction(V)) * ufl.dx(degree=8), jit_options=problems.JIT)
    options = {"ksp_rtol": problems.TOLERANCE, "ksp_norm_type": "natural"}
    solver = hh.HdivSolver(V, petsc_options=options)
    u = solver.solve(L)
    result = clock.read() | {"unknowns": common.unknowns(V), "iterations": solver.iterations}
    return result | {"error": common.relative_error(u, exact, 10)}


def hump(degree, n, steps, scheme):
    mesh, clock = common.square(n), Clock()
    B = fem.Function(_space(mesh, degree))
    hh.interpolate(B, common.hump_at)
    solver = hh.InductionSolver(
        B,
        velocity=lambda x: (-x[1], x[0]),
        dt=problems.HUMP_END / steps,
        boundaries=hh.Inflow(common.hump_at),
        scheme=scheme,
    )
    solver.run(problems.HUMP_END)
    result = clock.read() | {"unknowns": common.unknowns(B.function_space)}
    return result | {"error": common.hump_error(B, degree)}


def _roberts_solver(mesh, degree, dt, scheme, options=None):
    B = fem.Function(_space(mesh, degree))
    B.interpolate(common.roberts_seed)

    def flow(x):
        return problems.roberts_flow(x[1], x[2], np)

    return hh.InductionSolver(
        B,
        velocity=flow,
        dt=dt,
        resistivity=problems.ROBERTS_ETA,
        scheme=scheme,
        petsc_options=options,
    )


def _roberts_mesh(cell, n):
    return hh.periodic_box(common.COMM, [(0, 0, 0), problems.ROBERTS_BOX], [n] * 3, cell)


def roberts(degree, n, steps, scheme, options=None):
    mesh, clock, dt = _roberts_mesh("hexahedron", n), Clock(), problems.ROBERTS_END / steps
    solver, energies = _roberts_solver(mesh, degree, dt, scheme, options), []
    for until in (problems.ROBERTS_END - dt, problems.ROBERTS_END):
        solver.run(until)
        energies.append(solver.diagnostics()["magnetic_energy"])
    return clock.read() | {
        "unknowns": common.unknowns(solver.B.function_space),
        "iterations": solver.statistics["iterations"],
        "error": problems.roberts_error(energies, dt),
    }


def _time_a_step(solver, steps):
    solver.advance()
    before, clock = solver.statistics["iterations"], Clock()
    for _ in range(steps):
        solver.advance()
    return {
        "time": clock.read()["time"] / steps,
        "iterations": (solver.statistics["iterations"] - before) // steps,
        "unknowns": common.unknowns(solver.B.function_space),
    }


def induction_step(n, steps):
    """The Roberts flow on RT 3 hexahedra, with a step in proportion to the cell size."""
    return _time_a_step(_roberts_solver(_roberts_mesh("hexahedron", n), 3, 2 / n, "sdirk2"), steps)


def mhd_step(n, steps):
    result = _time_a_step(orszag_tang.vortex(Settings("quadrilateral", 4, n)), steps)
    return result | {"unknowns": 2 * result["unknowns"]}
