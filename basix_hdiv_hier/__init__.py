"""Hierarchical H(div) elements for FEniCSx, and MHD solvers with div B = 0 in every cell.

Names are imported on first use, so the elements work where DOLFINx is not installed.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from .elements.ufl_element import element as element
    from .errors import BlowUpError as BlowUpError
    from .errors import CheckpointError as CheckpointError
    from .errors import ConvergenceError as ConvergenceError
    from .errors import NetFluxError as NetFluxError
    from .mhd.boundaries import ConductingWall as ConductingWall
    from .mhd.boundaries import Inflow as Inflow
    from .mhd.boundaries import TangentialB as TangentialB
    from .mhd.boundaries import TangentialE as TangentialE
    from .mhd.incompressible import MHDSolver as MHDSolver
    from .mhd.induction import InductionSolver as InductionSolver
    from .mhd.pictures import plot_field as plot_field
    from .spaces.cleaning import DivergenceCleaner as DivergenceCleaner
    from .spaces.cleaning import clean_divergence as clean_divergence
    from .spaces.divergence import cell_divergence as cell_divergence
    from .spaces.hdiv_solver import HdivSolver as HdivSolver
    from .spaces.hdiv_solver import attach_preconditioner as attach_preconditioner
    from .spaces.hierarchy import degree_constraint as degree_constraint
    from .spaces.hierarchy import degree_indicator as degree_indicator
    from .spaces.hierarchy import dof_labels as dof_labels
    from .spaces.hierarchy import transfer as transfer
    from .spaces.interpolation import flux_bc as flux_bc
    from .spaces.interpolation import from_potential as from_potential
    from .spaces.interpolation import interpolate as interpolate
    from .spaces.mesh_files import read_mesh as read_mesh
    from .spaces.periodic import periodic_box as periodic_box

_EXPORTS = {
    "elements.ufl_element": ["element"],
    "errors": ["BlowUpError", "CheckpointError", "ConvergenceError", "NetFluxError"],
    "mhd.boundaries": ["ConductingWall", "Inflow", "TangentialB", "TangentialE"],
    "mhd.incompressible": ["MHDSolver"],
    "mhd.induction": ["InductionSolver"],
    "mhd.pictures": ["plot_field"],
    "spaces.cleaning": ["DivergenceCleaner", "clean_divergence"],
    "spaces.divergence": ["cell_divergence"],
    "spaces.hdiv_solver": ["HdivSolver", "attach_preconditioner"],
    "spaces.hierarchy": ["degree_constraint", "degree_indicator", "dof_labels", "transfer"],
    "spaces.interpolation": ["flux_bc", "from_potential", "interpolate"],
    "spaces.mesh_files": ["read_mesh"],
    "spaces.periodic": ["periodic_box"],
}
_MODULE_OF = {name: module for module, names in _EXPORTS.items() for name in names}

__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_MODULE_OF[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
