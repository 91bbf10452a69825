"""From a load to its potential: the regularised Monge–Ampère equation, and its adjoint."""
