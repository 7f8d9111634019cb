"""Static condensation of a form: what is left of it on the cells' boundaries."""

import dataclasses

import numpy as np
from petsc4py import PETSc

from ..operators.basis import basis_for
from ..operators.operator import CellGroup, Operator
from ..operators.stores import SHARED, Product, Store, drop_rounding, picking
from ..parallel import collective
from .elimination import Elimination, SingularBlock, Unsymmetric
from .roles import Roles, roles_of
from .unknowns import Unknowns


@dataclasses.dataclass
class Condensed:
    """A group of cells after the elimination.

    Attributes:
        kept: The element's functions that remain.
        interior: The eliminated unknowns, cell after cell.
        inverse: The inverses of their matrices.
        schur: The matrices of the kept functions.
    """

    cells: np.ndarray
    kept: np.ndarray
    interior: np.ndarray
    inverse: Store
    schur: Store


class Condensation:
    """A square form with no interior facets, condensed onto its skeleton.

    The couplings between interior and skeleton are not stored, since the form itself applies them.

    Args:
        operator: The form.
        free: A mask of the local unknowns that are not fixed at zero.
        interior: A mask of the element's functions to eliminate.
        sign: As for `Elimination`.

    Attributes:
        scales: For each local unknown, the factor that gives the matrix entries of order one.
        skeleton: The unknowns that remain, with those scales.
        multipliers: A mask of the owned unknowns of multipliers.
    """

    def __init__(self, operator: Operator, free: np.ndarray, interior: np.ndarray, sign: int):
        self.dofs = dofs = operator.dofs[0]
        self.element, self.symmetric = operator.spaces[0].ufl_element(), bool(sign)
        self.free = free = dofs.halo.extend(free[: dofs.size].astype(np.int8)) > 0
        self.roles, self._operator = roles_of(self.element), operator
        self.multipliers = np.zeros(dofs.size, dtype=bool)
        self.multipliers[dofs.dofmap[:, self.roles.multiplier]] = True
        self._signs = np.where(self.multipliers, sign or 1.0, 1.0)
        sizes, remaining = np.zeros(dofs.halo.size), free[: dofs.size].astype(np.int8)
        remaining[dofs.dofmap[:, interior]] = 0
        with collective(dofs.comm):
            groups = operator.groups([free] * 2, [np.packbits(free[dofs.dofmap], axis=1)], True)
            self.parts = [self._condensed(group, interior, sign, sizes) for group in groups]
        sizes = dofs.halo.extend(dofs.halo.reduce(sizes))
        self.scales = np.where(sizes > 0, sizes, 1) ** -0.5
        self.skeleton = Unknowns(dofs, dofs.halo.extend(remaining) > 0, self.scales)
        self._families = [(self.skeleton.restriction(p.cells, p.kept), p.schur) for p in self.parts]
        self._outer = [Product(rows, schur, rows) for rows, schur in self._families]
        picks = [picking(part.interior, dofs.size) for part in self.parts]
        self._inner = [Product(rows, part.inverse, rows) for rows, part in zip(picks, self.parts)]

    def _condensed(
        self, group: CellGroup, interior: np.ndarray, sign: int, sizes: np.ndarray
    ) -> Condensed:
        functions = group.bases[0].columns
        multiplier, inside = self.roles.multiplier[functions], interior[functions]
        # Multipliers go last, because their pivots come from the other unknowns.
        inner = np.concatenate([np.flatnonzero(inside & m) for m in (~multiplier, multiplier)])
        unknowns = self.dofs.dofmap[np.ix_(group.cells, functions)]
        fixed = ~self.free[unknowns[group.runs[:-1]]] & inside
        blocks = Elimination(group.runs, inner, np.flatnonzero(~inside), multiplier, sign)
        for run, matrices in self._operator.cell_matrices(group.members, group.bases):
            blocks.fill(run, matrices, fixed[run])
        sizes += np.bincount(unknowns.ravel(), blocks.sizes[group.classes].ravel(), len(sizes))
        own = unknowns[:, inner].ravel()
        return Condensed(group.cells, functions[~inside], own, blocks.inverse, blocks.schur)

    def _inside(self, b: np.ndarray) -> np.ndarray:
        """The solution within cells that is zero on the skeleton."""
        x, b = np.zeros(len(b)), b * self._signs * self.free[: len(b)]
        for product in self._inner:
            product.add(b, x)
        return x

    def condense(self, b: np.ndarray) -> np.ndarray:
        """The skeleton's right-hand side for the owned entries of the whole one."""
        rest = (b - self._operator(self._inside(b))) * self._signs
        return rest[self.skeleton.owned] * self.skeleton.scales

    def lifted(self, r: np.ndarray) -> np.ndarray:
        """A residual on the skeleton, as one of the whole form."""
        result = np.zeros(self.dofs.size)
        result[self.skeleton.owned] = r / self.skeleton.scales
        return result * self._signs

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The condensed operator."""
        local = self.skeleton.halo.extend(x)
        result = np.zeros(len(local))
        for product in self._outer:
            product.add(local, result)
        return self.skeleton.halo.reduce(result)

    def expand(self, x: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The whole solution, given the skeleton's and the whole right-hand side."""
        result = np.zeros(len(b))
        result[self.skeleton.owned] = x * self.skeleton.scales
        return result + self._inside(b - self._operator(result))

    def matrix(self) -> PETSc.Mat:
        """The condensed operator, assembled."""
        return self.skeleton.assemble(self._families)


class StoredCondensation:
    """The same for a preconditioner of a definite form, with the couplings stored.

    Args:
        operator: The form.
        roles: What its element's functions are.
        free: A mask of the owned unknowns that are not fixed at zero. Those are cut off only from
            the global problem, so that cells can share their matrices.
        representatives: For each cell, one whose matrix stands for its own.
    """

    symmetric, free = True, None

    def __init__(
        self, operator: Operator, roles: Roles, free: np.ndarray, representatives: np.ndarray | None
    ):
        self.dofs = dofs = operator.dofs[0]
        self.element, self.roles = operator.spaces[0].ufl_element(), roles
        classes = operator.classes([]) if representatives is None else representatives
        numbers, first, classes = np.unique(classes, return_index=True, return_inverse=True)
        cells = np.argsort(classes, kind="stable")
        runs = np.concatenate([[0], np.cumsum(np.bincount(classes))])
        exact = not (roles.facet >= 0).any()
        inner, kept = np.flatnonzero(roles.bubble), np.flatnonzero(~roles.bubble)
        blocks = Elimination(runs, inner, kept, roles.multiplier, 1, True, exact or roles.delicate)
        members, basis = first if representatives is None else numbers, basis_for(self.element)
        with collective(dofs.comm):
            for run, matrices in operator.cell_matrices(members, (basis, basis)):
                if SHARED * len(members) <= len(cells):
                    sizes = np.abs(matrices.diagonal(axis1=1, axis2=2))
                    drop_rounding(matrices[..., : basis.width], sizes, sizes)
                blocks.fill(run, matrices, np.zeros(matrices.shape[:2], dtype=bool))
        self.scales, remaining = np.ones(dofs.halo.size), free.astype(np.int8)
        interior = dofs.dofmap[np.ix_(cells, inner)].ravel()
        remaining[interior] = 0
        self.skeleton = Unknowns(dofs, dofs.halo.extend(remaining) > 0, self.scales)
        self.parts = [Condensed(cells, kept, interior, blocks.inverse, blocks.schur)]
        outer, inside = (
            self.skeleton.restriction(cells, kept),
            picking(interior, dofs.size, free[interior]),
        )
        self._outward, self._inward = (
            Product(outer, blocks.outward, inside),
            Product(inside, blocks.inward, outer),
        )
        self._inverse = Product(inside, blocks.inverse, inside)

    def condense(self, b: np.ndarray) -> np.ndarray:
        moved = np.zeros(self.skeleton.halo.size)
        self._outward.add(b, moved)
        return b.take(self.skeleton.owned) + self.skeleton.halo.reduce(moved)

    def expand(self, x: np.ndarray, b: np.ndarray) -> np.ndarray:
        result = np.zeros(len(b))
        result[self.skeleton.owned] = x
        self._inward.add(self.skeleton.halo.extend(x), result)
        self._inverse.add(b, result)
        return result


def condensed(operator: Operator, free: np.ndarray) -> Condensation:
    """The condensation that eliminates the most, and is symmetric if a sign makes it so."""
    roles = roles_of(operator.spaces[0].ufl_element())
    interiors, signs = roles.interiors(), [1, -1, 0] if roles.multiplier.any() else [1, 0]
    while True:
        try:
            return Condensation(operator, free, interiors[0], signs[0])
        except SingularBlock:
            del interiors[0]
        except Unsymmetric:
            del signs[0]
