"""What both solvers share: the step and its size, and the state that a checkpoint holds."""

import abc
import contextlib
import dataclasses
import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..errors import BlowUpError, CheckpointError, ConvergenceError
from ..fields.cleaning import CleaningReport
from ..io import checkpoint
from ..linalg import log
from ..parallel import anywhere
from . import runge_kutta
from .accuracy import Accuracy, theta_of
from .equation import Equation, Vectors
from .run import Runnable, finite
from .schemes import SCHEMES
from .spectrum import Calibration, projection

_SET_ONCE = {
    "velocity",
    "resistivity",
    "viscosity",
    "source",
    "force",
    "mean_field",
    "boundaries",
    "walls",
    "scheme",
    "cfl",
}


class Stepper(Runnable):
    """Advances solenoidal fields in time.

    Attributes:
        step: The number of steps taken.
    """

    _equations: Sequence[Equation]

    def __init__(
        self,
        dt: Any,
        scheme: str,
        cfl: float,
        t: float | None,
        time: fem.Constant | None,
    ):
        if time is not None and not (isinstance(time, fem.Constant) and time.ufl_shape == ()):
            raise TypeError("time must be a scalar dolfinx.fem.Constant; to set the start, use t.")
        self._time = time
        self._t = finite("t", t if t is not None else 0.0 if time is None else time)
        self._configure(dt, scheme, cfl)
        self.step, self._automatic_dt = 0, 0.0
        self._calibration: Calibration | None = None
        #: For each field, theta over dt in the last step; see `accuracy`.
        self._paces: list[float] | None = None
        self._reports: dict[str, CleaningReport] = {}

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _SET_ONCE:  # Otherwise the assignment would pass, and change nothing.
            raise AttributeError(
                f"{name} is set when the solver is made. For a coefficient that changes, pass a "
                "Constant or a Function and change its values."
            )
        super().__setattr__(name, value)

    def _configure(self, dt: Any, scheme: str, cfl: float) -> None:
        if scheme not in SCHEMES:
            raise ValueError(f"scheme must be one of {', '.join(SCHEMES)}, not {scheme!r}.")
        if dt is None and scheme != "explicit":
            raise ValueError("dt=None, a step from the CFL condition, needs scheme='explicit'.")
        if dt is not None:
            finite("dt", dt, positive=True)
        self._dt, self._scheme, self._cfl = dt, scheme, finite("cfl", cfl, positive=True)

    def _start(self) -> None:
        """Check the coefficients and clean the fields; a subclass's last step of set-up."""
        with self._clock():
            self._update(self._t)
            self._adopt_edits()

    @property
    def _comm(self) -> MPI.Comm:
        return self._equations[0].comm

    @property
    def _implicit(self) -> bool:
        """Whether the stages hold the transport terms."""
        return SCHEMES[self._scheme].explicit is None

    @property
    def t(self) -> float:
        """The time."""
        return self._t

    @t.setter
    def t(self, value: float) -> None:
        self._t = finite("t", value)
        self._set_time(self._t)

    @property
    def dt(self) -> float:
        """The size of the next step. Set it to a number, or to None for the CFL condition's."""
        if self._dt is not None:
            return finite("dt", self._dt, positive=True)
        self._fields[0].check_mesh()
        return self._from_cfl(self._bound())

    @dt.setter
    def dt(self, value: Any) -> None:
        self._configure(value, self._scheme, self._cfl)

    def _bound(self) -> float:
        self._update(self._t)
        return self._max_step([field.x for field in self._fields])

    def _from_cfl(self, bound: float) -> float:
        if math.isinf(bound):
            raise ValueError("Nothing moves, so the CFL condition gives no step. Set dt.")
        wanted = bound * self._gain(bound) * min(self._cfl, 1.0)
        # A step that is nearly right is kept, since each change costs a factorisation.
        if not 0.88 * wanted <= self._automatic_dt <= wanted:
            self._automatic_dt = 0.96 * wanted
        return self._automatic_dt

    @property
    def statistics(self) -> dict[str, int]:
        """The factorisations (or preconditioner set-ups) and Krylov iterations so far."""
        return {
            "factorisations": sum(equation.factorisations for equation in self._equations),
            "iterations": sum(equation.iterations for equation in self._equations),
        }

    @abc.abstractmethod
    def _transport(self, xs: Vectors) -> Vectors:
        """The transport terms' functionals, at the time of the last update."""

    @abc.abstractmethod
    def _max_step(self, xs: Vectors) -> float:
        """A cheap bound on the explicit scheme's step, at the time of the last update."""

    @abc.abstractmethod
    def _jacobian(self, xs: Vectors) -> Callable[[Vectors], Vectors]:
        """That of the transport terms, for directions of unit norm in L2."""

    @log.stage("step limit")
    def _gain(self, bound: float) -> float:
        """The explicit limit at the present state, over its bound."""
        if self._calibration is None or not self._calibration.holds(bound, self.step):
            jacobian = self._jacobian([field.x for field in self._fields])
            matrix = projection(self._equations, jacobian)
            self._calibration = Calibration.of(SCHEMES["explicit"], matrix, bound, self.step)
        return max(self._calibration.gain, self._cfl) if self._cfl > 1 else self._calibration.gain

    def _solve_stage(self, guesses: Vectors, loads: Vectors, gamma: float) -> Vectors:
        """Solve each equation by itself; that is the whole stage unless they are coupled."""
        solutions = []
        for equation, z, b in zip(self._equations, guesses, loads):
            with log.stage(equation.name.removeprefix("The ")):
                solutions.append(equation.solve(z, b, gamma))
        return solutions

    def _set_time(self, t: float) -> None:
        if self._time is not None:
            self._time.value = t

    @log.stage("coefficients")
    def _update(self, t: float) -> None:
        self._set_time(t)
        for equation in self._equations:
            equation.update(t)

    @contextlib.contextmanager
    def _clock(self) -> Iterator[None]:
        """Leave the user's time constant at the solver's time, whatever happens."""
        try:
            yield
        finally:
            self._set_time(self._t)

    def _adopt_edits(self) -> None:
        cleaned = [
            (f, *f.cleaned(sealed=f is not self._fields[-1])) for f in self._fields if f.edited()
        ]
        for field, x, report in cleaned:
            field.publish(x)
            self._reports[field.name] = report

    def _check_bounded(self, vectors: Iterable[np.ndarray]) -> None:
        if anywhere(self._comm, not all(np.abs(v).max(initial=0) < 1e100 for v in vectors)):
            raise BlowUpError(
                f"The run blew up in step {self.step + 1}, from t = {self._t:g}. The fields are "
                "as they were before that step. Reduce dt or cfl."
            )

    def advance(self) -> None:
        """Take one step, and update the fields in place. After an error they are unchanged."""
        self._advance(math.inf)

    @log.stage("step")
    def _advance(self, until: float) -> None:
        with self._clock():
            self._adopt_edits()
            bound = math.inf if self._implicit else self._bound()
            dt = self._from_cfl(bound) if self._dt is None else self.dt
            if until - self._t < dt * (1 - 1e-8):
                dt = until - self._t
            if SCHEMES[self._scheme].explicit:
                dt, (result, self._paces) = self._explicit_step(dt, bound)
            else:
                result, self._paces = self._try_step(dt)
            for field, equation, x in zip(self._fields, self._equations, result):
                field.publish(field.balanced(x, equation.closed) if field.constrained else x)
            lands = until - self._t < dt * (1 + 1e-8)
            self._t, self.step = until if lands else self._t + dt, self.step + 1

    def _try_step(self, dt: float) -> tuple[Vectors, list[float]]:
        def solve(guesses: Vectors, loads: Vectors, gamma: float) -> Vectors:
            self._check_bounded(loads)
            return self._solve_stage(guesses, loads, gamma)

        def update(elapsed: float) -> None:
            self._update(self._t + elapsed)

        transport = log.stage("transport")(self._transport)
        scheme, start = SCHEMES[self._scheme], [field.x for field in self._fields]
        for k, equation in enumerate(self._equations):
            equation.accuracy = Accuracy(scheme, self._paces[k] * dt if self._paces else None)
        try:
            result, stages = runge_kutta.step(
                scheme, self._equations, start, dt, update, transport, solve
            )
        except ConvergenceError as error:
            raise ConvergenceError(
                f"Step {self.step + 1}, from t = {self._t:g}, failed. {error}"
            ) from error
        self._check_bounded(result)
        return result, [theta_of(self._comm, scheme, states) / dt for states in zip(*stages)]

    def _explicit_step(self, dt: float, bound: float) -> tuple[float, tuple[Vectors, list[float]]]:
        """The step taken and its result. The limit holds at its start, and roughly at its end."""
        gain = max(self._cfl, 1.0)
        # A given step within the bound needs no spectrum.
        if self._dt is None or dt > gain * bound:
            gain = self._gain(bound)
        if dt <= (limit := gain * bound):
            for _ in range(30):
                result = self._try_step(dt)
                limit = gain * self._max_step(result[0])
                if dt <= 1.25 * limit:
                    return dt, result
                if self._dt is not None:
                    break
                dt /= 2
        raise BlowUpError(
            f"dt = {dt:g} is too long for the explicit scheme in step {self.step + 1}: the CFL "
            f"limit is {limit:.3g}. Use dt=None or an implicit scheme."
        )

    @log.stage("output")
    def save_checkpoint(self, path: str | os.PathLike) -> None:
        """Write the fields and the stepper's state, replacing the file only once all is written."""
        self._adopt_edits()
        state = {
            "t": self._t,
            "step": self.step,
            "dt": None if self._dt is None else self.dt,
            "automatic_dt": self._automatic_dt,
            "scheme": self._scheme,
            "cfl": self._cfl,
            "paces": self._paces,
            "calibration": self._calibration and dataclasses.astuple(self._calibration),
            "constrained": self._fields[-1].constrained,
        }
        checkpoint.write(path, self._fields, state)

    def load_checkpoint(self, path: str | os.PathLike) -> None:
        """Take the fields, time, step count, dt and scheme from a file of any number of ranks."""
        self._fields[0].check_mesh()
        state, coefficients = checkpoint.read(path, self._fields, SCHEMES)
        if state["constrained"] != self._fields[-1].constrained:
            raise CheckpointError(f"{path} is of a run with constrained={state['constrained']}.")
        dt = self._dt if isinstance(self._dt, fem.Constant) and state["dt"] else state["dt"]
        self._configure(dt, state["scheme"], state["cfl"])
        if isinstance(dt, fem.Constant):
            dt.value = state["dt"]
        self.t, self.step, self._automatic_dt = state["t"], state["step"], state["automatic_dt"]
        self._paces, calibration = state.get("paces"), state.get("calibration")
        self._calibration = calibration and Calibration(*calibration)
        for field, values in zip(self._fields, coefficients):
            field.publish(field.adopt(values))
