"""Laguerre cells by Qhull, from every rival's half-space. It shares nothing with the kernel."""

import numpy as np
from scipy.optimize import linprog
from scipy.spatial import ConvexHull, HalfspaceIntersection

from sglib import Box


def cell(shape, X, psi, i):
    """Cell i's volume, centroid and ∫x² along each axis, beside its label. ψ is the whole one."""
    box, dim = shape.bounds, shape.dim
    psi = psi - box.background(X)
    X = X - (X - X[i] - box.wrapped(X - X[i] + box.centroid) + box.centroid) * box.wraps
    images = (X + box.laps[:, None]).reshape(-1, dim)
    heights = np.tile(psi, len(box.laps)) + box.background(images)
    planes = np.column_stack([images - images[i], heights[i] - heights])
    planes = planes[np.abs(planes[:, :-1]).max(axis=1) > 0]
    if isinstance(shape, Box):
        walls = np.column_stack([np.vstack([-np.eye(dim), np.eye(dim)]), [*box.lower, *-box.upper]])
        walls = walls[~np.tile(box.wraps, 2)]
    else:
        walls = np.column_stack([shape.normals, -shape.support(shape.normals)])
    planes = np.vstack([planes, walls])
    planes[:, :-1] *= box.lengths  # so that a thin basin is no harder
    planes /= np.linalg.norm(planes[:, :-1], axis=1, keepdims=True)
    within = np.column_stack([planes[:, :-1], np.ones(len(planes))])
    exactly = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    ball = linprog([0] * dim + [-1], within, -planes[:, -1], bounds=(None, None), options=exactly)
    if ball.x[-1] < 1e-12:
        return 0.0, ball.x[:-1] * box.lengths, np.zeros(dim)
    centre = ball.x[:-1]
    corners = HalfspaceIntersection(planes, centre, qhull_options="Q12").intersections
    faces = corners[ConvexHull(corners, qhull_options="Qt Q12").simplices] * box.lengths
    centre = centre * box.lengths
    volumes = np.abs(np.linalg.det(faces - centre)) / np.prod(range(1, dim + 1))
    total = faces.sum(axis=1) + centre
    squares = (total**2 + (faces**2).sum(axis=1) + centre**2) / ((dim + 1) * (dim + 2))
    return volumes.sum(), volumes @ total / (dim + 1) / volumes.sum(), volumes @ squares
