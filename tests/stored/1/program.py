"""A program written against release 0.1.0. program.json is what it printed there."""

import json

import firedrake as fd
import numpy as np
import sglib.plots
from sglib.boundary import boundary_data, is_oblique
from sglib.cases import elliptical_patch, orbit
from sglib.continuation import Continuation
from sglib.diagnostics import Diagnostics
from sglib.patch import EllipticalPatch
from sglib.settings import Settings
from sglib.spaces import Spaces, owned
from sglib.stepper import Stepper
from sglib.study import Study

import sglib
from sglib import analysis
from sglib.potential import Potential
from sglib.transport import Transport

results = sglib.sweep([{"case": "vortex", "n": 4, "steps": steps} for steps in (2, 4)])
figures = {"rate": analysis.rates(analysis.tabulate(results), "dt", "element").alpha_l2.iloc[0]}

patch = elliptical_patch()
result = sglib.Simulation(patch, n=12, steps=2, t_end=0.2, eps=0.01, out="run").run()
figures["energy"] = sglib.load_result("run").summary()["energy"] / EllipticalPatch().energy
figures["panels"] = len(sglib.plots.summary(result).axes)
figures["orbit"] = orbit([1, 0], np.zeros(2), 1.0)[0]
figures["oblique"] = int(is_oblique(patch))

# One step, put together from the library's parts.
problem = sglib.load_problem("vortex")
settings = Settings.resolve(problem, n=4, steps=2)
spaces = Spaces(problem.domain, settings, fd.COMM_WORLD)
potential, transport = Potential(problem, settings, spaces), Transport(problem, settings, spaces)
alpha = problem.exact.evaluate([problem.exact.alpha], spaces.alpha_nodes.coordinates, 0, 0.01)[:, 0]
potential.set_data(alpha, 0.0, 0.01)
psi = spaces.psi_part(potential.to_nodal(Continuation(potential).solve()))
figures["mass"] = transport.mass(transport.step(alpha, psi, 0.25, 0.01))
X, nu = fd.SpatialCoordinate(spaces.mesh), fd.FacetNormal(spaces.mesh)
g, _ = boundary_data(problem, None, X, nu, potential.t, potential.eps, potential.blend)
figures["flux"] = fd.assemble(g * fd.ds(degree=6))

stepper = Stepper(problem, settings, fd.COMM_WORLD)
diagnostics = Diagnostics(stepper)
stepper.set_density(None)
diagnostics.begin()
stepper.start()
figures["steps"] = sum(stepper.levels())
figures["centre"] = diagnostics.measure()["centre_y"]
figures["error"] = diagnostics.errors()["psi_h2"]
figures["peak"] = owned(stepper.alpha).max()

study = Study({"profile": "quick", "out": "", "__annotations__": {"profile": str, "out": str}}, {})
study.claim("A claim", "1", "1", "equal", holds=True, departure=1)
figures["holds"] = int(study.record["claims"][0]["verdict"] == "holds")
print(json.dumps(figures, indent=1))
