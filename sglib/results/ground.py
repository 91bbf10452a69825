"""A weather chart of one level of a 3-D flow."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..errors import InputError
from .physical import physical_fields
from .snapshot import Snapshot


def ground_map(
    axes: Axes, snapshot: Snapshot, height: float = 0.0, bar: bool = True, **style: Any
) -> dict[str, np.ndarray]:
    """Isobars over the potential temperature Z, at this share of the basin's depth.

    Isobars below the level's mean pressure are dashed. `style` goes to `contourf`. It gives the
    `x`, `y`, `pressure` and `temperature` that it drew.
    """
    if snapshot.basin is None or snapshot.domain.dim != 3:
        raise InputError("ground_map needs a 3-D flow in a basin")
    box = snapshot.basin.bounds
    counts = np.ceil(96 * box.lengths[:2] / box.lengths[:2].max()).astype(int)
    x, y = np.meshgrid(*map(np.linspace, box.lower[:2], box.upper[:2], counts))
    points = np.stack([x, y, np.full(x.shape, box.lower[2] + height * box.lengths[2])], axis=-1)
    fields = physical_fields(snapshot, points.reshape(-1, 3), in_fluid=True)
    pressure = (fields["pressure"] - fields["pressure"].mean()).reshape(x.shape)
    temperature = fields["dual_point"][:, 2].reshape(x.shape)
    usual: dict[str, Any] = {"levels": 16, "cmap": "RdYlBu_r"}
    shading = axes.contourf(x, y, temperature, **usual | style)
    axes.contour(x, y, pressure, 10, colors="0.1", linewidths=0.7)
    axes.set(xlabel="x", ylabel="y", aspect="equal")
    if bar:
        axes.figure.colorbar(shading, ax=axes, label="potential temperature Z", shrink=0.8)
    return {"x": x, "y": y, "pressure": pressure, "temperature": temperature}
