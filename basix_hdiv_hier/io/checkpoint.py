"""Checkpoint files, as docs/checkpoints.md describes them.

Each cell's coefficients are stored in its own reference orientation, under its original number.
Neither depends on the partition, so any number of ranks can read what any other number wrote.
"""

import json
import math
import os
import pathlib
import struct
import zlib
from collections.abc import Collection, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

from ..elements.spec import BASIS_VERSION
from ..errors import CheckpointError
from ..fields.state import Field
from ..meshes.geometry import Geometry
from ..parallel import anywhere, collective, largest

FORMAT_VERSION = 1
_MAGIC = b"HDIVHIER"
#: The magic, the format version, the header's length and the header's CRC-32.
_PREAMBLE = struct.Struct("<8sIQI")


def _cell_numbers(geometry: Geometry) -> np.ndarray:
    numbers = np.asarray(geometry.mesh.topology.original_cell_index[: geometry.num_cells], np.int64)
    count = geometry.comm.allreduce(geometry.num_cells)
    whole = geometry.comm.allreduce(int(numbers.sum())) == count * (count - 1) // 2
    if anywhere(geometry.comm, not whole or len(numbers) != geometry.num_cells):
        raise CheckpointError(
            "The mesh's original cell numbers are not 0 to N - 1, as in a submesh, so its cells "
            "cannot be found again in a checkpoint. Write the mesh to a file and read it back."
        )
    return numbers


def _landmarks(geometry: Geometry) -> np.ndarray:
    """One point a cell, which moves if a node does or if the nodes are numbered otherwise."""
    weights = np.sqrt(np.arange(geometry.nodes.shape[1]) + 2.0) ** 3
    return weights / weights.sum() @ geometry.nodes[: geometry.num_cells]


def _describe(fields: Sequence[Field]) -> dict[str, Any]:
    geometry = fields[0].given.geometry
    topology = geometry.mesh.topology
    return {
        "mesh": {
            "cell": geometry.cell,
            "cells": topology.index_map(geometry.dim).size_global,
            "vertices": topology.index_map(0).size_global,
            "nodes_per_cell": geometry.nodes.shape[1],
        },
        "basis_version": BASIS_VERSION,
        "fields": {field.name: field.given.spec.arguments() for field in fields},
    }


def _checksum(comm: MPI.Comm, numbers: np.ndarray, records: np.ndarray) -> int:
    """The sum of word i times 2 i + 1, modulo 2^64, over the file's 64-bit words of data."""
    position = numbers[:, None] * records.shape[1] + np.arange(records.shape[1])
    local = (records.view("<u8") * (2 * position + 1).astype(np.uint64)).sum(dtype=np.uint64)
    return sum(comm.allgather(int(local))) % 2**64


def _in_file_order(
    comm: MPI.Comm, numbers: np.ndarray, records: np.ndarray
) -> tuple[int, np.ndarray]:
    """Exchange records so that each rank has one run of the file. Returns its start too."""
    starts = comm.allreduce(len(numbers)) * np.arange(comm.size + 1) // comm.size
    owner = np.searchsorted(starts, numbers, side="right") - 1
    received = comm.alltoall([(numbers[owner == r], records[owner == r]) for r in range(comm.size)])
    numbers, records = map(np.concatenate, zip(*received))
    return int(starts[comm.rank]), records[np.argsort(numbers)]


def write(path: str | os.PathLike, fields: Sequence[Field], state: dict[str, Any]) -> None:
    """Write beside `path`, then rename, so that a kill leaves the previous file whole."""
    path, geometry = pathlib.Path(path), fields[0].given.geometry
    comm, partial = geometry.comm, path.with_name(path.name + ".partial")
    numbers = _cell_numbers(geometry)
    columns = [_landmarks(geometry), *(field.given.dofs.read(field.function) for field in fields)]
    records = np.ascontiguousarray(np.hstack(columns), dtype="<f8")
    content = _describe(fields) | {"state": state, "checksum": _checksum(comm, numbers, records)}
    header = json.dumps(content).encode()
    header = comm.bcast(header + b" " * (-len(header) % 8))
    first, records = _in_file_order(comm, numbers, records)
    try:
        with collective(comm):
            if comm.rank == 0:
                path.parent.mkdir(parents=True, exist_ok=True)
                preamble = _PREAMBLE.pack(_MAGIC, FORMAT_VERSION, len(header), zlib.crc32(header))
                partial.write_bytes(preamble + header)
        with collective(comm), partial.open("r+b") as file:
            file.seek(_PREAMBLE.size + len(header) + first * records.shape[1] * 8)
            file.write(records.tobytes())
            file.flush()
            os.fsync(file.fileno())
        with collective(comm):
            if comm.rank == 0:
                os.replace(partial, path)
    except OSError as error:
        if comm.rank == 0 and partial.is_file():
            partial.unlink()
        raise type(error)(f"Cannot write the checkpoint {path}: {error}") from error


def _read_header(path: pathlib.Path, schemes: Collection[str]) -> tuple[dict[str, Any], int]:
    """The header and the position of the data."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no checkpoint {path}.")
    with path.open("rb") as file:
        preamble = file.read(_PREAMBLE.size)
        if not _MAGIC.startswith(preamble[:8]):
            raise CheckpointError(f"{path} is not a basix-hdiv-hier checkpoint.")
        if len(preamble) < _PREAMBLE.size:
            raise CheckpointError(f"The checkpoint {path} is truncated.")
        _, version, length, crc = _PREAMBLE.unpack(preamble)
        if version > FORMAT_VERSION:
            raise CheckpointError(
                f"{path} has the newer format version {version}; this release reads up to "
                f"{FORMAT_VERSION}. Upgrade basix-hdiv-hier."
            )
        if _PREAMBLE.size + length > path.stat().st_size:
            raise CheckpointError(f"The checkpoint {path} is truncated.")
        header = file.read(length)
    if version < 1 or zlib.crc32(header) != crc or not _well_formed(header, schemes):
        raise CheckpointError(f"The checkpoint {path} is damaged: its header is not valid.")
    return json.loads(header), _PREAMBLE.size + length


def _well_formed(header: bytes, schemes: Collection[str]) -> bool:
    try:
        content = json.loads(header)
        state = content["state"]
        return (
            {"mesh", "basis_version", "fields", "checksum"} <= content.keys()
            and state["scheme"] in schemes
            and isinstance(state["step"], int)
            and isinstance(state["constrained"], bool)
            and math.isfinite(
                state["t"] + state["automatic_dt"] + state["cfl"] + (state["dt"] or 0)
            )
        )
    except (ValueError, KeyError, TypeError):
        return False


def _differences(stored: dict[str, Any], wanted: dict[str, Any]) -> str:
    return ", ".join(
        f"{key} is {stored.get(key)!r} in the file and {value!r} here"
        for key, value in wanted.items()
        if stored.get(key) != value
    )


def _check_match(path: pathlib.Path, stored: dict[str, Any], wanted: dict[str, Any]) -> None:
    if stored["mesh"] != wanted["mesh"]:
        raise CheckpointError(
            f"{path} is for another mesh: {_differences(stored['mesh'], wanted['mesh'])}."
        )
    if stored["basis_version"] != BASIS_VERSION:
        raise CheckpointError(
            f"{path} has basis version {stored['basis_version']}, not {BASIS_VERSION}."
        )
    if list(stored["fields"]) != list(wanted["fields"]):
        raise CheckpointError(
            f"{path} is from another solver: it holds {' and '.join(stored['fields'])}, not "
            f"{' and '.join(wanted['fields'])}."
        )
    for name, arguments in wanted["fields"].items():
        if difference := _differences(stored["fields"][name], arguments):
            raise CheckpointError(f"{path} has {name} in another element or basis: {difference}.")


def read(
    path: str | os.PathLike, fields: Sequence[Field], schemes: Collection[str]
) -> tuple[dict[str, Any], list[np.ndarray]]:
    """The stepper's state and each field's reference coefficients, after every check."""
    path, geometry = pathlib.Path(path), fields[0].given.geometry
    comm, numbers, wanted = geometry.comm, _cell_numbers(geometry), _describe(fields)
    ends = np.cumsum([geometry.dim, *(field.given.dofs.width for field in fields)])
    shape = wanted["mesh"]["cells"], int(ends[-1])
    with collective(comm):
        stored, offset = _read_header(path, schemes)
        _check_match(path, stored, wanted)
        size, expected = path.stat().st_size, offset + 8 * shape[0] * shape[1]
        if size != expected:
            raise CheckpointError(
                f"The checkpoint {path} is {'truncated' if size < expected else 'damaged'}: it has "
                f"{size} bytes, not {expected}."
            )
        records = np.array(np.memmap(path, "<f8", "r", offset, shape)[numbers])
    if _checksum(comm, numbers, records) != stored["checksum"] or anywhere(
        comm, not np.isfinite(records).all()
    ):
        raise CheckpointError(f"The checkpoint {path} is damaged: its data fail their checksum.")
    landmarks, *coefficients = np.split(records, ends[:-1], axis=1)
    if largest(comm, landmarks - _landmarks(geometry)) > 1e-12 * largest(comm, geometry.nodes):
        raise CheckpointError(
            f"{path} is for another mesh: its cells lie elsewhere or are numbered otherwise."
        )
    return stored["state"], coefficients
