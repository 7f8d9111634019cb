"""Our elements as UFL sees them. Every use of Basix's private names is in this file."""

import functools
from collections.abc import Callable
from typing import Any

import basix.ufl
import numpy as np
import numpy.typing as npt
import ufl

from . import registration
from .catalogue import basis_of
from .spec import BASIS_VERSION, Spec, parse


class CustomElement(basix.ufl._BasixElement):
    """A Basix custom element that a name identifies.

    Basix's own wrapper prints every weight to make a signature. That takes seconds, and the
    result depends on rounding although it keys the JIT cache on every rank.
    """

    def __init__(self, element: basix.finite_element.FiniteElement, name: str):
        pullback = basix.ufl._ufl_pullback_from_enum(element.map_type)
        shape = tuple(element.value_shape)
        basix.ufl._ElementBase.__init__(
            self, name, element.cell_type.name, shape, element.degree, pullback
        )
        self._element, self._is_custom = element, True

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CustomElement) and repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(repr(self))

    def basix_hash(self) -> None:
        """None turns off DOLFINx's comparison of rounded coefficients with a cached form's.

        That comparison would reject a form compiled under another BLAS kernel.
        """
        return None


class HierarchicalElement(CustomElement):
    """An element made by `element`.

    Attributes:
        spec: Its arguments.
    """

    def __init__(self, spec: Spec):
        arguments = ", ".join(f"{key}={value}" for key, value in spec.arguments().items())
        name = f"basix_hdiv_hier element (basis {BASIS_VERSION}, {arguments})"
        super().__init__(registration.create(spec), name)
        self.spec = spec

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        return _unpickle, (BASIS_VERSION, self.spec.arguments())

    @property
    def degree(self) -> int:
        """The degree that was asked for; `embedded_superdegree` counts extra bubbles too."""
        return self.spec.degree

    @property
    def dof_degrees(self) -> np.ndarray:
        """For each basis function, the lowest degree of the family that has it."""
        return np.array([label.degree for label in basis_of(self.spec).labels])

    @property
    def dof_groups(self) -> np.ndarray:
        """For each basis function, the name of its group."""
        return np.array([label.group for label in basis_of(self.spec).labels])


@functools.cache
def from_spec(spec: Spec) -> HierarchicalElement:
    """The element with these arguments, made once in a process."""
    return HierarchicalElement(spec)


def _unpickle(version: int, arguments: dict[str, Any]) -> HierarchicalElement:
    """Pickles name this function, so it keeps its place and its arguments."""
    if version != BASIS_VERSION:
        raise ValueError(f"The element has basis version {version}, not {BASIS_VERSION}.")
    return element(**arguments)


def element(
    family: str | basix.ElementFamily,
    cell: str | basix.CellType | ufl.Cell,
    degree: int,
    *,
    variant: str = "split",
    bubble: bool = False,
    interior_degree: int | None = None,
    solenoidal: bool = False,
    discontinuous: bool = False,
    dtype: npt.DTypeLike | None = None,
) -> HierarchicalElement:
    """Create a hierarchical H(div) element, to use like one from `basix.ufl.element`.

    Args:
        family: "RT", or "BDM" on triangles and tetrahedra.
        cell: A triangle, quadrilateral, tetrahedron or hexahedron.
        degree: Basix's degree, from 1.
        variant: "split"; "cwx", the basis of Cai, Wu and Xin; or "cwx2", their second kind on
            tetrahedra.
        bubble: Add the paper's one higher-order bubble.
        interior_degree: Add all interior functions up to this degree.
        solenoidal: Leave out the bubbles that carry divergence (split only).
        discontinuous: Give every degree of freedom to the cell's interior.
        dtype: float64, the default, or float32.
    """
    options = variant, bubble, interior_degree, solenoidal, discontinuous, dtype
    return from_spec(parse(family, cell, degree, *options))
