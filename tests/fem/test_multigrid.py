import numpy as np
import pytest
from firedrake.petsc import PETSc
from helpers import EXAMPLES, SMALL, python, simulation

import sglib
from sglib.fem.grid import Grid
from sglib.fem.krylov import Krylov, Options
from sglib.fem.multigrid import COARSEST, coarser

STRATIFIED = EXAMPLES / "stratified.toml"


def cycles(run):
    """The multigrid cycles that cut the residual of a first solve's reduced system by 1e-6."""
    run.solve_initial()
    equation = run.stepper.flow.solver.equation
    krylov = equation.linear.inverse.krylov
    krylov.ksp.setTolerances(rtol=1e-6)
    before = krylov.iterations
    equation.linear.solve(np.random.default_rng(0).normal(size=equation.unknowns.one.shape))
    return krylov.iterations - before


@pytest.mark.quick
@pytest.mark.parametrize("seed", range(20))
def test_any_lattice_is_coarsened_to_a_small_one_along_its_finest_axes(seed):
    random = np.random.default_rng(seed)
    dim = 2 + seed % 2
    box = sglib.Box([(0, 10 ** random.uniform(-2, 2)) for _ in range(dim)], ["x"][: seed % 3])
    levels = [Grid(box.lower, box.lengths, 2 * random.integers(3, 200, dim), box.wraps)]
    levels += coarser(levels[0])
    assert np.prod(levels[-1].intervals + 1) <= COARSEST
    for fine, coarse in zip(levels, levels[1:], strict=False):
        growth, can = coarse.spacing / fine.spacing, fine.intervals > 4
        assert 1.4 < growth.max() < 2.01
        assert fine.spacing[growth > 1].max() < 1.5 * fine.spacing[can].min(initial=np.inf)


def test_the_cycles_do_not_grow_with_the_mesh_whether_or_not_it_halves():
    counts = [cycles(simulation(STRATIFIED, n=n)) for n in (6, 7, 13)]
    assert max(counts) <= min(10, min(counts) + 2)


@pytest.mark.filterwarnings("ignore::sglib.ResolutionWarning")
@pytest.mark.parametrize(
    ("case", "options"),
    [
        (STRATIFIED, {"n": (5, 5, 24)}),
        ("cyclone", {"n": (7, 6, 5), "parcels": 5000, "eps": 0.02, "tolerance": 1e-9}),
        ("vortex3d", {"n": (4, 4, 11), "boundary": "dirichlet"}),
        ("vortex3d", {"n": 4, "degree": 3}),
        ("test2", {"n": 21}),
        ("test2", {"n": 21, "boundary": "dirichlet"}),
        ("ellipse", SMALL | {"n": 19}),
    ],
    ids=["thin", "periodic", "dirichlet", "cubic", "2-D", "2-D dirichlet", "2-D basin"],
)
def test_multigrid_finds_what_the_direct_solver_does(case, options):
    options = {"tolerance": 1e-10} | options | {"steps": 2, "t_end": 0.05}
    runs = [
        sglib.Simulation(sglib.load_problem(case), linear_solver=name, **options)
        for name in ("multigrid", "direct")
    ]
    ours, direct = (run.run().final.gradient.values for run in runs)
    np.testing.assert_allclose(ours, direct, atol=1e-7)
    assert 1 < cycles(runs[0]) <= 14


def test_petsc_takes_the_users_options(capfd):
    options = {"ksp_type": "gcr", "mg_levels": {"ksp_max_it": 5}, "density_ksp_view": None}
    run = simulation(STRATIFIED, n=5, steps=1, t_end=0.1, solver_parameters=options)
    run.run()
    ksp = run.stepper.flow.solver.equation.linear.inverse.krylov.ksp
    assert (ksp.getType(), ksp.pc.getMGSmoother(1).max_it) == ("gcr", 5)
    assert "(sglib_density_)" in capfd.readouterr().out
    with pytest.raises(sglib.InputError, match=r"PETSc refuses .*nonsense"):
        simulation(STRATIFIED, n=5, solver_parameters={"ksp_type": "nonsense"}).run()
    with pytest.raises(sglib.ConvergenceError, match="DIVERGED_"):
        simulation(STRATIFIED, n=5, solver_parameters={"ksp_max_it": 1, "ksp_rtol": 1e-9}).run()
    with pytest.raises(sglib.InputError, match="must be a dict"):
        simulation(STRATIFIED, solver_parameters="-ksp_view")


@pytest.mark.quick
def test_a_lack_of_memory_is_not_blamed_on_the_options():
    class Starved(PETSc.KSP):
        def setUp(self):
            raise PETSc.Error(55)

    krylov = Krylov(PETSc.Mat().createConstantDiagonal(3, 1.0), {}, Options())
    krylov.ksp = Starved().create()
    with pytest.raises(MemoryError, match="lower n"):
        krylov.update()


def test_the_command_passes_options_on_and_shows_a_long_first_solve():
    script = "import sys, sglib.cli, sglib.flow.progress as p; p._LONG = 0; sglib.cli.main(%r)"
    words = ["solve", str(STRATIFIED), "--n", "5", "--steps", "1", "-sglib_ksp_converged_reason"]
    process = python("-c", script % words, env={"SGLIB_PROGRESS": "1"}, check=True)
    assert "Linear sglib_ solve converged" in process.stdout
    assert "first solve: iteration" in process.stderr
    assert "at eps = " in process.stderr
