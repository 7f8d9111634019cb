#!/usr/bin/env bash
# Run the scalar-type tests with the complex DOLFINx wheel, which needs an environment of its own.
. "$(dirname "$0")/common.sh"

python=$(wheel_python)
[ -d .venv-complex ] || "$python" -m venv .venv-complex
bin=.venv-complex/bin
$bin/pip install --quiet dolfinx-solver-complex==0.11.0.post0 pytest --editable ".[solvers]"
$bin/python -c 'import mpi4py.MPI, dolfinx, numpy; assert dolfinx.default_scalar_type == numpy.complex128'
$bin/python -m pytest -q tests/fields/test_scalar_types.py
$bin/mpiexec -n 2 $bin/python -m pytest -q -x -p no:cacheprovider tests/fields/test_scalar_types.py
