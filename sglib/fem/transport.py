"""The paper's transport: follow each point's path back over a step, and project what it finds."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import firedrake as fd
import ufl
from pyadjoint import annotate_tape, no_annotations
from ufl.algorithms.analysis import extract_type
from ufl.classes import GeometricQuantity
from ufl.core.expr import Expr

from ..errors import InputError, choice, finite, integer, not_negative, positive, quote
from . import geometry
from .geometry import Space
from .krylov import Options
from .limiter import Limiter, Limiting
from .points.arrivals import Arrivals
from .points.plan import Path, Plan
from .points.polynomials import is_lagrange
from .points.sampling import Points
from .points.templates import Templates, degree_of
from .potential import Datum
from .projection import Averaging, Galerkin, Projection
from .quadrature import point_space, symmetric_rule
from .tape.blocks import apply
from .values import is_number, terminals_of, value_of

_LEAST_DEGREE = 6  # of the rule by which α is projected
_WHOLE = 1 - 1e-13  # a path with less of its length inside the mesh has entered it


class _Data(NamedTuple):
    alpha: Expr
    velocity: Expr
    dt: Expr
    source: Expr
    inflow: Expr


def _checked_dt(dt: Datum) -> float:
    """The number that dt stands for."""
    if not isinstance(dt, Expr):
        return finite("dt", dt)
    varies = extract_type(dt, GeometricQuantity) or not all(map(is_number, terminals_of(dt)))
    if dt.ufl_shape or varies:
        raise InputError(f"dt must be one number for the whole mesh, not {quote(dt)}")
    return finite("dt", value_of(dt))


class SemiLagrangian:
    """Steps of ∂α/∂t + v·∇α − νΔα = F. pyadjoint differentiates them, departure points included.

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
    transfer
        How the carried α returns to the mesh. "project", the default, is the L² projection.
        "interpolate" takes its values at the nodes, and is stable up to degree 2. "bounded"
        projects, and then keeps α within the bounds that it had at the first step. That keeps its
        mass, and has no derivative.
    viscosity
        ν, which is 0 by default. The step is implicit in it.
    quadrature_degree
        The degree of the rule by which α is projected: by default 6, or twice α's if that is more.
    tolerance
        The relative error that the projection may leave, if it is found by iteration.
    linear_parameters
        PETSc's options for that iteration, which serves in 3-D and on several ranks.
    """

    @no_annotations
    def __init__(
        self,
        space: Space,
        inflow: Datum = 0,
        t: fd.Constant | fd.Function | None = None,
        stabilisation: float = 1.0,
        *,
        transfer: str = "project",
        viscosity: float = 0.0,
        quadrature_degree: int | None = None,
        tolerance: float = 1e-13,
        linear_parameters: Mapping[str, Any] | Options | None = None,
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
        self._transfer = choice("transfer", transfer, ("project", "interpolate", "bounded"))
        self._viscosity = not_negative("viscosity", viscosity)
        least = max(_LEAST_DEGREE, 2 * degree_of(space))
        self._degree = integer("quadrature_degree", quadrature_degree or least, least)
        self._tolerance = positive("tolerance", tolerance)
        self._options = Options.given(linear_parameters)
        if transfer != "project" and not is_lagrange(space):
            raise InputError(f"transfer '{transfer}' needs a Lagrange space, not '{family}'")
        if transfer == "interpolate":
            self._check_interpolation(quadrature_degree)
        self._dim = geometry.dimension(self.mesh)
        self._lay_out()

    def _check_interpolation(self, quadrature_degree: int | None) -> None:
        if quadrature_degree or self._stabilisation not in (0, 1):
            raise InputError(
                "transfer 'interpolate' has no quadrature_degree or stabilisation: leave them out"
            )
        if self._stabilisation and degree_of(self.space) > 2:
            raise InputError(
                "transfer 'interpolate' is unstable above degree 2: use transfer 'project'. "
                "To see it grow, give stabilisation=0"
            )

    def step(
        self,
        alpha: Datum,
        velocity: Expr,
        dt: Datum,
        source: Datum = 0,
        midpoint: bool | str = False,
        out: fd.Function | None = None,
    ) -> fd.Function:
        """Take one step along the characteristics.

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
            second order if `velocity` is that of the middle of the step. "averaged" is that rule
            with the velocity first made continuous, so that the step has no jumps. It moves a
            midpoint beyond a wall onto it, where True cuts its path short.
        out
            A Function on α's space for the result, which may be α itself. By default it is new.

        Returns
        -------
        Function
            α a step later.
        """
        if isinstance(midpoint, str):
            choice("midpoint", midpoint, ["averaged"])
        if _checked_dt(dt) < 0 and self._viscosity:
            raise InputError("viscosity cannot go back in time: dt must not be negative")
        if getattr(velocity, "ufl_shape", None) != (self._dim,):
            raise InputError(f"the velocity must be a vector of {self._dim} components, in UFL")
        if out is not None and not (isinstance(out, fd.Function) and self._holds(out)):
            raise InputError("out must be a Function on the density's space")
        if self.limiter and annotate_tape():
            raise InputError(
                "transfer 'bounded' clips the density, so it has no derivative: "
                "use 'project' while pyadjoint is annotating"
            )
        if self._arrivals.has_moved():
            self._lay_out()
        is_closed = all(not isinstance(one, Expr) and one == 0 for one in (source, self.inflow))

        def plan_for(data: list[Expr], inputs: list, t: Any) -> Plan:
            plan = Plan(self._arrivals, inputs, t)
            self._write_step(plan, _Data(*data), midpoint, is_closed)
            return plan

        data = _Data(alpha, velocity, dt, source, self.inflow)._asdict()
        kind = midpoint, bool(self.limiter) and is_closed
        plan, given = self._plans.find(data, self.t, kind, plan_for)
        return apply(plan, given, fd.Function(self.space) if out is None else out)

    def _holds(self, function: fd.Function) -> bool:
        return function.function_space() == self.space

    def _write_step(self, plan: Plan, data: _Data, midpoint: bool | str, is_closed: bool) -> None:
        """The step itself. The plan evaluates it, and differentiates it."""
        alpha, velocity, dt, source, inflow = data
        path = self._paths(plan, velocity, dt, midpoint)
        duration = dt * path.share
        brought_in = plan.read(inflow, path, duration)
        if midpoint:
            source = plan.read(source, plan.part_of(path, 1 / 2, source), duration / 2)
        carried = ufl.conditional(path.share < _WHOLE, brought_in, plan.read(alpha, path))
        carried += duration * source
        if self._transfer == "interpolate" and self._viscosity:
            carried = plan.averaged(carried, self.space)
        edge = plan.interpolated(inflow, self.space)
        diffusion = dt * fd.Constant(self._viscosity) if self._viscosity else None
        new = plan.project(carried, self._projection, edge, path, diffusion)
        if self.limiter:
            old = plan.interpolated(alpha, self.space)
            brought = plan.at_arrivals(ufl.as_vector([duration * source, brought_in, path.share]))
            holder = old if is_closed else new
            boundary = edge, self._projection.fixed
            plan.add(Limiting(self.limiter, old, new, holder, brought, boundary))

    def _paths(self, plan: Plan, velocity: Expr, dt: Expr, midpoint: bool | str) -> Path:
        """The characteristics over a step, by Euler's rule or the midpoint rule."""
        euler = dt * velocity
        if self._transfer == "interpolate":  # a node has one path, whatever its cells
            euler = dt * plan.averaged(velocity, self.space)
        if not midpoint:
            return plan.path(euler)
        if midpoint == "averaged":
            nodes = Points.lagrange(self.mesh, degree_of(velocity) or degree_of(self.space))
            velocity = plan.averaged(velocity, nodes.space)
        halfway = plan.path(euler / 2, sliding=midpoint == "averaged")
        return plan.path(dt * plan.read(velocity, halfway))

    @no_annotations
    def _lay_out(self) -> None:
        """Prepare for the mesh as it now lies."""
        has_walls = not geometry.periodic_axes(self.mesh).all()
        rule = symmetric_rule(self._dim, self._degree)
        dx = fd.dx(self.mesh, degree=self._degree, scheme=rule)
        stabilisation = self._stabilisation
        arrivals = point_space(self.mesh, rule, self._degree), dx
        self._projection: Projection
        if self._transfer == "interpolate":
            self._projection = Averaging(self.space, has_walls)
            arrivals = self.space, self._projection.dx
            stabilisation = 0
        if self._transfer != "interpolate" or self._viscosity:
            terms = stabilisation, bool(self._viscosity)
            solving = self._tolerance, self._options
            self._projection = Galerkin(self.space, dx, has_walls, *terms, *solving)
        self._arrivals = Arrivals(*arrivals)
        self.limiter = Limiter(self.space) if self._transfer == "bounded" else None
        self._plans = Templates(self.mesh)
