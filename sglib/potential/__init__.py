"""From a load to its potential: the regularised Monge–Ampère equation, and its adjoint."""

from ..fem.forms import psi_and_hessian
from .solver import Potential

__all__ = ["Potential", "psi_and_hessian"]
