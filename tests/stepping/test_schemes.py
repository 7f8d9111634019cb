"""The tables of the Runge-Kutta schemes."""

import itertools

import numpy as np
import pytest

from basix_hdiv_hier.stepping.schemes import SCHEMES

PAIR = SCHEMES["explicit"]
EXPLICIT = np.array([np.zeros(5), *(np.pad(row, (0, 5 - len(row))) for row in PAIR.explicit)])
IMPLICIT = np.array([np.zeros(5), *(np.pad(row, (1, 4 - len(row))) for row in PAIR.implicit)])


def growth(explicit, implicit):
    return abs(
        np.linalg.solve(np.eye(5) - explicit * EXPLICIT - implicit * IMPLICIT, np.ones(5))[-1]
    )


def test_the_pair_is_of_third_order():
    c = IMPLICIT.sum(axis=1)
    assert EXPLICIT.sum(axis=1) == pytest.approx(c)
    for A, B in itertools.product((EXPLICIT, IMPLICIT), repeat=2):
        assert [A[-1].sum(), A[-1] @ c, A[-1] @ c**2, A[-1] @ B @ c] == pytest.approx(
            [1, 1 / 2, 1 / 3, 1 / 6]
        )


def test_the_pair_is_stable_for_upwinding_with_any_damping():
    dampings = np.append(0, np.geomspace(1e-2, 1e6, 30))
    disc = 1.99 * (np.exp(1j * np.linspace(0, np.pi, 30)) - 1)
    assert max(growth(z, -damping) for z in disc for damping in dampings) <= 1 + 1e-12
    assert max(growth(0, 1j * y) for y in dampings) <= 1 + 1e-12 and growth(0, -1e9) < 1e-7
