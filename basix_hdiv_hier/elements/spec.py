"""The arguments that define an element, and their validation."""

import dataclasses
import numbers
from typing import Any

import numpy as np

#: Raised whenever a function of a basis, or the order of the functions, changes.
BASIS_VERSION = 1

CELLS = ("triangle", "quadrilateral", "tetrahedron", "hexahedron")
SIMPLICES = ("triangle", "tetrahedron")

_PAPER_LIMITS = {"triangle": 8, "quadrilateral": 10, "tetrahedron": 5, "hexahedron": 5}
MAX_DEGREE = {
    "split": {"triangle": 12, "quadrilateral": 12, "tetrahedron": 8, "hexahedron": 6},
    "cwx": _PAPER_LIMITS,
    "cwx2": {"tetrahedron": 5},
}

_FAMILIES = {
    "RT": "RT",
    "Raviart-Thomas": "RT",
    "N1F": "RT",
    "N1div": "RT",
    "RTCF": "RT",
    "NCF": "RT",
    "BDM": "BDM",
    "Brezzi-Douglas-Marini": "BDM",
    "N2F": "BDM",
    "N2div": "BDM",
}


@dataclasses.dataclass(frozen=True)
class Spec:
    """An element's arguments, in normal form."""

    family: str
    cell: str
    degree: int
    variant: str
    bubble: bool
    interior_degree: int
    solenoidal: bool
    discontinuous: bool
    dtype: str

    @classmethod
    def split(cls, family: str, cell: str, degree: int) -> "Spec":
        """The plain split element."""
        return cls(family, cell, degree, "split", False, degree, False, False, "float64")

    def arguments(self) -> dict[str, Any]:
        """The keyword arguments of `element` that give this element."""
        return dataclasses.asdict(self)

    def replace(self, **changes: Any) -> "Spec":
        """A copy with some arguments changed."""
        return dataclasses.replace(self, **changes)


def _name(value: Any) -> str:
    """The name of a string, a Basix or DOLFINx enum, or a UFL cell."""
    return str(getattr(value, "name", getattr(value, "cellname", value)))


def _check_degree(name: str, value: Any, variant: str, cell: str) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if int(value) < 1:
        raise ValueError(f"{name} must be at least 1 (degrees are Basix's), not {value}.")
    limit = MAX_DEGREE[variant][cell]
    if int(value) > limit:
        reason = (
            "conformity to round-off is verified no further, and Basix's dense set-up grows fast"
            if variant == "split"
            else "the paper's basis grows too ill-conditioned for double precision; "
            f"variant='split' goes to degree {MAX_DEGREE['split'][cell]}"
        )
        raise ValueError(
            f"{name} {value} is past the limit of {limit} for {variant!r} on a {cell}: {reason}."
        )
    return int(value)


def _check_family(family: Any, cell: str, variant: str) -> str:
    if _name(family) not in _FAMILIES:
        raise ValueError(f"family must be 'RT' or 'BDM', not {family!r}.")
    name = _FAMILIES[_name(family)]
    if cell not in SIMPLICES and name != "RT":
        raise ValueError(f"On a {cell} the only family is 'RT'.")
    if cell in SIMPLICES and variant != "split" and name != "BDM":
        raise ValueError(
            f"The paper's basis on a {cell} spans 'BDM'. For 'RT' use variant='split'."
        )
    return name


def parse(
    family: Any,
    cell: Any,
    degree: Any,
    variant: str,
    bubble: bool,
    interior_degree: Any,
    solenoidal: bool,
    discontinuous: bool,
    dtype: Any,
) -> Spec:
    """Validate the arguments of `element`."""
    cell = _name(cell)
    if cell not in CELLS:
        raise ValueError(f"Cell {cell!r} is not supported; the cells are {', '.join(CELLS)}.")
    if variant not in MAX_DEGREE:
        raise ValueError(f"variant must be 'split', 'cwx' or 'cwx2', not {variant!r}.")
    if cell not in MAX_DEGREE[variant]:
        raise ValueError(f"Variant {variant!r} exists on a tetrahedron only, not on a {cell}.")
    family = _check_family(family, cell, variant)
    degree = _check_degree("degree", degree, variant, cell)
    if interior_degree is None:
        interior_degree = degree
    interior_degree = _check_degree("interior_degree", interior_degree, variant, cell)
    if interior_degree < degree:
        raise ValueError(f"interior_degree {interior_degree} is below degree {degree}.")
    if solenoidal and variant != "split":
        raise ValueError(
            "solenoidal=True needs variant='split': no other basis sets the divergence apart."
        )
    if solenoidal and bubble:
        raise ValueError("bubble=True adds a bubble with divergence, which solenoidal=True omits.")
    scalar = np.dtype(np.float64 if dtype is None else dtype).name
    if scalar not in ("float32", "float64"):
        raise ValueError(
            f"dtype must be float32 or float64, not {scalar}. Complex fields use a real element."
        )
    flags = bool(bubble), interior_degree, bool(solenoidal), bool(discontinuous)
    return Spec(family, cell, degree, variant, *flags, scalar)
