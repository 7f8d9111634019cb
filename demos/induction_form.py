"""The induction equation as a weak form to read and to change, in 2-D and 3-D.

    dB/dt = curl(u x B - e),  e = eta curl B,  div B = 0,  n x B = 0 on the walls.

The multiplier p has one function for each divergence bubble and one for the cell's net flux, so
div B vanishes at every point. This is the scheme of `InductionSolver`, and gives its result.
"""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import curl, div, dot, dS, ds, dx, grad, inner, jump, outer

import basix_hdiv_hier as hh

comm, k, eta, dt, steps = MPI.COMM_WORLD, 2, 0.02, 0.05, 4
gamma = 1 - np.sqrt(0.5)  # Of the two-stage scheme of Pareschi and Russo.

for domain in (mesh.create_unit_square(comm, 8, 8), mesh.create_unit_cube(comm, 2, 2, 2)):
    cell, d = domain.topology.cell_name(), domain.topology.dim
    elements = [
        hh.element("BDM", cell, k),
        basix.ufl.element("Lagrange" if d == 2 else "N1curl", cell, k + 1),
        basix.ufl.element("DG", cell, k - 1),
    ]
    V, W = (fem.functionspace(domain, e) for e in (elements[0], basix.ufl.mixed_element(elements)))
    (B, e, p), (C, f, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    x, n = ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain)
    psi = 8 * x[0] * (1 - x[0]) * x[1] * (1 - x[1])
    u = ufl.as_vector([psi.dx(1), -psi.dx(0), 0][:d])

    rule, un = {"degree": 2 * k + 1}, dot(u, n)("+")
    upwind = ufl.conditional(un > 0, B("+"), B("-"))
    transport = inner(outer(u, B) - outer(B, u), grad(C)) * dx(**rule)
    transport += dot(un * upwind - (dot(B, n) * u)("+"), jump(C)) * dS(**rule)
    transport -= dot(B, n) * dot(u, C) * ds(**rule)
    a = dot(B, C) * dx + gamma * dt * (transport + dot(curl(e), C) * dx)
    a += (inner(e, f) / eta - dot(B, curl(f)) + p * div(C) + div(B) * q) * dx

    now, known, value, theirs = (fem.Function(V) for _ in range(4))
    hh.interpolate(now, ufl.as_vector([x[1] * (1 - x[1]), 1, x[0]][:d]))
    theirs.x.array[:] = now.x.array
    stage = hh.LinearProblem(a, dot(known, C) * dx)

    for _ in range(steps):
        rates = []
        for weights in ([], [1 - 2 * gamma]):
            known.x.array[:] = now.x.array + dt * sum(w * r for w, r in zip(weights, rates))
            hh.transfer(stage.solve().sub(0), value)
            rates.append((value.x.array - known.x.array) / (gamma * dt))
        now.x.array[:] += dt * (rates[0] + rates[1]) / 2

    solver = hh.InductionSolver(
        theirs, velocity=u, resistivity=eta, dt=dt, boundaries=hh.TangentialB()
    )
    solver.run(steps * dt)
    gap = comm.allreduce(np.abs(now.x.array - theirs.x.array).max(), op=MPI.MAX)
    divergence = comm.allreduce(hh.cell_divergence(now).x.array.max(), op=MPI.MAX)
    if comm.rank == 0:
        print(f"{d}-D: div B {divergence:.1e}, difference from InductionSolver {gap:.1e}")
    assert divergence < 1e-12 and gap < 1e-10
