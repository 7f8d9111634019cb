"""What joins the stage problems of u and B."""

import numpy as np

from ..linalg.blocks import BlockSystem
from ..operators.assembly import local_matrix
from ..stepping.equation import Vectors
from .coupling import Coupling
from .magnetic import MagneticStage
from .wall_motion import WallMotion


class StageCoupling:
    """The `Couplings` of transport, if that is implicit, and of any motion on walls."""

    def __init__(self, coupling: Coupling, magnetic: MagneticStage, motion: WallMotion | None):
        self._coupling, self._magnetic, self._motion = coupling, magnetic, motion
        self._terms = coupling.terms(magnetic.harmonic) if magnetic.implicit else None

    def _parts(self, zs: Vectors, gamma: float) -> Vectors:
        """u, B, and a in plain units."""
        B, a = np.split(zs[1], [self._magnetic.space.dofs.size])
        return [zs[0], B, a * self._magnetic.resistivity.stage(gamma).unit if self._motion else a]

    def _joined(self, parts: Vectors, transport: Vectors, motion: Vectors, gamma: float) -> Vectors:
        u, B, a = motion or [np.zeros(len(part)) for part in parts]
        if transport:
            u, B = u + gamma * transport[0], B + gamma * transport[1]
        return [u, np.concatenate([self._magnetic.harmonic.blind(B), a])]

    def __call__(self, zs: Vectors, gamma: float) -> Vectors:
        parts = self._parts(zs, gamma)
        self._coupling.take(parts[:2], self._magnetic.harmonic)
        transport = [self._terms(row) for row in "uB"] if self._terms else []
        motion = self._motion(parts[2], gamma) if self._motion else []
        return self._joined(parts, transport, motion, gamma)

    def derivative(self, changes: Vectors, gamma: float) -> Vectors:
        """For changes that keep the trapped fluxes."""
        parts, transport = self._parts(changes, gamma), []
        if self._terms:
            rows = (self._terms.derivatives(row) for row in "uB")
            transport = [terms["u"](parts[0]) + terms["B"](parts[1]) for terms in rows]
        motion = self._motion.derivative(parts) if self._motion else []
        return self._joined(parts, transport, motion, gamma)

    def add_to(self, system: BlockSystem, gamma: float) -> None:
        for row in "uB":
            for column, term in self._terms.derivatives(row).items() if self._terms else ():
                if row in system and column in system:
                    system.add(row, column, gamma * local_matrix(term))
        if self._motion and "B" in system:
            self._motion.add_to(system)
