"""What each function of an element is to a condensed solve."""

import dataclasses
import functools
from typing import Any

import numpy as np

from ..elements.basis import FACET
from ..operators.basis import leaves


@dataclasses.dataclass(frozen=True)
class Roles:
    """Arrays over an element's functions.

    Attributes:
        bubble: Those inside the cell, in a field that is not a multiplier.
        multiplier: Those of a mixed element's discontinuous fields, such as a pressure.
        anchor: One of each such field. It stands for the mean, which bubbles do not determine.
        facet: For the functions that BDDC averages, a number for each entity; else -1. They are the
            split basis's higher facet functions.
        delicate: Whether the matrices may be nearly singular, as they are for gradients in H(curl).
    """

    bubble: np.ndarray
    multiplier: np.ndarray
    anchor: np.ndarray
    facet: np.ndarray
    delicate: bool = False

    def interiors(self) -> list[np.ndarray]:
        """What to try to eliminate within cells, from most to nothing."""
        masks = [self.bubble | self.multiplier & ~self.anchor, self.bubble, self.bubble & False]
        return [m for i, m in enumerate(masks) if i == 0 or (m != masks[i - 1]).any()]


@functools.cache
def roles_of(element: Any) -> Roles:
    bubble, multiplier, anchor = np.zeros((3, element.dim), dtype=bool)
    facet, parts = np.full(element.dim, -1), list(leaves(element))
    broken = [len(leaf.entity_dofs[-1][0]) == leaf.dim for leaf, _, _ in parts]
    # Among fields that are all discontinuous, a scalar is the multiplier of a vector.
    largest = max(leaf.reference_value_size for leaf, _, _ in parts) if all(broken) else np.inf
    for (leaf, positions, _), inside in zip(parts, broken):
        if inside and leaf.reference_value_size < largest:
            multiplier[positions] = True
            ones = np.abs(leaf.basix_element.interpolation_matrix.sum(axis=1))
            anchor[positions[np.argmax(ones > ones.max() / 2)]] = True
            continue
        bubble[positions[leaf.entity_dofs[-1][0]]] = True
        higher = getattr(leaf, "dof_groups", np.full(leaf.dim, "")) == FACET
        if higher.any() and leaf.spec.variant == "split":
            for dofs in map(np.array, filter(None, leaf.entity_dofs[-2])):
                facet[positions[dofs[higher[dofs]]]] = facet.max() + 1
    return Roles(bubble, multiplier, anchor, facet)
