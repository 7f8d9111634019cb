"""Forces and sources."""

from typing import Any

import numpy as np
from ufl import inner

from ..elements import reference
from ..operators.coefficients import Coefficient, Tracked
from ..operators.terms import PointValues, measure


class Source:
    """The functional `load` of a coefficient, which is zero if that is None.

    It is zero too in the cells of the mask `absent`.
    """

    def __init__(
        self, space: Any, value: Any, name: str, degree: int, absent: np.ndarray | None = None
    ):
        self.load: np.ndarray | float = 0.0
        self._revision, self._data = 0, None
        if value is not None:
            geometry, degree = space.geometry, space.geometry.raised(degree)
            points = reference.quadrature(geometry.cell, degree)[0]
            size = space.V.value_size
            data = Coefficient(value, name, size, geometry, points)
            self._data = Tracked(data, slice(geometry.num_cells))
            self._present = 1.0 if absent is None else ~absent[:, None, None]
            self._f = f = PointValues(geometry.mesh, size)
            self._term = space.operator(
                inner(f, space.arguments[1]) * measure("dx", geometry.mesh, degree)
            )

    def update(self, t: float) -> None:
        if self._data is None:
            return
        self._data.update(t)
        if self._data.revision != self._revision:
            self._f.set(self._data.values * self._present)
            self._revision, self.load = self._data.revision, self._term()
