"""Checkpoints, run folders and pictures."""

import csv
import struct

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from dolfinx import fem
from helpers import (
    CELLS,
    COMM,
    dim_of,
    distance,
    field,
    fine_field,
    periodic,
    random_field,
    shuffled_mesh,
    space,
    swirl,
    vortex,
)
from matplotlib.image import imread
from processes import ROOT, run

import basix_hdiv_hier as hh

parallel = pytest.mark.parallel


def induction(mesh, variant="split", degree=2, **options):
    d = mesh.topology.dim
    B = fine_field(space(mesh, degree, variant=variant), vortex(d, 2 * np.pi))
    options = {
        "velocity": lambda x, t: np.cos(t) * vortex(d, 4 * np.pi)(x),
        "dt": 0.01,
        "resistivity": 0.01,
        **options,
    }
    return hh.InductionSolver(B, **options)


def mhd(mesh, **options):
    d = mesh.topology.dim
    u, B = (fine_field(space(mesh, 2), vortex(d, k * np.pi)) for k in (2, 4))
    return hh.MHDSolver(u, B, **{"viscosity": 0.01, "resistivity": 0.01, "dt": 0.01, **options})


def state(solver):
    row = solver.diagnostics()
    return [value for key, value in row.items() if "div" not in key]


MESHES = {
    "triangle": lambda comm: shuffled_mesh("triangle", 4, comm=comm, curved=True),
    "quadrilateral": lambda comm: periodic("quadrilateral", 5, 1.0, comm),
    "tetrahedron": lambda comm: dolfinx.mesh.create_unit_cube(comm, 2, 2, 2),
    "hexahedron": lambda comm: shuffled_mesh("hexahedron", 2, comm=comm),
}


@parallel
@pytest.mark.parametrize(
    ("make", "cell", "options"),
    [
        *((induction, cell, {}) for cell in CELLS),
        (induction, "tetrahedron", {"variant": "cwx", "scheme": "sdirk3"}),
        (induction, "triangle", {"constrained": False}),
        (mhd, "triangle", {}),
        (mhd, "quadrilateral", {"scheme": "explicit", "dt": None}),
    ],
)
def test_a_restart_on_other_ranks_equals_an_unbroken_run(make, cell, options, folder):
    fresh = {key: value for key, value in options.items() if key not in ("scheme", "dt")}
    for writer, reader in ((COMM, MPI.COMM_SELF), (MPI.COMM_SELF, COMM)):
        unbroken = make(MESHES[cell](writer), **options)
        unbroken.advance()
        path = folder / f"{writer is COMM}_{COMM.rank * (writer is not COMM)}.hdiv"
        unbroken.save_checkpoint(path)
        COMM.barrier()
        restarted = make(MESHES[cell](reader), dt=123.0, **fresh)
        restarted.load_checkpoint(folder / f"{writer is COMM}_0.hdiv")
        for solver in (unbroken, restarted):
            solver.advance()
            solver.advance()
        assert state(restarted) == pytest.approx(state(unbroken), rel=1e-11, abs=1e-13)


@parallel
def test_the_version_1_file_still_opens():
    mesh = dolfinx.mesh.create_unit_cube(COMM, 2, 1, 1)
    u, B = fem.Function(space(mesh, 2)), fem.Function(space(mesh, 2, variant="cwx"))
    solver = hh.MHDSolver(u, B, viscosity=1, resistivity=1, dt=1.0)
    solver.load_checkpoint(ROOT / "tests/data/checkpoint_version_1.hdiv")
    assert (solver.t, solver.step, solver.dt) == (1.5, 0, 0.25)
    assert distance(B, lambda x: [x[1] * x[2], x[0] ** 2 - x[1], x[2] + 1]) < 1e-12
    assert solver.diagnostics()["kinetic_energy"] == pytest.approx(2.3521896368721, rel=1e-10)


@parallel
def test_bad_checkpoints_are_named_and_change_nothing(folder):
    mesh, path = shuffled_mesh("triangle", 3), folder / "good.hdiv"
    induction(mesh).save_checkpoint(path)
    good = path.read_bytes()

    def refused(solver, path, message, error=hh.CheckpointError):
        solver.advance()
        before = solver.B.x.array.copy()
        with pytest.raises(error, match=message):
            solver.load_checkpoint(path)
        assert np.array_equal(solver.B.x.array, before) and solver.step > 0

    refused(induction(shuffled_mesh("triangle", 4)), path, "another mesh: cells is 18")
    refused(induction(shuffled_mesh("triangle", 3, seed=1)), path, "another mesh")
    refused(induction(shuffled_mesh("triangle", 3, distort=0.150001)), path, "another mesh")
    refused(induction(mesh, "cwx"), path, "basis: variant is 'split' in the file and 'cwx'")
    refused(induction(mesh, degree=3), path, "degree is 2")
    refused(mhd(mesh), path, "another solver")
    solver = induction(mesh)
    refused(solver, folder / "missing", "no checkpoint", FileNotFoundError)
    damages = [
        (good[:-8], "truncated"),
        (good[:100], "truncated"),
        (good[:10], "truncated"),
        (b"", "truncated"),
        (good + b"0", "damaged"),
        (b"PK" + good, "not a basix-hdiv-hier checkpoint"),
        (good[:8] + struct.pack("<I", 3) + good[12:], "newer format version 3"),
        (good.replace(b'"step": 0', b'"step": 7'), "header"),
        (good[:-3] + bytes([good[-3] ^ 1]) + good[-2:], "checksum"),
    ]
    for number, (content, message) in enumerate(damages):
        if COMM.rank == 0:
            (folder / str(number)).write_bytes(content)
        COMM.barrier()
        refused(solver, folder / str(number), message)


def test_a_kill_during_writing_leaves_the_previous_checkpoint(tmp_path):
    solver, path = induction(shuffled_mesh("triangle", 3)), tmp_path / "run.hdiv"
    solver.advance()
    solver.save_checkpoint(path)
    source = (
        "import os, signal, sys\nfrom test_output import *\n"
        "os.replace = lambda *_: os.kill(os.getpid(), signal.SIGKILL)\n"
        "induction(shuffled_mesh('triangle', 3)).save_checkpoint(sys.argv[1])"
    )
    assert run("-c", source, path, cwd=ROOT / "tests/io", check=False).returncode == -9
    solver.advance()
    solver.load_checkpoint(path)
    assert solver.step == 1


@parallel
@pytest.mark.parametrize(("make", "cell"), [(mhd, "quadrilateral"), (induction, "tetrahedron")])
def test_a_run_folder_survives_a_restart(make, cell, folder):
    solver = make(MESHES[cell](COMM))
    solver.run(0.04, output=folder, every=2)
    solver.save_checkpoint(folder / "early.hdiv")
    solver.run(0.08, output=folder, checkpoint_every=3)
    solver.load_checkpoint(folder / "early.hdiv")
    solver.run(0.07, output=folder, every=2)
    COMM.barrier()
    with (folder / "diagnostics.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [int(row["step"]) for row in rows] == [0, 2, 4, 6, 7]
    assert float(rows[-1]["magnetic_energy"]) == solver.diagnostics()["magnetic_energy"]
    for series in ("fields_000000.bp", "fields_000004.bp"):
        assert sum(path.stat().st_size for path in (folder / series).iterdir()) > 8 * len(
            solver.B.x.array
        )
    solver.load_checkpoint(folder / "checkpoint.hdiv")
    assert solver.step == 7


@parallel
@pytest.mark.parametrize("cell", CELLS)
def test_the_written_field_has_the_full_order(cell):
    from basix_hdiv_hier.io.nodal import NodalCopy, nodal_space
    from basix_hdiv_hier.operators.hdiv_space import HdivSpace

    B = random_field(space(periodic(cell, 3), 3))
    work = HdivSpace(B.function_space)
    copy = NodalCopy(work, nodal_space(work.geometry, 3, dim_of(cell)), work.values, "B")
    assert distance(copy.update(B), B) < 1e-12


@parallel
def test_an_unwritable_folder_is_found_before_the_run(folder):
    solver = induction(shuffled_mesh("triangle", 3))
    (folder / "file").touch()
    with pytest.raises(OSError, match="Cannot write to the output folder"):
        solver.run(1.0, output=folder / "file" / "run")
    with pytest.raises(OSError, match="Cannot write the checkpoint"):
        solver.save_checkpoint(folder / "file" / "run.hdiv")
    assert solver.step == 0


@parallel
@pytest.mark.parametrize(
    ("cell", "colour"),
    [("triangle", "magnitude"), ("hexahedron", "curl"), ("quadrilateral", "divergence")],
)
def test_pictures(cell, colour, folder):
    B = field(space(shuffled_mesh(cell, 3, curved=True), 2), swirl(dim_of(cell)))
    hh.plot_field(B, folder / "B.png", colour=colour, pixels=40)
    picture = imread(folder / "B.png")
    assert picture[200:400, 200:400].std(axis=(0, 1)).max() > 0.05
    with pytest.raises(ValueError, match="plane"):
        hh.plot_field(B, folder / "B.png", plane=("x", 7.0))
