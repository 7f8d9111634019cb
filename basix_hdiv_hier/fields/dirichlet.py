"""Dirichlet conditions from arrays, on spaces and subspaces alike."""

import numpy as np
import numpy.typing as npt
from dolfinx import default_scalar_type, fem


def scalar_type(V: fem.FunctionSpace, dtype: npt.DTypeLike | None) -> np.dtype:
    """The given type; by default DOLFINx's, real or complex, in the mesh's precision."""
    if dtype is not None:
        return np.dtype(dtype)
    kind = np.complex64 if np.dtype(default_scalar_type).kind == "c" else np.float32
    return np.result_type(kind, V.mesh.geometry.x.dtype)


def dirichlet(
    V: fem.FunctionSpace, fixed: np.ndarray, values: np.ndarray | None, dtype: npt.DTypeLike | None
) -> fem.DirichletBC:
    """Fix the sorted local unknowns `fixed` at `values`, or at zero."""
    W = V.collapse()[0] if V.component() else V
    g = fem.Function(W, dtype=scalar_type(V, dtype))
    position = np.zeros(max(V.dofmap.list.max(), fixed.max(initial=0)) + 1, dtype=np.int32)
    position[V.dofmap.list] = W.dofmap.list
    if values is not None:
        g.x.array[position[fixed]] = values
    if W is V:
        return fem.dirichletbc(g, fixed)
    return fem.dirichletbc(g, [fixed, position[fixed]], V)
