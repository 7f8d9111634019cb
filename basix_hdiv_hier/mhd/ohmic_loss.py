"""The integral of e^2 / eta, where (e / eta, F) = (B, curl F) + <n x B_given, F>.

A large eta would magnify the errors in the current. So currents at the level of those errors count
as none, and eta is measured against that of the poorest conductor that carries one.
"""

import functools

from mpi4py import MPI

import numpy as np

from ..linalg.hierarchical import curl_inverse
from ..linalg.krylov import Krylov
from ..operators.operator import Operator
from ..operators.terms import PointValues
from ..parallel import largest, total
from .resistivity import CAP, RANGE, Resistivity

_OPTIONS = {"ksp_norm_type": "natural", "ksp_rtol": 1e-12}


class OhmicLoss:
    """Computes it, and keeps its solver while eta stays."""

    def __init__(self, resistivity: Resistivity):
        self._resistivity, self._comm = resistivity, resistivity.hdiv.comm
        self._weight = PointValues(resistivity.hdiv.V.mesh)
        self._built: tuple[int, float] | None = None

    @functools.cached_property
    def _mass(self) -> Operator:
        return self._resistivity.space.operator(self._resistivity.mass_form(self._weight))

    @functools.cached_property
    def _broken_mass(self) -> Operator:
        resistivity = self._resistivity
        dofs = [resistivity.space.dofs.broken()] * 2
        return Operator(resistivity.mass_form(self._weight), resistivity.hdiv.geometry, dofs)

    def _current(self, x: np.ndarray, dt: float) -> np.ndarray:
        """The right-hand side, without what is only error."""
        resistivity = self._resistivity
        hdiv, space, eta = resistivity.hdiv, resistivity.space, resistivity.least
        b = resistivity.current(x) + resistivity.traces.load()
        geometry, dofs = hdiv.geometry, space.dofs
        rms = hdiv.norm(hdiv.dofs.owned.gather(x)) / geometry.volume**0.5
        widths = geometry.volumes[:, None] ** (1 / geometry.dim)
        noise = 1e-12 * rms * dofs.halo.sum_at(dofs.dofmap, widths)[: dofs.size]
        if dt > 0:
            # No current outlasts a step in these cells, unless nothing else can carry it.
            insulating = eta > CAP * resistivity.squared_widths / dt
            best = self._comm.allreduce(eta[eta > 0].min(initial=np.inf), op=MPI.MIN)
            poor = eta / 1e6 > np.maximum(best, resistivity.squared_widths / dt)
            noise[~space.in_cells(~(insulating | poor))] *= 1e4
            noise[~space.in_cells(~(insulating & poor))] = np.inf
        return b * (resistivity.free & (np.abs(b) > noise))

    def _unit(self, b: np.ndarray) -> float:
        """A round number near the largest eta that this current meets."""
        dofs, eta = self._resistivity.space.dofs, self._resistivity.least
        conductivity = dofs.halo.sum_at(dofs.dofmap, 1 / np.maximum(eta, 1e-300)[:, None])
        met = largest(self._comm, 1 / conductivity[: dofs.size][b != 0]) or largest(self._comm, eta)
        return 10.0 ** (20 * round(np.log10(max(met, 1e-300)) / 20))

    def __call__(self, x: np.ndarray, known: np.ndarray, dt: float) -> float:
        """The loss of the field x.

        Args:
            x: The field.
            known: The reference coefficients of e's values on walls and of its jumps.
            dt: The step that led to x, or zero.
        """
        resistivity, space = self._resistivity, self._resistivity.space
        b = self._current(x, dt)
        unit = self._unit(b)
        if self._built != (resistivity.revision, unit):
            with np.errstate(over="ignore"):
                weight = 1 / np.clip(resistivity.values / unit, 1 / RANGE, RANGE)
            self._weight.set(weight)
            bounds = np.stack([weight.min(axis=(1, 2)), weight.max(axis=(1, 2))], axis=1)
            self._inverse = curl_inverse(space, self._mass, resistivity.free, False, {}, bounds)
            self._krylov = Krylov(
                self._comm, len(b), "The solve for the current", _OPTIONS, definite=True
            )
            self._built = resistivity.revision, unit
        # The solve is for e over its own size, which squares without overflow.
        size = max(unit * largest(self._comm, b), largest(self._comm, known))
        if size == 0:
            return 0.0
        known = known / size
        b = b * (unit / size) - space.dofs.owned.scatter(self._broken_mass(known.ravel()))
        e = self._krylov.solve(self._mass, self._inverse, b * resistivity.free)
        whole = known + space.dofs.owned.gather(e)
        return (
            total(self._comm, whole.ravel() * self._broken_mass(whole.ravel()))
            * (size / unit)
            * size
        )
