"""Functionals that depend on known fields, and their derivatives."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import ufl

from ..meshes.geometry import Geometry
from .dofs import CellDofs
from .operator import Operator
from .terms import Known


class Variable(NamedTuple):
    """A field in forms that is an unknown, or the image of one under a projection."""

    unknown: str
    dofs: CellDofs
    field: Known
    projection: Callable[[np.ndarray], np.ndarray] | None = None


class Nonlinear:
    """Linear forms, each by the name of the equation that it is part of.

    Args:
        geometry: The mesh.
        variables: What they depend on.
        forms: The forms.
        near: A mask of the local cells, outside which nothing is wanted of them.
    """

    def __init__(
        self,
        geometry: Geometry,
        variables: Sequence[Variable],
        forms: Mapping[str, ufl.Form],
        near: np.ndarray | None = None,
    ):
        self._geometry, self._variables, self.forms, self._near = geometry, variables, forms, near
        self._operators: dict[tuple[str, int | None], Operator] = {}

    def _operator(self, row: str, number: int | None = None) -> Operator:
        """That of a form, or of its derivative by a variable."""
        if (row, number) not in self._operators:
            form = self.forms[row]
            V = form.arguments()[0].ufl_function_space()
            same = [v.dofs for v in self._variables if v.field.function_space is V]
            dofs = same[:1] or [CellDofs(V)]
            if number is not None:
                _, own, field, _ = self._variables[number]
                form = ufl.derivative(form, field, ufl.TrialFunction(field.function_space))
                dofs.append(own)
            operator = Operator(form, self._geometry, dofs)
            self._operators[row, number] = (
                operator if self._near is None else operator.near(self._near)
            )
        return self._operators[row, number]

    def __call__(self, row: str) -> np.ndarray:
        """One functional's owned entries."""
        return self._operator(row)()

    def derivatives(self, row: str) -> Iterator[tuple[Variable, Operator]]:
        """Those of one functional, by each variable in it."""
        for number, variable in enumerate(self._variables):
            if any(variable.field is other for other in self.forms[row].coefficients()):
                yield variable, self._operator(row, number)

    def change(self, row: str, changes: Mapping[str, np.ndarray]) -> np.ndarray | float:
        """That of one functional, to first order in those of some unknowns."""
        return sum(
            term(v.projection(changes[v.unknown]) if v.projection else changes[v.unknown])
            for v, term in self.derivatives(row)
            if v.unknown in changes
        )
