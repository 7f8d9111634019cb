"""The electric field u x H of fluid that moves along a conducting wall or through it.

On a wall with given E, the resistive field is e = E + u x H. The last part is the lifting L, its
projection onto the traces of H(curl). The equation of e does not hold on those traces, and what it
leaves there is a surface current mu. On a thin wall that current is c (e - w x H) / eta + n x B,
where w is the velocity relative to the wall. Both currents vanish for the exact solution. Their
force on fluid that is free to slide is what keeps the energy from growing.

Like e, these terms can be stiff, so they are implicit in every scheme.
"""

import functools
from typing import Any

import numpy as np
from dolfinx import fem
from ufl import curl, dot, inner

from ..linalg.assembled import AssembledSolver
from ..linalg.blocks import BlockSystem
from ..operators.assembly import local_matrix
from ..operators.nonlinear import Nonlinear
from ..operators.terms import Known, cross, tangential
from ..parallel import anywhere, largest
from .coupling import Coupling
from .current import Drive
from .flow import Flow
from .magnetic import MagneticStage
from .mean_field import MeanField

_ROWS, _TRACES = ("u", "B", "a"), ("L", "mu")


class WallMotion:
    """Those terms, in a stage's scale: L, like a, is gamma times an electric field."""

    def __init__(self, coupling: Coupling, flow: Flow, magnetic: MagneticStage, mean: MeanField):
        self._coupling, self._flow, self._magnetic, self._mean = coupling, flow, magnetic, mean
        self._resistivity, self._walls = magnetic.resistivity, magnetic.walls
        self._inverse: tuple[int, AssembledSolver] | None = None

    def acts(self, B: np.ndarray) -> bool:
        """Whether u x H can have a tangential part on a conducting wall."""
        walls, flow, comm = self._walls, self._flow.walls, self._magnetic.comm
        free = ~self._coupling.stuck
        moves = (walls.electric | walls.thin) & (free | flow.moving)
        if not (self._resistivity.active and anywhere(comm, moves.any())):
            return False
        if anywhere(comm, (moves & (flow.outflow | walls.thin & free)).any()):
            return True
        if given := self._flow.wall_velocity:
            through = given.normal[self._flow.space.on_facets(moves)]
            areas = largest(comm, self._flow.cleaning.balance.areas)
            if largest(comm, through) > 1e-13 * areas * largest(
                comm, given.at[walls.degree].values
            ):
                return True
        moves &= walls.electric
        applied = self._mean.normal_part(walls.rule) * walls.at_points(moves)
        threaded = largest(comm, B[self._magnetic.space.on_facets(moves)]) > 1e-13 * largest(
            comm, B
        )
        return threaded or largest(comm, applied) > 1e-13 * self._mean.size

    @functools.cached_property
    def _terms(self) -> Nonlinear:
        walls, resistivity, coupling = self._walls, self._resistivity, self._coupling
        space, weight, n, ds = resistivity.space, resistivity.weight, walls.n, walls.ds
        trapped = self._magnetic.harmonic.count > 0
        (u, B, carrying), (trace, own, free) = coupling.state(trapped), coupling.on_walls
        self._known = {name: Known(space.V) for name in ("a", *_TRACES)}
        self._gamma = gamma = fem.Constant(space.V.mesh, np.float64(1))
        (a, L, mu), H, electric = (
            self._known.values(),
            B + self._mean.on_facets,
            walls.indicator(walls.electric),
        )
        v, C, F = (s.arguments[1] for s in (coupling.velocity, resistivity.hdiv, space))

        def on_trace(value: Any) -> Any:
            return electric * inner(tangential(value, n), F) * ds

        self._emf, force = cross(trace - own, H), electric * tangential(mu, n)
        current, dx = weight.form(L), resistivity.hdiv.dx
        left = weight.form(a + L) - (
            dot(carrying, curl(F)) * dx + inner(cross(n, electric * carrying + walls.B), F) * ds
        )
        if walls.has_thin:
            driven = gamma * weight.in_wall(self._emf)
            current, left = current - driven, left - driven
            force += weight.wall * tangential(a + L - gamma * self._emf, n)
            force += walls.indicator(walls.thin) * cross(n, carrying)
        forms = {
            "L": on_trace(L - gamma * cross(trace, H)),
            "mu": on_trace(mu) + left,
            "u": -gamma * free * inner(cross(v, H), force) * ds,
            "B": dot(curl(L), C) * dx - electric * dot(cross(n, L), C) * ds,
            "a": current,
        }
        unknowns = {
            "u": (coupling.velocity.dofs, [u]),
            "B": (resistivity.hdiv.dofs, [B, carrying][: 1 + trapped]),
            **{name: (space.dofs, [field]) for name, field in self._known.items()},
        }
        near = space.dofs.halo.extend(resistivity.traces.fixed)[space.dofs.ghosted_dofmap].any(
            axis=1
        )
        near[walls.cells] = True
        return Nonlinear(space.hdiv.geometry, unknowns, forms, near)

    def _onto_traces(self, load: np.ndarray) -> np.ndarray:
        resistivity = self._resistivity
        if self._inverse is None or self._inverse[0] != resistivity.revision:
            self._inverse = (
                resistivity.revision,
                resistivity.traces.inverse(resistivity.resistive_wall),
            )
        return self._inverse[1](load)

    def _set(self, name: str, values: np.ndarray) -> None:
        self._known[name].x.array[:] = self._resistivity.space.dofs.halo.extend(values)

    def _solve_for(self, name: str) -> np.ndarray:
        self._known[name].x.array[:] = 0
        self._set(name, values := -self._onto_traces(self._terms(name)))
        return values

    def __call__(self, a: np.ndarray, gamma: float) -> list[np.ndarray]:
        """The terms in the equations of u, B and a, for the coupling's present state."""
        terms, _ = self._terms, self._resistivity.stage(gamma)
        self._gamma.value = gamma
        self._set("a", a)
        for name in _TRACES:
            self._solve_for(name)
        return [terms(row) for row in _ROWS]

    def force(self, e: np.ndarray, gamma: float) -> np.ndarray:
        """The term in the momentum equation, given the whole resistive field."""
        lifted = self.added_to(Drive(np.zeros(1), None)).known
        return self(gamma * (e - self._resistivity.space.dofs.join(lifted)), gamma)[0] / gamma

    def derivative(self, changes: list[np.ndarray]) -> list[np.ndarray]:
        """That of the last call, for changes of u, B and a."""
        known = dict(zip(_ROWS, changes))

        def change_of(row: str) -> np.ndarray:
            parts = self._terms.derivatives(row).items()
            return np.sum([term(known[name]) for name, term in parts if name in known], axis=0)

        for name in _TRACES:
            known[name] = -self._onto_traces(change_of(name))
        return [change_of(row) for row in _ROWS]

    def add_to(self, system: BlockSystem) -> None:
        for name in _TRACES:
            system.declare(
                name, self._resistivity.space.dofs.halo, self._resistivity.resistive_wall
            )
        for row in (*_ROWS, *_TRACES):
            for column, term in self._terms.derivatives(row).items():
                system.add(row, column, local_matrix(term))

    def added_to(self, drive: Drive) -> Drive:
        """With what the coupling's present state adds to the current."""
        _ = self._terms
        self._gamma.value = 1.0
        lifted = self._resistivity.space.dofs.owned.gather(self._solve_for("L"))
        return Drive(drive.known + lifted, self._emf if self._walls.has_thin else None)
