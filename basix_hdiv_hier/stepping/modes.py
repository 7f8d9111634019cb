"""The modes of the equations, linearised about a state.

With M dx/dt = -J x, the operator (s M + J)^-1 M has the eigenvalues 1 / (s - rate). Its results
meet every constraint, so whatever a constraint, an insulator or a trapped flux rules out has the
eigenvalue zero, and is never found. A real s maps the rates to the left of it into a disc, with
the fastest-growing ones nearest the rim. A complex s doubles the unknowns, which stay real.
"""

import cmath
import dataclasses
from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from ..errors import ConvergenceError
from ..fields.state import UserField
from ..linalg.eigen import Eigenspace, Unresolved, by_parts, ritz_pairs
from ..linalg.krylov import Krylov
from ..linalg.residual import as_preconditioner
from ..parallel import norm
from .spectrum import noise
from .system import System, each
from .terms import norms

_NAME = "The solve for a mode"
_KRYLOV = {"ksp_gmres_restart": 100, "ksp_rtol": 1e-10}
#: Growth this many times faster than is typical counts as infinite.
_FAR = 1e6
_WORST_RESIDUAL = 1e-5


@dataclasses.dataclass(frozen=True)
class Mode:
    """The perturbation Re((real + i imag) exp(rate t)), of unit norm in L2.

    Attributes:
        rate: The growth rate, plus i times the angular frequency.
        residual: That of the eigenproblem, relative to the mode, after the inverse is applied.
        real: The real part of each field, by name. The phase makes it the larger part.
        imag: The imaginary parts.
    """

    rate: complex
    residual: float
    real: dict[str, fem.Function] = dataclasses.field(repr=False)
    imag: dict[str, fem.Function] = dataclasses.field(repr=False)


class ShiftInverse:
    """(s M + J)^-1, on the fields one after another; if s is complex, on both parts of them.

    Attributes:
        weights: What each entry is multiplied by, so that no field's units hide the others.
    """

    def __init__(self, system: System, shift: complex):
        self._system, self._frequency, self.comm = system, shift.imag, system.comm
        system.masses = [system.gamma * shift.real] * len(system.equations)
        self.copies, self._spaces = 1 + (shift.imag != 0), [e.space for e in system.equations]
        self._at = np.concatenate(system.fields(np.arange(system.size)))
        if self.copies == 2:
            self._at = np.concatenate([self._at, system.size + self._at])
        self._bordered = system.inverse(_NAME, shift.imag)
        self._inverse = as_preconditioner(self._bordered)
        options = system.equations[0].krylov_options
        self._krylov = Krylov(self.comm, self.copies * system.size, _NAME, options, _KRYLOV)
        self._seed, self.weights = 0, np.ones(len(self._at))
        self._balance()
        load = self._load(r := self.mass(self._noise()))
        x = self._inverse(load)
        error = self._inverse(load - self._matrix(x))
        self._gain = norm(self.comm, self._fields(x)) / norm(self.comm, r)
        self._error = norm(self.comm, self._fields(error)) / norm(self.comm, self._fields(x))

    def _balance(self) -> None:
        """Give each scalar the size that the other fields have in a smooth response."""
        equations, x = [*self._system.equations] * self.copies, self._noise()
        apart = np.array([equation.apart for equation in equations])
        if apart.any():
            for _ in range(2):
                x = self._fields(self._inverse(self._load(self.mass(x / norm(self.comm, x)))))
            sizes = np.linalg.norm(norms(equations, self.split(x)).reshape(self.copies, -1), axis=0)
            sizes = np.tile(sizes, self.copies)
            factors = np.where(apart, sizes[~apart].max() / sizes, 1.0)
            self.weights = np.repeat(factors, list(map(len, self.split(x))))

    def _fields(self, z: np.ndarray) -> np.ndarray:
        return z[self._at] * self.weights

    def split(self, x: np.ndarray) -> list[np.ndarray]:
        """The fields of a vector, or of one of its two parts."""
        sizes = [space.dofs.size for space in self._spaces]
        return np.split(x, np.cumsum(sizes * (len(x) // sum(sizes)))[:-1])

    def mass(self, x: np.ndarray) -> np.ndarray:
        return each([space.mass for space in self._spaces] * self.copies, self.split(x))

    def _load(self, r: np.ndarray) -> np.ndarray:
        load = np.zeros(self.copies * self._system.size)
        load[self._at] = self._system.gamma * r / self.weights
        return load

    def _matrix(self, z: np.ndarray) -> np.ndarray:
        result = each([self._system.jacobian] * self.copies, np.split(z, self.copies))
        if self.copies == 2:
            real, imag = np.split(self._frequency * self._load(self.mass(self._fields(z))), 2)
            result += np.concatenate([-imag, real])
        return result

    def checked(self, r: np.ndarray) -> np.ndarray:
        load, weights = self._load(r), np.ones(self.copies * self._system.size)
        weights[self._at] = self.weights
        weighted = self._krylov.solve(
            lambda z: self._matrix(z / weights),
            lambda b: weights * self._inverse(b),
            load,
            1e-13 * self._gain * norm(self.comm, r),
            enough=1e-8,
            noisy=True,
        )
        return self._fields(self._bordered.kept(weighted / weights))

    def __call__(self, r: np.ndarray) -> np.ndarray:
        """With as little work as the factorisation's accuracy allows."""
        if self._error > 1e-4:
            return self.checked(r)
        z = self._inverse(load := self._load(r))
        if self._error > 1e-8:
            z += self._inverse(load - self._matrix(z))
        return self._fields(z)

    def negative(self, r: np.ndarray) -> np.ndarray:
        """The inverse of what has the eigenvalues rate - s."""
        return -self(r)

    def _noise(self) -> np.ndarray:
        seeds = range(self._seed, self._seed + self.copies * len(self._spaces))
        self._seed = seeds.stop
        return np.concatenate(list(map(noise, self._spaces * self.copies, seeds)))

    def start(self) -> np.ndarray:
        return self(self.mass(self._noise()))


def _mode(
    inverse: ShiftInverse,
    fields: Sequence[UserField],
    rate: complex,
    residual: float,
    x: np.ndarray,
) -> Mode:
    x = x / inverse.weights[: len(x)]
    weighted = by_parts(inverse.mass, x)
    square, size = (inverse.comm.allreduce(a @ weighted) for a in (x, x.conj()))
    x = x * np.exp(-0.5j * np.angle(square)) / abs(size) ** 0.5
    real, imag = (
        {f.name: f.as_function(part.copy()) for f, part in zip(fields, inverse.split(values))}
        for values in (x.real, x.imag)
    )
    return Mode(complex(rate), float(residual), real, imag)


def _search(
    system: System, count: int, near: complex | None, scale: float
) -> tuple[complex, ShiftInverse, np.ndarray]:
    """The shift, its inverse, and a basis of the wanted modes.

    Rates that lie close together look alike from afar, so the shift may move towards them.
    """
    shift = complex(scale if near is None else near + 1e-4 * scale)
    target = _FAR * scale if near is None else None
    for attempt in range(3):
        inverse = ShiftInverse(system, shift)
        space = Eigenspace(inverse.comm, inverse.negative, inverse.mass, inverse.start, target)
        try:
            space.find(count * inverse.copies)
            break
        except Unresolved as error:
            gap = error.leading  # From the shift to the leading rate.
            if near is not None or attempt == 2 or not abs(gap.imag) < abs(gap.real) / 2:
                known = f" One rate is about {shift + gap:.4g}." * cmath.isfinite(gap)
                raise ConvergenceError(
                    f"The modes were not found. {error}{known} The mesh may have fewer, or weakly "
                    "damped ones may lie close together; ask for fewer, or for those near a rate."
                ) from None
            shift += gap.real + max(abs(gap.imag), abs(gap.real) / 30)
            del inverse, space  # Their memory serves the next factorisation.
    return shift, inverse, space.basis


def modes(
    system: System, fields: Sequence[UserField], count: int, near: complex | None, scale: float
) -> list[Mode]:
    """The fastest-growing modes, or those nearest to a rate, for a system at its present state.

    `scale` is about the largest frequency or growth rate that a smooth mode can have.
    """
    shift, inverse, basis = _search(system, count, near, scale)
    images = np.array([inverse.checked(inverse.mass(x)) for x in basis])
    if inverse.copies == 2:
        basis, images = (np.tensordot([1, 1j], np.split(a, 2, axis=1), 1) for a in (basis, images))
    values, vectors, residuals = ritz_pairs(inverse.comm, inverse.mass, basis, images)
    rates = shift - 1 / values
    # Rounding may turn a real rate that occurs twice into a complex pair.
    real = np.abs(rates.imag) < 1e-8 / np.abs(values)
    if inverse.copies == 1:
        vectors[real] = np.where((rates.imag < 0)[:, None], vectors.imag, vectors.real)[real]
    rates[real] = rates[real].real
    keys = -rates.real if near is None else np.abs(rates - near)
    finite = np.flatnonzero(np.abs(values) * (scale + abs(shift)) * _FAR > 0.1)
    chosen = finite[np.lexsort((-rates.imag[finite], keys[finite]))][:count]
    if len(chosen) < count:
        raise ValueError(f"The equations have only {len(chosen)} modes on this mesh, not {count}.")
    if not residuals[chosen].max() < _WORST_RESIDUAL:
        raise ConvergenceError(
            f"A mode's residual is {residuals[chosen].max():.1e}. Ask for those near a rate."
        )
    doubts = (residuals + 1e-15) / np.abs(values) / np.maximum(np.abs(rates), scale)
    if doubts[chosen].max() > 1e-3:
        raise ConvergenceError(
            f"The rates are too far from {shift:.3g} to be told apart from there."
        )
    chosen = chosen[np.argsort(-rates.real[chosen], kind="stable")]
    return [_mode(inverse, fields, rates[i], residuals[i], vectors[i]) for i in chosen]
