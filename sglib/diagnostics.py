"""What is measured at each step, and the errors against an exact solution."""

import itertools
import warnings

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from .boundary import to_ufl
from .errors import ResolutionWarning
from .parallel import extremes, total
from .potential import psi_and_hessian
from .quadrature import symmetric_rule
from .spaces import Points, owned
from .stepper import Stepper

EDGE_MASS = 2e-3  # the share of the mass at the edge of the box that draws a warning
CONVEX_MASS = 0.8  # the least share of the mass under a convex ψ that draws none
LAYER_NODES = 0.2  # the fewest nodes across the layer of width √(ε/|D²ψ|) that draw none


def least_eigenvalue(entries: np.ndarray) -> np.ndarray:
    """Of symmetric matrices, given as one row for each entry of their upper triangle."""
    if len(entries) == 3:
        a, b, c = entries
        return (a + c) / 2 - np.sqrt((a - c) ** 2 / 4 + b**2)
    return np.linalg.eigvalsh(entries[[0, 1, 2, 1, 3, 4, 2, 4, 5]].T.reshape(-1, 3, 3))[:, 0]


class Diagnostics:
    """Measures a stepper's present level, at the points of one quadrature rule."""

    def __init__(self, stepper: Stepper):
        self.stepper, self.problem, self.comm = stepper, stepper.problem, stepper.comm
        box, dim = self.problem.domain, self.problem.dim
        # Degree 5 integrates a cubic density's second moments exactly.
        points = Points.of_rule(stepper.spaces.mesh, symmetric_rule(dim, 5), 5)
        self.X, self.weights = np.array(points.coordinates.T, order="C"), points.weights
        self.offsets = self.X - box.centroid[:, None]
        rim = 0.5 - min(1 / stepper.settings.n, 0.04)
        self.at_edge = (np.abs(self.offsets) > rim * box.lengths[:, None])[:2].any(axis=0)

        self.pairs = list(itertools.combinations_with_replacement(range(dim), 2))
        psi = fd.TrialFunction(stepper.spaces.psi)
        second = [psi] if stepper.settings.mixed else [psi.dx(i).dx(j) for i, j in self.pairs]
        self._alpha = points.sampler(fd.as_vector([fd.TrialFunction(stepper.spaces.alpha)]))
        self._gradient = points.sampler(fd.grad(psi))
        self._second = points.sampler(fd.as_vector(second))
        self.warnings: dict[str, str] = {}  # of this run, one for each cause

    def measure(self) -> dict[str, float]:
        """One row of the diagnostics table."""
        stepper, dim = self.stepper, self.problem.dim
        state = owned(stepper.state())
        dm = self._alpha(owned(stepper.alpha)) * self.weights
        gradient = self._gradient(stepper.spaces.psi_part(state)).reshape(-1, dim).T
        if stepper.settings.mixed:
            hessian = np.array([self._second(entry) for entry in state.T[:-1]])
        else:
            hessian = self._second(state).reshape(-1, len(self.pairs)).T
        eigenvalue = least_eigenvalue(hessian)
        energy = ((self.X[:2] - gradient[:2]) ** 2).sum(axis=0) / 2
        if dim == 3:
            energy -= self.X[2] * gradient[2]

        magnitude, weighted = np.abs(dm), self.offsets * dm
        sums = [
            dm.sum(),
            dm @ energy,
            magnitude.sum(),
            magnitude @ (eigenvalue >= 0),
            dm @ self.at_edge,
        ]
        mass, energy, absolute, convex, edge = total(self.comm, sums)
        with np.errstate(all="ignore"):  # Tests 1 and 2 start with no mass, so with no centre
            centre = total(self.comm, weighted.sum(axis=1)) / mass
            covariance = total(self.comm, weighted @ self.offsets.T) / mass - np.outer(
                centre, centre
            )
            convex /= absolute
        alpha_min, alpha_max = extremes(self.comm, stepper.alpha.dat.data_ro)
        if self.problem.basin and abs(edge / mass) > EDGE_MASS:
            self._warn(
                "edge",
                f"the density reaches the edge of the box at t = {stepper.t:g} "
                f"({abs(edge / mass):.1%} of its mass), and what crosses it is lost: enlarge the "
                "domain, or raise n if these are ripples",
            )
        if self.problem.basin and convex < CONVEX_MASS:
            self._warn(
                "convexity",
                f"at t = {stepper.t:g} the potential is convex on only {convex:.0%} of the mass, "
                "so it may not be the physical solution: raise n or eps",
            )
        return {
            "step": stepper.step,
            "t": stepper.t,
            "mass": mass,
            "energy": energy,
            **{
                f"centre_{'xyz'[i]}": c for i, c in enumerate(centre + self.problem.domain.centroid)
            },
            **{f"covariance_{'xyz'[i]}{'xyz'[j]}": covariance[i, j] for i, j in self.pairs},
            "multiplier": stepper.potential.multiplier,
            "alpha_min": alpha_min,
            "alpha_max": alpha_max,
            "hessian_min": extremes(self.comm, eigenvalue)[0],
            "convex_mass": convex,
        }

    def _warn(self, cause: str, message: str) -> None:
        if cause not in self.warnings:
            self.warnings[cause] = message
            warnings.warn(message, ResolutionWarning, stacklevel=3)

    def begin(self) -> None:
        """Start a run. Warn if the mesh cannot show the layer that ε spreads an edge over."""
        self.warnings = {}
        stepper, problem = self.stepper, self.problem
        if not problem.basin:
            return
        curvature = extremes(self.comm, owned(stepper.alpha))[1] ** (1 - 1 / problem.dim)
        spacing = problem.domain.lengths.max() / (
            stepper.settings.n * min(stepper.settings.degree, 3)
        )
        least = curvature * (LAYER_NODES * spacing) ** 2
        if float(stepper.eps) < least:
            self._warn(
                "eps",
                f"eps = {float(stepper.eps):g} is too small for this mesh, which resolves about "
                f"{least:.2g}: raise eps or n",
            )

    @no_annotations
    def errors(self) -> dict[str, float] | None:
        """The errors at the present level. H¹ and H² are full norms, with σ for D²ψ if mixed."""
        stepper, exact, dim = self.stepper, self.problem.exact, self.problem.dim
        if exact is None:
            return None
        psi_h, hessian = psi_and_hessian(stepper.state(), dim)
        mesh = stepper.spaces.mesh
        degree = 2 * max(stepper.settings.degree, 3) + 2
        dx = fd.dx(mesh, degree=degree, scheme=symmetric_rule(dim, degree))
        known = [
            exact.alpha,
            exact.psi,
            *exact.grad_psi,
            *(exact.hessian[i][j] for i, j in self.pairs),
        ]
        X, t, eps = (
            fd.SpatialCoordinate(mesh),
            fd.Constant(stepper.t),
            fd.Constant(float(stepper.eps)),
        )
        ours = [stepper.alpha, psi_h, *fd.grad(psi_h), *(hessian[p] for p in self.pairs)]
        squares = [e**2 for e in fd.as_vector(ours) - to_ufl(known, X, t, eps)]
        second = sum(
            (1 + (i != j)) * e for (i, j), e in zip(self.pairs, squares[2 + dim :], strict=True)
        )
        parts = fd.as_vector([squares[0], squares[1], sum(squares[2 : 2 + dim]), second])
        cells = fd.TestFunction(fd.VectorFunctionSpace(mesh, "DG", 0, dim=4))
        alpha, *psi = total(self.comm, owned(fd.assemble(fd.dot(parts, cells) * dx)).sum(axis=0))
        norms = np.sqrt([*np.cumsum(psi), alpha]).tolist()
        return dict(zip(("psi_l2", "psi_h1", "psi_h2", "alpha_l2"), norms, strict=True))
