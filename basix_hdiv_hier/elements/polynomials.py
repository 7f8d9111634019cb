"""Polynomials sampled at points together with their gradients, for writing bases as formulas."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np


@dataclasses.dataclass(frozen=True)
class Scalar:
    """A scalar field: `value[point]` and `grad[direction, point]`."""

    value: np.ndarray
    grad: np.ndarray

    def __add__(self, other: Scalar | float) -> Scalar:
        if isinstance(other, Scalar):
            return Scalar(self.value + other.value, self.grad + other.grad)
        return Scalar(self.value + other, self.grad)

    def __mul__(self, other: Scalar | float) -> Scalar:
        if isinstance(other, Scalar):
            grad = self.grad * other.value + self.value * other.grad
            return Scalar(self.value * other.value, grad)
        return Scalar(self.value * other, self.grad * other)

    def __sub__(self, other: Scalar | float) -> Scalar:
        return self + other * -1.0

    def __rsub__(self, other: float) -> Scalar:
        return self * -1.0 + other

    __radd__ = __add__
    __rmul__ = __mul__

    def along(self, direction: np.ndarray) -> np.ndarray:
        """The vector field, `[component, point]`, that is this field times a vector."""
        return self.value * direction.reshape(len(direction), -1)


def coordinates(points: np.ndarray) -> list[Scalar]:
    """The Cartesian coordinates at `points[point, direction]`."""
    ones = np.ones(len(points))
    return [Scalar(x, np.outer(e, ones)) for x, e in zip(points.T, np.eye(points.shape[1]))]


def barycentric(points: np.ndarray) -> list[Scalar]:
    """The barycentric coordinates of the reference simplex."""
    x = coordinates(points)
    return [1 - sum(x[1:], x[0]), *x]


def curl(f: Scalar) -> np.ndarray:
    """The vector curl (df/dy, -df/dx) of a scalar in the plane."""
    return np.array([f.grad[1], -f.grad[0]])


def grad_cross(f: Scalar, g: Scalar) -> np.ndarray:
    """grad f x grad g, which is curl(f grad g)."""
    return np.cross(f.grad, g.grad, axis=0)


def jacobi(n: int, a: int, b: int, x: Scalar, t: Scalar | float = 1.0) -> Scalar:
    """The scaled Jacobi polynomial t^n P_n^(a,b)(x/t)."""
    previous, current = x * 0.0 + 1.0, (x * (a + b + 2) + t * (a - b)) * 0.5
    if n == 0:
        return previous
    for k in range(2, n + 1):
        s = 2 * k + a + b
        scale = 2 * k * (k + a + b) * (s - 2)
        linear = (x * (s * (s - 2)) + t * (a * a - b * b)) * ((s - 1) / scale)
        back = t * t * (2 * (k + a - 1) * (k + b - 1) * s / scale)
        previous, current = current, linear * current - previous * back
    return current


def legendre(n: int, x: Scalar, t: Scalar | float = 1.0) -> Scalar:
    """The scaled Legendre polynomial."""
    return jacobi(n, 0, 0, x, t)


def integrated_legendre(n: int, x: Scalar, t: Scalar | float = 1.0) -> Scalar:
    """The scaled integrated Legendre polynomial L_n, n >= 2, which vanishes at x = -t and t."""
    return (legendre(n, x, t) - legendre(n - 2, x, t) * t * t) * (1 / (2 * n - 1))


def with_sum(count: int, total: int) -> Iterator[tuple[int, ...]]:
    """The tuples of `count` indices that add up to `total`, in lexicographic order."""
    return (i for i in itertools.product(range(total + 1), repeat=count) if sum(i) == total)


def with_max(count: int, top: int) -> Iterator[tuple[int, ...]]:
    """The tuples of `count` indices whose largest is `top`, in lexicographic order."""
    return (i for i in itertools.product(range(top + 1), repeat=count) if max(i) == top)
