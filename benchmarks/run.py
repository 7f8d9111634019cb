"""Run us and the peers side by side, each in a fresh process with one thread.

Arguments choose rows: elements, cleaning, assembly, darcy, solve, adaptive, hump, roberts,
unsteady, vortex, scale, large, coarse, layers, mhd. The default is all. If the variable NEK5000
names a folder with a built case of the vortex, that runs beside ours.
"""

import json
import os
import pathlib
import shutil
import subprocess
import sys
import tempfile

HERE = pathlib.Path(__file__).parent
COLUMNS = "unknowns", "time (s)", "JIT (s)", "iterations", "memory (GB)", "error"


def measure(label, module, function, ranks=1, repeats=1, limit=None, **arguments):
    """Print and return the quickest of some runs; the JIT time is the first, cold one's."""
    command = [sys.executable, str(HERE / "worker.py"), module, function, json.dumps(arguments)]
    if ranks > 1:
        beside = shutil.which("mpiexec", path=os.path.dirname(sys.executable))
        command = [beside or "mpiexec", "-n", str(ranks), *command]
    runs = []
    with tempfile.TemporaryDirectory() as cache:
        variables = {
            **os.environ,
            "XDG_CACHE_HOME": cache,
            "OPENBLAS_NUM_THREADS": "1",
            "OMP_NUM_THREADS": "1",
        }
        for _ in range(repeats):
            try:
                output = subprocess.run(
                    command, env=variables, stdout=subprocess.PIPE, check=True, timeout=limit
                )
            except subprocess.TimeoutExpired:
                print(f"  {label:<44} stopped after {limit:.0f} s", flush=True)
                return {"time": limit, "jit": 0}
            runs.append(json.loads(output.stdout.splitlines()[-1]))
    result = min(runs, key=lambda run: run["time"]) | {"jit": runs[0].get("jit", 0)}
    formats = {
        "unknowns": ",",
        "time": ".3g",
        "jit": ".1f",
        "iterations": "",
        "memory": ".2f",
        "error": ".1e",
    }
    cells = (format(result[key], spec) if key in result else "" for key, spec in formats.items())
    print(f"  {label:<44}" + "".join(f"{cell:>12}" for cell in cells), flush=True)
    return result


def heading(title):
    print(f"\n{title}\n  {'':<44}" + "".join(f"{name:>12}" for name in COLUMNS), flush=True)


def verdict(name, ratio, at_least=None, at_most=None):
    met = ratio >= at_least if at_most is None else ratio <= at_most
    target = f"at least {at_least}" if at_most is None else f"at most {at_most}"
    print(f"  => {name}: {ratio:.3g} (target {target}: {'met' if met else 'MISSED'})", flush=True)


def faster(name, ours, peers, target):
    verdict(f"speed-up over {name}", min(peer["time"] for peer in peers) / ours["time"], target)


def elements():
    heading("First element in a process")
    ours = measure("ours: BDM 6 tetrahedron and RT 4 hexahedron", "ours", "elements", repeats=3)
    faster("wrap_element", ours, [measure("wrap_element on the first", "stock", "elements")], 4)


def cleaning():
    heading("Cleaning BDM 3 on tetrahedra, set-up included; the error is the divergence left")
    ours = measure("ours, 3,072 cells", "ours", "cleaning", repeats=3, n=8)
    measure("ours, method l2", "ours", "cleaning", n=8, method="l2")
    faster(
        "stock",
        ours,
        [measure("stock saddle point, MUMPS", "stock", "cleaning", repeats=2, n=8)],
        30,
    )
    sizes = [
        measure(f"ours, {6 * n**3:,} cells", "ours", "cleaning", repeats=2, n=n) for n in (13, 28)
    ]
    first, last = (size["time"] / size["unknowns"] for size in sizes)
    verdict("growth of the time for an unknown", last / first, at_most=1.5)


def assembly():
    for cell, n in (("tetrahedron", 6), ("hexahedron", 5)):
        heading(f"Assembly of (k grad u, grad v) + (u, v), degree 4, distorted {cell}")
        ours = measure("ours", "ours", "assembly", repeats=3, cell=cell, n=n)
        peer = measure("NGSolve", "netgen_peer", "assembly", repeats=3, cell=cell, n=n)
        measure("stock", "stock", "assembly", cell=cell, n=n)
        faster("NGSolve", ours, [peer], 1)
        verdict("seconds of compilation", ours["jit"], at_most=20)


def _ngsolve(function, **problem):
    """Its BDDC, and its factorisation for as long as that might still win."""
    bddc = measure("NGSolve, BDDC", "netgen_peer", function, repeats=3, solver="BDDC", **problem)
    limit = 3 + 2 * bddc["time"]
    return bddc, measure(
        "NGSolve, Cholesky", "netgen_peer", function, limit=limit, solver="direct", **problem
    )


def darcy():
    for cell, n in (("tetrahedron", 8), ("hexahedron", 10)):
        heading(f"Darcy flow, degree 4, distorted {cell}")
        ours = measure("ours", "ours", "darcy", repeats=3, cell=cell, n=n)
        ngsolve = _ngsolve("darcy", cell=cell, n=n)
        stock = measure("stock, MUMPS", "stock", "darcy", limit=120, cell=cell, n=n)
        faster("stock", ours, [stock], 10)
        faster("NGSolve", ours, ngsolve, 1.5)


def solve():
    for cell, n in (("tetrahedron", 8), ("hexahedron", 11)):
        for distorted in (False, True):
            kind = "distorted" if distorted else "uniform"
            heading(f"(u, v) + (div u, div v), degree 4, {kind} {cell}")
            problem = {"cell": cell, "n": n, "distorted": distorted}
            ours = measure("ours", "ours", "riesz", repeats=3, **problem)
            ngsolve = _ngsolve("riesz", **problem)
            stock = [measure("stock, MUMPS", "stock", "riesz", limit=60, solver="MUMPS", **problem)]
            if not distorted:  # A set-up that is far behind there is not tried again.
                limit = 10 + stock[0]["time"] + stock[0]["jit"]
                stock += [
                    measure(
                        "stock, CG + SOR",
                        "stock",
                        "riesz",
                        limit=limit,
                        solver="CG + SOR",
                        **problem,
                    )
                ]
            faster("stock", ours, stock, 5)
            faster("NGSolve", ours, ngsolve, 2)


def adaptive():
    heading("demos/p_adaptive.py in 3-D, to the same error")
    loop, last, uniform = (
        measure(label, "ours", "adaptive", repeats=2, part=part)
        for label, part in (
            ("every solve and indicator of the adaptation", "loop"),
            ("its last solve", "last"),
            ("the uniform degree", "uniform"),
        )
    )
    verdict("the last solve over the uniform one", last["time"] / uniform["time"], at_most=0.333)
    verdict("the adaptation over the uniform solve", loop["time"] / uniform["time"], at_most=0.333)


def _induction(name, repeats, target, **problem):
    ours = measure("ours", "ours", name, repeats=2, **problem)
    stock = measure("stock, MUMPS", "stock", name, repeats=repeats, **problem)
    ngsolve = measure(
        "NGSolve, condensed, UMFPACK", "netgen_peer", name, repeats=repeats, **problem
    )
    faster("stock", ours, [stock], target)
    faster("NGSolve", ours, [ngsolve], 1)


def hump():
    heading("Rotating hump, a quarter turn to an error of 1e-5")
    _induction("hump", 2, 5, degree=8, n=9, steps=80, scheme="sdirk4")


def roberts():
    heading("Roberts dynamo, growth rate to 0.1 %")
    _induction("roberts", 1, 15, degree=3, n=6, steps=16, scheme="sdirk3")


def unsteady():
    heading("Galloway-Proctor dynamo, two periods; the error is that of the growth rate")
    measure("ours", "ours", "galloway_proctor")


def vortex():
    heading("3-D Orszag-Tang vortex to t = 1; the error is that of the energies")
    hexahedra = {"cell": "hexahedron", "degree": 5, "n": 6}
    runs = [
        (label, measure(f"ours, {label}", "ours", "vortex", **problem), target)
        for label, problem, target in (
            ("explicit", hexahedra, 2),
            ("no two cells alike", hexahedra | {"distorted": True}, 3),
            ("tetrahedra", {"cell": "tetrahedron", "degree": 5, "n": 5}, 10),
        )
    ]
    implicit = measure("ours, sdirk3", "ours", "vortex", scheme="sdirk3", dt=0.1, **hexahedra)
    verdict("sdirk3 over explicit", implicit["time"] / runs[0][1]["time"], at_most=3)
    if folder := os.environ.get("NEK5000"):
        peer = measure("Nek5000", "nek_peer", "vortex", folder=folder)
        for label, ours, target in runs:
            verdict(f"{label} over Nek5000", ours["time"] / peer["time"], at_most=target)
    for label, ours, _ in runs:
        verdict(f"{label}, error", ours["error"], at_most=3e-4)


def scale():
    heading("One step of a resistive run, RT 3 on hexahedra")
    small = measure("ours", "ours", "induction_step", n=11, steps=2)
    large = measure("ours", "ours", "induction_step", n=24, steps=1)
    pair = measure("ours, two ranks", "ours", "induction_step", ranks=2, n=24, steps=1)
    tenfold = 10 * small["unknowns"] / large["unknowns"]
    verdict("memory in GB", large["memory"], at_most=8)
    verdict("time at ten times the unknowns", tenfold * large["time"] / small["time"], at_most=15)
    verdict(
        "memory at ten times the unknowns", tenfold * large["memory"] / small["memory"], at_most=12
    )
    faster("one rank", pair, [large], 1.8)


def large():
    heading("One explicit step of the 3-D vortex, RT 5 on hexahedra")
    problem = {"cell": "hexahedron", "degree": 5, "steps": 1}
    small, big = (measure("ours", "ours", "vortex", n=n, **problem) for n in (11, 24))
    pair = measure("ours, two ranks", "ours", "vortex", ranks=2, n=24, **problem)
    growth = big["time"] / big["unknowns"] / (small["time"] / small["unknowns"])
    verdict("memory in GB", big["memory"], at_most=16)
    verdict("growth of the time for an unknown", growth, at_most=2)
    faster("one rank", pair, [big], 1.8)


def coarse():
    heading("One step of a resistive run, BDM 2 on tetrahedra")
    problem = {"cell": "tetrahedron", "degree": 2, "steps": 1}
    for n, ranks in ((8, 1), (14, 1), (14, 2), (14, 8), (22, 1), (32, 1)):
        label = f"{6 * n**3:,} cells, {ranks} rank(s)"
        measure(label, "ours", "induction_step", ranks=ranks, limit=1200, n=n, **problem)


def layers():
    for cell, n in (("triangle", 24), ("quadrilateral", 32), ("tetrahedron", 6), ("hexahedron", 7)):
        heading(f"An even mesh, and one whose first layer is 1e-5 thick, {cell}")
        for part in ("induction", "MHD", "diagnostics", "pressure", "l2"):
            even, thin = (
                measure(f"{part}, {name}", "ours", "layers", cell=cell, n=n, first=first, part=part)
                for name, first in (("even", None), ("layers", 1e-5))
            )
            verdict(f"{part} over the even mesh", thin["time"] / even["time"], at_most=5)


def mhd():
    heading("One step of the Orszag-Tang vortex, RT 4 on 40 x 40 quadrilaterals")
    for ranks in (1, 2):
        measure(f"ours, {ranks} rank(s)", "ours", "mhd_step", ranks=ranks, n=40, steps=20)


if __name__ == "__main__":
    first = elements, cleaning, assembly, darcy, solve, adaptive, hump, roberts, unsteady
    rows = {row.__name__: row for row in (*first, vortex, scale, large, coarse, layers, mhd)}
    if unknown := set(sys.argv[1:]) - set(rows):
        sys.exit(f"Unknown rows {sorted(unknown)}; the rows are {', '.join(rows)}.")
    for name in sys.argv[1:] or rows:
        rows[name]()
