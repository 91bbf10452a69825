"""The tables of boundary conditions, and of ways to carry the density.

An entry names its class as "module:Class", so that a user's choice can be checked without loading
Firedrake. docs/contributing.md shows how to add one.
"""

from pkgutil import resolve_name

# Subclasses of `potential.boundaries.Boundary`, by a problem's `boundary`: if it has no basin,
BOUNDARIES = {
    "neumann": "sglib.potential.boundaries.neumann:Neumann",
    "dirichlet": "sglib.potential.boundaries.dirichlet:Dirichlet",
}
# and if it has one.
WALLS = {
    "neumann": "sglib.potential.boundaries.basin:BasinWall",
    "natural": "sglib.potential.boundaries.natural:NaturalWall",
}

# Subclasses of `transport.Carrier`, by the setting `transfer`.
CARRIERS = {
    "project": "sglib.transport.mesh:Transport",
    "interpolate": "sglib.transport.mesh:Transport",
    "bounded": "sglib.transport.mesh:Transport",
    "parcels": "sglib.transport.parcels:ParcelTransport",
}

# Which of a `Carrier`'s optional methods ours have. Any other class is loaded, and asked.
_OPTIONAL = {CARRIERS["project"]: (), CARRIERS["parcels"]: ("velocity", "reach", "parcels")}


def carrier_has(transfer: str, method: str) -> bool:
    """Whether that carrier has a `method` of its own, in place of the base class's stand-in."""
    if (path := CARRIERS[transfer]) in _OPTIONAL:
        return method in _OPTIONAL[path]
    base = resolve_name("sglib.transport:Carrier")
    return getattr(resolve_name(path), method) is not getattr(base, method)
