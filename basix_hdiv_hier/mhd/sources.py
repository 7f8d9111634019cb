"""Forces and sources."""

from typing import Any

import numpy as np

from ..operators.coefficients import Coefficient, Tracked
from ..operators.hdiv_space import HdivSpace


class Source:
    """The functional `load` of a vector coefficient, which is zero if that is None."""

    def __init__(self, space: HdivSpace, value: Any, name: str, degree: int):
        self._space, self._revision = space, 0
        self.load: np.ndarray | float = 0.0
        self._data = None
        if value is not None:
            self.rule = space.geometry.rule(degree)
            self._values = space.values(self.rule)
            data = Coefficient(value, name, space.geometry.dim, space.geometry, self.rule.points)
            self._data = Tracked(data, self.rule.cells)

    def update(self, t: float) -> None:
        if self._data is None:
            return
        self._data.update(t)
        if self._data.revision != self._revision:
            self._revision = self._data.revision
            self.load = self._space.dofs.owned.scatter(
                self._values.test(self._data.values * self.rule.measure)
            )
