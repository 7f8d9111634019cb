"""The elements whose curls are ours."""

import basix
import numpy as np
import pytest

import basix_hdiv_hier as hh
from basix_hdiv_hier.elements.potentials import potential_element


@pytest.mark.parametrize("degree", [1, 2, 4])
def test_on_hexahedra_the_interpolant_is_that_of_basix_in_a_sparse_basis(degree):
    ours = potential_element(hh.element("RT", "hexahedron", degree).spec)
    stock = basix.create_element(
        basix.ElementFamily.N1E, basix.CellType.hexahedron, degree, basix.LagrangeVariant.legendre
    )
    waves = np.random.default_rng(0).normal(size=(3, 3))
    own, expected = (
        e.interpolation_matrix @ np.sin(waves @ e.points.T).ravel() @ e.coefficient_matrix
        for e in (ours, stock)
    )
    assert own == pytest.approx(expected, abs=1e-13)
    assert (np.count_nonzero(np.abs(ours.coefficient_matrix) > 1e-12, axis=1) == 4).all()
