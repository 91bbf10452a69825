"""The exact flow, at ε = 0, of a uniform elliptical patch in an elliptical basin.

The basin is xᵀS⁻¹x ≤ 1 and the patch is XᵀΣ⁻¹X ≤ 1. On the patch ∇ψ = AX, so the patch stays an
ellipse. Flows of this kind are due to McCann and Oberman (Nonlinearity 17, 2004).
"""

import numpy as np
from scipy.integrate import solve_ivp

J = np.array([[0.0, -1.0], [1.0, 0.0]])


class EllipticalPatch:
    """The exact solution, at ε = 0, of `elliptical_patch` with the same semi-axes.

    Parameters
    ----------
    basin
        The basin's semi-axes, (1.2, 0.8) by default.
    patch
        The patch's semi-axes at t = 0, (0.9, 1.5) by default.
    """

    def __init__(
        self, basin: tuple[float, float] = (1.2, 0.8), patch: tuple[float, float] = (0.9, 1.5)
    ):
        self.basin_shape = np.diag(np.square(basin))
        self.initial_shape = np.diag(np.square(patch))

    def _map(self, shape: np.ndarray) -> np.ndarray:
        """A = (S + dΣ⁻¹)/τ, the symmetric matrix that takes the patch onto the basin."""
        d = np.sqrt(np.linalg.det(self.basin_shape) * np.linalg.det(shape))
        tau = np.sqrt(np.trace(self.basin_shape @ shape) + 2 * d)
        return (self.basin_shape + d * np.linalg.inv(shape)) / tau

    def _rate(self, shape: np.ndarray) -> np.ndarray:
        """Σ′ = LΣ + ΣLᵀ, with L = J(I − A)."""
        half = J @ (np.eye(2) - self._map(shape)) @ shape
        return half + half.T

    def shape(self, t: float | np.ndarray) -> np.ndarray:
        """Find the patch's shape Σ, which is four times the covariance of α.

        Parameters
        ----------
        t
            A time, or an array of times.

        Returns
        -------
        numpy.ndarray
            A 2 × 2 matrix for each time.
        """
        span = (0, max(np.max(t), 1e-9))
        start = self.initial_shape.ravel()
        exactly = {"method": "DOP853", "dense_output": True, "rtol": 1e-12, "atol": 1e-12}
        path = solve_ivp(lambda _, y: self._rate(y.reshape(2, 2)).ravel(), span, start, **exactly)
        return path.sol(t).T.reshape(*np.shape(t), 2, 2)

    @property
    def energy(self) -> float:
        """E = ½∫α|X − AX|², which the flow conserves."""
        gap = np.eye(2) - self._map(self.initial_shape)
        area = np.pi * np.sqrt(np.linalg.det(self.basin_shape))
        return float(area / 8 * np.trace(gap @ self.initial_shape @ gap))

    def fields(self, x: np.ndarray, t: float, f: float = 1.0) -> dict[str, np.ndarray]:
        """Evaluate the exact physical fields.

        Parameters
        ----------
        x
            Points of the basin, one per row.
        t
            The time.
        f
            The Coriolis parameter, 1 by default.

        Returns
        -------
        dict[str, numpy.ndarray]
            The `pressure`, up to a constant, the `geostrophic_wind` and the full `velocity`.
        """
        shape = self.shape(t)
        A = self._map(shape)
        A_rate = self._map(shape + 1e-20j * self._rate(shape)).imag / 1e-20  # a complex step
        X = x @ np.linalg.inv(A)
        return {
            "pressure": f**2 * ((X - x) * x).sum(axis=1) / 2,
            "geostrophic_wind": f * (X - x) @ J.T,
            "velocity": f * X @ (A_rate + A @ J @ (np.eye(2) - A)).T,
        }
