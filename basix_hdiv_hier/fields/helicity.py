"""The helicity of a field, the integral of A . B where B = curl A."""

import numpy as np
from dolfinx import fem
from ufl import curl, dot

from ..linalg.hierarchical import curl_inverse
from ..linalg.krylov import Krylov
from ..operators.curl_space import CurlSpace
from ..parallel import total

#: The part of B that may be no curl of a potential with n x A = 0.
_LEFT = 1e-6


class Helicity:
    """It is the same for all potentials with n x A = 0, if there are any."""

    def __init__(self, space: CurlSpace):
        self._space, geometry = space, space.hdiv.geometry
        if geometry.dim != 3:
            raise ValueError("The helicity is defined in 3-D only.")
        (A, F), dx = space.arguments, space.hdiv.dx
        shift = fem.Constant(geometry.mesh, np.float64(1e-2 / geometry.diameter**2))
        self._form = space.operator((dot(curl(A), curl(F)) + shift * dot(A, F)) * dx)
        self._product = space.operator(dot(A, space.hdiv.arguments[1]) * dx)
        free = ~space.on_facets(geometry.facets.exterior)
        self._inverse = curl_inverse(space, self._form, free, False, {})
        options = {"ksp_norm_type": "natural", "ksp_rtol": 1e-4}
        self._krylov = Krylov(
            geometry.comm, space.dofs.size, "The solve for the potential", options, None, True
        )

    def __call__(self, B: np.ndarray) -> float:
        space, mass, comm = self._space, self._space.hdiv.mass, self._space.dofs.comm
        A, left, size = np.zeros(space.dofs.size), B, total(comm, B @ mass(B)) ** 0.5
        for _ in range(4):  # The shift leaves a thousandth in each pass.
            A += self._krylov.solve(
                self._form, self._inverse, space.curl_transpose(mass(left)), 1e-12 * size
            )
            left = B - space.curl_of(A)
        if (part := abs(total(comm, left @ mass(left))) ** 0.5) > _LEFT * size:
            raise ValueError(
                "The helicity is not defined, since B crosses the boundary or has a net flux along "
                f"a periodic direction or around a hole. That part is {part / size:.1e} of B."
            )
        return total(comm, B @ self._product(A))
