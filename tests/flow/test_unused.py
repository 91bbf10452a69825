"""What a user sets is used, or refused, or is said to have no effect."""

from dataclasses import replace

import pytest
from helpers import SMALL, simulation
from weather import field, problem_file

import sglib
from sglib.model.cases import CASES
from sglib.model.settings import Settings

pytestmark = [
    pytest.mark.quick,
    pytest.mark.filterwarnings(
        "ignore::sglib.ResolutionWarning", "error::sglib.UnusedSettingWarning"
    ),
]

FLOW = 't_end = 0.2\nbasin.box = [[-1, 1], [-1, 1]]\ninitial.geopotential = "0.6*x^2 + 0.5*y^2"\n'
CELLS = {"eps": 0, "parcels": 64, "steps": 1, "t_end": 0.1}


def unused(words):
    return pytest.warns(sglib.UnusedSettingWarning, match=words)


@pytest.fixture(params=["flow", "weather"])
def write(request, tmp_path):
    def write(eps, solver):
        text = FLOW
        if request.param == "weather":
            text = problem_file(tmp_path, *field()).read_text()
        (tmp_path / "a.toml").write_text(f"eps = {eps}\n{text}\n[solver]\n{solver}")
        return tmp_path / "a.toml"

    return write


def settings(file, eps=None, **given):
    return Settings.resolve(sglib.load_problem(file, eps), **given)


def test_a_file_at_eps_0_has_its_own_settings_unless_the_run_gives_others(write):
    file = write(0, "tolerance = 1e-9\nscheme = 'paper'\nparcels = 70\nsteps = 7")
    for found in (settings(file), settings(file, eps=0)):
        assert (found.tolerance, found.scheme, found.parcels, found.steps) == (1e-9, "paper", 70, 7)
    assert settings(file, tolerance=1e-5).tolerance == 1e-5
    with pytest.raises(sglib.InputError, match="tolerance must be from"):
        settings(write(0, "tolerance = 0.5"))


@pytest.mark.parametrize("line", ["n = 8", "transfer = 'project'", "scheme = 'second-order'"])
def test_a_file_at_eps_0_is_told_that_it_has_no_mesh(write, line):
    with unused(f"{line} is not used"):
        assert settings(write(0, line)) == settings(write(0, ""))


def test_a_file_that_is_taken_to_eps_0_leaves_its_mesh_and_is_told_of_the_rest(write):
    plain = settings(write(0, "steps = 5"))
    assert settings(write(0.01, "n = 8\nscheme = 'rk4'\nsteps = 5"), eps=0) == plain
    for line in ("tolerance = 1e-09", "scheme = 'paper'"):
        with unused(f"{line} is not used: it is for eps = 0.01"):
            assert settings(write(0.01, f"{line}\nsteps = 5"), eps=0) == plain


@pytest.mark.parametrize("eps", [0, 0.01])
def test_a_file_may_have_settings_for_a_mesh_and_others_for_cells(write, eps):
    file = write(eps, "n = 8\nsteps = 5\ntolerance = 1e-5\ncells = { tolerance = 1e-8, dt = 100 }")
    mesh, cells = settings(file, eps=0.01, transfer="parcels"), settings(file, eps=0)
    assert (mesh.n, mesh.steps, mesh.tolerance) == (8, 5, 1e-5)
    assert (cells.steps, cells.tolerance) == (1, 1e-8)


def test_steps_beside_dt(write):
    with unused("solver.dt is not used"):
        assert settings(write(0, "steps = 3\ndt = 0.01")).steps == 3


def test_the_cases_own_defaults_draw_no_warning():
    for name in CASES:
        if sglib.load_problem(name).basin:
            assert (settings(name, eps=0).scheme, settings(name, eps=0).tolerance) == ("rk4", 1e-3)


def test_a_problems_defaults_in_python():
    problem = replace(sglib.load_problem("ellipse"), eps=0, defaults={"tolerance": 1e-9})
    assert Settings.resolve(problem).tolerance == 1e-9
    with pytest.raises(sglib.InputError, match="did you mean 'tolerance'"):
        Settings.resolve(replace(problem, defaults={"tolerence": 1e-9}))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"frames": 3}, "frames is for the files"),
        ({"overwrite": True}, "overwrite is for the files"),
        ({"f": 2.0}, "f is for the files"),
        ({"f": 2.0, "out": "out"}, "has its own f"),
        ({"boundary": "natural"}, "boundary 'natural' is a condition on the term in eps"),
    ],
)
def test_a_keyword_with_no_effect_is_refused(tmp_path, monkeypatch, options, words):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(sglib.InputError, match=words):
        sglib.Simulation(sglib.load_problem("eady"), **CELLS, **options)
    assert list(tmp_path.iterdir()) == []


def test_a_guess_for_cells_and_constants_for_a_grid_that_has_its_own():
    cells = sglib.Simulation(sglib.load_problem("eady"), **CELLS)
    with pytest.raises(sglib.InputError, match="leave guess out"):
        cells.solve_initial(guess="x^2 + y^2")
    with pytest.raises(sglib.InputError, match="has its own f, theta0 and g"):
        cells.solve_initial().physical_grid(4, f=2.0)


def test_a_solvers_parameter_that_nothing_reads_is_named_after_the_run():
    parameters = {"ksp_rtoll": 1e-3, "ksp_max_it": 40}
    with unused("'ksp_rtoll' is not used") as caught:
        sglib.Simulation(sglib.load_problem("eady"), **CELLS, solver_parameters=parameters).run()
    assert sum(w.category is sglib.UnusedSettingWarning for w in caught) == 1
    with unused("'ksp_rtol' is not used"):
        simulation("vortex", n=4, steps=1, solver_parameters={"ksp_rtol": 1e-3}).run()


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, CELLS | {"steps": 3}) for name in ("labels", "places", "masses", "alpha")),
        *((name, SMALL) for name in ("alpha", "psi")),
    ],
)
def test_a_callbacks_edit_is_refused_but_work_on_a_copy_is_not(name, options):
    steps = []

    def edit(level):
        steps.append(level.step)
        getattr(level, name).copy(deepcopy=True).dat.data[:] += 1
        if level.step == 2:
            getattr(level, name).dat.data[0] += 0.01

    with pytest.raises(sglib.InputError, match=f"has changed level.{name}"):
        sglib.Simulation(sglib.load_problem("ellipse"), **options).run(callback=edit)
    assert steps == [0, 1, 2]
