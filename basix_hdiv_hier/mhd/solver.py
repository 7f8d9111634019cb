"""What the two solvers tell about the magnetic field."""

from collections.abc import Iterable

import numpy.typing as npt
from dolfinx.mesh import MeshTags

from ..fields.cleaning import CleaningReport
from ..stepping.equation import Vectors
from ..stepping.stepper import Stepper
from .magnetic_solves import MagneticEquation


class MagneticSolver(Stepper):
    """A stepper whose last field is B.

    Attributes:
        cleaning: The report of the last cleaning of B: at the start, or after the user changed it.
    """

    _magnetic: MagneticEquation
    _facet_tags: MeshTags | None

    def _update(self, t: float) -> None:
        self._magnetic.implicit = self._implicit
        super()._update(t)

    def _solve_stage(self, guesses: Vectors, loads: Vectors, gamma: float) -> Vectors:
        solutions = self._solve_equations(guesses, loads, gamma)
        self._magnetic.accept(solutions[-1], gamma)
        return solutions

    def _solve_equations(self, guesses: Vectors, loads: Vectors, gamma: float) -> Vectors:
        return super()._solve_stage(guesses, loads, gamma)

    @property
    def cleaning(self) -> CleaningReport:
        return self._reports["B"]

    def diagnostics(self) -> dict[str, float]:
        """Integrals over the mesh at the present time, the same on every rank.

        "magnetic_energy" is that of |B|^2 / 2 and "ohmic_loss" that of eta |curl B|^2.
        "max_cell_div_B" is the largest value of `cell_divergence(B)`, and "relative_div_B" the
        largest h rms(div B) of a cell over rms(B).
        """
        self._update(self._t)
        self._adopt_edits()
        energy, worst, relative = self._fields[-1].measure()
        dt = 0.0 if self.step == 0 else self._automatic_dt if self._dt is None else self.dt
        return {
            "step": self.step,
            "t": self._t,
            "magnetic_energy": energy,
            "ohmic_loss": self._magnetic.ohmic_loss(self._fields[-1].x, dt),
            "max_cell_div_B": worst,
            "relative_div_B": relative,
        }

    def flux(self, tag: int | Iterable[int], direction: npt.ArrayLike | None = None) -> float:
        """The flux of B through the facets with a tag of `facet_tags`.

        Args:
            tag: One tag or several.
            direction: A vector to the positive side of the surface. A surface inside the mesh
                needs one; on the boundary the default is outward.
        """
        return self._fields[-1].flux(self._facet_tags, tag, direction)
