"""Tags of facets and cells, which may overlap and have names."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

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
        names: The number of each name, or the numbers of several groups that share it.
    """

    def __init__(
        self,
        mesh: Mesh,
        dim: int,
        groups: Mapping[int, np.ndarray],
        names: Mapping[str, int | tuple[int, ...]] | None = None,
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
            numbers = np.ravel(self.names[value]).tolist()
            return np.unique(np.concatenate([self.find(number) for number in numbers]))
        return self.groups.get(value, np.zeros(0, np.int32)).copy()


def cell_entities(mesh: Mesh, dim: int) -> np.ndarray:
    """The entities of the owned and ghost cells, `[cell, local entity]`, ready to be tagged."""
    topology, top = mesh.topology, mesh.topology.dim
    topology.create_entities(dim)
    topology.create_connectivity(top, dim)
    topology.create_connectivity(dim, top)
    return topology.connectivity(top, dim).array.reshape(-1, mesh.ufl_cell().num_sub_entities(dim))


def same_setting(a: Any, b: Any) -> bool:
    """Whether two tags are given one thing: the same object, or equal words or numbers."""
    if a is b:
        return True
    if type(a) is type(b) and dataclasses.is_dataclass(a):
        return all(
            same_setting(getattr(a, f.name), getattr(b, f.name)) for f in dataclasses.fields(a)
        )
    a, b = (v.tolist() if isinstance(v, np.ndarray | np.generic) else v for v in (a, b))
    if isinstance(a, tuple | list) and isinstance(b, tuple | list):
        return len(a) == len(b) and all(map(same_setting, a, b))
    return isinstance(a, str | int | float) and isinstance(b, str | int | float) and a == b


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
    numbers = sorted(set().union(*mesh.comm.allgather(numbers)))
    present = numbers + [name for name, own in names.items() if np.isin(own, numbers).any()]
    wanted = list(tag) if isinstance(tag, Iterable) and not isinstance(tag, str) else [tag]
    for value in wanted:
        if value not in present:
            raise ValueError(f"The mesh has no {kind} tag {value!r}; it has {present}.")
    return np.unique(np.concatenate([np.zeros(0, np.int32), *map(tags.find, wanted)]))
