"""Algorithm 1 as a Firedrake user would write it, as the baseline for sglib's speed.

It has sglib's weak form, so that the answers are the same, and none of its transport or its solver.
Each step makes a new VertexOnlyMesh, and takes full Newton steps with MUMPS. To be fair to it, its
solvers are built once, the mass matrix is factored once, MUMPS has the pivot threshold that sglib
gives it, and Newton's method has Firedrake's tolerance. A path that enters the mesh is not cut: it
brings the exact density from its start outside.
"""

from collections.abc import Callable

import firedrake as fd
from loops import Flow
from ufl.core.expr import Expr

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
        "mat_mumps_icntl_14": 200,
    },
    "fieldsplit_1": {"ksp_type": "gmres", "ksp_max_it": 1, "pc_type": "none"},
}


def potential(flow: Flow) -> Callable[[], object]:
    """A function that solves for ψ."""
    # Without λ's row the Jacobian is singular, so the matrix that is factored gets a tiny term.
    shifted = fd.derivative(flow.F - 1e-6 * flow.psi * flow.w * fd.dx, flow.z)
    problem = fd.NonlinearVariationalProblem(flow.F, flow.z, Jp=shifted)
    return fd.NonlinearVariationalSolver(problem, solver_parameters=NEWTON).solve


def transport(flow: Flow) -> Callable[[], object]:
    """A function that moves α over the step that ends at the flow's time."""
    mesh = flow.mesh
    X = fd.SpatialCoordinate(mesh)
    gap = X - fd.grad(flow.psi)
    departure: Expr = X - flow.dt * fd.as_vector([-gap[1], gap[0], 0][: len(X)])
    element = fd.FiniteElement("Quadrature", mesh.ufl_cell(), 6, quad_scheme="default")
    points = fd.Function(fd.VectorFunctionSpace(mesh, element))
    carried = fd.Function(fd.FunctionSpace(mesh, element))
    outside = fd.replace(flow.exact_alpha, {X: points, flow.t: flow.t - flow.dt})

    space = flow.alpha.function_space()
    test = fd.TestFunction(space)
    dx = fd.dx(degree=6)
    projection = fd.LinearVariationalProblem(
        fd.TrialFunction(space) * test * dx,
        (carried + flow.dt * flow.source) * test * dx,
        flow.alpha,
        fd.DirichletBC(space, flow.exact_alpha, "on_boundary"),
        constant_jacobian=True,
    )
    project = fd.LinearVariationalSolver(projection).solve

    def step() -> None:
        points.interpolate(departure)
        cloud = fd.VertexOnlyMesh(
            mesh,
            points.dat.data_ro,
            missing_points_behaviour="ignore",
            redundant=False,
            tolerance=1e-10,
        )
        found = fd.Function(fd.FunctionSpace(cloud, "DG", 0)).interpolate(flow.alpha)
        in_order = fd.Function(fd.FunctionSpace(cloud.input_ordering, "DG", 0))
        in_order.dat.data_wo[:] = carried.interpolate(outside).dat.data_ro
        carried.dat.data_wo[:] = in_order.interpolate(found).dat.data_ro
        project()

    return step
