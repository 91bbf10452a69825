"""The time schemes, on a potential that is known exactly and has no mesh."""

from contextlib import nullcontext

import firedrake as fd
import numpy as np
import pytest
from scipy.linalg import sqrtm

import sglib
from sglib.flow import loop
from sglib.flow.drive import Drive
from sglib.flow.operations import Context, TimeLevel
from sglib.flow.parcels import ParcelFlow
from sglib.flow.value import Value
from sglib.model.placement import place
from sglib.model.scaling import Scaling
from sglib.model.settings import Settings

pytestmark = pytest.mark.quick


def shape_of(rows):
    return 4 * np.cov(rows[:, :2].T, aweights=rows[:, 2], bias=True)


class Linear(ParcelFlow):
    """The linear map of an elliptical patch onto an elliptical basin. Its state is the matrix."""

    state_space = None

    def solve(self, alpha, *_):
        axes = np.diag(self.problem.basin.semi_axes)
        matrix = axes @ np.linalg.inv(sqrtm(axes @ shape_of(alpha.get()) @ axes)) @ axes
        return Value(None, values=matrix)

    def placed_parcels(self):
        return place(self.problem, self.settings.parcels)

    def places(self, rows, state):
        return rows[:, :2] @ state


Linear.__abstractmethods__ = frozenset()  # nothing observes it


@pytest.mark.parametrize(
    ("scheme", "order", "ceiling"), [("paper", 1, 0.2), ("second-order", 2, 5e-3), ("rk4", 4, 2e-6)]
)
def test_each_scheme_has_its_order(scheme, order, ceiling):
    problem = sglib.elliptical_patch()
    scaling = Scaling.identity(2)
    drive = Drive(problem, scaling, fd.COMM_SELF, None)
    errors = []
    for steps in (80, 160):
        given = {"transfer": "parcels", "parcels": 400, "scheme": scheme, "steps": steps}
        settings = Settings.resolve(problem, **given)
        flow = Linear(
            Context(problem, settings, scaling, fd.COMM_SELF, None, None, drive, nullcontext)
        )
        alpha = flow.first_density(None, problem)
        first = TimeLevel(0, 0.0, alpha, (flow.solve(alpha),))
        times = np.linspace(0, problem.t_end, steps + 1)[1:]
        *_, (_, last) = loop.levels(flow, loop.SCHEMES[scheme], first, times)
        exact = sglib.EllipticalPatch()
        exact.initial_shape = shape_of(alpha.get())
        errors.append(np.abs(shape_of(last.alpha.get()) - exact.shape(problem.t_end)).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.15)
    assert errors[1] < ceiling
