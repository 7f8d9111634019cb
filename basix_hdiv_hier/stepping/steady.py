"""Steady states, by Newton's method with two kinds of continuation.

A damped correction solves the problem whose residual is a part of the present one; from rest, that
is the problem with a part of the forcing. Where only a small part will do, a mass term makes the
correction an implicit step in a pseudo-time, whose length grows again as the state settles.

A trace of that mass always stays. It leaves neutral modes, such as a periodic box's mean flow, as
they are, and changes the rate of convergence alone.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from ..errors import ConvergenceError
from ..linalg import policy
from ..linalg.failures import StallError
from ..linalg.krylov import Krylov
from ..parallel import anywhere, norm
from .equation import Equation, Vectors
from .system import Bordered, Couplings, System
from .terms import norms

_NAME = "The steady solve"
_KRYLOV = {"ksp_gmres_restart": 100, "ksp_rtol": 1e-4, "ksp_max_it": 200}
#: That trace, as a part of an equation's slowest rate; and with neutral modes, whose rounding it
#: magnifies.
_TRACE, _NEUTRAL_TRACE = 1e-6, 1e-2
#: The least part of a correction that is taken.
_DAMPING = 0.04
#: A change that no longer falls counts as rounding below this.
_STAGNANT = 1e-6


@dataclasses.dataclass(frozen=True)
class SteadyReport:
    """How a steady state was found.

    Attributes:
        iterations: Those of Newton's method.
        factorisations: Those of its Jacobian.
        change: The last correction in L2, as a part of the field that it changed most.
    """

    iterations: int
    factorisations: int
    change: float

    def __str__(self) -> str:
        return (
            f"steady after {self.iterations} Newton iterations and {self.factorisations} "
            f"factorisations; the last changed the fields by {self.change:.1e}"
        )


class Steady:
    """Solves the stages' equations without their mass terms.

    Args:
        equations: The equations.
        couplings: Gives what joins them at a state.
        xs: The fields to start from.
        gamma: The scale of the equations.
        transport: A rate to go by in those that have no diffusion.
        passive: Whether the last field stays zero if it is so and has no right-hand side.
    """

    def __init__(
        self,
        equations: Sequence[Equation],
        couplings: Callable[[Vectors], Couplings | None],
        xs: Vectors,
        gamma: float,
        transport: float,
        passive: bool,
    ):
        zs, loads = zip(*(e.system(x, 0 * x, gamma) for e, x in zip(equations, xs)))
        for equation, load in zip(equations, loads):
            equation.check_steady(load / gamma)
        self._system = system = System(equations, couplings(list(zs)), list(zs), gamma)
        self._z, self._b, self._comm = np.concatenate(zs), np.concatenate(loads), system.comm
        system.awake -= passive and not anywhere(system.comm, zs[-1].any() or loads[-1].any())
        rates, b = [e.slowest_rate() for e in equations], self._b
        self._rates = [rate or max(rates) or 1e-2 * transport or 1.0 for rate in rates]
        self._slowest = min(self._rates[: system.awake])
        options = system.equations[0].krylov_options
        self._krylov = Krylov(self._comm, len(b), _NAME, options, _KRYLOV)
        self._inverse: Bordered | None = None
        self._factorisations = 0
        self._set_pace(0.0)

    def _set_pace(self, pace: float) -> None:
        """Set 1 over the step in pseudo-time."""
        self._pace = pace
        system = self._system
        traces = (_NEUTRAL_TRACE if e.has_neutral_modes() else _TRACE for e in system.equations)
        system.masses = [system.gamma * max(pace, t * r) for t, r in zip(traces, self._rates)]

    def _sizes(self, z: np.ndarray) -> np.ndarray:
        """Each field's norm in L2."""
        return norms(self._system.equations, self._system.split(z))

    def _solve(self, r: np.ndarray, floor: float) -> np.ndarray:
        """With the system's Jacobian. Its last factorisation serves while that is the quicker."""
        first, fresh = self._system.equations[0], self._inverse is None
        patience = None if fresh else policy.STALE_JACOBIAN[first.space.geometry.dim]
        self._inverse = self._inverse or self._system.inverse(_NAME)
        self._factorisations += fresh
        try:
            x = self._krylov.solve(
                self._system.jacobian, self._inverse, r, floor, patience, 1e-2, noisy=True
            )
        except StallError:
            self._inverse = None
            if fresh:
                raise
            return self._solve(r, floor)
        first.iterations += self._krylov.iterations
        return self._inverse.kept(x)  # Near its rounding, GMRES drifts where it sees no residual.

    def _floor(self, z: np.ndarray) -> float:
        """The correction that rounding hides, in the state or under a force that is a gradient."""
        system, floor = self._system, 1e-14 * norm(self._comm, z)
        for e, load, rate in zip(system.equations, system.fields(self._b), self._rates):
            response = norm(self._comm, load * e.free) / (e.space.mass_scale * system.gamma * rate)
            floor += 1e-17 * response
        return floor

    @functools.cached_property
    def _resolved(self) -> np.ndarray:
        """For each field, a norm that counts as some motion: its Peclet number is then small."""
        geometry = self._system.equations[0].space.geometry
        speeds = [
            0.0 if e.apart else 1e-2 * self._slowest * geometry.diameter
            for e in self._system.equations
        ]
        return (
            np.array(speeds) * geometry.volume**0.5 * any(e.apart for e in self._system.equations)
        )

    def _correction(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Newton's, and what the nonlinearity adds to it at second order."""
        system, floor = self._system, self._floor(z)
        base = system.nonlinear(z)
        change = self._solve(self._b - system.linear(z, [0.0] * len(self._rates)) - base, floor)
        rest = base + system.derivative(change) - system.nonlinear(z + change)
        system.nonlinear(z)
        return change, self._solve(rest, max(floor, 1e-5 * norm(self._comm, change)))

    def solve(self, tolerance: float, limit: int) -> tuple[Vectors, SteadyReport]:
        """Iterate until a correction is within a relative tolerance."""
        z = self._z
        start, last, tiny = self._sizes(z), math.inf, np.finfo(float).tiny
        remaining, time, cause = 1.0, 0.0, ""
        for iteration in range(1, limit + 1):
            try:
                change, bend = self._correction(z)
            except StallError as error:
                cause = f" {error}"
                self._set_pace(max(4 * self._pace, 100 * self._slowest))
                continue
            sizes, scales = self._sizes(change), np.maximum(self._sizes(z + change), start)
            units = self._system.pooled(np.maximum(scales, self._resolved)) + tiny
            previous, last = last, (sizes / np.maximum(scales, 1e-6 * units)).max()
            done = last <= tolerance or previous / 2 < last < _STAGNANT
            if self._pace == 0 and (done or norm(self._comm, change) <= 100 * self._floor(z)):
                report = SteadyReport(iteration, self._factorisations, float(last))
                return self._system.split(z + change), report
            # The equations are nearly linear over the part for which the bend is a half of it.
            ratio = math.hypot(*self._sizes(bend) / units) / (math.hypot(*sizes / units) + tiny)
            part = min(1.0, 0.5 / (ratio + tiny))
            if part < _DAMPING:
                self._set_pace(max(4 * self._pace, 10 * ratio * self._slowest))
                continue
            z = z + part * change + part**2 * bend
            if self._pace == 0:
                remaining *= 1 - part
                continue
            time += part / self._pace
            pace = self._pace * min(max((3 * ratio) ** 0.5, 0.2), 3.0)
            self._set_pace(0.0 if pace < self._slowest else pace)
        raise ConvergenceError(
            f"No steady state was found in {limit} iterations.{cause} The last correction was "
            f"still {last:.1e} of the fields, after continuation through {1 - remaining:.1%} of "
            f"the forcing and {time:.3g} of pseudo-time. The fields are as they "
            "were. There may be no steady state. If there is one, start nearer to it, from run() "
            "or from the state for milder coefficients."
        )
