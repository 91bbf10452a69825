"""The tables of boundary conditions, and of ways to carry the density.

An entry names its class as "module:Class", so that a user's choice can be checked without loading
Firedrake. docs/contributing.md shows how to add one.
"""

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
