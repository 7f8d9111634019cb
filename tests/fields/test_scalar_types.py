"""Single precision and complex fields. `make test-complex` runs these with a complex PETSc."""

import numpy as np
import pytest
from dolfinx import fem
from helpers import CELLS, distance, divergence, random_field, shuffled_mesh, space
from petsc4py import PETSc

import basix_hdiv_hier as hh

pytestmark = pytest.mark.parallel
every_type = pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])


def mesh_for(cell, dtype):
    return shuffled_mesh(cell, 2, dtype=np.finfo(dtype).dtype.type)


@every_type
@pytest.mark.parametrize("cell", CELLS)
def test_transfer_and_cleaning(cell, dtype):
    mesh, rounding = mesh_for(cell, dtype), 1000 * np.finfo(dtype).eps
    for variant in ("split", "cwx"):
        V = space(mesh, 2, variant=variant)
        B, higher = (
            random_field(V, closed=True, dtype=dtype),
            fem.Function(space(mesh, 3), dtype=dtype),
        )
        hh.transfer(B, higher)
        assert distance(higher, B) < rounding
        for method in ("bubbles", "l2"):
            cleaned = B.copy()
            report = hh.clean_divergence(cleaned, method)
            assert divergence(cleaned) < rounding * report.divergence_before
            assert np.iscomplex(cleaned.x.array).any() == np.iscomplexobj(B.x.array)
        assert report.relative_change < 1


@every_type
def test_interpolation(dtype):
    factor = 1 + 2j if np.dtype(dtype).kind == "c" else 1
    B = fem.Function(space(mesh_for("triangle", dtype), 2), dtype=dtype)
    for fill, data in (
        (hh.interpolate, lambda x: factor * np.array([x[0], -x[1]])),
        (hh.from_potential, lambda x: factor * x[0] * x[1]),
    ):
        B.x.array[:] = 0
        fill(B, data)
        assert distance(B, lambda x: factor * np.array([x[0], -x[1]])) < 1000 * np.finfo(dtype).eps


@every_type
def test_solvers_work_or_refuse(dtype):
    B = fem.Function(space(mesh_for("triangle", dtype), 2), dtype=dtype)
    builders = [
        lambda: hh.InductionSolver(B, velocity=None, dt=0.1),
        lambda: hh.MHDSolver(B.copy(), B, viscosity=1, resistivity=1, dt=0.1),
    ]
    for build in builders:
        if dtype == PETSc.ScalarType == np.float64:
            assert build().t == 0
        else:
            with pytest.raises(TypeError, match="real float64"):
                build()
    if PETSc.ScalarType != np.float64 or B.function_space.mesh.geometry.x.dtype != np.float64:
        with pytest.raises(TypeError, match="real float64"):
            hh.HdivSolver(B.function_space)
