"""A user's own loop on an exact flow, with sglib.fem's solver and step or with plain.py's."""

import time
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
import psutil
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    Tape,
    continue_annotation,
    pause_annotation,
    set_working_tape,
)

import sglib
from sglib import fem
from sglib.flow.mesh.problem_form import to_ufl

MESHES: dict[str, Callable[[int], fd.MeshGeometry]] = {
    "square": lambda n: fd.UnitSquareMesh(n, n, diagonal="right"),
    "disc": fd.UnitDiskMesh,
    "cube": lambda n: fd.UnitCubeMesh(n, n, n),
}


class Flow:
    """The form and the data of a case with an exact solution. For a disc, `n` is the refinement."""

    def __init__(self, case: str, shape: str, n: int, formulation: str, dt: float):
        problem = sglib.load_problem(case)
        exact = problem.exact
        assert exact is not None
        self.mesh = MESHES[shape](n)
        self.dt = fd.Constant(dt)
        self.t = fd.Constant(0)
        eps = fd.Constant(problem.eps)
        X = fd.SpatialCoordinate(self.mesh)
        nu = fd.FacetNormal(self.mesh)
        formulas = [exact.psi, exact.alpha, exact.source]
        self.exact_psi, self.exact_alpha, self.source = to_ufl(formulas, X, self.t, eps)
        g, phi = (fd.dot(to_ufl(v, X, self.t, eps), nu) for v in (exact.grad_psi, exact.flux))

        space = fem.potential_space(self.mesh, formulation=formulation)
        self.z = fem.initial_state(space, self.exact_psi)
        self.psi, self.hessian, _ = fem.split(self.z)
        self.w = fem.split(fd.TestFunction(space))[0]
        self.alpha = fd.Function(fd.FunctionSpace(self.mesh, "CG", 3, variant="equispaced"))
        self.alpha.interpolate(self.exact_alpha)
        self.F = fem.residual(self.z, self.alpha, eps, g, phi, mean=self.exact_psi)

    def errors(self) -> list[float]:
        """Of ψ in L², H¹ and H², and of α in L²."""
        gap = self.psi - self.exact_psi
        gaps = [gap, fd.grad(gap), self.hessian - fd.grad(fd.grad(self.exact_psi))]
        dx = fd.dx(degree=12 if self.mesh.geometric_dimension == 2 else 8)
        squares = [fd.assemble(fd.inner(e, e) * dx) for e in gaps]
        last = fd.assemble((self.alpha - self.exact_alpha) ** 2 * dx)
        return np.sqrt([*np.cumsum(squares), last]).tolist()


def potential(flow: Flow) -> Callable[[], object]:
    """As the README has it."""
    return fem.solver(flow.F, flow.z).solve


def transport(flow: Flow) -> Callable[[], object]:
    """Likewise."""
    paths = fem.SemiLagrangian(flow.alpha.function_space(), inflow=flow.exact_alpha, t=flow.t)
    dt = float(flow.dt)
    return lambda: flow.alpha.assign(
        paths.step(flow.alpha, fem.velocity(flow.psi), dt, flow.source)
    )


def run(flow: Flow, steps: int, stages: dict[str, Callable[[], object]]) -> dict[str, Any]:
    """The errors at the end, and each stage's seconds. `resident` is in MB, every hundred steps."""
    stages["potential"]()
    seconds: dict[str, float] = defaultdict(float)
    resident = []
    for step in range(1, steps + 1):
        flow.t.assign(step * float(flow.dt))
        for stage in "transport", "potential":
            started = time.perf_counter()
            stages[stage]()
            seconds[stage] += time.perf_counter() - started
        if step % 100 == 0:
            resident.append(flow.mesh.comm.allreduce(psutil.Process().memory_info().rss / 1e6))
    return {
        "errors": flow.errors(),
        "seconds": dict(seconds),
        "resident": resident,
        "cells": flow.mesh.comm.allreduce(int(flow.mesh.cell_set.size)),
    }


def gradient(flow: Flow, steps: int) -> dict[str, float]:
    """The `sweep_costs` of a loop."""
    solve = potential(flow)
    carry = transport(flow)
    first = flow.alpha.copy(deepcopy=True)
    guess = flow.z.copy(deepcopy=True)
    x, y, *_ = fd.SpatialCoordinate(flow.mesh)

    def functional() -> float:
        flow.alpha.assign(first)
        flow.z.assign(guess)
        for step in range(steps):
            flow.t.assign(step * float(flow.dt))
            solve()
            flow.t.assign((step + 1) * float(flow.dt))
            carry()
        return fd.assemble((x * y * flow.alpha**2 + flow.psi**2) * fd.dx(degree=6))

    return sweep_costs(functional, first)


def sweep_costs(functional: Callable[[], float], control: fd.Function) -> dict[str, float]:
    """The seconds of a plain run, of a recorded run, and of the adjoint sweep after it."""
    for _ in range(2):  # the first pass compiles the kernels
        times = [time.perf_counter()]
        functional()
        times.append(time.perf_counter())
        set_working_tape(Tape())
        continue_annotation()
        reduced = ReducedFunctional(functional(), Control(control))
        pause_annotation()
        times.append(time.perf_counter())
        reduced.derivative()
        times.append(time.perf_counter())
    return dict(zip(["forward", "recorded", "adjoint"], np.diff(times), strict=True))
