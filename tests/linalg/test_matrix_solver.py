"""The checked solver of a PETSc matrix, against known solutions."""

import numpy as np
import pytest
import scipy.sparse
from helpers import COMM, largest
from petsc4py import PETSc

from basix_hdiv_hier import ConvergenceError
from basix_hdiv_hier.linalg.matrix_solver import MatrixSolver

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error::UserWarning")]
SUPERLU = {"pc_type": "lu", "pc_factor_mat_solver_type": "superlu_dist"}


def distributed(matrix):
    """The PETSc matrix, and this rank's rows."""
    size = matrix.shape[0]
    rows = slice(size * COMM.rank // COMM.size, size * (COMM.rank + 1) // COMM.size)
    part = scipy.sparse.csr_array(matrix)[rows]
    csr = part.indptr.astype(PETSc.IntType), part.indices.astype(PETSc.IntType), part.data
    return PETSc.Mat().createAIJ(((part.shape[0], size),) * 2, csr=csr, comm=COMM), rows


def laplacian(n):
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    return scipy.sparse.kronsum(line, line).tocsr()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"pc_type": "lu"},
        {"pc_type": "jacobi"},
        {"pc_type": "icc", "ksp_atol": 1e300},
        {"pc_type": "jacobi", "ksp_type": "richardson", "ksp_norm_type": "none", "ksp_max_it": 2},
    ],
    ids=str,
)
def test_rows_of_any_size_are_solved_alike(options, seed):
    rng = np.random.default_rng(seed)
    units = np.concatenate([10 ** rng.uniform(-9, -3, 64), np.ones(4)])
    scale = scipy.sparse.diags_array(units)
    # The last rows are those of Dirichlet conditions, with values that dwarf the others.
    whole = scale @ scipy.sparse.block_diag([laplacian(8), scipy.sparse.eye_array(4)]) @ scale
    exact = rng.uniform(1, 2, 68) / units * np.where(np.arange(68) < 64, 1, 1e15)
    matrix, rows = distributed(whole)
    x = MatrixSolver(matrix, options, definite=True).solve((whole @ exact)[rows])
    assert largest(x / exact[rows] - 1) < 1e-9


@pytest.mark.parametrize("options", [{}, {"pc_type": "lu"}, SUPERLU], ids=str)
def test_a_saddle_point(options):
    rng = np.random.default_rng(0)
    constraint = 1e-12 * rng.normal(size=(5, 36))
    whole = np.block([[laplacian(6).toarray(), constraint.T], [constraint, np.zeros((5, 5))]])
    exact = rng.uniform(1, 2, 41) * np.where(np.arange(41) < 36, 1, 1e12)
    matrix, rows = distributed(whole)
    x = MatrixSolver(matrix, options).solve((whole @ exact)[rows])
    assert largest(x / exact[rows] - 1) < 1e-9


@pytest.mark.parametrize("options", [{}, {"pc_type": "lu"}], ids=str)
def test_a_singular_matrix_and_nan_are_named(options):
    matrix, rows = distributed(np.ones((6, 6)))
    with pytest.raises(ConvergenceError, match="zero pivot"):
        MatrixSolver(matrix, options)
    matrix, rows = distributed(laplacian(4))
    with pytest.raises(ConvergenceError, match="NaN"):
        MatrixSolver(matrix, options).solve(np.where(np.arange(16) == 0, np.nan, 1)[rows])


def test_a_huge_result_of_a_nearly_singular_matrix_does_not_pass():
    weights = np.random.default_rng(0).uniform(size=(30, 30))
    weights += weights.T
    matrix, rows = distributed(np.diag(weights.sum(axis=1)) - weights)
    with pytest.raises(ConvergenceError):
        MatrixSolver(matrix, {}).solve(np.ones(30)[rows])


def test_mumps_gets_the_workspace_that_it_needs_or_says_what_it_lacks():
    whole = laplacian(120)
    matrix, rows = distributed(whole)
    solver = MatrixSolver(matrix, {"pc_type": "lu", "mat_mumps_icntl_14": -90})
    assert solver.ksp.getPC().getFactorMatrix().getMumpsIcntl(14) >= 100
    assert largest(solver.solve(whole.sum(axis=1)[rows]) - 1) < 1e-9
    with pytest.raises(ConvergenceError, match=r"memory.*INFOG\(1\) = -19"):
        MatrixSolver(matrix, {"pc_type": "lu", "mat_mumps_icntl_23": 1})
