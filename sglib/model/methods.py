"""The tables of potentials, of ways to carry the density, and of boundary conditions.

An entry names its class as "module:Class", so that a user's choice can be checked without loading
Firedrake. docs/contributing.md shows how to add one, and explains each ability.
"""

from pkgutil import resolve_name


class Entry(str):
    """A class's name, with its abilities."""

    def __new__(cls, name: str, abilities: str = "") -> "Entry":
        entry = super().__new__(cls, name)
        vars(entry)["abilities"] = set(abilities.split())
        return entry


def abilities(entry: str) -> set[str]:
    """A carrier that is entered by its name alone is loaded, and has those of its own methods."""
    if isinstance(entry, Entry):
        return vars(entry)["abilities"]
    own, base = resolve_name(entry), resolve_name("sglib.transport:Carrier")
    return {m for m in ("velocity", "reach", "parcels") if getattr(own, m) is not getattr(base, m)}


# Subclasses of `flow.inversion.Inversion`. A run takes the first that suits its ε.
POTENTIALS = [
    Entry("sglib.galerkin.inversion:MeshInversion", "regularised mesh"),
    Entry("sglib.laguerre.inversion:CellInversion"),
]

# Subclasses of `transport.Carrier`, or of its `Coupling` alone, by the setting `transfer`.
CARRIERS: dict[str, str] = {
    "project": Entry("sglib.transport.mesh:Transport"),
    "interpolate": Entry("sglib.transport.mesh:Transport", "interpolation"),
    "bounded": Entry("sglib.transport.mesh:Transport", "limiter"),
    "parcels": Entry("sglib.transport.deposit:ParcelCoupling", "velocity reach parcels"),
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
    return next(entry for entry in POTENTIALS if ("regularised" in abilities(entry)) == (eps > 0))
