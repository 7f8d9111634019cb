"""SIGTERM, sent to real processes."""

import concurrent.futures
import csv
import os
import shutil
import signal
import subprocess
import sys

from mpi4py import MPI

import dolfinx
import pytest
from helpers import field, space, vortex
from processes import ROOT, run

import basix_hdiv_hier as hh

SET_UP = """
import ctypes, os, signal, sys
from test_termination import *
rank, folder = MPI.COMM_WORLD.rank, sys.argv[1]
solver = decay(MPI.COMM_WORLD)

def terminate(*_):
    os.kill(os.getpid(), signal.SIGTERM)
"""


def decay(comm, **options):
    B = field(space(dolfinx.mesh.create_unit_square(comm, 3, 3), 2), vortex(2))
    return hh.InductionSolver(B, **{"velocity": None, "resistivity": 1e-4, "dt": 1.0, **options})


def script(source, folder, ranks=1):
    return run(
        "-c",
        SET_UP + source,
        folder,
        ranks=ranks,
        cwd=ROOT / "tests/stepping",
        check=False,
        timeout=120,
    )


def stopped_at(folder):
    """The step of the checkpoint, which must be that of the last record."""
    solver = decay(MPI.COMM_SELF)
    solver.load_checkpoint(folder / "checkpoint.hdiv")
    with (folder / "diagnostics.csv").open() as file:
        last = list(csv.DictReader(file))[-1]
    assert int(last["step"]) == solver.step
    assert float(last["magnetic_energy"]) == pytest.approx(
        solver.diagnostics()["magnetic_energy"], rel=1e-12
    )
    assert f"step_{solver.step:06d}.pvtu" in (folder / "fields.pvd").read_text()
    return solver.step


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_signal_to_one_rank_within_a_step_stops_all_after_it(ranks, tmp_path):
    source = """
def velocity(x, t):
    if 2.1 < t < 2.9 and rank == MPI.COMM_WORLD.size - 1:
        terminate()
    return 0 * x[:2]
decay(MPI.COMM_WORLD, velocity=velocity).run(20.0, output=folder, every=10)
print("finished")
"""
    result = script(source, tmp_path, ranks)
    assert result.returncode == 143 and "finished" not in result.stdout
    assert result.stderr.count("SIGTERM: stopped at step 3") == 1
    assert stopped_at(tmp_path) == 3


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_signal_to_the_job(ranks, tmp_path):
    source = """
def ready(solver):
    if solver.step == 0 and rank == 0:
        print("running", flush=True)
solver.run(1e5, output=folder, every=10**6, callback=ready)
"""
    mpiexec = shutil.which("mpiexec", path=os.path.dirname(sys.executable)) or "mpiexec"
    command = [*[mpiexec, "-n", "2"] * (ranks > 1), sys.executable, "-c", SET_UP + source, tmp_path]
    environment = {**os.environ, "PYTHONPATH": f"{ROOT}{os.pathsep}{ROOT / 'tests'}"}
    with subprocess.Popen(
        command, cwd=ROOT / "tests/stepping", env=environment, stdout=subprocess.PIPE
    ) as job:
        try:
            assert job.stdout.readline() == b"running\n"
            job.terminate()
            job.communicate(timeout=120)
        finally:
            job.kill()
    assert job.returncode == 143 and stopped_at(tmp_path) < 1e5


def test_handlers_are_respected_and_restored(tmp_path):
    source = """
ctypes.pythonapi.PyOS_getsig.restype = ctypes.c_void_p
def handlers():
    return signal.getsignal(signal.SIGTERM), ctypes.pythonapi.PyOS_getsig(signal.SIGTERM)

before, seen = handlers(), []
solver.run(1.0, callback=lambda _: seen.append(handlers()))
solver.run(2.0, output=folder)
assert {*seen, handlers()} == {before}

# The signal comes during the last checkpoint.
replace = os.replace
os.replace = lambda old, new: (new.name == "checkpoint.hdiv" and terminate(), replace(old, new))
with pytest.raises(SystemExit, match="143"):
    solver.run(3.0, output=folder)
os.replace = replace
assert handlers() == before

calls = []
for handler in (lambda *_: calls.append(1), signal.SIG_IGN):
    signal.signal(signal.SIGTERM, handler)
    solver.run(solver.t + 2, output=folder, callback=terminate)
    assert signal.getsignal(signal.SIGTERM) is handler
assert len(calls) == 3
print("all is well", flush=True)

signal.signal(signal.SIGTERM, signal.SIG_DFL)
try:
    solver.run(9.0, output=folder, callback=lambda _: (terminate(), 1 / 0))
except ZeroDivisionError:
    pass
"""
    result = script(source, tmp_path)
    assert "all is well" in result.stdout, result.stderr
    assert result.returncode == -signal.SIGTERM and "ZeroDivisionError" in result.stderr
    assert stopped_at(tmp_path) == 7


def test_a_run_in_another_thread(tmp_path):
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        pool.submit(decay(MPI.COMM_SELF).run, 2.0, output=tmp_path).result()
    assert stopped_at(tmp_path) == 2
