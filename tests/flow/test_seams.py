"""The time loop runs on whatever potential the table names."""

import ast

import firedrake as fd
import numpy as np
import pytest
from helpers import ROOT
from scipy.linalg import sqrtm

import sglib
from sglib.flow.inversion import Inversion
from sglib.flow.stepper import Stepper
from sglib.model import methods
from sglib.model.settings import Settings
from sglib.transport.parcels import ParcelMotion
from sglib.transport.placement import place

pytestmark = pytest.mark.quick


class Linear(Inversion):
    """The linear map of an elliptical patch onto an elliptical basin. Its state is the matrix."""

    residual = measure = snapshot = image = fingerprint = save = restore = None

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.motion = ParcelMotion(self.problem, self.settings, self)
        self.potential = self.adjoint = self

    def solve(self, rows, *_):
        half = np.diag(self.problem.basin.semi_axes) / 2
        covariance = np.cov(rows[:, :2].T, aweights=rows[:, 2], bias=True)
        return half @ np.linalg.inv(sqrtm(half @ covariance @ half)) @ half

    advance = solve

    def first_parcels(self):
        return place(self.problem, self.settings.parcels)

    def places(self, rows, state):
        return rows[:, :2] @ state


@pytest.mark.parametrize(
    ("scheme", "order", "ceiling"), [("paper", 1, 0.2), ("second-order", 2, 5e-3), ("rk4", 4, 2e-6)]
)
def test_each_scheme_has_its_order_on_a_potential_with_no_mesh(monkeypatch, scheme, order, ceiling):
    monkeypatch.setattr(
        methods, "POTENTIALS", [methods.Entry(f"{__name__}:Linear", "regularised mesh")]
    )
    monkeypatch.setattr(fd.MeshGeometry, "__init__", lambda *_: pytest.fail("a mesh was built"))
    problem, errors = sglib.elliptical_patch(), []
    for steps in (80, 160):
        given = {"transfer": "parcels", "parcels": 400, "scheme": scheme, "steps": steps}
        stepper = Stepper(problem, Settings.resolve(problem, **given), fd.COMM_SELF)
        stepper.set_density(None)
        first = stepper.arrays[0]
        stepper.start()
        assert list(stepper.levels())[-1] == steps
        start, end = (
            4 * np.cov(rows[:, :2].T, aweights=rows[:, 2], bias=True)
            for rows in (first, stepper.arrays[0])
        )
        exact = sglib.EllipticalPatch()
        exact.initial_shape = start
        errors.append(np.abs(end - exact.shape(problem.t_end)).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.15)
    assert errors[1] < ceiling


def test_the_loop_and_its_observers_know_no_mesh():
    for path in (ROOT / "sglib" / "flow").glob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text()))
        modules = {node.module or "" for node in nodes if isinstance(node, ast.ImportFrom)}
        assert not {"numerics.spaces", "numerics.meshes", "potential"} & modules, path
