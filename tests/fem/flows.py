"""Meshes that are not boxes, and exact flows on them."""

import firedrake as fd
import numpy as np
from firedrake import det, div, dot, grad
from firedrake.mesh import plex_from_cell_list
from scipy.spatial import Delaunay

import sglib
from sglib import fem
from sglib.fem import geometry

EPS = 0.01
BASINS = {
    "box": sglib.Box([(-1, 1), (-0.75, 0.75)]),
    "ellipse": sglib.Ellipse((0.1, 0), (1.2, 0.8)),
    "triangle": sglib.Polygon([(-1, -0.6), (1.2, -0.5), (-0.2, 1.1)]),
}


def disc(level):
    return fd.UnitDiskMesh(level)


def pentagon(level, hole=0.0):
    """Delaunay's triangles on scattered points, so no level refines another."""
    random, h = np.random.default_rng(level), 2.0**-level
    corners = np.exp(2j * np.pi * np.arange(6) / 5)
    rim = np.linspace(corners[:-1], corners[1:], round(1.2 / h), endpoint=False).ravel()
    steps = np.arange(-2 / h, 2 / h)
    inner = h * (steps[:, None] + np.exp(1j * np.pi / 3) * steps).ravel()
    inner += h * random.uniform(-0.2, 0.2, (len(inner), 2)) @ [1, 1j]
    reach = (inner[:, None] / np.exp(2j * np.pi * (np.arange(5) + 0.5) / 5)).real.max(axis=1)
    points = np.append(rim, inner[reach < np.cos(np.pi / 5) - h / 2]).view(float).reshape(-1, 2)
    cells = Delaunay(points).simplices
    cells = cells[np.abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]])) > 1e-9]
    kept, cells = np.unique(
        cells[np.hypot(*points[cells].mean(axis=1).T) >= hole], return_inverse=True
    )
    points = points[kept]
    return fd.Mesh(plex_from_cell_list(2, cells, points, fd.COMM_WORLD))


def ball(level):
    return fd.UnitBallMesh(level)


def channel(level, direction="x"):
    """Periodic, 2 long and 1 wide."""
    n = 2**level
    return fd.PeriodicRectangleMesh(2 * n, n, 2, 1, direction=direction)


def vortex_and_wave(mesh, time):
    """The vortex, and the whole ψ. On a periodic mesh they have its periods."""
    X = fd.SpatialCoordinate(mesh)
    periods = geometry.periods(mesh)
    vortex = sum((0.5 if period else 0.7) * x**2 for x, period in zip(X, periods, strict=True))
    along, across = (2 * np.pi / period if period else 0 for period in periods[:2])
    size = 0.02 / (1 + across) if along else 0.05
    return vortex, vortex + size * fd.sin((along or 2) * X[0] + 0.3 - time) * fd.cos(
        (across or 1) * X[1]
    )


def depth(psi, X, burger):
    """Shallow water's h. An infinite Burger number is the rigid lid."""
    return 1 + (dot(X, grad(psi)) - psi - dot(grad(psi), grad(psi)) / 2) / burger if burger else 1


def norm(error):
    return (
        fd.assemble(fd.inner(error, error) * fd.dx(degree=10 if len(error.ufl_shape) < 3 else 6))
        ** 0.5
    )


class Flow:
    """A wave that travels over a vortex, with every datum derived from it."""

    def __init__(self, mesh, boundary="neumann", burger=None, **element):
        X = fd.SpatialCoordinate(mesh)
        nu = fd.FacetNormal(mesh)
        self.t = fd.Constant(0.0)
        time = fd.variable(self.t)
        eps = fd.Constant(EPS)
        vortex, exact = vortex_and_wave(mesh, time)
        self.exact = exact
        self.density = depth(exact, X, burger) * det(grad(grad(exact)))
        self.density -= eps * div(grad(div(grad(exact))))
        self.source = fd.diff(self.density, time) + dot(fem.velocity(exact), grad(self.density))
        self.data = {"g": exact, "phi": div(grad(exact))}
        if boundary == "neumann":
            self.data = {name: dot(grad(datum), nu) for name, datum in self.data.items()}
        self.data |= {"eps": eps, "boundary": boundary, "mean": None if burger else exact}
        self.z = fem.initial_state(fem.potential_space(mesh, **element), vortex)
        self.psi, self.sigma, _ = fem.split(self.z)
        self.mesh, self.burger = mesh, burger

    def solver(self, alpha):
        F = fem.residual(self.z, alpha, **self.data)
        if self.burger:
            w = fem.split(fd.TestFunction(self.z.function_space()))[0]
            h = depth(self.psi, fd.SpatialCoordinate(self.mesh), self.burger)
            F += (h - 1) * det(self.sigma) * w * fd.dx(degree=8)
        return fem.solver(F, self.z)

    def stationary_errors(self):
        self.solver(self.density).solve()
        gap = self.psi - self.exact
        return np.array([norm(gap), norm(grad(gap)), norm(self.sigma - grad(grad(self.exact)))])

    def run(self, steps, t_end, degree=3, midpoint=False):
        """The errors of α and of ∇ψ."""
        space, dt = fd.FunctionSpace(self.mesh, "CG", degree), t_end / steps
        alpha = fd.Function(space).interpolate(self.density)
        solver, transport = self.solver(alpha), fem.SemiLagrangian(space, self.density, self.t)
        solver.solve()
        before, velocity = self.z.copy(deepcopy=True), fem.velocity(self.psi)
        if midpoint:
            velocity = 1.5 * velocity - 0.5 * fem.velocity(fem.split(before)[0])
        for step in range(steps):
            self.t.assign((step + 1) * dt)
            alpha.assign(transport.step(alpha, velocity, dt, self.source, midpoint))
            before.assign(self.z)
            solver.solve()
        return np.array([norm(alpha - self.density), norm(grad(self.psi - self.exact))])
