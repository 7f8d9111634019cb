#!/usr/bin/env bash
# Make .venv hold this checkout, DOLFINx and the extras named in $1.
. "$(dirname "$0")/common.sh"

stamp=.venv/.extras-$1
[ "$stamp" -nt pyproject.toml ] && exit 0

if [ ! -f .venv/.dolfinx ]; then
    rm -rf .venv
    if python=$(find_python 'import mpi4py.MPI, dolfinx; assert dolfinx.__version__.startswith("0.11")'); then
        echo "Using the DOLFINx of $python"
        "$python" -m venv --without-pip .venv
        # See that Python's packages without installing anything among them.
        site=$(.venv/bin/python -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
        "$python" -c 'import site, sys
for path in sys.path:
    if path.endswith("-packages"):
        print(f"import site; site.addsitedir({path!r})")' >"$site/outer-packages.pth"
        # MPI from a wheel lies under that Python's prefix, where mpi4py would no longer look.
        prefix=$("$python" -c 'import sys; print(sys.prefix)')
        for library in "$prefix"/lib/libmpi.so.{12,40}; do
            [ ! -e "$library" ] ||
                echo "import os; os.environ.setdefault('MPI4PY_LIBMPI', '$library')" >>"$site/outer-packages.pth"
        done
        if [ -x "$prefix/bin/mpiexec" ]; then
            printf '#!/bin/sh\nexec "%s" "$@"\n' "$prefix/bin/mpiexec" >.venv/bin/mpiexec
            chmod +x .venv/bin/mpiexec
        fi
        .venv/bin/python -m pip --version >/dev/null 2>&1 || .venv/bin/python -m ensurepip >/dev/null
        : >.venv/.dolfinx
    else
        python=$(wheel_python)
        echo "Installing the DOLFINx wheel into .venv with $python"
        "$python" -m venv .venv
        echo -n "wheel," >.venv/.dolfinx
    fi
fi

.venv/bin/python -m pip install --quiet --editable ".[$(cat .venv/.dolfinx)$1]"
if ! command -v "${CC:-cc}" >/dev/null; then
    echo "Forms are compiled, which needs a C compiler (on Debian: apt install gcc)." >&2
    exit 1
fi
touch "$stamp"
