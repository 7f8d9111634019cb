"""The user's terms that depend on the solver's own fields. They are implicit in every scheme."""

from collections.abc import Mapping

import numpy as np
import ufl

from ..meshes.geometry import Geometry
from ..operators.graph import NotCovered
from ..operators.nonlinear import Nonlinear
from ..parallel import anywhere
from .state import State


def _name(row: str) -> str:
    return {"u": "force", "B": "source", "a": "emf"}.get(row, f"The source of {row}")


class Feedback(Nonlinear):
    """Their forms, by the name of the unknown whose equation each is in."""

    def __init__(self, geometry: Geometry, state: State, forms: Mapping[str, ufl.Form | None]):
        super().__init__(
            geometry, state.variables, {k: f for k, f in forms.items() if f is not None}
        )

    def check(self) -> None:
        """Refuse terms that cannot be evaluated at the present state."""
        for row in self.forms:
            try:
                values = self(row)
            except NotCovered as reason:
                raise ValueError(
                    f"{_name(row)} depends on the solver's fields, so it cannot hold {reason}."
                ) from None
            if anywhere(self._geometry.comm, not np.isfinite(values).all()):
                raise ValueError(f"{_name(row)} contains NaN or infinity.")

    def check_derivative(self) -> None:
        """Raise if they have none at the present state."""
        for row in self.forms:
            for variable, term in self.derivatives(row):
                values = term(np.ones(variable.dofs.size))
                if anywhere(self._geometry.comm, not np.isfinite(values).all()):
                    raise ValueError(
                        f"{_name(row)} has no finite derivative by {variable.unknown} at the "
                        "present fields. A root has none at zero, so add a tiny number under it."
                    )
