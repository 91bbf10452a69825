"""Each setting, stated once. The keywords, the flags, a file's keys and their checks follow."""

import textwrap
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any, NamedTuple

from ..errors import InputError, choice, integer, not_negative, positive, quote

ORDERS = {"paper": 1, "second-order": 2, "rk4": 4}  # of each scheme, in Δt
MAX_UNKNOWNS = 200_000_000  # beyond this, the quadrature points outgrow PETSc's 32-bit indices
Check = Callable[[str, Any], Any]  # takes a name and a value, and gives the value as it is kept


class Setting(NamedTuple):
    check: Check
    from_text: Callable[[str], Any] | None  # reads its flag. With none, only Python can give it
    explanation: str
    needs_a_mesh: bool  # if so, ε = 0 refuses it


def _setting(
    unset: Any,
    check: Check,
    from_text: Callable | None,
    explanation: str,
    needs_a_mesh: bool = True,
) -> Any:
    setting = Setting(check, from_text, " ".join(explanation.split()), needs_a_mesh)
    return field(default=unset, metadata={"setting": setting})


def listed(kind: type) -> Callable[[str], Any]:
    """Reads one number, or several with commas between."""

    def read(text: str) -> Any:
        return [kind(part) for part in text.split(",")] if "," in text else kind(text)

    read.__name__ = kind.__name__  # what argparse calls it in an error
    return read


def _one_of(*known: str) -> Check:
    return partial(choice, known=known)


def _whole(least: int, most: float = float("inf")) -> Check:
    return partial(integer, least=least, most=most)


def _cells(name: str, n: Any) -> int | tuple[int, ...]:
    n = n.tolist() if hasattr(n, "tolist") else n
    if not isinstance(n, list | tuple):
        return integer(name, n, 1, MAX_UNKNOWNS)
    return tuple(integer(f"each number in {name}", count, 1, MAX_UNKNOWNS) for count in n)


def _share(name: str, value: object) -> float:
    share = positive(name, value)
    if not 1e-8 <= share <= 1:
        raise InputError(f"{name} is a share, from 1e-8 to 1, and not {share:g}: 5% is 0.05")
    return share


def _tolerance(name: str, value: object) -> float:
    tolerance = positive(name, value)
    if not 1e-14 <= tolerance <= 1e-3:
        raise InputError(f"{name} must be from 1e-14 to 1e-3, not {tolerance:g}")
    return tolerance


def _function(name: str, value: object) -> object:
    if not callable(value):
        raise InputError(f"{name} must be a Python function that gives a form, not {quote(value)}")
    return value


def _mesh(name: str, value: object) -> object:
    from .meshes import UserMesh  # it loads Firedrake

    return UserMesh.of(value)


@dataclass(frozen=True)
class Keywords:
    """The settings' values. One that has no part in a run keeps the value that it has here."""

    accuracy: float | None = _setting(
        None,
        _share,
        float,
        """The error that the run may have, 0.05 by default: the rms error of the geostrophic wind,
        over the run's largest rms wind. With it, `n`, `parcels` and `steps` are only a start.""",
        needs_a_mesh=False,
    )
    n: int | tuple[int, ...] = _setting(
        0,
        _cells,
        listed(int),
        """The box's cells per side, or a list with a number for each axis. Refinement starts from
        16, or 8 in 3-D. If only the steps are given it is 32, or 8.""",
    )
    mesh: Any = _setting(
        None,
        _mesh,
        str,
        """A Gmsh file, or a Firedrake mesh, of triangles or tetrahedra. It takes the place of the
        problem's box and of `n`, so only the steps can be refined.""",
    )
    steps: int | None = _setting(
        None,
        _whole(1, 10_000_000),
        int,
        """The number of equal time steps. Without it, parcels with RK4 take steps of their own
        length, and the other schemes start from Δt = 0.05.""",
        needs_a_mesh=False,
    )
    formulation: str = _setting(
        "",
        _one_of("mixed", "argyris", "bell", "hct"),
        str,
        """It is "mixed", the default, or in 2-D a C¹ element: "argyris", "bell" or "hct".""",
    )
    degree: int = _setting(
        0,
        _whole(2),
        int,
        "The degree of ψ and σ in the mixed formulation: 2, the default, or more.",
    )
    density_degree: int = _setting(
        0,
        _whole(1, 3),
        int,
        """The degree of α: 1, 2, or by default 3. With the transfer "interpolate" it is 2.""",
    )
    term: Callable | None = _setting(
        None,
        _function,
        None,
        """A function that gives a form to add to the residual of −εΔ²ψ + det D²ψ − α. Its argument
        has `psi`, `sigma`, the test function `w`, `alpha`, `eps`, `t`, `X` and `nu`. An exact
        solution stays
        one, since the term's value at it is taken off again.""",
    )
    scheme: str = _setting(
        "",
        _one_of(*ORDERS),
        str,
        """The time scheme: "paper", which is of first order, "second-order", the default, or for
        parcels "rk4", which is their default at ε = 0 or if `steps` is left out.""",
        needs_a_mesh=False,
    )
    transfer: str = _setting(
        "parcels",
        _one_of("project", "interpolate", "bounded", "parcels"),
        str,
        """How α passes to the next time level: "project", the default, "interpolate", "bounded" or
        "parcels", the default for a problem with no domain.""",
    )
    viscosity: float = _setting(
        0.0,
        not_negative,
        float,
        "The coefficient of −Δα in the transport, in length² over time. By default 0.",
    )
    parcels: int | None = _setting(
        None,
        _whole(16, 100 * MAX_UNKNOWNS),
        int,
        """About how many parcels. They start from as many as ψ has nodes, and at least 2,000. At
        ε = 0 they start from 1,000, or 8,000 in 3-D. If only the steps are given there are 2,000,
        or 8,000.""",
        needs_a_mesh=False,
    )
    tolerance: float = _setting(
        1e-10,
        _tolerance,
        float,
        """The relative error that Newton's method may leave in each step. By default 1e-10, or 1e-6
        with a basin, if the run is refined or has over 15,000 unknowns. At ε = 0 it is that of a
        cell's volume, and 1e-3. A refined run on a tape takes 1e-10, or at ε = 0 1e-12.""",
        needs_a_mesh=False,
    )
    linear_solver: str = _setting(
        "",
        _one_of("direct", "multigrid"),
        str,
        """It is "direct", the default in 2-D, or "multigrid", the default on a 3-D box.""",
    )
    quadrature_degree: int | None = _setting(
        None,
        _whole(6, 30),
        int,
        "The degree of the rule by which α is projected in 2-D: 6 by default, and at most 30.",
    )
    stabilisation: float = _setting(
        0.0,
        not_negative,
        float,
        """A factor on the penalty that keeps α's projection stable, 1 by default. With 0 the step
        is the paper's, by quadrature, and α can grow without bound.""",
    )
    threads: int | None = _setting(
        None,
        _whole(1, 1024),
        int,
        """How many threads cut the cells at ε = 0. By default one for each free core, and one under
        MPI. It changes no result.""",
        needs_a_mesh=False,
    )


SETTINGS: dict[str, Setting] = {one.name: one.metadata["setting"] for one in fields(Keywords)}
IN_TEXT = tuple(name for name, setting in SETTINGS.items() if setting.from_text)
WITHOUT_A_MESH = tuple(name for name, setting in SETTINGS.items() if not setting.needs_a_mesh)


def explanations() -> str:
    """Every setting, as entries of a class docstring's Parameters."""
    entries = [
        f"{name}\n" + textwrap.indent(textwrap.fill(setting.explanation, 92), "    ")
        for name, setting in SETTINGS.items()
    ]
    return textwrap.indent("\n".join(entries), "    ")
