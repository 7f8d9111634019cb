"""A bilinear form that is applied by a few matrices, on a mesh that has few kinds of cells.

That needs no quadrature, and on boxes most of the matrices' entries are zero.
"""

import functools
from collections.abc import Callable, Hashable, Sequence

import numpy as np
import ufl

from ..kernels.compiler import aligned
from ..meshes.geometry import Geometry
from ..parallel import anywhere, collective
from .classes import alike_cells, numbered
from .dofs import CellDofs
from .element_matrices import ElementMatrices, leading_dimension
from .integrals import Integral
from .operator import Operator
from .stores import SHARED, Product, Store, drop_rounding

#: The most entries of an integral's matrices, and the largest aspect ratio of a cell.
_ENTRIES, _THIN = 1e7, 12
#: Sum factorisation costs about this many products for each unknown of a cell and each degree.
_FACTORISED = 40
#: On facets it wins beyond so many functions in a cell, since it needs only their traces.
_ON_FACETS = 100


class SharedOperator(Operator):
    """Such a form. It must not hold x, or coefficients other than constants and `PointValues`.

    The matrices are made again whenever those change. Elsewhere, and with thin cells, it is applied
    as any other form is.

    Args:
        form: The form.
        geometry: That of its mesh.
        dofs: Each argument's restriction.
        mild: Whether its terms are of like size at present. Unlike quadrature, the matrices leave
            a large term's rounding in its null space.
    """

    def __init__(
        self,
        form: ufl.Form,
        geometry: Geometry,
        dofs: Sequence[CellDofs],
        mild: Callable[[], bool] = lambda: True,
    ):
        super().__init__(form, geometry, dofs)
        self._mild = mild
        self._made: tuple[Hashable, dict[Integral, Product], bool] | None = None

    @functools.cached_property
    def _shapes(self) -> np.ndarray | None:
        """The kind of each local cell's shape; None if there are too many."""
        geometry = self.geometry
        shapes = alike_cells(geometry, [], len(geometry.nodes))
        few = SHARED * len(np.unique(shapes)) <= len(shapes)
        unfit = not few or geometry.aspect_ratios().max() > _THIN
        return None if anywhere(geometry.comm, unfit) else shapes

    def _kinds(self) -> np.ndarray:
        """That of each local cell with its coefficients, compared to 12 digits."""
        kinds = self._shapes
        assert kinds is not None
        for given in self._given:
            own = np.full(len(kinds), -1)
            cells = np.arange(len(given.values)) if given.cells is None else given.cells
            own[cells] = numbered([(given.values.view(np.int64) + 2**11) >> 12])
            kinds = numbered([kinds, own])
        return kinds

    def _matrices(self, members: Integral) -> np.ndarray:
        """`[entity, test, trial]`, where both run over one side's functions and then the next's."""
        bases = test, trial = self.bases()
        count, sides = members.count, len(members.cells)
        matrices = ElementMatrices(self._context, members, bases, count)
        result: np.ndarray = np.zeros((count, sides, test.width, sides, trial.width))
        for row, column in matrices.sides:
            block = aligned(count, test.width, leading_dimension(trial))
            matrices.add(0, count, np.arange(count), block, (row, column))
            result[:, row, :, column] = block[..., : trial.width]
        result = result.reshape(count, sides * test.width, -1)
        sizes = np.abs(result)
        drop_rounding(result, sizes.max(axis=2), sizes.max(axis=1))
        return result

    def _product(self, integral: Integral, kinds: np.ndarray) -> Product | None:
        """None if quadrature is quicker."""
        (test, trial), sides = self.bases(), len(integral.cells)
        order = [integral.matching[1]] if integral.matching else []
        classes = numbered([*kinds[integral.cells], *integral.facets, *order])
        runs, factorised = np.append(0, np.cumsum(np.bincount(classes))), test.parts[0].is_tensor
        if (
            not (integral.count and integral.integrand.matrix[0])
            or SHARED * (len(runs) - 1) > integral.count
            or (len(runs) - 1) * sides**2 * test.width * trial.width > _ENTRIES
            or (factorised and integral.kind != "cell" and test.width > _ON_FACETS)
        ):
            return None
        ordered = integral.subset(np.argsort(classes, kind="stable"))
        store = Store.of(runs, self._matrices(ordered.subset(runs[:-1])))
        degree = test.parts[0].element.embedded_superdegree
        if factorised and store.work > _FACTORISED * degree * max(store.shape) * integral.count:
            return None
        target, source = (
            dofs.select(ordered.cells.T.ravel(), basis.columns).matrix
            for dofs, basis in zip(self.dofs, (test, trial))
        )
        return Product(target, store, source)

    def _products(self) -> tuple[dict[Integral, Product], bool]:
        """Those that pay, and whether any rank has an integral left for quadrature."""
        constants = (constant.value.tobytes() for constant in self._context.constants)
        state = (*constants, *(given.revision for given in self._given))
        if self._made is None or self._made[0] != state:
            with collective(self.geometry.comm):
                kinds = self._kinds()
                products = {i: p for i in self.integrals if (p := self._product(i, kinds))}
            left = any(i.count and i not in products for i in self.integrals)
            self._made = state, products, anywhere(self.geometry.comm, left)
        return self._made[1:]

    def _add(self) -> None:
        if not self._mild() or self._shapes is None:
            return super()._add()
        products, left = self._products()
        result, x = (self._context.fields["argument", i].values for i in (0, 1))
        for product in products.values():
            product.add(x, result)
        for integral, action in self._actions().items() if left else ():
            if integral not in products:
                action.run()
