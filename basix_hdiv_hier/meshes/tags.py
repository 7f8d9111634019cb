"""Tags of facets and cells, which may overlap and have names."""

from collections.abc import Iterable, Mapping

import dolfinx
import numpy as np
from dolfinx.mesh import Mesh, MeshTags

#: A group's number or name.
Tag = int | str


class GroupTags(MeshTags):
    """`MeshTags` in which an entity may be in several groups, and a group may have a name.

    `find`, and with it DOLFINx's measures, gives every entity of a group. `values` has room for
    one number an entity, and holds that of the last group that has it.

    Args:
        mesh: The mesh.
        dim: The entities' dimension.
        groups: Each group's local entities, ghosts included. All ranks give the same keys.
        names: The number of each named group.
    """

    def __init__(
        self,
        mesh: Mesh,
        dim: int,
        groups: Mapping[int, np.ndarray],
        names: Mapping[str, int] | None = None,
    ):
        self.groups = {int(tag): np.unique(found).astype(np.int32) for tag, found in groups.items()}
        self.names = dict(names or {})
        members = np.concatenate([np.zeros(0, np.int32), *self.groups.values()])[::-1]
        numbers = np.repeat(list(self.groups), [len(g) for g in self.groups.values()])[::-1]
        indices, last = np.unique(members, return_index=True)
        mesh.topology.create_entities(dim)
        tags = dolfinx.mesh.meshtags(mesh, dim, indices, numbers[last].astype(np.int32))
        super().__init__(tags._cpp_object)

    def find(self, value: Tag) -> np.ndarray:
        """The local entities of the group with this number or name."""
        if isinstance(value, str):
            if value not in self.names:
                raise ValueError(f"No group is named {value!r}; the names are {list(self.names)}.")
            value = self.names[value]
        return self.groups.get(value, np.zeros(0, np.int32)).copy()


def tagged(mesh: Mesh, tags: MeshTags | None, dim: int, tag: Tag | Iterable[Tag]) -> np.ndarray:
    """The local facets or cells with one of the given tags, each of which the mesh must have."""
    kind = "cell" if dim == mesh.topology.dim else "facet"
    if not isinstance(tags, MeshTags):
        raise ValueError(f"Tag {tag!r} needs the mesh's MeshTags: pass {kind}_tags.")
    if tags.dim != dim:
        raise ValueError(f"{kind}_tags marks entities of dimension {tags.dim}, not {dim}.")
    if tags.topology is not mesh.topology._cpp_object:
        raise ValueError(f"{kind}_tags belongs to another mesh.")
    numbers, names = np.unique(tags.values).tolist(), {}
    if isinstance(tags, GroupTags):
        numbers, names = [n for n, found in tags.groups.items() if len(found)], tags.names
    present = sorted(set().union(*mesh.comm.allgather(numbers)))
    present += [name for name, number in names.items() if number in present]
    wanted = list(tag) if isinstance(tag, Iterable) and not isinstance(tag, str) else [tag]
    for value in wanted:
        if value not in present:
            raise ValueError(f"The mesh has no {kind} tag {value!r}; it has {present}.")
    return np.unique(np.concatenate([np.zeros(0, np.int32), *map(tags.find, wanted)]))
