"""A list of labelled vector polynomials on a reference cell."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

FLUX = "flux"
FACET = "facet"
FREE_BUBBLE = "divergence-free bubble"
DIVERGENCE_BUBBLE = "divergence bubble"
BUBBLE = "bubble"

#: The `facet` of a function that has no normal trace.
INTERIOR = -1
#: The `name` of the function that `bubble=True` adds.
EXTRA = "extra bubble"


class Label(NamedTuple):
    """What a basis function is.

    Attributes:
        facet: The facet that it belongs to, or `INTERIOR`.
        degree: The lowest degree of the element's family that has it.
        group: Its public classification.
        name: With `facet` and `number`, identifies it in every element of the same variant.
        number: Its position among the facet's functions of that name.
    """

    facet: int
    degree: int
    group: str
    name: str
    number: int

    @property
    def key(self) -> tuple[int, str, int]:
        return self.facet, self.name, self.number


@dataclasses.dataclass(frozen=True)
class Basis:
    """`fields[function, component, polynomial]`, in the orthonormal set of degree `superdegree`."""

    cell: str
    superdegree: int
    labels: tuple[Label, ...]
    fields: np.ndarray

    @classmethod
    def ordered(
        cls,
        cell: str,
        superdegree: int,
        entries: Sequence[tuple[int, int, str, str]],
        fields: np.ndarray,
    ) -> "Basis":
        """Number the entries (facet, degree, group, name), and put them in Basix's entity order."""
        counts: dict[tuple[int, str], int] = {}
        labels = []
        for facet, degree, group, name in entries:
            counts[facet, name] = counts.get((facet, name), -1) + 1
            labels.append(Label(facet, degree, group, name, counts[facet, name]))
        order = np.argsort([np.inf if f == INTERIOR else f for f, *_ in entries], kind="stable")
        return cls(cell, superdegree, tuple(labels[i] for i in order), fields[order])

    @property
    def facets(self) -> np.ndarray:
        """The facet of each function, or `INTERIOR`."""
        return np.array([label.facet for label in self.labels])

    def where(self, keep: Callable[[Label], bool]) -> np.ndarray:
        """A mask of the functions whose label passes the test."""
        return np.array([keep(label) for label in self.labels], dtype=bool)

    def subset(self, mask: np.ndarray) -> "Basis":
        labels = tuple(label for label, keep in zip(self.labels, mask) if keep)
        return dataclasses.replace(self, labels=labels, fields=self.fields[mask])

    def extended(self, label: Label, field: np.ndarray) -> "Basis":
        """This basis and one more interior function."""
        fields = np.concatenate([self.fields, field[None]])
        return dataclasses.replace(self, labels=(*self.labels, label), fields=fields)
