import collections
import os
import pathlib
import zlib

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")

from mpi4py import MPI

import dolfinx.jit
import pytest

# The tests' own forms run on a few cells, so optimising them fully would take longer than it saves.
dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS |= {
    "cffi_extra_compile_args": (["-O1", "-g0"], ""),
    "timeout": (120, ""),
}
#: The folders in which all parameters are quick, or are about the ranks themselves.
WHOLE = {"io", "meshes"}


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="every parameter on several ranks too")


def sample(items):
    """Each test with a fixed fifth of its parameters, and at least one."""
    groups = collections.defaultdict(list)
    for item in items:
        if item.get_closest_marker("parallel"):
            groups[item.path, item.originalname].append(item)
    for (path, name), group in groups.items():
        stride = 1 if path.parent.name in WHOLE or "bad" in path.name + name else min(len(group), 5)
        yield from group[zlib.crc32(name.encode()) % stride :: stride]


def pytest_collection_modifyitems(config, items):
    if MPI.COMM_WORLD.size > 1 and not config.getoption("--all"):
        kept = dict.fromkeys(sample(items))
        config.hook.pytest_deselected(items=[item for item in items if item not in kept])
        items[:] = kept


@pytest.fixture
def folder(tmp_path):
    """A temporary folder that all ranks share."""
    yield pathlib.Path(MPI.COMM_WORLD.bcast(str(tmp_path)))
    MPI.COMM_WORLD.barrier()
