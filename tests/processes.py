"""Run programs as a user would, outside this process's MPI job."""

import os
import pathlib
import shutil
import subprocess
import sys

ROOT = pathlib.Path(__file__).parents[1]


def run(*arguments, ranks=1, cwd=None, check=True, timeout=600, **variables):
    """Run Python with the arguments, and the variables added to the environment."""
    command = [sys.executable, *map(str, arguments)]
    if ranks > 1:
        beside = shutil.which("mpiexec", path=os.path.dirname(sys.executable))
        command = [beside or "mpiexec", "-n", str(ranks), *command]
    paths = os.pathsep.join([str(ROOT), str(ROOT / "tests"), os.environ.get("PYTHONPATH", "")])
    environment = {**os.environ, "PYTHONPATH": paths, **variables}
    result = subprocess.run(
        command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=timeout
    )
    assert result.returncode == 0 or not check, result.stdout + result.stderr
    return result


def without(*modules):
    """Source that makes some imports fail, as if they were not installed."""
    return f"import sys; sys.modules.update(dict.fromkeys({modules!r}))\n"
