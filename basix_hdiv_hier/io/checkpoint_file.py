"""The bytes of a checkpoint: a JSON header, then a record of numbers for each cell."""

import json
import pathlib
import struct
import zlib
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np

from ..errors import CheckpointError
from ..parallel import anywhere, collective
from . import files

FORMAT_VERSION = 2
_MAGIC = b"HDIVHIER"
#: The magic, the format version, the header's length and the header's CRC-32.
_PREAMBLE = struct.Struct("<8sIQI")


def _checksum(comm: MPI.Comm, first: int, records: np.ndarray) -> int:
    """The sum of word i times 2 i + 1, modulo 2^64, over the file's 64-bit words of data."""
    position = first * records.shape[1] + np.arange(records.size, dtype=np.uint64)
    local = (records.view("<u8").ravel() * (2 * position + 1)).sum(dtype=np.uint64)
    return sum(comm.allgather(int(local))) % 2**64


def first_record(comm: MPI.Comm, count: int) -> int:
    """Where this rank's records start, when the ranks write theirs one after another."""
    return sum(comm.allgather(count)[: comm.rank])


def check_target(comm: MPI.Comm, path: pathlib.Path) -> None:
    """Make the folder of `path`, and raise what writing there would."""
    with files.explained(f"write the checkpoint {path}"):
        files.check_shared(comm, files.writable_folder(comm, path.parent))
        with collective(comm):
            files.check_writable([path, files.partial_of(path)])


def write(comm: MPI.Comm, path: pathlib.Path, content: dict[str, Any], records: np.ndarray) -> None:
    """Write beside `path`, then rename, so that a kill leaves the previous file whole."""
    records, first = np.ascontiguousarray(records, dtype="<f8"), first_record(comm, len(records))
    header = json.dumps(content | {"checksum": _checksum(comm, first, records)}).encode()
    header = comm.bcast(header + b" " * (-len(header) % 8))
    start = _PREAMBLE.pack(_MAGIC, FORMAT_VERSION, len(header), zlib.crc32(header)) + header
    partial = files.partial_of(path)
    with files.explained(f"write the checkpoint {path}"):
        try:
            with collective(comm):
                if comm.rank == 0:
                    partial.write_bytes(start)
            with collective(comm):
                at = len(start) + 8 * first * records.shape[1]
                files.write_synced(partial, [records.ravel().data], at)
            with collective(comm):
                if comm.rank == 0:
                    files.commit(path)
        except OSError:
            if comm.rank == 0 and partial.is_file():
                partial.unlink()
            raise


class CheckpointFile:
    """A checkpoint of any version, whose header is whole and passes `well_formed`."""

    def __init__(self, path: pathlib.Path, well_formed: Callable[[int, Any], bool]):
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
            # A mapping stays with this file, even if a running job replaces it meanwhile.
            self._data = np.memmap(file, np.uint8, "r")[_PREAMBLE.size + length :]
        try:
            self.header: dict[str, Any] = json.loads(header)
            valid = "checksum" in self.header and well_formed(version, self.header)
        except (ValueError, KeyError, TypeError):
            valid = False
        if version < 1 or zlib.crc32(header) != crc or not valid:
            raise CheckpointError(f"The checkpoint {path} is damaged: its header is not valid.")
        self.path, self.version = path, version

    def records(self, comm: MPI.Comm, cells: int, width: int) -> tuple[np.ndarray, slice]:
        """The records, left on the disk, and the run of them that this rank has verified."""
        size, expected = len(self._data), 8 * cells * width
        with collective(comm):
            if size != expected:
                raise CheckpointError(
                    f"The checkpoint {self.path} is {'truncated' if size < expected else 'damaged'}"
                    f": it has {size} bytes of data, not {expected}."
                )
        records = np.asarray(self._data).view("<f8").reshape(cells, width)
        share = slice(cells * comm.rank // comm.size, cells * (comm.rank + 1) // comm.size)
        wrong = _checksum(comm, share.start, records[share]) != self.header["checksum"]
        if anywhere(comm, wrong or not np.isfinite(records[share]).all()):
            raise CheckpointError(
                f"The checkpoint {self.path} is damaged: its data fail their checksum."
            )
        return records, share
