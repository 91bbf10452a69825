"""Algorithm 1 on Test 2, written the plain Firedrake way, as the baseline for sglib's speed.

It is a user of `sglib.fem`: each step makes a new VertexOnlyMesh and runs full Newton with MUMPS.
To be fair to it, its solvers are built once, the mass matrix is factored once, MUMPS has the pivot
threshold that sglib gives it, Newton has Firedrake's tolerance, and it computes no diagnostics.
"""

import time
from collections import defaultdict
from typing import Any

import firedrake as fd
import numpy as np

import sglib
from sglib import fem
from sglib.numerics.forms import to_ufl


def run(formulation: str, n: int, steps: int, t_end: float) -> dict[str, Any]:
    """The errors at t_end, and the seconds that each stage of the steps took."""
    problem = sglib.load_problem("test2")
    exact, dt, eps = problem.exact, fd.Constant(t_end / steps), fd.Constant(problem.eps)
    assert exact is not None
    mesh, t = fd.UnitSquareMesh(n, n, diagonal="right"), fd.Constant(0)
    X, nu = fd.SpatialCoordinate(mesh), fd.FacetNormal(mesh)
    psi_exact, alpha_exact, source = to_ufl([exact.psi, exact.alpha, exact.source], X, t, eps)
    g, phi = (fd.dot(to_ufl(vector, X, t, eps), nu) for vector in (exact.grad_psi, exact.flux))

    z = fd.Function(fem.potential_space(mesh, formulation=formulation))
    psi, hessian, _ = fem.split(z)
    alpha = fd.Function(fd.FunctionSpace(mesh, "CG", 3, variant="equispaced"))
    F = fem.residual(z, alpha, eps, g, phi, mean=psi_exact)
    potential = fem.solver(F, z, solver_parameters={"snes_rtol": 1e-8})
    characteristics = fem.SemiLagrangian(alpha.function_space(), inflow=alpha_exact, t=t)

    def transport() -> None:
        t.assign(t + dt)
        alpha.assign(characteristics.step(alpha, fem.velocity(psi), dt, source))

    alpha.interpolate(alpha_exact)
    potential.solve()
    seconds: dict[str, float] = defaultdict(float)
    for _ in range(steps):
        for stage, action in (("transport", transport), ("potential", potential.solve)):
            started = time.perf_counter()
            action()
            seconds[stage] += time.perf_counter() - started

    gaps = [psi - psi_exact, fd.grad(psi - psi_exact), hessian - fd.grad(fd.grad(psi_exact))]
    *squares, last = (
        fd.assemble(fd.inner(e, e) * fd.dx(degree=12)) for e in [*gaps, alpha - alpha_exact]
    )
    return {"errors": np.sqrt([*np.cumsum(squares), last]).tolist(), "seconds": dict(seconds)}
