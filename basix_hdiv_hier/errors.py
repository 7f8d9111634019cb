"""The errors that a caller may want to tell apart. Each is raised on every rank."""


class NetFluxError(ValueError):
    """A field has a net flux out of a connected piece of the mesh, so it cannot be solenoidal.

    Attributes:
        flux: The net outward flux of that piece.
    """

    flux: complex


class CheckpointError(ValueError):
    """A checkpoint is damaged, or was written for another problem."""


class ConvergenceError(RuntimeError):
    """A linear or nonlinear solve failed."""


class BlowUpError(RuntimeError):
    """A time step is unstable or left the range of floating point."""
