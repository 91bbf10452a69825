"""Algorithm 1 on Test 2, written the plain Firedrake way, as the baseline for sglib's speed.

Each step makes a new VertexOnlyMesh and runs full Newton with MUMPS. To be fair to it, its solvers
are built once, the mass matrix is factored once, MUMPS has the pivot threshold that sglib gives
it, and it computes no diagnostics. The weak forms and the boundary's treatment are sglib's.
"""

import time
from collections import defaultdict
from typing import Any

import firedrake as fd
import numpy as np

import sglib
from sglib.numerics import forms
from sglib.numerics.forms import psi_and_hessian, to_ufl
from sglib.transport.characteristics import Paths

NEWTON = {
    "snes_linesearch_type": "basic",
    "mat_type": "nest",
    "ksp_type": "fgmres",
    "ksp_rtol": 1e-8,
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_fact_type": "full",
    "fieldsplit_0": {
        "ksp_type": "preonly",
        "pc_type": "lu",
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_cntl_1": 1e-8,
    },
    "fieldsplit_1": {"ksp_type": "gmres", "ksp_max_it": 1, "pc_type": "none"},
}


def run(formulation: str, n: int, steps: int, t_end: float) -> dict[str, Any]:
    """The errors at t_end, and the seconds that each stage of the steps took."""
    problem = sglib.load_problem("test2")
    exact, dt, eps = problem.exact, fd.Constant(t_end / steps), fd.Constant(problem.eps)
    assert exact is not None
    mesh, t = fd.UnitSquareMesh(n, n, diagonal="right"), fd.Constant(0)
    X, nu = fd.SpatialCoordinate(mesh), fd.FacetNormal(mesh)
    psi_exact, alpha_exact, source = to_ufl([exact.psi, exact.alpha, exact.source], X, t, eps)
    g, phi = (fd.dot(to_ufl(vector, X, t, eps), nu) for vector in (exact.grad_psi, exact.flux))

    mixed = formulation == "mixed"
    V = (
        fd.VectorFunctionSpace(mesh, "CG", 2, dim=4)
        if mixed
        else fd.FunctionSpace(mesh, "Argyris", 5)
    )
    W = fd.FunctionSpace(mesh, "CG", 3, variant="equispaced")
    unknown, alpha = fd.Function(V * fd.FunctionSpace(mesh, "R", 0)), fd.Function(W)
    (state, multiplier), (test, real) = (
        fd.split(unknown),
        fd.TestFunctions(unknown.function_space()),
    )
    (psi, hessian), (w, mu) = psi_and_hessian(state, 2), psi_and_hessian(test, 2)
    dx, ds = (fd.dx(degree=6), fd.ds(degree=6)) if mixed else (fd.dx(degree=8), fd.ds(degree=12))
    F = forms.monge_ampere(hessian, alpha - multiplier, w, dx) + (psi - psi_exact) * real * dx
    if mixed:
        F += eps * forms.mixed_moment(hessian, w, phi, dx, ds)
        F += eps * forms.shear_condition(hessian, fd.grad(g), w, nu, ds)
        F += forms.discrete_hessian(psi, hessian, mu, g, nu, dx, ds)
    else:
        h = 2 * fd.CellVolume(mesh) / fd.FacetArea(mesh)
        F += eps * forms.conforming_moment(psi, w, g, phi, nu, h, dx, ds)
        F += forms.nitsche_determinant(psi, w, g, nu, ds)
    # The block of ψ is singular, so a small mass term goes into the matrix that is factored.
    Jp = fd.derivative(F - 1e-6 * psi * w * dx, unknown)
    potential = fd.NonlinearVariationalSolver(
        fd.NonlinearVariationalProblem(F, unknown, Jp=Jp), solver_parameters=NEWTON
    )

    Q = fd.FunctionSpace(mesh, "Quadrature", 6)
    vectors = fd.VectorFunctionSpace(mesh, Q.ufl_element())
    arrivals, shift, carried = (
        fd.Function(vectors).interpolate(X),
        fd.Function(vectors),
        fd.Function(Q),
    )
    fraction, u, v = fd.Function(Q), fd.TrialFunction(W), fd.TestFunction(W)
    projection = fd.LinearVariationalSolver(
        fd.LinearVariationalProblem(
            u * v * fd.dx(degree=6),
            (carried + dt * fraction * source) * v * fd.dx(degree=6),
            alpha,
            fd.DirichletBC(W, alpha_exact, "on_boundary"),
            constant_jacobian=True,
        )
    )

    def transport() -> None:
        shift.interpolate(dt * fd.perp(X - fd.grad(psi_and_hessian(unknown.subfunctions[0], 2)[0])))
        paths = Paths.within(problem.domain, arrivals.dat.data_ro, shift.dat.data_ro)
        cloud = fd.VertexOnlyMesh(mesh, paths.start, redundant=False)
        found = fd.Function(fd.FunctionSpace(cloud, "DG", 0)).interpolate(alpha)
        ordered = fd.Function(fd.FunctionSpace(cloud.input_ordering, "DG", 0)).interpolate(found)
        t.assign(t + dt)
        cut, when = paths.entering, float(t) - float(dt) * paths.fraction[paths.entering]
        carried.dat.data[:] = ordered.dat.data_ro
        carried.dat.data[cut] = exact.evaluate([exact.alpha], paths.start[cut], when, problem.eps)[
            :, 0
        ]
        fraction.dat.data[:] = paths.fraction
        projection.solve()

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
