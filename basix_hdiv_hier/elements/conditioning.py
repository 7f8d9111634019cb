"""Condition numbers of element matrices, beside the paper's Tables 5 and 6."""

import basix
import numpy as np

from . import reference
from .paper import paper_basis
from .split import split_basis

#: (mass, stiffness) at orders 1 to 4, as printed by Cai, Wu and Xin.
PUBLISHED = {
    ("triangle", "cwx"): [(20.16, 10.40), (88.04, 59.59), (984.7, 419.7), (1.286e4, 8843.0)],
    ("tetrahedron", "cwx"): [
        (30.84, 19.89),
        (6987.0, 3395.0),
        (3.412e6, 1.094e6),
        (5.972e9, 2.883e9),
    ],
    ("tetrahedron", "cwx2"): [
        (30.84, 19.89),
        (7.733e4, 5.917e4),
        (2.289e6, 1.191e6),
        (2.717e7, 2.372e7),
    ],
}


def _gram_condition(factor: np.ndarray, nullity: int = 0) -> float:
    """The condition number of F F^T, from F so that it is not squared before it is computed."""
    values = np.linalg.svd(factor.reshape(len(factor), -1), compute_uv=False)
    return float((values[0] / values[len(factor) - 1 - nullity]) ** 2)


def paper_condition_numbers(cell: str, degree: int, variant: str) -> tuple[float, float]:
    """Those of the mass matrix and of (grad u, grad v), with the paper's own scaling.

    The constant fields, on which the second matrix vanishes, are left out of it.
    """
    fields = paper_basis(cell, degree, variant, unit_directions=True).fields
    derivatives = reference.PolynomialSet(cell, degree).derivatives()
    gradients = np.einsum("fcp,dpq->fcdq", fields, derivatives)
    return _gram_condition(fields), _gram_condition(gradients, reference.dimension(cell))


def scaled_condition_numbers(
    family: str, cell: str, degree: int, variant: str
) -> tuple[float, float]:
    """Those of (u, v) and (u, v) + (div u, div v), each scaled to a unit diagonal.

    The cell is equilateral with unit edges. Variant "basix" is the stock Legendre element.
    """
    d = reference.dimension(cell)
    if variant == "basix":
        stock = basix.create_element(
            basix.ElementFamily[family],
            basix.CellType[cell],
            degree,
            basix.LagrangeVariant.legendre,
        )
        fields = np.array(stock.coefficient_matrix).reshape(stock.dim, d, -1)
    elif variant == "split":
        fields = split_basis(family, cell, degree).fields
    else:
        fields = paper_basis(cell, degree, variant).fields
    mass = (reference.regular_jacobian(cell) @ fields).reshape(len(fields), -1)
    divergence = np.tensordot(
        fields, reference.PolynomialSet(cell, degree).divergence(), ((1, 2),) * 2
    )
    first, second = (
        _gram_condition(factor / np.linalg.norm(factor, axis=1, keepdims=True))
        for factor in (mass, np.hstack([mass, divergence]))
    )
    return first, second
