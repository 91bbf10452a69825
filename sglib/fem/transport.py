"""The paper's transport: follow each point's path back over a step, and project what it finds."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import annotate_tape, no_annotations
from ufl.algorithms.analysis import extract_type
from ufl.classes import GeometricQuantity
from ufl.core.expr import Expr

from ..errors import InputError, choice, finite, not_negative, quote
from . import geometry
from .geometry import Space
from .points.arrivals import Arrivals
from .points.plan import Plan
from .points.templates import Templates, degree_of
from .potential import Datum
from .projection import Projector
from .tape.blocks import apply, is_number, terminals_of

Vectors = TypeVar("Vectors", np.ndarray, Expr)
SOURCE_LAG = {False: 0.0, True: 0.5}  # how far back along a path each rule reads the source


def displacement(
    velocity: Vectors,
    velocity_behind: Callable[[Vectors], Vectors],
    dt: float | Expr,
    midpoint: bool,
) -> Vectors:
    """How far each path comes in a step, by Euler's rule or the `midpoint` rule.

    `velocity` is that at the paths' ends, and `velocity_behind(shift)` that so far behind them.
    They may be arrays or UFL.
    """
    euler = dt * velocity
    return dt * velocity_behind(euler / 2) if midpoint else euler


class _Data(NamedTuple):
    alpha: Expr
    velocity: Expr
    dt: Expr
    source: Expr
    inflow: Expr


def _write_step(plan: Plan, data: _Data, midpoint: bool | str, projector: Projector) -> None:
    """The step itself. The plan evaluates it, and differentiates it."""
    alpha, velocity, dt, source, inflow = data

    def velocity_behind(shift: Expr) -> Expr:
        if midpoint == "averaged":
            continuous = plan.averaged(velocity, degree_of(velocity) or degree_of(projector.space))
            return plan.read(continuous, plan.sliding_path(shift))
        return plan.read(velocity, plan.path(shift))

    path = plan.path(displacement(velocity, velocity_behind, dt, bool(midpoint)))
    duration = dt * path.share
    entered = path.share < 1
    carried = ufl.conditional(entered, plan.read(inflow, path, duration), plan.read(alpha, path))
    lag = SOURCE_LAG[bool(midpoint)]
    if lag:
        source = plan.read(source, plan.path(lag * path.back), lag * duration)
    plan.project(carried + duration * source, projector, inflow, path)


def _value_of(dt: Datum) -> object:
    """The number that dt stands for, if it is written in UFL."""
    if not isinstance(dt, Expr):
        return dt
    terminals = terminals_of(dt)
    if dt.ufl_shape or extract_type(dt, GeometricQuantity) or not all(map(is_number, terminals)):
        raise InputError(f"dt must be one number for the whole mesh, not {quote(dt)}")
    values = {one: one.dat.data_ro.reshape(one.ufl_shape).tolist() for one in terminals}
    numbers = {
        one: ufl.as_tensor(v) if one.ufl_shape else ufl.as_ufl(v) for one, v in values.items()
    }
    return ufl.replace(dt, numbers)(())


class SemiLagrangian:
    """Steps of ∂α/∂t + v·∇α = F. pyadjoint differentiates them, departure points included.

    Parameters
    ----------
    space
        The continuous space of α, on a mesh of straight triangles or tetrahedra, which may be
        periodic.
    inflow
        α on the boundary. A path that enters the mesh brings in its value at the place of entry.
    t
        The time, as a Constant or a Function on R, if the inflow or the source is a formula in it.
        Set it to each step's end. They are then read at the right time along each path. A datum
        that also holds a field is read at the time that `t` has.
    stabilisation
        A factor on the penalty that keeps the step stable, 1 by default. With 0 the step is the
        plain projection by quadrature, in which α can grow without bound.
    """

    @no_annotations
    def __init__(
        self,
        space: Space,
        inflow: Datum = 0,
        t: fd.Constant | fd.Function | None = None,
        stabilisation: float = 1.0,
    ):
        if space.value_shape:
            raise InputError("the density's space must be one of scalars")
        family = space.ufl_element().family()
        if space.ufl_element() not in ufl.H1 or family == "Real":
            raise InputError(
                f"the density's space must be continuous, such as 'CG', and not '{family}': "
                "a quadrature rule misses the jumps, and α would grow without bound"
            )
        if not (t is None or is_number(t)):
            raise InputError(f"t must be a Constant or a Function on R, not {quote(t)}")
        self.space = space
        self.mesh = space.mesh()
        self.inflow = inflow
        self.t = t
        self._stabilisation = not_negative("stabilisation", stabilisation)
        self._dim = geometry.dimension(self.mesh)
        self._lay_out()

    def step(
        self,
        alpha: Datum,
        velocity: Expr,
        dt: Datum,
        source: Datum = 0,
        midpoint: bool | str = False,
    ) -> fd.Function:
        """Take one step of ∂α/∂t + v·∇α = F, along the characteristics.

        Parameters
        ----------
        alpha
            α now.
        velocity
            v, in UFL.
        dt
            The step: a number, or an expression in Constants and Functions on R. It has no limit.
        source
            The source F, in UFL. By default there is none.
        midpoint
            False takes Euler's rule, as Algorithm 1 does. True takes the midpoint rule, which has
            second order if `velocity` is that of the middle of the step. "averaged" is that rule as
            `Simulation` has it: the velocity is first made continuous, so the step has no jumps,
            and a midpoint beyond a wall is moved onto it, where True cuts its path short.

        Returns
        -------
        Function
            α a step later, as a new Function.
        """
        if isinstance(midpoint, str):
            choice("midpoint", midpoint, ["averaged"])
        finite("dt", _value_of(dt))
        if getattr(velocity, "ufl_shape", None) != (self._dim,):
            raise InputError(f"the velocity must be a vector of {self._dim} components, in UFL")
        if self._arrivals.has_moved():
            self._lay_out()

        def plan_for(data: list[Expr], inputs: list, t: Any) -> Plan:
            plan = Plan(self._arrivals, inputs, t)
            _write_step(plan, _Data(*data), midpoint, self._projector)
            return plan

        data = _Data(alpha, velocity, dt, source, self.inflow)._asdict()
        plan, given = self._plans.find(data, self.t, midpoint, plan_for)
        return apply(plan, given, fd.Function(self.space), annotate_tape())

    @no_annotations
    def _lay_out(self) -> None:
        """Prepare for the mesh as it now lies."""
        self._arrivals = Arrivals(self.mesh, max(6, 2 * degree_of(self.space)))
        has_walls = not geometry.periodic_axes(self.mesh).all()
        self._projector = Projector(self.space, self._arrivals.dx, has_walls, self._stabilisation)
        self._plans = Templates(self.mesh)
