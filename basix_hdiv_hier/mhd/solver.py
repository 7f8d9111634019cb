"""What the two solvers tell about the magnetic field."""

from collections.abc import Callable, Iterable

import numpy as np
import numpy.typing as npt
from dolfinx import fem
from dolfinx.mesh import MeshTags

from ..fields.cleaning import CleaningReport
from ..fields.probing import Probe
from ..io.vtk import Quantity
from ..meshes.tags import Tag
from ..stepping.equation import Vectors
from ..stepping.stepper import Stepper
from .current import Drive
from .magnetic_solves import MagneticEquation


class MagneticSolver(Stepper):
    """A stepper whose last field is B.

    Attributes:
        cleaning: The report of the last cleaning of B: at the start, or after the user changed it.
    """

    _magnetic: MagneticEquation
    _facet_tags: MeshTags | None
    #: For a field or a derived one, by name, the cells that have no value of it.
    _absent: dict[str, np.ndarray]

    def _update(self, t: float) -> None:
        self._magnetic.implicit = self._implicit
        super()._update(t)

    def _accept(self, zs: Vectors, gamma: float) -> None:
        self._magnetic.accept(zs[-1], gamma)

    def _steady_gamma(self) -> float:
        return self._magnetic.resistivity.briefest()

    @property
    def cleaning(self) -> CleaningReport:
        return self._reports["B"]

    def _drive(self) -> Drive:
        return self._magnetic.drive(self._fields[-1].x)

    def _current(self) -> tuple[np.ndarray | None, float]:
        """The resistive electric field and the ohmic loss, now."""
        self._refresh()
        if not self._magnetic.resistivity.active:
            return None, 0.0
        return self._magnetic.current.solve(self._fields[-1].x, self._drive(), self._last_dt)

    def current_density(self) -> fem.Function:
        """curl B now, as a DG function; in 2-D its z component.

        Where there is resistivity it is the scheme's own current, of the same order as B.
        """
        e = self._current()[0]
        return self._magnetic.current.density(self._fields[-1].x, e)

    def _derived(self) -> dict[str, Callable[[], fem.Function]]:
        return {"current_density": self.current_density}

    def _quantities(self) -> list[Quantity]:
        derived = (Quantity.derived(*item) for item in self._derived().items())
        return [*super()._quantities(), *derived]

    def diagnostics(self) -> dict[str, float]:
        """Integrals over the mesh at the present time, the same on every rank.

        "magnetic_energy" is that of |B|^2 / 2 and "ohmic_loss" that of eta |curl B|^2.
        "max_cell_div_B" is the largest value of `cell_divergence(B)`, and "relative_div_B" the
        largest h rms(div B) of a cell over rms(B).
        """
        loss = self._current()[1]
        energy, worst, relative = self._fields[-1].measure()
        return {
            "step": self.step,
            "t": self._t,
            "magnetic_energy": energy,
            "ohmic_loss": loss,
            "max_cell_div_B": worst,
            "relative_div_B": relative,
        }

    def flux(self, tag: Tag | Iterable[Tag], direction: npt.ArrayLike | None = None) -> float:
        """The flux of B through the facets with a tag of `facet_tags`.

        Args:
            tag: One tag or several.
            direction: A vector to the positive side of the surface. A surface inside the mesh
                needs one; on the boundary the default is outward.
        """
        return self._fields[-1].flux(self._facet_tags, tag, direction)

    def probe(
        self, points: npt.ArrayLike, names: str | Iterable[str] | None = None
    ) -> dict[str, np.ndarray]:
        """The fields at some points, as `{name: values[point, component]}` on every rank.

        Between cells a value is the mean of theirs. A point outside the mesh raises `ValueError`.

        Args:
            points: `[point, coordinate]`, the same on every rank.
            names: By default "B", and "u" in MHD. There are also "current_density" and "pressure",
                which cost a solve. A scalar has no axis of components.
        """
        fields, derived = {field.name: field for field in self._fields}, self._derived()
        names = (
            list(fields) if names is None else [names] if isinstance(names, str) else list(names)
        )
        if unknown := [name for name in names if name not in fields and name not in derived]:
            raise ValueError(f"There is no field {unknown[0]!r}; there are {[*fields, *derived]}.")
        self._fields[0].check_mesh()
        probe = Probe(self._fields[-1].given.geometry, points)
        if not probe.found.all():
            raise ValueError(
                f"The point {tuple(probe.x[~probe.found][0].tolist())} is outside the mesh, as "
                f"{np.count_nonzero(~probe.found)} of the {len(probe.x)} points are."
            )
        return {
            name: probe.hdiv(fields[name].given, fields[name].function, self._absent.get(name))
            if name in fields
            else probe.broken(derived[name](), self._absent.get(name))
            for name in names
        }
