"""Steps that are chosen from an estimate of their error."""

import numpy as np
import pytest
from dolfinx import fem
from helpers import COMM, distance, fine_field, periodic, space

import basix_hdiv_hier as hh

pytestmark = pytest.mark.parallel


def wave(x, t=0.0):
    modes = sum(np.exp(-0.5 * k**2 * t) * np.sin(k * (x[0] - t)) for k in (1, 3))
    return np.array([0 * x[0], modes])


def carried(**options):
    mesh = hh.periodic_box(COMM, [[0, 0], [2 * np.pi] * 2], [8, 3], "quadrilateral")
    return hh.InductionSolver(
        fine_field(space(mesh, 8), wave), velocity=(1, 0), resistivity=0.5, **options
    )


@pytest.mark.parametrize("scheme", ["sdirk2", "sdirk3", "sdirk4"])
def test_the_error_follows_the_tolerance(scheme):
    for tolerance in (1e-3, 1e-5):
        solver, times = carried(dt=3.0, scheme=scheme), []
        solver.run(3.0, tolerance=tolerance, callback=lambda s, times=times: times.append(s.t))
        assert tolerance / 100 < distance(solver.B, lambda x: wave(x, 3.0)) < 2 * tolerance
        assert solver.t == 3.0 and np.diff(times).max() > 2 * times[1]


def from_rest(strength=5, **options):
    V = space(periodic("triangle", 3), 2)

    def force(x):
        return strength * np.array([np.sin(x[1]), np.sin(2 * x[0])])

    options |= {"viscosity": 0.1, "resistivity": 0.1, "force": force, "mean_field": (1, 0)}
    return hh.MHDSolver(fem.Function(V), fem.Function(V), **options)


def test_a_restart_repeats_the_run(folder):
    solver = from_rest(dt=0.2)

    def save(solver):
        if solver.step == 2:
            solver.save_checkpoint(folder / "run.hdiv")

    solver.run(0.6, tolerance=1e-2, callback=save)
    restarted = from_rest()
    restarted.load_checkpoint(folder / "run.hdiv")
    restarted.run(0.6, tolerance=1e-2)
    assert (restarted.step, restarted.dt) == (solver.step, solver.dt) and 4 < solver.step < 40
    assert distance(restarted.u, solver.u) < 1e-10


def test_a_restart_repeats_a_run_whose_data_depend_on_time(folder):
    def pulse(x, t):
        return np.exp(-(((t - 0.5) / 0.05) ** 2)) * np.array([0 * x[0], np.sin(2 * x[0])])

    solver, restarted = carried(dt=0.01, source=pulse), carried(source=pulse)

    def save(solver):
        if solver.step == 20:
            solver.save_checkpoint(folder / "run.hdiv")

    solver.run(1.0, tolerance=1e-3, callback=save)
    restarted.load_checkpoint(folder / "run.hdiv")
    assert 0 < restarted.t < 0.4
    restarted.run(1.0, tolerance=1e-3)
    assert (restarted.step, restarted.dt) == (solver.step, solver.dt)
    assert distance(restarted.B, solver.B) < 1e-10
    assert distance(solver.B, lambda x: wave(x, 1)) > 0.01  # It felt the pulse.


def test_a_step_that_fails_is_tried_again_shorter():
    options = {"strength": 100, "dt": 30.0, "petsc_options": {"ksp_max_it": 20}}
    with pytest.raises(hh.ConvergenceError):
        from_rest(**options).advance()
    solver = from_rest(**options)
    with pytest.raises(StopIteration):
        solver.run(30.0, tolerance=1e-2, callback=lambda s: s.step and next(iter(())))
    assert solver.step == 1 and 0 < solver.t < 1


def test_a_fluid_at_rest_under_gravity_takes_long_steps():
    V = space(periodic("triangle", 3, flags=False), 2)
    solver = hh.MHDSolver(
        fem.Function(V), fem.Function(V), viscosity=1, resistivity=1, force=(0, 9.81)
    )
    solver.run(100.0, tolerance=1e-6)
    assert solver.step < 8


def test_a_pulse_after_a_long_quiet_is_not_stepped_over():
    def force(x, t):
        return (5 < t < 6) * 2 * np.sin(np.pi * t) ** 2, 0

    V = space(periodic("triangle", 3), 1)
    u = fine_field(V, (1, 0))
    solver = hh.MHDSolver(u, fem.Function(V), viscosity=1, resistivity=1, force=force, dt=0.1)
    solver.run(10.0, tolerance=1e-3)
    assert solver.probe([1, 1])["u"][0] == pytest.approx([2, 0], abs=4e-3)


def test_bad_tolerances_are_refused():
    for scheme, tolerance, message in [
        ("explicit", 1e-3, "implicit scheme"),
        ("sdirk2", 0, "positive"),
        ("sdirk2", 1e-20, "from 1e-12"),
    ]:
        with pytest.raises(ValueError, match=message):
            carried(dt=1e-3, scheme=scheme).run(1.0, tolerance=tolerance)
