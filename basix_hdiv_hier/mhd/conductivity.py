"""The weight 1 / eta in the equation of the resistive field e, in the cells and in thin walls.

A thin wall carries the surface current K = c E / eta, where E is the tangential electric field in
the wall's own frame. There is no tangential B behind it, so n x B = -K, and the equation gains
<K, F>.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
import ufl
from dolfinx.mesh import MeshTags
from ufl import inner

from ..linalg.hierarchical import curl_inverse
from ..linalg.krylov import Operator
from ..linalg.options import Options
from ..meshes.geometry import Geometry
from ..operators.coefficients import Coefficient, Tracked
from ..operators.materials import Piecewise
from ..operators.operator import Operator as Form
from ..operators.terms import PointValues, measure, tangential
from ..parallel import anywhere, largest
from .boundaries import ThinWall, Walls

if TYPE_CHECKING:
    from .resistivity import Resistivity

#: What stands for an infinite resistivity. The caps on the diffusion number make it one.
INSULATOR = 1e305


class ThinWalls:
    """c and eta at the points of the walls' rule."""

    def __init__(self, geometry: Geometry, walls: Walls, eta: Any, cell_tags: MeshTags | None):
        self.walls, self._comm, points = walls, geometry.comm, walls.rule.points
        self._parts = [
            Tracked(
                Coefficient(condition.c, "c of ThinWall", 1, geometry, points),
                walls.cells,
                walls.at_points(mask)[:, 0],
            )
            for condition, mask in walls.conditions
            if isinstance(condition, ThinWall)
        ]
        if any(isinstance(wall, ThinWall) and wall.c is None for wall, _ in walls.conditions):
            raise TypeError("c of ThinWall must be a number or a coefficient, not None.")
        self._eta = Piecewise(
            eta, "resistivity", 1, geometry, points, walls.cells, cell_tags, infinity=INSULATOR
        )

    def update(self, t: float) -> int:
        """Evaluate both, and return a count of their changes."""
        parts: list[Any] = [*self._parts, self._eta]
        for part in parts:
            part.update(t)
        self._c = sum(part.values for part in self._parts)
        if (negative := largest(self._comm, np.minimum(self._c, 0))) > 0:
            raise ValueError(f"c of ThinWall must not be negative, but it reaches {-negative:g}.")
        if anywhere(
            self._comm, (self.walls.at_points(self.walls.thin) & (self._eta.values <= 0)).any()
        ):
            raise ValueError(
                "A ThinWall borders on zero resistivity, which would make it a perfect conductor, "
                "since c is relative to the fluid. Use ConductingWall() there."
            )
        return sum(part.revision for part in parts)

    def relative_to(self, least: np.ndarray) -> np.ndarray:
        """c / eta times each cell's least eta."""
        eta = self._eta.values
        return self._c * (least[self.walls.cells, None, None] / np.where(eta > 0, eta, 1))


class Conductivity:
    """A multiple of 1 / eta, perhaps capped, for forms.

    Attributes:
        inside: Its values in the cells.
        wall: c times those on thin walls, and zero on other walls.
    """

    def __init__(self, resistivity: "Resistivity"):
        self._resistivity, self._thin, mesh = resistivity, resistivity.thin, resistivity.hdiv.V.mesh
        self.inside, self.dx = PointValues(mesh), measure("dx", mesh, resistivity.rule.degree)
        self.wall: Any = self._thin.walls.data() if self._thin else None

    def set(self, values: np.ndarray) -> None:
        self.inside.set(values)
        if self._thin:
            most = values[self._thin.walls.cells].max(axis=2, keepdims=True)
            self.wall.set(self._thin.relative_to(self._resistivity.least) * most)

    def in_wall(self, E: Any, F: Any = None) -> ufl.Form:
        """<c E / eta, F> on thin walls; by default for the test function."""
        assert self._thin is not None
        walls, F = self._thin.walls, self._resistivity.space.arguments[1] if F is None else F
        return self.wall * inner(tangential(E, walls.n), F) * walls.ds

    def in_cells(self, E: Any, F: Any = None) -> ufl.Form:
        """(E / eta, F); by default for the test function."""
        return (
            self.inside
            * inner(E, self._resistivity.space.arguments[1] if F is None else F)
            * self.dx
        )

    def form(self, e: Any = None) -> ufl.Form:
        """(e / eta, F) with the walls' part; by default for the trial function."""
        e = self._resistivity.space.arguments[0] if e is None else e
        return self.in_cells(e) + self.in_wall(e) if self._thin else self.in_cells(e)

    def inverse(self, form: Form, exact: bool, options: Options) -> Operator:
        """That of a form which holds this one, or BDDC's."""
        resistivity, values = self._resistivity, self.inside.values
        columns = np.stack([values.min(axis=(1, 2)), values.max(axis=(1, 2))], axis=1)
        others = None
        if self._thin:
            walls = self._thin.walls
            others = np.repeat(columns[:, 1:], walls.rule.num_facets, axis=1)
            on_facets = self.wall.values.reshape(
                len(walls.cells), others.shape[1], walls.rule.per_facet
            )
            others[walls.cells] += (
                on_facets.max(axis=2) / resistivity.squared_widths[walls.cells, None] ** 0.5
            )
        return curl_inverse(
            resistivity.space, form, resistivity.free, exact, options, columns, others
        )
