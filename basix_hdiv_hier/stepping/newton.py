"""A Newton-Krylov solve of a stage whose equations are coupled by nonlinear transport."""

from collections.abc import Callable, Sequence

import numpy as np

from ..errors import ConvergenceError
from ..linalg import log
from ..linalg.failures import StallError
from ..linalg.krylov import Krylov
from ..linalg.residual import as_preconditioner
from ..parallel import norm
from .equation import Equation, Vectors

_MAX_ITERATIONS = 25
_KRYLOV = {"ksp_gmres_restart": 150, "ksp_rtol": 1e-4, "ksp_max_it": 1500}
#: A linear solve that gains this much serves Newton's method. Differences cannot vouch for more.
_ENOUGH = 1e-2


class Newton:
    """Differences give the Jacobian's action, and each equation's own inverse preconditions it."""

    def __init__(self, equations: Sequence[Equation]):
        self._equations, self._comm = equations, equations[0].comm
        self._options = equations[0].krylov_options
        self._krylov: dict[int, Krylov] = {}

    @log.stage("coupled solve")
    def solve(
        self,
        transport: Callable[[Vectors], Vectors],
        guesses: Vectors,
        loads: Vectors,
        gamma: float,
    ) -> Vectors:
        """Solve apply(z) + gamma transport(z) = loads, to the step's tolerance."""
        equations, comm = self._equations, self._comm
        cuts = np.cumsum([len(z) for z in guesses])[:-1]
        z, b = np.concatenate(guesses), np.concatenate(loads)
        inverses = [equation.preconditioner(gamma) for equation in equations]
        tolerance = 30 * sum(e.noise(*pair) for e, *pair in zip(equations, guesses, loads))
        if len(z) not in self._krylov:
            self._krylov[len(z)] = Krylov(comm, len(z), "The coupled solve", self._options, _KRYLOV)
        krylov = self._krylov[len(z)]

        def linear(v: np.ndarray) -> np.ndarray:
            return np.concatenate([e.apply(p, gamma) for e, p in zip(equations, np.split(v, cuts))])

        def nonlinear(v: np.ndarray) -> np.ndarray:
            parts = np.split(v, cuts)
            terms = transport([p[: e.space.dofs.size] for e, p in zip(equations, parts)])
            return gamma * np.concatenate(
                [np.pad(t, (0, len(p) - len(t))) for t, p in zip(terms, parts)]
            )

        @as_preconditioner
        def precondition(r: np.ndarray) -> np.ndarray:
            return np.concatenate([inverse(p) for inverse, p in zip(inverses, np.split(r, cuts))])

        def jacobian(v: np.ndarray) -> np.ndarray:
            size = norm(comm, v)
            h = 1e-7 * scale / size if size else 1.0
            return linear(v) + (nonlinear(z + h * v) - base) / h

        accuracies = [equation.relaxed(gamma) for equation in equations]
        accuracy = min(accuracies, key=lambda a: a.tolerance if a else 0)
        if all(equation.factorised for equation in equations):
            accuracy = None

        def forcing(first: float) -> float:
            """A linear solve gains nothing beyond the goal, or beyond the nonlinearity."""
            return max(goal / 2, first * min(first / scale, 0.05))

        sizes, iterations = [], 0
        for _ in range(_MAX_ITERATIONS):
            base = nonlinear(z)
            residual = b - linear(z) - base
            sizes.append(norm(comm, precondition(residual)))
            scale = max(norm(comm, z), sizes[0])
            goal = accuracy.goal(sizes[0]) if accuracy else 0.0
            stalled = len(sizes) > 2 and sizes[-2] / 2 < sizes[-1] <= 1e-9 * scale
            if stalled or sizes[-1] <= max(tolerance, 3e-12 * scale, goal):
                for equation in equations:
                    equation.record(iterations // len(equations))
                parts = zip(equations, np.split(z, cuts), np.split(residual, cuts))
                return [e.conserving(x, r.copy) if accuracy else x for e, x, r in parts]
            if not sizes[-1] < 100 * sizes[0]:
                break
            limits = [limit for e in equations if (limit := e.patience(gamma))]
            try:
                z = z + krylov.solve(
                    jacobian,
                    precondition,
                    residual,
                    tolerance / 3,
                    2 * min(limits, default=0),
                    _ENOUGH,
                    forcing if accuracy else None,
                )
            except StallError as error:
                if not sum(equation.strengthen(gamma) for equation in equations):
                    raise ConvergenceError(f"{error} {equations[0].advice()}") from None
                return self.solve(transport, np.split(z, cuts), loads, gamma)
            iterations += krylov.iterations
        loose = krylov.ksp.rtol > _ENOUGH and sizes[-1] < sizes[0]
        raise ConvergenceError(
            f"Newton's method did not converge: the residual went from {sizes[0]:.1e} to "
            f"{sizes[-1]:.1e} in {len(sizes) - 1} iterations. "
            + (
                f"ksp_rtol = {krylov.ksp.rtol:g} is too loose."
                if loose
                else "A shorter step may help."
            )
        )
