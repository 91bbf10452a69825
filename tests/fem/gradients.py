"""A user's loop in which every datum may be a control. As a program, it prints its slopes."""

import json
import sys

import firedrake as fd
from firedrake import div, dot, grad
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    Tape,
    continue_annotation,
    pause_annotation,
    set_working_tape,
)
from flows import channel, disc, vortex_and_wave

from sglib import fem

STEPS = 4
DT = 0.15
MESHES = {"disc": lambda: disc(1), "channel": lambda: channel(2)}


class Loop:
    """Its own term is a `coefficient` times ψ, less a vortex and plus a pattern."""

    def __init__(
        self, shape, boundary="neumann", midpoint=False, formulation="mixed", prepare=None
    ):
        self.mesh = prepare(MESHES[shape]()) if prepare else MESHES[shape]()
        self.boundary = boundary
        self.midpoint = midpoint
        self.space = fem.potential_space(self.mesh, formulation=formulation)
        self.vortex, self.wave = vortex_and_wave(self.mesh, 0)

        x, y = fd.SpatialCoordinate(self.mesh)
        fields = fd.FunctionSpace(self.mesh, "CG", 2)
        numbers = fd.FunctionSpace(self.mesh, "R", 0)
        density = fd.det(grad(grad(self.vortex))) + 0.2 * fd.sin(fd.pi * x) * fd.cos(y)
        self.pattern = fd.cos(fd.pi * x + 0.4) + y + 0.3
        self.data = {
            "alpha": fd.Function(fields).interpolate(density),
            "eps": fd.Function(numbers, val=0.05),
            "g": fd.Function(fields),
            "phi": fd.Function(fields),
            "inflow": fd.Function(fields).interpolate(density),
            "source": fd.Function(fields).interpolate(0.1 * self.pattern),
            "coefficient": fd.Function(fields).assign(0.3),
            "dt": fd.Function(numbers, val=DT),
        }
        self.directions = {
            name: fd.Function(numbers, val=0.1)
            if datum.function_space() == numbers
            else fd.Function(fields).interpolate(0.1 * self.pattern)
            for name, datum in self.data.items()
        }

    def moved(self, step, names):
        """The data, with these a `step` along their directions."""
        data = {name: datum.copy(deepcopy=True) for name, datum in self.data.items()}
        for name in names:
            data[name].assign(data[name] + step * self.directions[name])
        return data

    def functional(self, data, steps=iter):
        """A fresh run. `steps` wraps the loop's range, as a tape's `timestepper` does."""
        z = fem.initial_state(self.space, self.vortex)
        psi = fem.split(z)[0]
        w = fem.split(fd.TestFunction(self.space))[0]
        alpha = fd.Function(data["alpha"].function_space()).assign(data["alpha"])
        g, phi = self.wave, div(grad(self.wave))
        mean = {}
        if self.boundary == "neumann":
            nu = fd.FacetNormal(self.mesh)
            g, phi = dot(grad(g), nu), dot(grad(phi), nu)
            mean = {"mean": self.vortex}
        g += data["g"]
        phi += data["phi"]
        F = fem.residual(z, alpha, data["eps"], g, phi, boundary=self.boundary, **mean)
        F -= data["coefficient"] * (psi - self.vortex + self.pattern / 5) * w * fd.dx(degree=6)
        solver = fem.solver(F, z)
        t = fd.Constant(0)
        transport = fem.SemiLagrangian(alpha.function_space(), data["inflow"], t)
        source = data["source"] * fd.cos(t)

        total = 0
        for step in steps(iter(range(STEPS))):
            solver.solve()
            t.assign((step + 1) * DT)
            velocity = fem.velocity(psi)
            alpha.assign(transport.step(alpha, velocity, data["dt"], source, self.midpoint))
            integrand = self.pattern * (alpha**2 + psi - self.vortex)
            total += fd.assemble(integrand * fd.dx(degree=6))
        return total

    def recorded(self, schedule=None, tape=None):
        tape = Tape() if tape is None else tape
        set_working_tape(tape)
        if schedule:
            tape.enable_checkpointing(schedule)
        continue_annotation()
        total = self.functional(self.data, tape.timestepper)
        pause_annotation()
        return ReducedFunctional(total, [Control(datum) for datum in self.data.values()])

    def slopes(self, reduced):
        """By the adjoint, along each direction."""
        pairs = zip(self.directions.items(), reduced.derivative(), strict=True)
        return {name: float(fd.assemble(by(direction))) for (name, direction), by in pairs}

    def difference(self, names, at=0.0, step=1e-5):
        """The slope along the sum of these directions, by central differences of fresh runs."""
        ahead, behind = (self.functional(self.moved(at + h, names)) for h in (step, -step))
        return (ahead - behind) / (2 * step)

    def report(self):
        """Pairs of what the tape gives and what fresh runs do."""
        reduced = self.recorded()
        pairs = {
            name: (slope, self.difference([name])) for name, slope in self.slopes(reduced).items()
        }
        elsewhere = self.moved(0.1, self.data)
        pairs["replay"] = reduced(list(elsewhere.values())), self.functional(elsewhere)
        slope = sum(self.slopes(reduced).values())
        pairs["slope after it"] = slope, self.difference(self.data, at=0.1)
        return pairs


if __name__ == "__main__":
    found = Loop(*json.loads(sys.argv.pop())).report()
    if fd.COMM_WORLD.rank == 0:
        print(json.dumps(found))
