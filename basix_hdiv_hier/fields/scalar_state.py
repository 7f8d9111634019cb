"""A user's scalar as the solvers hold it."""

from typing import Any

import numpy as np
from dolfinx import fem

from ..meshes.geometry import Geometry
from ..operators.checks import check_finite, check_real_double, space_of
from ..operators.scalar_space import ScalarSpace
from .state import UserField


class ScalarField(UserField):
    """It is held in the user's own space."""

    constrained = False

    def __init__(self, function: fem.Function, name: str, geometry: Geometry):
        V = space_of(function)
        if V.mesh is not geometry.mesh:
            raise ValueError(f"The scalar {name} must be on the mesh of u and B.")
        self.given = self.space = ScalarSpace(V, geometry, f"The scalar {name}")
        check_real_double("MHDSolver", function.x.array)
        super().__init__(function, name)

    def element(self) -> dict[str, Any]:
        variant = self.space.element.lagrange_variant.name
        return {"family": "DG", "degree": self.space.degree, "variant": variant}

    def adopt(self, coefficients: np.ndarray) -> np.ndarray:
        return self.space.dofs.join(coefficients)

    def cleaned(self) -> tuple[np.ndarray, None]:
        check_finite(self.function, self.name)
        return self.function.x.array[: self.space.dofs.size].copy(), None
