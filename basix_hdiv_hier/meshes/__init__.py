"""Meshes: boxes, files, tags, geometry and facets. From here on DOLFINx and SciPy are needed."""

try:
    from mpi4py import MPI  # noqa: F401  The DOLFINx wheel needs MPI loaded first.

    import dolfinx  # noqa: F401
    import scipy  # noqa: F401
except ModuleNotFoundError as error:
    raise ImportError(
        f"This needs DOLFINx 0.11 and SciPy, and {error.name!r} is missing. On Linux x86-64 with "
        "Python 3.12 or later, run `pip install '.[wheel]'` in the basix-hdiv-hier checkout; "
        "elsewhere, `conda install -c conda-forge fenics-dolfinx=0.11` and "
        "`pip install '.[solvers]'`."
    ) from error
