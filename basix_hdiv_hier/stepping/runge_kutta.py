"""One Runge-Kutta step of several solenoidal fields."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .equation import Equation, Vectors
from .schemes import Scheme
from .terms import norms


def _combine(scale: float, weights: Iterable[float], vectors: Iterable[np.ndarray | None]) -> Any:
    return sum(scale * w * v for w, v in zip(weights, vectors) if v is not None and w != 0)


class Step(NamedTuple):
    """The fields after a step; those at its start and in its stages; and the last stage's loads."""

    fields: Vectors
    stages: list[Vectors]
    loads: Vectors

    def errors(
        self, scheme: Scheme, equations: Sequence[Equation], whole: np.ndarray
    ) -> np.ndarray:
        """An estimate for each field, whose norm is `whole`. What rounding explains counts as none.

        An offset, as of a temperature in kelvin, must not excuse errors in the rest of the field.
        So those are magnified by the ratio of the whole to that rest.
        """
        errors = [scheme.error @ (np.array(states[1:]) - states[0]) for states in zip(*self.stages)]
        noise = [
            100 * e.noise(x, b) * e.space.mass_scale**0.5
            for e, x, b in zip(equations, self.fields, self.loads)
        ]
        rest, *varying = (
            norms(equations, [x - e.offset(x) for e, x in zip(equations, xs)])
            for xs in (errors, self.stages[0], self.fields)
        )
        ratio = whole / np.max([*varying, 1e-4 * whole + np.finfo(float).tiny], axis=0)
        return np.maximum(np.maximum(norms(equations, errors) - noise, ratio * (rest - noise)), 0)


def step(
    scheme: Scheme,
    equations: Sequence[Equation],
    start: Vectors,
    dt: float,
    update: Callable[[float], None],
    transport: Callable[[Vectors], Vectors],
    solve: Callable[[Vectors, Vectors, float], Vectors],
) -> Step:
    """Take one step.

    Rates are kept as functionals, so they need no mass solve.

    Args:
        scheme: The scheme.
        equations: Each field's stage problem.
        start: The fields before the step.
        dt: The step.
        update: Evaluates the coefficients at this time after the step's start.
        transport: The transport terms of some fields, for an explicit scheme.
        solve: Solves a stage, given the first guesses, the right-hand sides and gamma.
    """
    masses = [equation.space.mass(x) for equation, x in zip(equations, start)]
    transports: list[Vectors] = []
    rates: list[Vectors] = []
    wall_rates: list[list[np.ndarray | None]] = []
    stages, drift, elapsed = [start], [0 * x for x in start], 0.0
    for i, row in enumerate(scheme.implicit):
        if scheme.explicit:
            update(elapsed * dt)
            transports.append(transport(stages[-1]))
        gamma, stretch, elapsed = dt * row[-1], sum(row) / elapsed if i else 0.0, sum(row)
        update(elapsed * dt)
        wall_rates.append([equation.wall_rate() for equation in equations])

        known, lifted, guesses, loads = [], [], [], []
        for k, equation in enumerate(equations):
            known.append(masses[k] + _combine(dt, row[:-1], (r[k] for r in rates)))
            if scheme.explicit:
                known[k] -= _combine(dt, scheme.explicit[i], (r[k] for r in transports))
            # The flux through closed walls obeys an ordinary equation; the rest is extrapolated.
            lifted.append(start[k] + _combine(dt, row, (r[k] for r in wall_rates)))
            guess, load = equation.system(lifted[k] + stretch * drift[k], known[k], gamma)
            guesses.append(guess)
            loads.append(load)

        stages.append([z[: len(x)] for z, x in zip(solve(guesses, loads, gamma), start)])
        drift = [x - base for x, base in zip(stages[-1], lifted)]
        if i + 1 < len(scheme.implicit):
            rates.append(
                [(e.space.mass(x) - b) / gamma for e, x, b in zip(equations, stages[-1], known)]
            )
    weights = scheme.combination
    increments = [
        _combine(1.0, weights, (s[k] - x for s in stages[1:])) for k, x in enumerate(start)
    ]
    return Step([x + dx for x, dx in zip(start, increments)], stages, loads)
