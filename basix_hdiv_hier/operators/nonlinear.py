"""Functionals that depend on known fields, and their derivatives."""

from collections.abc import Mapping, Sequence

import numpy as np
import ufl

from ..meshes.geometry import Geometry
from .dofs import CellDofs
from .operator import Operator
from .terms import Known


class Nonlinear:
    """Linear forms by name, each tested in the space of the unknown with that name.

    Args:
        geometry: The mesh.
        unknowns: Each unknown's restriction, and the fields in the forms that change with it.
        forms: The forms.
        near: A mask of the local cells, outside which nothing is wanted of them.
    """

    def __init__(
        self,
        geometry: Geometry,
        unknowns: Mapping[str, tuple[CellDofs, Sequence[Known]]],
        forms: Mapping[str, ufl.Form],
        near: np.ndarray | None = None,
    ):
        self._geometry, self._unknowns, self.forms, self._near = geometry, unknowns, forms, near
        self._operators: dict[tuple[str, ...], Operator] = {}

    def _operator(self, form: ufl.Form, *names: str) -> Operator:
        operator = Operator(form, self._geometry, [self._unknowns[name][0] for name in names])
        self._operators[names] = operator if self._near is None else operator.near(self._near)
        return operator

    def __call__(self, row: str) -> np.ndarray:
        """One functional's owned entries."""
        return (self._operators.get((row,)) or self._operator(self.forms[row], row))()

    def derivatives(self, row: str) -> dict[str, Operator]:
        """Those of one functional, by each unknown that it depends on."""
        form, result = self.forms[row], {}
        for column, (_, fields) in self._unknowns.items():
            used = [f for f in fields if any(f is other for other in form.coefficients())]
            if used and (row, column) not in self._operators:
                trial = ufl.TrialFunction(used[0].function_space)
                self._operator(sum(ufl.derivative(form, f, trial) for f in used), row, column)
            if used:
                result[column] = self._operators[row, column]
        return result
