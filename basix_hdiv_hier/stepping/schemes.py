"""Runge-Kutta schemes. All stages of a scheme have the same matrix."""

import dataclasses

import numpy as np


def _square(rows: tuple[tuple[float, ...], ...]) -> np.ndarray:
    return np.array([np.pad(row, (0, len(rows) - len(row))) for row in rows])


@dataclasses.dataclass(frozen=True)
class Scheme:
    """An L-stable, singly diagonally implicit scheme, perhaps with an explicit partner.

    Attributes:
        order: Its order p.
        error_constant: About a step's error for y' = y, over dt^(p + 1).
        implicit: The rows of the Butcher matrix, up to the diagonal.
        weights: Its weights; by default the last row.
        explicit: If set, transport is explicit, with these weights on the step's start and the
            earlier stages.
    """

    order: int
    error_constant: float
    implicit: tuple[tuple[float, ...], ...]
    weights: tuple[float, ...] | None = None
    explicit: tuple[tuple[float, ...], ...] | None = None

    @property
    def combination(self) -> np.ndarray:
        """The step's increment as a combination of the stages' increments."""
        if self.weights is None:
            return np.eye(len(self.implicit))[-1]
        return np.linalg.solve(_square(self.implicit).T, self.weights)

    @property
    def curvature(self) -> np.ndarray:
        """The same for dt^2 times the second derivative."""
        matrix = _square(self.implicit)
        times = matrix.sum(axis=1)
        terms = [times, matrix @ times]
        if self.explicit:
            terms.append(_square(self.explicit) @ np.append(0, times[:-1]))
        return np.linalg.lstsq(np.array(terms), [0, 1, 1][: len(terms)])[0]

    @property
    def error(self) -> np.ndarray:
        """The same for three times the error constant, times dt^p times the p-th derivative."""
        A = _square(self.implicit)
        c = A.sum(axis=1)
        lower = [c, A @ c, A @ c**2, A @ A @ c][: len(c) - 1]
        leading = np.linalg.matrix_power(A, self.order - 1) @ c
        return np.linalg.solve([*lower, leading], 3 * self.error_constant * np.eye(len(c))[-1])

    @property
    def stage_values(self) -> tuple[np.ndarray, np.ndarray]:
        """Times within the step, and weights `[stage, time]` for a known function's values there.

        They give the stages of y' = the derivative of the polynomial through those values.
        """
        A, nodes, powers = (
            _square(self.implicit),
            np.linspace(0, 1, self.order + 1),
            np.arange(self.order + 1),
        )
        stages = (powers == 0) + A @ (powers * A.sum(axis=1)[:, None] ** (powers - 1))
        return nodes, stages @ np.linalg.inv(nodes[:, None] ** powers)


_G2 = 1 - 0.5**0.5
_G3 = 0.43586652150845899942  # The middle root of 6 g^3 - 18 g^2 + 9 g - 1.

SCHEMES = {
    # Pareschi and Russo. It is algebraically stable too, so it never adds energy.
    "sdirk2": Scheme(2, 0.04, ((_G2,), (1 - 2 * _G2, _G2)), weights=(0.5, 0.5)),
    # Alexander.
    "sdirk3": Scheme(
        3,
        0.026,
        (
            (_G3,),
            ((1 - _G3) / 2, _G3),
            (-(6 * _G3**2 - 16 * _G3 + 1) / 4, (6 * _G3**2 - 20 * _G3 + 5) / 4, _G3),
        ),
    ),
    # Hairer and Wanner.
    "sdirk4": Scheme(
        4,
        0.001,
        (
            (1 / 4,),
            (1 / 2, 1 / 4),
            (17 / 50, -1 / 25, 1 / 4),
            (371 / 1360, -137 / 2720, 15 / 544, 1 / 4),
            (25 / 24, -49 / 48, 125 / 16, -85 / 12, 1 / 4),
        ),
    ),
    # A third-order pair of the kind of Ascher, Ruuth and Spiteri. The explicit part's stability
    # polynomial ends in z^4 / 48, which allows upwind transport 1.7 times the step that theirs
    # does, with any amount of implicit damping. The diagonal and the stages' times fix the rest.
    "explicit": Scheme(
        3,
        0.03,
        ((1 / 4,), (1 / 2, 1 / 4), (17 / 40, -7 / 40, 1 / 4), (5 / 12, -1 / 12, 5 / 12, 1 / 4)),
        explicit=((1 / 4,), (-1 / 4, 1), (3 / 10, 0, 1 / 5), (1 / 4, -1 / 12, 5 / 12, 5 / 12)),
    ),
}
