"""A manufactured flow through the unit box, which meets every kind of boundary.

It enters at x = 0, leaves by an outlet at x = 1, and slips along y = 1. The other walls move with
it. An applied field crosses them all.
"""

import itertools
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from .. import Inflow, MHDSolver, TangentialB, TangentialE, ThinWall, Velocity, interpolate, mark
from ..io.charts import Panel
from .case import Case, Figure, Settings, relative_error, steady_divergence

KINDS = "TangentialE", "TangentialB", "Inflow", "ThinWall", "solid"
_NU, _ETA = 0.3, 1.0


def _cross(a: Any, b: Any) -> Any:
    return ufl.cross(a, b) if a.ufl_shape == (3,) else a[0] * b[1] - a[1] * b[0]


def _curl(v: Any) -> Any:
    """UFL's own fails on a vector with a component that is zero."""
    if v.ufl_shape != (3,):
        return ufl.curl(v)
    return ufl.as_vector(
        [ufl.grad(v)[a, b] - ufl.grad(v)[b, a] for a, b in ((2, 1), (0, 2), (1, 0))]
    )


def _field(psi: Any, chi: Any, dim: int) -> Any:
    """The field of a stream function in x and y, and in 3-D of another in y and z."""
    plane = [psi.dx(1), -psi.dx(0)]
    if dim == 3 and chi is not None:
        return ufl.as_vector([plane[0], plane[1] + chi.dx(2), -chi.dx(1)])
    return ufl.as_vector([*plane, 0][:dim])


def manufactured(
    settings: Settings, mesh: Any, kind: str, **options: Any
) -> tuple[MHDSolver, dict[str, Any]]:
    """A solver at the exact solution, and that in UFL. It is steady unless there is a dt."""
    dim, time = settings.dim, fem.Constant(mesh, 0.0)
    x, y, z = (*ufl.SpatialCoordinate(mesh), 0)[:3]
    t, pace, deep = ufl.variable(time), float("dt" in options), kind not in ("ThinWall", "solid")
    psi = ufl.sin(y - 1) * (1 + 0.3 * ufl.sin(2 * (x - 1)))
    if kind == "solid":  # Below y = 1/2.
        a = np.pi * (y - 1)
        wave = 0.1 * ufl.sin(a) * ufl.cos(a) ** 2 * ufl.sin(2 * (x - 1))
        psi = ufl.conditional(y > 0.5, (2 * a + ufl.sin(2 * a)) / 12 + wave, 0)
    u = _field(psi, 0.3 * ufl.sin(y - 1) * ufl.sin(z + 0.3) if deep else None, dim) * (
        1 + ufl.sin(20 * pace * t) / 3
    )
    B = _field(
        ufl.sin(2 * y - 1) * (1 + 0.2 * ufl.sin(x)), 0.3 * ufl.cos(y + z) if deep else None, dim
    )
    B *= 1 + ufl.sin(30 * pace * t) / 5
    along_z = 0 if kind == "ThinWall" else 0.1  # It would drive a current that no c accounts for.
    mean = ufl.grad(0.2 * ufl.exp(x) * ufl.cos(y) + 0.8 * y + along_z * z)
    p, H, J = _NU * u[0].dx(0) + (1 - x) * ufl.cos(y), B + mean, _curl(B)
    E = _ETA * J - _cross(u, H)
    lorentz = (ufl.grad(B) - ufl.grad(B).T) * H
    force = ufl.diff(u, t) + ufl.grad(u) * u + ufl.grad(p) - lorentz - _NU * ufl.div(ufl.grad(u))

    def side(axis: int, at: float) -> Any:
        return lambda x: abs(x[axis] - at) < 1e-9

    sides = {"in": side(0, 0), "out": side(0, 1), "bottom": side(1, 0), "top": side(1, 1)}
    sides |= {"back": side(2, 0), "front": side(2, 1)} if dim == 3 else {}
    ends = tuple(name for name in sides if name not in ("bottom", "top"))
    moving = tuple(name for name in sides if name not in ("out", "top"))
    boundaries: Any = {"TangentialE": TangentialE(E), "Inflow": Inflow(B)}.get(kind, TangentialB(B))
    if kind == "ThinWall":  # The c for which n x B = -c E / eta, in the frame of each wall.
        along = [e if dim == 2 else e[2] for e in (E, _ETA * J)]
        top, bottom = _ETA * B[0] / along[0], -_ETA * B[0] / (along[1] + u[1] * H[0])
        boundaries = {"top": ThinWall(top), "bottom": ThinWall(bottom), ends: boundaries}
    if kind == "solid":
        options |= {"solid": 1, "cell_tags": mark(mesh, dim, {1: lambda x: x[1] < 0.5 + 1e-9})}
    fields = settings.field(mesh, "u"), settings.field(mesh)
    for field, exact in zip(fields, (u, B)):
        interpolate(field, exact)
    solver = MHDSolver(
        *fields,
        viscosity=_NU,
        resistivity=_ETA,
        force=force,
        source=ufl.diff(B, t) + _curl(E),
        mean_field=mean,
        walls={moving: Velocity(u), "out": "outflow", "top": "free-slip"},
        boundaries=boundaries,
        facet_tags=mark(mesh, dim - 1, sides),
        time=time,
        **options,
    )
    return solver, {"u": u, "B": B, "pressure": p, "current_density": J}


def errors_in_time(settings: Settings, mesh: Any, kind: str, scheme: str, dt: float) -> list[float]:
    """The differences between runs whose steps halve, from a state that has settled on the mesh."""
    solver, ends = manufactured(settings, mesh, kind, dt=dt, scheme=scheme)[0], []
    solver.run(4 * dt)
    start = [field.x.array.copy() for field in (solver.u, solver.B)]
    for parts in (1, 2, 4):
        solver.u.x.array[:], solver.B.x.array[:] = start
        solver.t, solver.dt = 4 * dt, dt / parts
        solver.run(8 * dt)
        ends.append((solver.u.copy(), solver.B.copy()))
    return [max(map(relative_error, *pair)) for pair in itertools.pairwise(ends)]


def conditions(settings: Settings) -> list[Figure]:
    """The orders in space and time with inlets, outlets, moving, thin and solid walls."""
    sizes, figures, order = (
        [max(settings.resolution // 4, 1) * k for k in (2, 4)],
        [],
        settings.order,
    )
    curves: list[dict[str, tuple]] = [{}, {}]
    for kind in KINDS:
        errors = []
        for n in sizes:
            solver, exact = manufactured(settings, settings.box(0, 1, n), kind)
            solver.steady()
            errors.append([relative_error(getattr(solver, name), exact[name]) for name in "uB"])
        in_time = errors_in_time(settings, settings.box(0, 1, sizes[0]), kind, "sdirk3", 0.002)
        for name, values in zip("uB", np.transpose(errors)):
            figures.append(Figure.order(f"{kind}: order of {name}", values, order, order - 0.3))
        figures.append(Figure.order(f"{kind}: order in time", in_time, 3, 2.7))
        curves[0][kind], curves[1][kind] = (
            (sizes, np.max(errors, axis=1), "o-"),
            ([4, 8], in_time, "o-"),
        )
    settings.chart(
        "conditions.png",
        Panel("Steady", "cells a side", "relative error", curves[0], "loglog"),
        Panel("Unsteady, by sdirk3", "steps", "change with twice as many", curves[1], "loglog"),
    )
    return figures + steady_divergence(solver)


CONDITIONS = Case(
    conditions,
    {"triangle": (2, 12), "quadrilateral": (3, 12), "tetrahedron": (2, 4), "hexahedron": (3, 4)},
)
