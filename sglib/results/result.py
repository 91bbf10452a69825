"""What a run gives, and its stored form."""

import math
import os
import warnings
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..errors import InputError
from ..model.basins import described
from ..model.units import Units
from .cells import CellSnapshot
from .distance import MeshSnapshot
from .physical import physical_fields, physical_grid
from .snapshot import Snapshot
from .storage import PREVIOUS, read_archive, read_header, read_record, write_archive

if TYPE_CHECKING:
    import firedrake as fd
    import xarray
    from ufl.core.expr import Expr

RESULT_FILE = "result.npz"
RUN_FILE = "run.json"
_IN_HEADER = ("parameters", "errors", "seconds", "warnings")


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A finished run, as `Simulation.run` and `load_result` give it.

    Attributes
    ----------
    parameters
        The resolved `problem` and `settings`, and in `control` what sglib chose, as plain data.
    diagnostics
        A row for each time level, from t = 0.
    errors
        The final errors `psi_l2`, `psi_h1`, `psi_h2` and `alpha_l2`, or None if the solution is not
        known. H¹ and H² are full norms, and the mixed formulation's H² uses σ.
    seconds
        The time of the `setup`, with compilation and the first solve, and of the `stepping`.
    final
        The flow at the final time.
    snapshots
        The flow at the times that the run was asked to keep.
    warnings
        The text of each warning that the run gave.
    functions
        What `psi`, `alpha` and the like give, by name. A loaded result makes them on first use.
    """

    parameters: dict[str, Any]
    diagnostics: pd.DataFrame
    errors: dict[str, float] | None
    seconds: dict[str, float]
    final: Snapshot
    snapshots: list[Snapshot]
    warnings: list[str]
    functions: dict[str, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        part = "" if self.final.whole else ", this rank's subdomain alone"
        return f"<Result of {self.parameters['problem']['name']!r} at t = {self.t:g}{part}>"

    @property
    def t(self) -> float:
        """The final time."""
        return self.final.t

    @property
    def accuracy(self) -> float | None:
        """The estimate of the run's error, as a share, or None if the run was not refined.

        On a user's mesh it is that of the time steps alone, as the `summary` then says.
        """
        return self.parameters.get("control", {}).get("error")

    @property
    def psi(self) -> "Expr":
        """ψ at the final time: a Firedrake Function, or on a periodic mesh a UFL expression."""
        return self._function("psi")

    @property
    def alpha(self) -> "fd.Function":
        """α at the final time, as a Firedrake Function."""
        return self._function("alpha")

    @property
    def sigma(self) -> "Expr":
        """D²ψ at the final time, as a UFL expression."""
        return self._function("sigma")

    @property
    def labels(self) -> "fd.Function":
        """At ε = 0, the parcels' final labels X, as a Function that pyadjoint can differentiate."""
        return self._function("labels")

    @property
    def places(self) -> "fd.Function":
        """At ε = 0, the parcels' final places x in the basin, as a Function like `labels`."""
        return self._function("places")

    @property
    def masses(self) -> "fd.Function":
        """At ε = 0, the parcels' masses, as a Function like `labels`."""
        return self._function("masses")

    def _function(self, name: str) -> "Expr":
        if not self.functions:
            self.functions.update(self.final.as_functions())
        return made(name, self.functions.get(name))

    def physical_fields(self, points: np.ndarray, **constants: Any) -> dict[str, np.ndarray]:
        """Recover the final physical fields at points, as `sglib.physical_fields` does.

        Parameters
        ----------
        points
            Points of the basin, one per row.
        **constants
            Any of `f`, `theta0`, `g` and `in_fluid`.

        Returns
        -------
        dict[str, numpy.ndarray]
            Each field by its name, with a row for each point.
        """
        return physical_fields(self.final, points, **constants)

    def physical_grid(self, n: int | None = None, **constants: Any) -> "xarray.Dataset":
        """Recover the final physical fields on a grid, as `sglib.physical_grid` does.

        Parameters
        ----------
        n
            The grid's cells per side. By default 100, or 24 in 3-D.
        **constants
            Any of `f`, `theta0`, `g` and `in_fluid`.

        Returns
        -------
        xarray.Dataset
            The fields at the cells' centres, with NaN outside the basin.
        """
        return physical_grid(self.final, n, **constants)

    def summary(self) -> dict[str, Any]:
        """The figures of the final time, as `sglib solve --json` prints them."""
        balance = self.parameters["problem"].get("balance")
        control = self.parameters.get("control", {})
        wind = control.get("wind_error")
        return {
            **figures(self.diagnostics.iloc[-1], self.final.units),
            "accuracy": self.accuracy,
            **({"accuracy_of": "the time steps alone"} if control.get("only_steps") else {}),
            **({"wind_accuracy": wind} if wind != self.accuracy else {}),
            **({"balance": balance} if balance else {}),
            "seconds": self.seconds,
            "warnings": self.warnings,
            **({"errors": self.errors} if self.errors else {}),
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        """Store the result in one file, for `load_result`.

        An MPI rank that holds only its own subdomain warns, and stores nothing.

        Parameters
        ----------
        path
            The file, which is replaced if it exists.
        """
        if not self.final.whole:
            warnings.warn(
                "this rank holds only a subdomain, so only the first one saves", stacklevel=2
            )
            return
        arrays = {f"diagnostics/{k}": column.to_numpy() for k, column in self.diagnostics.items()}
        for label, snapshot in [("final", self.final), *enumerate(self.snapshots)]:
            arrays |= {f"{label}/{name}": values for name, values in snapshot.arrays().items()}
        header = {name: getattr(self, name) for name in _IN_HEADER}
        header["snapshots"] = len(self.snapshots)
        write_archive(Path(path), "result", header, arrays)


def made(name: str, function: "Expr | partial | None") -> "Expr":
    """A `partial` stands for a Function that is made only when it is asked for."""
    if function is None:
        raise InputError(
            f"only a run at eps = 0 has {name} as a Function: read a snapshot's parcels"
        )
    return function() if isinstance(function, partial) else function


def figures(diagnostics: pd.Series, units: Units | None = None) -> dict[str, Any]:
    """A row of diagnostics, with its centre as a list and its covariance as a matrix."""
    row = {name: float(v) if math.isfinite(v) else None for name, v in diagnostics.items()}
    axes = [a for a in "xyz" if f"centre_{a}" in row]
    rest = ("multiplier", "alpha_min", "alpha_max", "hessian_min", "convex_mass")
    t = diagnostics.t
    rms = diagnostics.get("rms_v")
    in_units = units and {"day": t / units.day, "rms_v_m_s": rms * units.wind}
    return {
        **{name: row[name] for name in ("t", "mass", "energy")},
        "centre": [row[f"centre_{a}"] for a in axes],
        "covariance": [[row[f"covariance_{min(a, b)}{max(a, b)}"] for a in axes] for b in axes],
        **{name: row.get(name) for name in (*rest, "invariant", "rms_v")},  # format 1 lacks these
        "work": row.get("work", 0.0),  # a run from before format 4 had no forcing
        **(in_units or {}),
    }


def _result_in(folder: Path) -> Path:
    file = folder / RESULT_FILE
    unfinished = f"the run in {folder} has not finished"
    if (folder / RUN_FILE).exists() and not file.exists():
        earlier = f". The run that it replaces is in {folder / PREVIOUS}"
        earlier *= (folder / PREVIOUS).exists()
        raise InputError(f"{unfinished}: continue it with --resume{earlier}")
    with suppress(InputError):  # the result is whole without its record
        aim = read_record(folder / RUN_FILE)["problem"]["t_end"]
        reached = read_header(file, "result")["parameters"]["problem"]["t_end"]
        if aim > reached:
            message = f"{unfinished} going on to t = {aim:g}: this is its result at t = {reached:g}"
            warnings.warn(message, stacklevel=3)
    return file


def load_result(path: str | os.PathLike[str]) -> Result:
    """Read a stored result, of this release or an earlier one. It needs no Firedrake.

    Parameters
    ----------
    path
        A run's folder, or a file that `Result.save` wrote.

    Returns
    -------
    Result
        The result.

    Raises
    ------
    InputError
        If the file is damaged, is of a later release, or the run has not finished.
    """
    path = Path(path)
    header, arrays = read_archive(_result_in(path) if path.is_dir() else path, "result")
    problem = header["parameters"]["problem"]
    n = header["parameters"]["settings"]["n"]
    domain = described(problem["domain"])
    basin = problem["basin"] and described(problem["basin"])
    about = {"model": problem["model"], "units": problem["units"] and Units(**problem["units"])}
    beta = (problem["forcing"] or {}).get("beta", {}).get("strength", 0.0)

    def group(label: object) -> dict[str, np.ndarray]:
        return {k.split("/")[1]: v for k, v in arrays.items() if k.startswith(f"{label}/")}

    def snapshot(held: dict[str, np.ndarray]) -> Snapshot:
        if "parcel_psi" in held:
            return CellSnapshot.of(held, domain, basin, **about)
        flow = replace(Snapshot.from_arrays(held, domain, basin, n), **about)
        return MeshSnapshot.of(flow, held) if "rule_points" in held else flow

    final, *snapshots = (
        snapshot(group(label)).moving_with(problem["shear"], beta)
        for label in ["final", *range(header["snapshots"])]
    )
    table = pd.DataFrame(group("diagnostics"))
    rest = {name: header[name] for name in _IN_HEADER}
    return Result(diagnostics=table, final=final, snapshots=snapshots, **rest)
