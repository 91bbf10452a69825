"""How an irregular mesh and a curved boundary change the potential's error.

./run python benchmarks/meshes.py

docs/method.md and docs/fem.md have the figures.
"""

import firedrake as fd
import numpy as np
import ufl
from firedrake import det, div, dot, grad
from run import show

from sglib import fem

ORDERS_AT = {2: (16, 32, 64, 128), 3: (8, 16, 32, 64)}  # the meshes' n, for each degree


def potential(X: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """The exact ψ: a vortex and a wave."""
    return 0.6 * dot(X, X) + 0.05 * fd.sin(2 * X[0] + 0.3) * fd.cos(X[1])


def errors(
    mesh: fd.MeshGeometry,
    degree: int,
    eps: float,
    boundary: str,
    g: ufl.core.expr.Expr,
    phi: ufl.core.expr.Expr,
) -> tuple[float, float]:
    """Of ψ and of σ, in L², with these data on the boundary."""
    X = fd.SpatialCoordinate(mesh)
    exact = potential(X)
    hessian = grad(grad(exact))
    moment = fd.Constant(eps)
    alpha = det(hessian) - moment * div(grad(div(grad(exact))))
    z = fem.initial_state(fem.potential_space(mesh, degree), dot(X, X) / 2)
    mean = exact if boundary == "neumann" else None
    fem.solver(fem.residual(z, alpha, moment, g, phi, mean, boundary), z).solve()
    psi, sigma, _ = fem.split(z)
    dx = fd.dx(degree=10)
    psi_error = fd.assemble((psi - exact) ** 2 * dx) ** 0.5
    sigma_error = fd.assemble(fd.inner(sigma - hessian, sigma - hessian) * dx) ** 0.5
    return psi_error, sigma_error


def jittered(n: int, move: float) -> fd.MeshGeometry:
    """The unit square, with its inner vertices moved at random by up to this share of h."""
    mesh = fd.UnitSquareMesh(n, n)
    points = mesh.coordinates.dat.data
    inside = ((points > 1e-9) & (points < 1 - 1e-9)).all(axis=1)
    points[inside] += np.random.default_rng(n).uniform(-move, move, (inside.sum(), 2)) / n
    return mesh


def on_a_square(n: int, move: float, degree: int, eps: float) -> tuple[float, float]:
    """The errors on a jittered square, with the paper's conditions."""
    mesh = jittered(n, move)
    exact = potential(fd.SpatialCoordinate(mesh))
    nu = fd.FacetNormal(mesh)
    g = dot(grad(exact), nu)
    phi = dot(grad(div(grad(exact))), nu)
    return errors(mesh, degree, eps, "neumann", g, phi)


def orders(move: float, degree: int, eps: float) -> dict[str, object]:
    found = np.array([on_a_square(n, move, degree, eps) for n in ORDERS_AT[degree]])
    psi, sigma = np.log2(found[:-1] / found[1:]).round(2).T
    return {"move": move, "degree": degree, "eps": eps, "ψ's orders": psi, "σ's orders": sigma}


def on_a_disc(level: int) -> dict[str, float]:
    """ψ's errors with the data of the mesh's polygon, and with those of the true circle."""
    mesh = fd.UnitDiskMesh(level)
    X = fd.SpatialCoordinate(mesh)
    exact = potential(X)
    laplacian = div(grad(exact))
    on_circle = X / fd.sqrt(dot(X, X))  # the circle's nearest point, and its normal there
    data = {
        "Dirichlet, the polygon's": ("dirichlet", exact, laplacian),
        "Dirichlet, the circle's": ("dirichlet", potential(on_circle), laplacian),
        "Neumann, the circle's": (
            "neumann",
            dot(grad(exact), on_circle),
            dot(grad(laplacian), on_circle),
        ),
    }
    return {"h": 2.0**-level} | {
        name: errors(mesh, 2, 0.01, *given)[0] for name, given in data.items()
    }


def meshes() -> None:
    rows = [orders(0.25, 2, eps) for eps in (1e-4, 0.01, 1)]
    rows.append(orders(0.25, 3, 0.01))
    rows.append(orders(0, 2, 0.01))
    show("Orders in L², on a square", rows)
    show("Errors in L², on a disc", [on_a_disc(level) for level in (3, 4, 5)])


if __name__ == "__main__":
    meshes()
