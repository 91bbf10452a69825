"""The tables of potentials, of ways to carry the density, and of boundary conditions.

An entry names its class as "module:Class", so that a user's choice can be checked without loading
Firedrake. docs/contributing.md shows how to add one.
"""

from collections.abc import Iterable
from enum import StrEnum, auto
from pkgutil import resolve_name


class Ability(StrEnum):
    """What a potential or a carrier can do. The settings are checked against these."""

    REGULARISED = auto()  # a potential for ε > 0. One without it is taken for ε = 0
    MESH = auto()  # a potential that takes the settings of a mesh
    VELOCITY = auto()  # a carrier that has a rate, and so allows Runge–Kutta steps and a forcing
    REACH = auto()  # a carrier that knows how far it goes, and so allows a box that grows
    PARCELS = auto()  # a carrier that takes the setting `parcels`. It has no viscosity or inflow
    INTERPOLATION = auto()  # the mesh's carrier, with nodal values in place of a projection
    LIMITER = auto()  # the mesh's carrier, with its values clipped


class Entry:
    """A class that is not loaded until it is needed.

    Parameters
    ----------
    name
        The class, as "module:Class".
    abilities
        Those that it has, or their names with spaces between.
    """

    def __init__(self, name: str, abilities: Iterable[Ability] | str = ""):
        self.name = name
        listed = abilities.split() if isinstance(abilities, str) else abilities
        self.abilities = set(map(Ability, listed))


def load(entry: Entry | str) -> type:
    """The class of an entry, or of a bare name."""
    return resolve_name(entry.name if isinstance(entry, Entry) else entry)


def abilities(entry: Entry | str) -> set[Ability]:
    """An entry's abilities. A carrier that is entered by a bare name has those of its methods."""
    if isinstance(entry, Entry):
        return entry.abilities
    own = load(entry)
    base = load("sglib.transport.carrier:Carrier")
    methods = Ability.VELOCITY, Ability.REACH, Ability.PARCELS
    return {method for method in methods if getattr(own, method) is not getattr(base, method)}


# Subclasses of `flow.inversion.Inversion`. A run takes the first that suits its ε.
POTENTIALS = [
    Entry("sglib.galerkin.inversion:MeshInversion", [Ability.REGULARISED, Ability.MESH]),
    Entry("sglib.laguerre.inversion:CellInversion"),
]

# Subclasses of `transport.Carrier`, or of its `Coupling` alone, by the setting `transfer`.
CARRIERS: dict[str, Entry | str] = {
    "project": Entry("sglib.transport.mesh:Transport"),
    "interpolate": Entry("sglib.transport.mesh:Transport", [Ability.INTERPOLATION]),
    "bounded": Entry("sglib.transport.mesh:Transport", [Ability.LIMITER]),
    "parcels": Entry(
        "sglib.transport.deposit:ParcelCoupling", [Ability.VELOCITY, Ability.REACH, Ability.PARCELS]
    ),
}

# Subclasses of `potential.boundaries.Boundary`, by a problem's `boundary`: if it has no basin,
BOUNDARIES = {
    "neumann": "sglib.potential.boundaries.neumann:Neumann",
    "dirichlet": "sglib.potential.boundaries.dirichlet:Dirichlet",
}
# and if it has one.
WALLS = {
    "neumann": "sglib.potential.boundaries.basin:BasinWall",
    "natural": "sglib.potential.boundaries.basin:NaturalWall",
}


def potential_for(eps: float) -> Entry:
    """The first entry of `POTENTIALS` that suits this ε."""
    return next(e for e in POTENTIALS if (Ability.REGULARISED in e.abilities) == (eps > 0))
