"""The potential at ε = 0: each parcel has a Laguerre cell of the basin, of its own mass."""
