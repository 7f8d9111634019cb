"""Tags of facets and cells."""

from collections.abc import Iterable

import numpy as np
from dolfinx.mesh import Mesh, MeshTags


def tagged(mesh: Mesh, tags: MeshTags | None, dim: int, tag: int | Iterable[int]) -> np.ndarray:
    """The local facets or cells with one of the given tags, each of which the mesh must have."""
    kind = "cell" if dim == mesh.topology.dim else "facet"
    if not isinstance(tags, MeshTags):
        raise ValueError(f"Tag {tag!r} needs the mesh's MeshTags: pass {kind}_tags.")
    if tags.dim != dim:
        raise ValueError(f"{kind}_tags marks entities of dimension {tags.dim}, not {dim}.")
    if tags.topology is not mesh.topology._cpp_object:
        raise ValueError(f"{kind}_tags belongs to another mesh.")
    present = set().union(*mesh.comm.allgather(np.unique(tags.values).tolist()))
    wanted = list(tag) if isinstance(tag, Iterable) and not isinstance(tag, str) else [tag]
    for value in wanted:
        if value not in present:
            raise ValueError(f"The mesh has no {kind} tag {value!r}; it has {sorted(present)}.")
    return tags.indices[np.isin(tags.values, wanted)]
