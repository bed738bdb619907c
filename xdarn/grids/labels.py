"""Placing an observation on a state's unstructured points by a label: a station's name, a reach's number."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from xdarn.grids.cells import to_cartesian
from xdarn.grids.coordinates import ObservedCoordinates
from xdarn.grids.horizontal import HorizontalGrid
from xdarn.grids.locators import AxisLocator, Corners, Locator

#: A coordinate with such a name measures something, even if its values are distinct whole numbers.
_MEASUREMENT_NAME = re.compile(r"(?i)elev|area|year")


def identifies_points(axis: AxisLocator) -> bool:
    """Return whether a coordinate gives each point a name or a whole number of its own."""
    if axis.is_index or axis.role is not None:
        return False
    coordinate = axis.coordinates[0]
    if axis.has_labels:
        return len(set(coordinate.labels or ())) == axis.variable.size

    is_measurement = coordinate.units not in (None, "1") or _MEASUREMENT_NAME.search(axis.name)
    if is_measurement and not axis.holds_identifiers:
        return False

    # Floats count only as a dimension's own coordinate, or if CF's `cf_role` says so.
    is_integer = axis.variable.dtype.kind in "iu"
    if not (is_integer or axis.dims == (axis.name,) or "cf_role" in axis.variable.attrs):
        return False
    return not (axis.values % 1).any() and len(np.unique(axis.values)) == axis.variable.size


class LabelLocator(Locator):
    """The locator that takes the rows whose label is one of the state's, and leaves the others.

    `axis` holds the labels of the points. `position_locator` finds the same points by position, and is used
    here only to check that the two agree.
    """

    def __init__(self, axis: AxisLocator, position_locator: HorizontalGrid | AxisLocator) -> None:
        self.dims = axis.dims
        self.coordinates = axis.coordinates
        self._labels = axis.values
        self._sort_order = np.argsort(axis.values)
        self._position_locator = position_locator

    def _point_of(self, labels: np.ndarray) -> np.ndarray:
        """Return the index of the point that has each label. An unknown label gives some other point."""
        # Leaving the largest label out of the search keeps every result in range.
        place = np.searchsorted(self._labels[self._sort_order[:-1]], labels)
        return self._sort_order[place]

    def accepts(self, positions: Sequence[np.ndarray]) -> np.ndarray:
        (labels,) = positions
        return self._labels[self._point_of(labels)] == labels

    def extend(self, corners: Corners, positions: Sequence[np.ndarray]) -> Corners:
        point = self._point_of(positions[0])[:, None]
        found = self.accepts(positions)
        return corners.times(Corners(index={self.dims[0]: point}, weight=np.ones(point.shape), found=found))

    def contradictions(self, observed: ObservedCoordinates, rows: np.ndarray) -> list[str]:
        """Return warnings about `rows` whose label is unknown, or names a point far from their position."""
        locator = self._position_locator
        is_moving = isinstance(locator, HorizontalGrid) and locator.is_moving
        if is_moving or locator.coordinates == self.coordinates:
            return []
        labels = observed.read(self.coordinates[0])
        columns = [observed.read(coordinate) for coordinate in locator.coordinates]
        if labels is None or any(column is None for column in columns):
            return []

        labels = labels[rows]
        positions = np.column_stack(columns)[rows]  # type: ignore[arg-type]
        has_position = np.isfinite(positions).all(axis=1)
        is_known = self.accepts([labels])
        name = self.coordinates[0].name
        messages = []

        # If no label at all is known, the column only shares its name with the state's.
        unknown_count = (has_position & ~is_known & ~np.isnan(labels)).sum()
        if unknown_count and is_known.any():
            messages.append(
                f"{observed.origin}: {unknown_count} row(s) have a {name!r} that the state lacks, "
                "and are placed by their position"
            )

        has_both = has_position & is_known
        far_count = self._count_far(self._point_of(labels[has_both]), positions[has_both])
        if far_count:
            messages.append(
                f"{observed.origin}: {far_count} row(s) lie far from the state's point of the same {name!r}, "
                f"but are placed there; to place them by their position, leave that column out "
                f"(--ignore {name})"
            )
        return messages

    def _count_far(self, points: np.ndarray, positions: np.ndarray) -> int:
        """Count the positions that lie about a spacing or more from their points, and far nearer another."""
        nodes, positions = self._in_euclidean_space(positions)
        node_exists = np.isfinite(nodes).all(axis=1)
        comparable = node_exists[points]
        if not comparable.any():
            return 0
        labelled_nodes = nodes[points[comparable]]
        positions = positions[comparable]

        tree = KDTree(nodes[node_exists])
        spacing = tree.query(labelled_nodes, [2])[0][:, 0]  # the nearest node is the point itself
        to_nearest, _ = tree.query(positions)
        to_labelled = np.linalg.norm(labelled_nodes - positions, axis=1)
        return int((to_labelled > np.maximum(0.9 * spacing, 3 * to_nearest)).sum())

    def _in_euclidean_space(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return all the state's points and the `positions`, as rows between which distance is Euclidean."""
        locator = self._position_locator
        if isinstance(locator, HorizontalGrid):
            fields = xr.broadcast(*map(xr.DataArray, locator.nodes({})))
            nodes = np.column_stack([field.values for field in fields])
            spherical = locator.spherical
            return to_cartesian(nodes, spherical=spherical), to_cartesian(positions, spherical=spherical)
        if locator.period:
            return _on_circle(locator.values, locator.period), _on_circle(positions, locator.period)
        return locator.values[:, None], positions


def _on_circle(positions: np.ndarray, period: float) -> np.ndarray:
    """Return positions along a periodic axis as points (position, 2) on the unit circle."""
    return np.exp(2j * np.pi * positions.reshape(-1, 1) / period).view(float)
