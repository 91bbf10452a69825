"""The potential's part of the invariant: a functional of ψ that is stationary at the solution.

    W = −∫αψ + ∫(½|∇_H ψ|² − X·∇ψ + ψ) det D²ψ − (ε/2) ∫(Δψ)²

Evaluated as it stands, its own discretisation error would hide that of a run. So each kind of
basin has a form of it whose derivative is the discrete equation.
"""

from collections.abc import Callable

import firedrake as fd
import numpy as np

from ..model.basins import Box
from ..numerics.parallel import dot
from .solver import Potential

Energy = Callable[[np.ndarray], float]  # of the state that solves the potential's present data


def energy_of(potential: Potential) -> Energy | None:
    """W with its first term left out, if the boundary's conditions give the flow an invariant."""
    if not potential.boundary.conservative:
        return None
    return (_along_a_line if isinstance(potential.problem.basin, Box) else _direct)(potential)


def _along_a_line(potential: Potential) -> Energy:
    """Integrate the equation from the quadratic that maps the box onto the basin.

    Every ψ on that line meets the boundary's conditions. The equation is a polynomial of degree
    at most 3 along it, so Simpson's rule is exact.
    """
    box = potential.problem.domain
    basin = potential.problem.basin
    assert isinstance(basin, Box)
    start = potential.first_guess()
    psi_part = potential.spaces.psi_part
    comm = potential.comm
    squares = (basin.centroid**2 + basin.lengths**2 / 12)[:2] @ potential.problem.inertial
    products = (box.centroid * basin.centroid + box.lengths * basin.lengths / 12) @ ~box.wraps
    bending = box.area * (basin.lengths / box.lengths).sum() ** 2 / 2
    at_start = basin.area / box.area * psi_part(potential.spaces.state_integrals)

    def energy(state: np.ndarray) -> float:
        load = psi_part(potential.load)
        halfway = psi_part(potential.residual((start + state) / 2)) + load
        at_end = potential.linear.load_share(potential.multiplier) * load
        work = dot(comm, at_start + 4 * halfway + at_end, psi_part(state - start)) / 6
        return work + basin.area * (squares / 2 - products) - float(potential.eps) * bending

    return energy


def _direct(potential: Potential) -> Energy:
    """(Q, det D²ψ) − (ε/2)(Δψ, Δψ) − ⟨Q, (∂ψ/∂ν − g)(cof D²ψ)_νν⟩, with Q = ½|∇_H ψ|² − X·∇ψ + ψ.

    The boundary's term makes up for what a weak condition leaves of ∂ψ/∂ν − g.
    """
    s = potential.symbols
    h = potential.problem.horizontal
    g, _ = potential.boundary.data(s.psi, s.X, s.nu, s.t, s.eps, s.blend)
    Q = sum(s.psi.dx(i) ** 2 for i in range(h)) / 2 - fd.dot(s.X, fd.grad(s.psi)) + s.psi
    mismatch = (fd.dot(fd.grad(s.psi), s.nu) - g) * fd.dot(s.nu, fd.cofac(s.hessian) * s.nu)
    form = (Q * fd.det(s.hessian) - s.eps / 2 * fd.tr(s.hessian) ** 2) * s.dx - Q * mismatch * s.ds

    def energy(state: np.ndarray) -> float:
        potential.set_state(state)
        return float(fd.assemble(form))

    return energy
