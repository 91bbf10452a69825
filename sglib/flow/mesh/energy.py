"""The potential's part of the invariant: a functional of ψ that is stationary at the solution.

    W = −∫αψ + ∫(½|∇_H ψ|² − X·∇ψ + ψ) det D²ψ − (ε/2) ∫(Δψ)²

Evaluated as it stands, its own discretisation error would hide that of a run. So each kind of
basin has a form of it whose derivative is the discrete equation.
"""

from collections.abc import Callable

import firedrake as fd
import numpy as np

from ...fem import forms, geometry
from ...fem.equation import Equation
from ...fem.kernels import assembler
from ...fem.values import number
from ...model.basins import Box
from ...model.problem import Problem
from ...parallel import dot
from .problem_form import ProblemForm

# Gives ∫αψ and the rest of W, for the state that z holds, which solves the form's present data.
Energy = Callable[[np.ndarray], tuple[float, float]]


def energy_of(
    problem: Problem,
    form: ProblemForm,
    equation: Equation,
    quadratic: Callable[[], np.ndarray] | None,
) -> Energy | None:
    """None unless the boundary's conditions give the flow an invariant.

    If the mesh is a box's, `quadratic` gives the state that maps it linearly onto the basin's.
    """
    in_a_box = isinstance(problem.basin, Box) and geometry.is_aligned(equation.mesh)
    if in_a_box and quadratic:
        return _along_a_line(problem, form, equation, quadratic())
    return _direct(problem, form, equation) if in_a_box or problem.boundary == "natural" else None


def _along_a_line(
    problem: Problem, form: ProblemForm, equation: Equation, start: np.ndarray
) -> Energy:
    """Integrate the equation from the quadratic that maps the box onto the basin.

    Every ψ on that line meets the boundary's conditions. The equation is a polynomial of degree
    at most 3 along it, so Simpson's rule is exact.
    """
    box = problem.domain
    basin = problem.basin
    assert isinstance(basin, Box)
    unknowns = equation.unknowns
    comm = equation.comm
    squares = (basin.centroid**2 + basin.lengths**2 / 12)[:2] @ problem.inertial
    products = (box.centroid * basin.centroid + box.lengths * basin.lengths / 12) @ ~box.wraps
    bending = box.area * (basin.lengths / box.lengths).sum() ** 2 / 2
    w = fd.TestFunction(unknowns.psi_space)
    integrals = assembler(w * form.dx)()
    assemble_load = assembler(form.symbols.alpha * w * form.dx)
    start = start - dot(comm, integrals, unknowns.psi(start)) / box.area * unknowns.one

    def energy(state: np.ndarray) -> tuple[float, float]:
        load = assemble_load()
        middle = (start + state) / 2
        middle[-1] = 1  # with this λ the residual has no load
        at_start = basin.area / box.area * integrals
        halfway = unknowns.psi(equation.residual(middle))
        at_end = (1 - state[-1]) * load
        work = dot(comm, at_start + 4 * halfway + at_end, unknowns.psi(state - start)) / 6
        rest = basin.area * (squares / 2 - products) - number(form.symbols.eps) * bending
        return dot(comm, load, unknowns.psi(state)), work + rest

    return energy


def _direct(problem: Problem, form: ProblemForm, equation: Equation) -> Energy:
    """(Q, det D²ψ) − (ε/2)(Δψ, Δψ) − ⟨Q, (∂ψ/∂ν − g)(cof D²ψ)_νν⟩, with Q = ½|∇_H ψ|² − X·∇ψ + ψ.

    The boundary's term makes up for what a weak condition leaves of ∂ψ/∂ν − g.
    """
    s = form.symbols
    g = forms.marked(form.F)[forms.WALL]
    psi = s.psi - geometry.background(equation.mesh)
    # Along a periodic axis, the parts of Q that hold ψ's ½X² cancel.
    bounded = fd.as_vector(
        [X * (not wraps) for X, wraps in zip(s.X, problem.domain.wraps, strict=True)]
    )
    Q = (
        sum(psi.dx(i) ** 2 for i in range(problem.horizontal)) / 2
        - fd.dot(bounded, fd.grad(psi))
        + psi
    )
    mismatch = (fd.dot(fd.grad(s.psi), s.nu) - g) * fd.dot(s.nu, fd.cofac(s.sigma) * s.nu)
    one = fd.TestFunction(fd.FunctionSpace(equation.mesh, "R", 0))
    inside = Q * fd.det(s.sigma) - s.eps / 2 * fd.tr(s.sigma) ** 2
    rest = assembler(inside * one * form.dx - Q * mismatch * one * form.ds)
    coupling = assembler(s.alpha * psi * one * form.dx)
    return lambda _: (coupling().item(), rest().item())
