import numpy as np
import pytest
import xarray

from sglib import InputError
from sglib.reading.gridded import read_density
from sglib.reading.layout import Layout

pytestmark = pytest.mark.quick

X, Y = np.array([-0.5, 0.25, 1.5]), np.array([0.0, 2.5])
VALUES = np.array([[0.0, 1.25], [2.5, 1234.5], [0.125, 3.0]])
ROWS = [f"{x},{y},{VALUES[i, j]}" for i, x in enumerate(X) for j, y in enumerate(Y)]
CLEAN = "\n".join(["x,y,alpha", *ROWS]) + "\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def read(tmp_path, content):
    path = tmp_path / "alpha.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_density(path)


def assert_is_the_sample(density):
    np.testing.assert_array_equal(density.values, VALUES)
    np.testing.assert_array_equal(np.concatenate(density.axes), [*X, *Y])


def r_table(header, delimiter):
    """R puts the name of each row before it."""
    rows = (f'"{i}",{row}'.replace(",", delimiter) for i, row in enumerate(ROWS, 1))
    return "\n".join([header, *rows])


VARIANTS = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": ("Dichte für März\n" + CLEAN).encode("cp1252"),
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "decimal commas": GERMAN,
    "grouped": GERMAN.replace("1234,5", "1.234,5"),
    "excel's hint": "sep=;\n" + GERMAN,
    "quoted commas": '"' + GERMAN.strip().replace(";", '","').replace("\n", '"\n"') + '"',
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "case and units": CLEAN.replace("x,y,alpha", "X (km), Y (km), Alpha"),
    "numpy's header": "# " + CLEAN,
    "empty rows": "\n" + CLEAN.replace("\n", "\n,,\n\n"),
    "title": "The density alpha on x and y\n2 March,,\n\n" + CLEAN,
    "units row": CLEAN.replace("alpha\n", "alpha\nkm,km,m^2 s-1\n"),
    "fenced": f"```csv\n{CLEAN}```",
    "accountant's minus": CLEAN.replace("-0.5", "(0.5)"),
    "any order": "\n".join(["x,y,alpha", *ROWS[::-1]]),
    "index column": "\n".join([",x,y,alpha", *(f"{i},{row}" for i, row in enumerate(ROWS))]),
    "numpy's default": "\n".join(ROWS).replace(",", " "),
    "numpy with commas": "\n".join(ROWS),
    "no header, decimal commas": GERMAN.split("\n", 1)[1].replace("\n", ";\n"),
    "numpy's spaced header": "\n".join(["# x y alpha", *ROWS]),
    "numpy's comma header": "\n".join(["# x,y,alpha", *(row.replace(",", " ") for row in ROWS)]),
    "R's write.table": r_table('"x" "y" "alpha"', " "),
    "R's write.table of a matrix": r_table('"V1" "V2" "V3"', " "),
    "R's write.table with commas": r_table('"x","y","alpha"', ","),
    "R's write.csv": r_table('"","x","y","alpha"', ","),
    "R's write.csv of a matrix": r_table('"","V1","V2","V3"', ","),
    "R without quotes": r_table("x y alpha", " ").replace('"', ""),
    "a Greek name": CLEAN.replace("alpha", "α").replace(",", "|"),
    "quotes and bars": CLEAN.replace("x,y,alpha", '"x","y","alpha"').replace(",", " | "),
    "spaces and decimal commas": GERMAN.split("\n", 1)[1].replace(";", " "),
    "rounding": CLEAN.replace("1.5,2.5", "1.5000000000000002,2.5"),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_csv_variants(tmp_path, name):
    assert_is_the_sample(read(tmp_path, VARIANTS[name]))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CLEAN.replace(ROWS[3] + "\n", ""), "hole: no row for x = 0.25, y = 2.5, next to row 4"),
        (CLEAN.replace("-0.5", "#DIV/0!", 1), "row 2: x is '#DIV/0!'"),
        (CLEAN + ROWS[1], "row 8 is a duplicate of the point in row 3"),
        (CLEAN.replace("1234.5", "NaN"), "row 5: alpha is 'NaN'"),
        (CLEAN.replace("1234.5", "1e999"), "row 5: alpha is '1e999'"),
        (CLEAN.replace("1234.5", "1_0"), "row 5: alpha is '1_0'"),
        (CLEAN.replace("1234.5", ""), "row 5: alpha is empty"),
        (CLEAN.replace("1234.5", "-1"), "row 5: alpha is negative"),
        (CLEAN.replace("1234.5", "12,5"), "row 5 has more fields"),
        (GERMAN.replace("1234,5", "1.234"), "row 5: .* ambiguous"),
        (GERMAN.replace("1234,5", "12.5"), "ambiguous"),
        ("x;y;alpha\n0;0;1,234\n0;1;1\n1;0;1\n1;1;1", "row 2: .* ambiguous"),
        (CLEAN.replace("alpha", "alpha,X"), "two columns named x"),
        (CLEAN.replace("alpha", "rho"), "no header row"),
        ("x,y,alpha\n", "no data"),
        (b"\x89PNG\0\0\0\rIHDR" + bytes(range(1, 200)), "not a text file"),
    ],
    ids=range(16),
)
def test_csv_faults_name_the_row(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, content)


@pytest.mark.parametrize("row", ["-0.5,0.0,NA", "-0.5,0.0,nan", "-0.5,0.0,", "-0.5,0.0,#N/A", ""])
def test_missing_values_are_refused_with_their_remedy(tmp_path, row):
    with pytest.raises(InputError, match="row .*density.missing = 0"):
        read(tmp_path, CLEAN.replace(ROWS[0], row))
    assert_is_the_sample(read_density(tmp_path / "alpha.csv", Layout(missing=0)))


def test_columns_by_other_names(tmp_path):
    with pytest.raises(InputError, match="density.variable and density.axes"):
        read(tmp_path, CLEAN.replace("x,y,alpha", "Var1,Var2,rho"))
    assert_is_the_sample(read_density(tmp_path / "alpha.csv", Layout("rho", ["Var1", "Var2"])))


def test_interpolation_is_linear_and_zero_outside(tmp_path):
    rows = [f"{x},{y},{z},{x + 2 * y + 4 * z}" for x, y, z in np.ndindex(2, 2, 2)]
    density = read(tmp_path, "\n".join(["x,y,z,alpha", *rows]))
    assert density(np.array([[0.5, 0.25, 0.1], [2, 0, 0]])) == pytest.approx([1.4, 0])


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_netcdf_with_descending_and_transposed_axes(tmp_path, engine):
    array = xarray.DataArray(
        VALUES.T[None, ::-1], {"time": [0.0], "Y": Y[::-1], "x": X}, name="Alpha"
    )
    array.to_netcdf(tmp_path / "alpha.nc", engine=engine)
    assert_is_the_sample(read_density(tmp_path / "alpha.nc"))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda a: a.where(a != 2.5), "missing or not finite .* x = 0.25, y = 0"),
        (lambda a: a - 1, "negative"),
        (lambda a: a.drop_vars("x"), "no coordinate values"),
        (lambda a: a.rename(x="lon"), "dimensions must be"),
        (lambda a: a.assign_coords(x=[0.0, 0.0, 1.0]), "duplicate"),
    ],
)
def test_netcdf_faults(tmp_path, change, cause):
    change(xarray.DataArray(VALUES, {"x": X, "y": Y}, name="alpha")).to_netcdf(tmp_path / "a.nc")
    with pytest.raises(InputError, match=cause):
        read_density(tmp_path / "a.nc")


def test_a_damaged_netcdf_file(tmp_path):
    (tmp_path / "a.nc").write_text(CLEAN)
    with pytest.raises(InputError, match="not a NetCDF file"):
        read_density(tmp_path / "a.nc")
