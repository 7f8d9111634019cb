"""A stage of the induction equation.

With a = gamma e, the resistive electric field times the stage's step, the unknowns (B, a) solve

    (B, C) + gamma transport(B, C) + (curl a, C) = known(C) + gamma (source, C),
    (a / eta, F) / gamma - (B, curl F) = <n x B_given, F>.

Where the velocity jumps, the conforming a is joined by gamma L(B); see `sliding`.

Without transport, B + curl a and a decouple: the first solves a mass matrix on the solenoidal
fields and the second a curl-curl problem. That is the preconditioner.

B must change by a curl, or the flux trapped by a hole would leak at the discretisation error. So
all terms but the time derivative and the source are made blind to the harmonic fields.
"""

import functools
from collections.abc import Hashable
from typing import Any

import numpy as np
import scipy.sparse
from dolfinx.mesh import MeshTags

from ..fields.solenoidal import HarmonicFields
from ..fields.state import Field
from ..linalg.hierarchical import hdiv_inverse
from ..linalg.krylov import Operator, sharpened
from ..linalg.options import Options
from ..meshes.geometry import cross
from ..meshes.halo import Halo
from ..parallel import anywhere, largest
from ..stepping.equation import Equation
from .advection import Advection
from .boundaries import Walls
from .ohmic_loss import OhmicLoss
from .resistivity import Resistivity
from .sliding import Sliding
from .sources import Source
from .wall_fields import WallField, WallSource


class MagneticEquation(Equation):
    """The stage problem of B.

    Attributes:
        advection: Transport by a given velocity, if there is one.
        implicit: Whether that transport is part of this problem.
    """

    name = "The induction solve"

    def __init__(
        self,
        field: Field,
        walls: Walls,
        advection: Advection | None,
        resistivity: Any,
        source: Any,
        cell_tags: MeshTags | None,
        options: Options,
    ):
        space = field.space
        super().__init__(space, walls.electric, field.constrained, options)
        self.field, self.walls, self.advection, self.implicit = field, walls, advection, True
        self.resistivity = Resistivity(space, resistivity, walls, cell_tags)
        self._source = Source(space, source, "source", 2 * space.degree + 2)
        self._driven = anywhere(self.comm, (walls.electric & ~walls.conducting).any())
        self._wall_field = WallField(self.resistivity.space, walls) if self._driven else None
        self._wall_source = (
            WallSource(space, source) if self._driven and source is not None else None
        )
        self._lifting = advection and Sliding(advection.velocity, self.resistivity, walls)
        #: The same, while there is a jump to lift.
        self._sliding: Sliding | None = None
        self._loss = OhmicLoss(self.resistivity)
        self._motional = False
        self._factorised_eta = np.zeros(0)
        self._mass_inverse: dict[bool, Operator] = {}

    def update(self, t: float) -> None:
        self.walls.update(t)
        if self.resistivity.update(t) and self.resistivity.far_from(self._factorised_eta):
            self._inverse = None
        self._source.update(t)
        if self.advection is not None:
            self.advection.update(t, self.resistivity)
        self._sliding = self._lifting if self._lifting and self._lifting.update(t) else None
        if self._wall_field is not None:
            self._given = self._wall_field.at(t)
        if self._wall_source is not None:
            self._wall_source.update(t)

    @functools.cached_property
    def harmonic(self) -> HarmonicFields:
        return HarmonicFields(self.space, self.closed)

    def _may_leak(self) -> bool:
        """Whether the flux needs keeping; diffusion alone keeps it, and needs no search for it."""
        acts = self._driven or (self.advection is not None and self.advection.form is not None)
        return self.field.constrained and acts and self.harmonic.count > 0

    def keeping_flux(self, terms: np.ndarray) -> np.ndarray:
        """A functional in the equation, changed so that it leaves trapped flux alone."""
        return self.harmonic.blind(terms) if self._may_leak() else terms

    def wall_rate(self) -> np.ndarray | None:
        if not self._driven:
            return None
        rate = -self.resistivity.space.curl_of(self._given)
        if self._wall_source is not None:
            source = self._wall_source.interpolant() * ~self.space.on_facets(self.walls.conducting)
            rate += self.field.balanced(source, self.closed)
        return rate

    def _watch_walls(self, x: np.ndarray) -> None:
        """Find out whether u x B has a tangential part on the walls, which e must cancel."""
        advection, self._motional = self.advection, False
        if advection is not None and self.resistivity.active and advection.slides_on_walls:
            threaded = largest(self.comm, x[~self.free]) > 1e-13 * largest(self.comm, x)
            self._motional = advection.crosses_walls or threaded

    def _given_on_walls(self) -> np.ndarray:
        resistivity = self.resistivity
        return (
            self._given * resistivity.resistive_wall
            if self._driven
            else np.zeros(len(resistivity.free))
        )

    def _motional_on_walls(self, x: np.ndarray, lift: np.ndarray | None) -> np.ndarray:
        """What u x B adds to the conforming part of e on resistive walls with given E."""
        assert self.advection is not None
        walls, traces = self.walls, self.resistivity.traces
        emf = cross(self.advection.wall_velocity, walls.trace(walls.dofs.gather(x)))
        if lift is not None:
            emf = emf - traces.sample(lift[walls.cells])
        return self.resistivity.resistive_wall * traces.project(emf)

    def system(
        self, x: np.ndarray, known: np.ndarray, gamma: float
    ) -> tuple[np.ndarray, np.ndarray]:
        b = known + gamma * self._source.load
        if self.advection is not None and self.implicit:
            b -= gamma * self.keeping_flux(np.zeros(len(b)) + self.advection.load())
        if self._driven and self._may_leak():  # The given E does change the trapped flux.
            change = self.space.mass(self.resistivity.space.curl_of(self._given))
            b -= gamma * (change - self.harmonic.blind(change))
        if not self.resistivity.active:
            return x, b
        self._watch_walls(x)
        z = np.concatenate([x, gamma * self._given_on_walls() / self.resistivity.stage(gamma).unit])
        return z, np.concatenate([b, self.resistivity.traces.load()])

    def accept(self, z: np.ndarray, gamma: float) -> None:
        """Refuse the solution of a stage if the cap on eta has shaped it."""
        if self.resistivity.active:
            x, a = np.split(z, [self.space.dofs.size])
            self.resistivity.check_cap(a, gamma, (x, self.field.x))

    def _transport(self) -> Any:
        return self.advection.form if self.advection is not None and self.implicit else None

    def apply(self, z: np.ndarray, gamma: float) -> np.ndarray:
        result, size = self._galerkin(z, gamma), self.space.dofs.size
        if self._may_leak():
            mass = self.space.mass(z[:size])
            result[:size] = mass + self.harmonic.blind(result[:size] - mass)
        return result

    def _galerkin(self, z: np.ndarray, gamma: float) -> np.ndarray:
        dofs, resistivity, transport = self.space.dofs, self.resistivity, self._transport()
        x, a = z[: dofs.size], z[dofs.size :]
        coefficients = (dofs.ghosted if transport or self._sliding else dofs.owned).gather(x)
        mass = self.space.mass.on_cells(coefficients[: dofs.num_cells])
        first = mass + gamma * transport.on_cells(coefficients) if transport else mass
        if not resistivity.active:
            return dofs.owned.scatter(first)
        stage, curl_space, lift = resistivity.stage(gamma), resistivity.space, None
        a = a * stage.unit
        if self._sliding is not None:
            lift = self._sliding.lift(coefficients)
            first = first + gamma * self._sliding.curl(coefficients)
        if self._motional:
            a = a + gamma * self._motional_on_walls(x, lift)
        potential = curl_space.dofs.owned.gather(a)
        first = dofs.owned.scatter(first + self.space.mass.on_cells(potential @ curl_space.curl))
        if self._motional or self._driven:  # The whole flux through these walls is the given n x E.
            first -= self.walls.electric_flux(resistivity.traces.trace(a))
        if lift is not None:
            potential = potential + gamma * lift[: dofs.num_cells]
        second = stage.mass.on_cells(potential) - mass @ curl_space.curl.T
        return np.concatenate([first, curl_space.dofs.owned.scatter(second)])

    def _state(self, gamma: float) -> tuple[float, Hashable]:
        moving = self.advection.revision if self.advection and self._couples_cells() else None
        if not self.resistivity.active:
            return (gamma if moving else 0.0), moving
        # The sign keeps a preconditioner without the block of e from being used with it.
        return -gamma, (moving, self.resistivity.revision)

    def _couples_cells(self) -> bool:
        return self._transport() is not None or self._sliding is not None

    def _assembled_in_full(self) -> bool:
        crosses = self.advection is not None and self.advection.crosses_walls
        crossed = self._motional and (crosses or self._sliding is not None)
        touched = self._couples_cells() or self._motional or self._driven
        rough = self.resistivity.active and self.resistivity.stage(-self._built[0]).rough
        return not (crossed or rough or (touched and self._may_leak()))

    def _condense(self, gamma: float, exact: bool) -> Operator:
        space, free, size = self.space, self.free, self.space.dofs.size
        if exact not in self._mass_inverse:
            self._mass_inverse[exact] = hdiv_inverse(
                space, space.mass, free, self.constraint, exact, self.coarse_options
            )
        project, sharp = self._mass_inverse[exact], self._sharp and not exact
        if sharp:
            project = sharpened(self.comm, size, space.mass, project, 0.2)
        self._factorised_eta = self.resistivity.least
        if not self.resistivity.active:
            return project
        curl_space, stiffness = self.resistivity.space, self.resistivity.stiffness(gamma)
        diffuse: Operator = self.resistivity.inverse(stiffness, gamma, exact, self.coarse_options)
        if sharp:
            # In a long step B is the small difference of the two solves' results, and transport
            # magnifies the error in it by the Courant number.
            courant = gamma / self.advection.max_step if self.advection else 0.0
            diffuse = sharpened(
                self.comm, curl_space.dofs.size, stiffness, diffuse, 1 / (20 + 2 * courant)
            )

        def inverse(r: np.ndarray) -> np.ndarray:
            y = project(r[:size])
            a = diffuse(
                r[size:] + curl_space.curl_transpose(space.mass(y) if sharp else r[:size] * free)
            )
            return np.concatenate([y - curl_space.curl_of(a) * free, a])

        return self.resistivity.in_units(inverse, gamma)

    def _factorise(self, gamma: float) -> Operator:
        transport, resistivity = self._transport(), self.resistivity
        fields, blocks = [(self.space.dofs.halo, self.free)], {(0, 0): self.space.mass.assemble()}
        if resistivity.active:
            coupling = resistivity.coupling()
            fields.append((resistivity.space.dofs.halo, resistivity.free))
            blocks |= {
                (0, 1): coupling,
                (1, 0): -coupling.T,
                (1, 1): resistivity.stage(gamma).proxy.assemble(),
            }
        if self._sliding is not None:
            curl, current = self._sliding.assemble(resistivity.stage(gamma).proxy)
            blocks[0, 0], blocks[1, 0] = blocks[0, 0] + gamma * curl, blocks[1, 0] + gamma * current
        if transport and self.advection is not None:
            parts, last = self.advection.hybridised(), len(fields)
            fields.append((Halo.unshared(self.comm, len(parts.used)), parts.used))
            blocks[0, 0] = blocks[0, 0] + gamma * parts.within
            blocks[0, last], blocks[last, 0] = gamma * parts.inflow, -parts.upwind
            blocks[last, last] = scipy.sparse.eye_array(len(parts.used))
        symmetric = not (transport or resistivity.active)
        self._factorised_eta = resistivity.least
        return self.resistivity.in_units(self._assembled_solver(fields, blocks, symmetric), gamma)

    def ohmic_loss(self, x: np.ndarray, dt: float) -> float:
        """The integral of eta |curl B|^2, with the scheme's own current; see `OhmicLoss`."""
        if not self.resistivity.active:
            return 0.0
        self._watch_walls(x)
        on_walls, lift = self._given_on_walls(), None
        if self._sliding is not None:
            lift = self._sliding.lift(self.space.dofs.ghosted.gather(x))
        if self._motional:
            on_walls = on_walls + self._motional_on_walls(x, lift)
        known = self.resistivity.space.dofs.owned.gather(on_walls)
        return self._loss(x, known if lift is None else known + lift[: len(known)], dt)
