"""From a density and a potential to the next density. A `Carrier` is one way to do that."""

from .carrier import Carrier
from .mesh import Transport
from .transfer import DensitySolver

__all__ = ["Carrier", "DensitySolver", "Transport"]
