"""Boundary data for the stages of a step.

A stage is not the solution at the stage's time, so boundary values from that time would cost the
scheme its order. The stages take what the scheme itself makes of the data's rate of change instead,
from a polynomial through some values within the step. The step still ends on the exact values.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from .schemes import Scheme

Data = Sequence[np.ndarray]


class Span(NamedTuple):
    """A step that is about to be tried. `set_time` sets the user's `Constant`."""

    scheme: Scheme
    t: float
    dt: float
    set_time: Callable[[float], None]


class Followed(Protocol):
    revision: int

    def update(self, t: float) -> None: ...


class Staged:
    """Some arrays, which are the same objects for as long as their values are.

    Args:
        inputs: The coefficients that they depend on.
        make: Makes them from the present values of those.
    """

    def __init__(self, inputs: Sequence[Followed], make: Callable[[], Data]):
        self._inputs, self._make = inputs, make
        self._made: tuple[int, Data] | None = None
        self._stages: dict[float, Data] = {}

    def at(self, t: float) -> Data:
        if t in self._stages:
            return self._stages[t]
        for part in self._inputs:
            part.update(t)
        revision = sum(part.revision for part in self._inputs)
        if self._made is None or self._made[0] != revision:
            self._made = revision, self._make()
        return self._made[1]

    def combined(
        self, times: np.ndarray, weights: np.ndarray, set_time: Callable[[float], None]
    ) -> list[Data] | None:
        """The sums with `weights[sum, time]` of the data; None if those are the same throughout."""
        samples = []
        for t in times.tolist():
            set_time(t)
            samples.append(self.at(t))
        if all(sample is samples[0] for sample in samples):
            return None
        return list(zip(*(np.tensordot(weights, np.array(arrays), 1) for arrays in zip(*samples))))

    @contextlib.contextmanager
    def within(self, span: Span) -> Iterator[None]:
        """Give the stages their own values."""
        scheme, t, dt, set_time = span
        nodes, weights = scheme.stage_values
        stages = self.combined(t + nodes * dt, weights, set_time) or ()
        self._stages = {t + sum(row) * dt: data for row, data in zip(scheme.implicit, stages)}
        try:
            yield
        finally:
            self._stages = {}
