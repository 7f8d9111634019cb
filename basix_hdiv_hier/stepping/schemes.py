"""Runge-Kutta schemes. All stages of a scheme have the same matrix."""

import dataclasses

import numpy as np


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
        size = len(self.implicit)
        if self.weights is None:
            return np.eye(size)[-1]
        matrix = np.array([np.pad(row, (0, size - len(row))) for row in self.implicit])
        return np.linalg.solve(matrix.T, self.weights)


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
    # The third-order (4,4,3) pair of Ascher, Ruuth and Spiteri.
    "explicit": Scheme(
        3,
        0.09,
        ((1 / 2,), (1 / 6, 1 / 2), (-1 / 2, 1 / 2, 1 / 2), (3 / 2, -3 / 2, 1 / 2, 1 / 2)),
        explicit=(
            (1 / 2,),
            (11 / 18, 1 / 18),
            (5 / 6, -5 / 6, 1 / 2),
            (1 / 4, 7 / 4, 3 / 4, -7 / 4),
        ),
    ),
}
