import pytest
from helpers import EXAMPLES, errors

import sglib
from sglib import InputError
from sglib.model.settings import Settings
from sglib.reading import problem_file

pytestmark = pytest.mark.quick

TEXT = """eps = 0.001
t_end = 2.0

[domain]
box = [[-3, 3], [-3, 3]]

[basin]
ellipse = { centre = [0, 0], semi_axes = [1.2, 0.8] }

[density]
formula = "max(0, 1 - (x - 0.5)^2 - y^2)^2"
normalise = true
"""


def load(tmp_path, text, encoding="utf-8"):
    (tmp_path / "flow.toml").write_bytes(text.encode(encoding))
    return sglib.load_problem(tmp_path / "flow.toml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_encodings_line_ends_and_case(tmp_path, encoding):
    text = "# Wirbel für März\n" + TEXT.replace("\n", "\r\n").replace(
        "t_end = 2.0", 'T_End =\xa0"2"'
    )
    problem = load(tmp_path, text, encoding)
    assert problem.describe() == load(tmp_path, TEXT).describe()
    assert problem.mass == pytest.approx(3.14159265 / 3, rel=1e-5)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("semi_axes", "semi_axis", "line 8, basin.ellipse.semi_axis: .* did you mean 'semi_axes'"),
        ("[density]", "[densty]", "line 10, densty: .* did you mean 'density'"),
        ("true", "true\neps = 1", "belongs above the first table"),
        ("max(", "mx(", "line 11, density.formula: at character 1 .* did you mean 'max'"),
        ("true", "false", "mass, 1.047.*differs from the basin's area"),
        ("true", '"no"', "true or false"),
        ("0.001", "-1", "line 1, eps: eps must be positive"),
        ("0.001", "nan", "finite"),
        ("0.001", "0,001", "not valid TOML"),
        ("t_end = 2.0", "", "t_end is missing"),
        ("eps", 'boundary = "dirichlet"\neps', "line 1, boundary: .* with no basin"),
        ("eps", "version = 2\neps", "newer sglib"),
        ("max(0, 1 - (x - 0.5)^2 - y^2)^2", "x", "must be finite and ≥ 0"),
        ("max(0, 1 - (x - 0.5)^2 - y^2)^2", "0", "zero throughout"),
        ("[-3, 3]]", "[-3, 3], [0, 1]]", "in 3-D the basin must be a box"),
        ("[basin]", "[basin]\nbox = [[0, 1], [0, 1]]", "exactly one of"),
        ("formula = ", "file = ", "no such file"),
        ("true", 'true\n[exact]\npsi = "x^2"', "replaces"),
        ("[[-3, 3], [-3, 3]]", "[" * 2000, "not valid TOML"),
        ("eps", "#" * problem_file.MAX_BYTES + "\neps", "over the limit"),
    ],
    ids=lambda value: str(value)[:16],
)
def test_faults_name_their_place(tmp_path, old, new, cause):
    with pytest.raises(InputError, match=cause):
        load(tmp_path, TEXT.replace(old, new))


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.stem)
def test_the_examples_load_with_their_settings(path):
    problem = sglib.load_problem(path, eps=0.5)
    settings = Settings.resolve(problem)
    assert problem.eps == 0.5
    own = dict(problem.defaults)
    if "dt" in own:
        own["steps"] = round(problem.t_end / own.pop("dt"))
    assert settings.describe().items() >= own.items()
    assert bool(settings.accuracy) == ("n" not in own)


def test_density_outside_the_domain_draws_a_warning(tmp_path):
    (tmp_path / "a.csv").write_text("x,y,alpha\n0,0,1\n0,1,1\n4,0,1\n4,1,1")
    with pytest.warns(sglib.ResolutionWarning, match="outside the domain"):
        load(tmp_path, TEXT.replace('formula = "max', 'file = "a.csv" #'))


def test_an_exact_table_manufactures_a_flow_on_any_box(tmp_path):
    text = TEXT.split("[basin]")[0].replace("[[-3, 3], [-3, 3]]", "[[-1, 0.5], [2, 3]]")
    problem = load(tmp_path, text + '[exact]\npsi = "x^2 + y^2/2 + sin(x + t) * cos(y) / 10"')
    coarse, fine = (errors(problem, n=n, steps=n, t_end=0.4, eps=0.05) for n in (6, 12))
    assert (coarse / fine > 2.5).all()
    assert fine.max() < 1e-3


def test_a_number_may_be_a_sum_in_quotes(tmp_path):
    problem = load(tmp_path, TEXT.replace("[[-3, 3],", '[["-pi", "2*pi"],').replace("2.0", '"1/4"'))
    assert (*problem.domain.sides[0], problem.t_end) == pytest.approx((-3.1415927, 6.2831853, 0.25))
    with pytest.raises(InputError, match="finite number, not '2\\*x'"):
        load(tmp_path, TEXT.replace("[[-3, 3],", '[[-3, "2*x"],'))
