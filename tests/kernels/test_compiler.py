"""The cache of compiled kernels, and the kernels on other processors' vectors."""

import platform

import pytest
from processes import ROOT, run

PROGRAM = """
from basix_hdiv_hier.kernels import compiler
assert compiler.load("int answer(void) { return 42; }").answer() == 42
print(len(compiler.compile_times))
"""


def compilations(cache, ranks=1):
    return sum(
        map(int, run("-c", PROGRAM, ranks=ranks, XDG_CACHE_HOME=cache).stdout.replace("\n", ""))
    )


def test_ranks_that_start_together_leave_one_whole_file(tmp_path):
    assert compilations(str(tmp_path), ranks=4) >= 1
    assert len(list((tmp_path / "basix_hdiv_hier").iterdir())) == 1
    assert compilations(str(tmp_path), ranks=2) == 0


def test_a_damaged_file_is_compiled_again(tmp_path):
    compilations(str(tmp_path))
    (path,) = (tmp_path / "basix_hdiv_hier").iterdir()
    path.write_bytes(path.read_bytes()[:2000])
    assert [compilations(str(tmp_path)) for _ in range(2)] == [1, 0]


def test_a_cache_that_cannot_be_written(tmp_path):
    (tmp_path / "file").touch()
    assert [compilations(str(tmp_path / "file" / "cache")) for _ in range(2)] == [1, 1]


def test_a_missing_compiler_is_named(tmp_path):
    result = run("-c", PROGRAM, check=False, XDG_CACHE_HOME=str(tmp_path), CC="nonesuch")
    assert "need a C compiler, but nonesuch was not found" in result.stderr


@pytest.mark.skipif(platform.machine() != "x86_64", reason="The flags are for x86-64.")
@pytest.mark.parametrize(("flags", "lanes"), [("-mno-avx512f", (2, 4)), ("-mno-avx", (2,))])
def test_narrower_vectors(flags, lanes):
    source = f"""
import sys, pytest
from basix_hdiv_hier.kernels import compiler
assert compiler.lanes() in {lanes}
files = "tests/fields/test_linear_problem.py", "tests/operators"
chosen = "(each_cell and quad) or (gradients and triangle) or two_restrictions"
sys.exit(pytest.main(["-q", "-p", "no:cacheprovider", "-k", chosen, *files]))
"""
    assert " passed" in run("-c", source, cwd=ROOT, CC=f"cc {flags}").stdout
