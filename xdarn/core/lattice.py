"""A regular lattice of nodes in space, and linear interpolation from its nodes to any points.

The LETKF may compute its weights at the nodes only. The lattice does not depend on the model's grid.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xdarn.core.points import Points

# The vertical lattice coordinate of a point that has no level, and of its nodes. No node (at a whole number)
# and no middle of a cell (at a half) has it.
_NO_LEVEL = 0.25


class LatticeInterpolation(NamedTuple):
    """How some points are interpolated from a lattice."""

    #: The nodes that the points need.
    nodes: Points
    #: The index in `nodes` of each corner of each point's cell, (corners, points).
    corners: np.ndarray
    #: The weight of each corner, (corners, points). All are zero for a point without a position.
    shares: np.ndarray


@dataclass(frozen=True)
class Lattice:
    """Nodes at most `step` apart along each axis, and `vertical_step` apart in level. Either may be infinite.

    The nodes lie at whole multiples of the steps or, on a sphere, on an equiangular cubed sphere. So the
    nodes round a point, and their shares in it, depend on nothing but its position.
    """

    step: float
    vertical_step: float = math.inf

    def around(self, points: Points) -> LatticeInterpolation:
        """Return the nodes round `points`, and the weights that interpolate linearly along each axis."""
        has_position = np.isfinite(points.xyz).all(axis=1)
        coordinates = self._horizontal_coordinates(points, has_position)
        axes = len(coordinates)
        vertical = points.level is not None and math.isfinite(self.vertical_step)
        if vertical:
            coordinates = np.vstack([coordinates, np.asarray(points.level) / self.vertical_step])

        missing = ~np.isfinite(coordinates)
        coordinates[missing] = 0.0
        lower = np.floor(coordinates)
        fraction = coordinates - lower

        # A cell is named by its middle. It has no extent along an axis on which the point is at a node.
        middles = np.where(fraction > 0, lower + 0.5, lower)
        middles[missing] = _NO_LEVEL
        cells, cell_of_point = _unique_columns(middles)
        node_coordinates, node_of_corner = _unique_columns(_corners_of(cells))

        # Each axis doubles the number of corners.
        shares = has_position[None].astype(float)
        for upper_share in fraction:
            both_sides = np.array([1 - upper_share, upper_share])
            shares = (shares[:, None] * both_sides).reshape(2 * len(shares), -1)

        level = None
        if vertical:
            level = np.where(node_coordinates[-1] % 1, np.nan, node_coordinates[-1] * self.vertical_step)
        return LatticeInterpolation(
            nodes=replace(points, xyz=self._positions(points, node_coordinates[:axes].T), level=level),
            corners=node_of_corner.reshape(len(shares), -1).take(cell_of_point, axis=1),
            shares=shares,
        )

    def _horizontal_coordinates(self, points: Points, has_position: np.ndarray) -> np.ndarray:
        """Return (axes, points) coordinates in which the nodes lie at whole numbers."""
        xyz = np.where(has_position, np.ascontiguousarray(points.xyz.T), 1.0)
        if not points.sphere:
            return xyz / self._steps(points)[:, None]

        on_cube = xyz / np.abs(xyz).max(axis=0)
        angles = np.arctan(on_cube) / np.arctan(1.0)  # from -1 to 1 across a face
        return angles * self._steps_in_half_face(points)

    def _positions(self, points: Points, coordinates: np.ndarray) -> np.ndarray:
        """Return the `xyz`, in the space of `points`, of lattice coordinates of shape (nodes, axes)."""
        if not points.sphere:
            steps = self._steps(points)
            return coordinates * np.where(np.isfinite(steps), steps, 0.0)

        on_cube = np.tan(np.pi / 4 * coordinates / self._steps_in_half_face(points))
        return points.sphere * on_cube / np.linalg.norm(on_cube, axis=1, keepdims=True)

    def _steps(self, points: Points) -> np.ndarray:
        """Return the step along each axis of a plane. On a periodic axis it shrinks to divide the period."""
        steps_in_period = np.ceil(points.period / self.step)
        return np.where(steps_in_period > 0, points.period / np.maximum(steps_in_period, 1), self.step)

    def _steps_in_half_face(self, points: Points) -> float:
        """Return the number of steps from the middle of a face of the cubed sphere to its edge."""
        return max(np.ceil(np.pi / 4 * points.sphere / self.step), 1.0)


def _corners_of(cells: np.ndarray) -> np.ndarray:
    """Return the coordinates, (axes, corners * cells), of the corners of cells with these middles."""
    axes = len(cells)
    offsets = np.array(list(itertools.product((-0.5, 0.5), repeat=axes))).T  # (axes, corners)
    has_extent = cells % 1 == 0.5
    corners = cells[:, None] + np.where(has_extent[:, None], offsets[:, :, None], 0.0)
    return corners.reshape(axes, -1)


def _unique_columns(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct columns of a matrix of multiples of 1/4, and each column's index among them."""
    # Each column is encoded as one whole number, with a digit for each row.
    keys = np.zeros(matrix.shape[1])
    for row in matrix:
        digits = 4 * (row - row.min(initial=np.inf))
        if (keys.max(initial=0) + 1) * (digits.max(initial=0) + 1) > 2**52:
            # A float could not hold the key exactly. Ranks are smaller, and just as distinct.
            keys = np.unique(keys, return_inverse=True)[1].astype(float)
            digits = np.unique(digits, return_inverse=True)[1].astype(float)
        keys = keys * (digits.max(initial=0) + 1) + digits

    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return matrix[:, first], inverse
