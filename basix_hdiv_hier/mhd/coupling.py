"""The nonlinear terms of incompressible MHD, all from the induction equation's form.

With centred fluxes that form is

    c(u, B; C) = -(u x B, curl C) + sum over facets of <(u.n) {B} - (B.n) {u}, [C]>.

Induction is c(u, B; C), inertia c(v, u; u) and the Lorentz force c(v, B; B). Since c changes sign
with its first two arguments, together they conserve energy and cross helicity under any
quadrature. A penalty on the jumps of u and B then dissipates what the mesh cannot resolve.
"""

import numpy as np

from ..fields.solenoidal import HarmonicFields
from ..meshes.facet_rule import SkeletonRule
from ..meshes.geometry import cross, dot
from ..operators.forms import chunks
from ..operators.hdiv_space import HdivSpace
from ..parallel import largest
from .advection import crossing_rate, stable_step
from .boundaries import Walls


class Coupling:
    """Evaluates those terms.

    Args:
        velocity: The space of u.
        magnetic: The space of B.
        walls: The magnetic boundary.
        degree: The quadrature degree.
    """

    def __init__(self, velocity: HdivSpace, magnetic: HdivSpace, walls: Walls, degree: int):
        geometry = velocity.geometry
        self._spaces, self._walls = (velocity, magnetic), walls
        self.rule, self._skeleton = geometry.rule(degree), SkeletonRule(geometry, walls.degree)
        self.values = [space.values(self.rule) for space in self._spaces]
        self._curls = [space.curls(self.rule) for space in self._spaces]
        self._traces = [space.values(self._skeleton) for space in self._spaces]
        self._interior_measure = (
            self._skeleton.measure[self._skeleton.owned] * ~self._skeleton.exterior
        )

    def __call__(
        self, xs: list[np.ndarray], mean: np.ndarray, sliding: np.ndarray, harmonic: HarmonicFields
    ) -> list[np.ndarray]:
        """The functionals in the momentum and induction equations.

        Args:
            xs: The coefficients of u and B.
            mean: The uniform field added to B, `[direction, 1]`.
            sliding: `[cell, facet]`, the free-slip walls with given tangential B.
            harmonic: The fields of trapped flux. Like the mean field, they carry no current.
        """
        skeleton, walls = self._skeleton, self._walls
        local = [space.dofs.ghosted.gather(x) for space, x in zip(self._spaces, xs)]
        traces = [sample.everywhere(c) for sample, c in zip(self._traces, local)]
        carrying, carrying_traces = local, traces
        if harmonic.count:
            carrying = [local[0], self._spaces[1].dofs.ghosted.gather(harmonic.removed_from(xs[1]))]
            carrying_traces = [traces[0], self._traces[1].everywhere(carrying[1])]
        results = [np.empty(space.dofs.dofmap.shape) for space in self._spaces]
        for cells in chunks(len(results[0]), self._curls[0].size):
            u, B = (sample(c[cells], cells) for sample, c in zip(self.values, local))
            w, j = (sample(c[cells], cells) for sample, c in zip(self._curls, carrying))
            B, dx = B + mean, self.rule.measure[cells]
            results[0][cells] = self.values[0].test((cross(B, j) - cross(u, w)) * dx, cells)
            results[1][cells] = self._curls[1].test(cross(B, u) * dx, cells)

            n, ds = skeleton.normal[cells], self._interior_measure[cells]
            du, dB = ((trace[cells] - skeleton.across(trace, cells)) / 2 for trace in traces)
            u, B = traces[0][cells] - du, traces[1][cells] - dB + mean
            if harmonic.count:
                dB = (carrying_traces[1][cells] - skeleton.across(carrying_traces[1], cells)) / 2
            un, Bn = dot(u, n), dot(B, n)
            speed = np.sqrt(un**2 + Bn**2)
            force = (speed - un) * du + Bn * dB + (dot(u, du) - dot(B, dB)) * n
            results[0][cells] += self._traces[0].test(force * ds, cells)
            results[1][cells] += self._traces[1].test((un * B - Bn * u + speed * dB) * ds, cells)

        if sliding.any():
            outer = walls.cells
            u, B = traces[0][outer], traces[1][outer]
            weight = (
                dot(B + mean, walls.rule.normal) * walls.rule.measure * walls.at_points(sliding)
            )
            excess = carrying_traces[1][outer] - (0 if walls.B is None else walls.B)
            results[0][outer] += self._traces[0].test(weight * excess, outer)
            results[1][outer] -= self._traces[1].test(weight * u, outer)
        momentum, induction = (
            space.dofs.owned.scatter(r) for space, r in zip(self._spaces, results)
        )
        if walls.E is not None:
            induction += walls.electric_flux(walls.E)
        return [momentum, harmonic.blind(induction)]

    def sample(self, xs: list[np.ndarray]) -> list[np.ndarray]:
        """u and B at the points of `rule`."""
        return [
            v.everywhere(s.dofs.owned.gather(x)) for v, s, x in zip(self.values, self._spaces, xs)
        ]

    def max_step(self, xs: list[np.ndarray], mean: np.ndarray) -> float:
        """The explicit step limit for the Alfven waves, which travel at u + B and u - B."""
        u, B = self.sample(xs)
        rate = max(
            largest(self.rule.geometry.comm, crossing_rate(self.rule, u + s * (B + mean)))
            for s in (1, -1)
        )
        return min(stable_step(space, rate) for space in self._spaces)
