"""Positions, in the one form that every distance is computed from."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

EARTH_RADIUS = 6371.0e3  # metres


@dataclass(frozen=True, eq=False)
class Points:
    """k points on a plane, on periodic axes or on a sphere."""

    #: The coordinates, float64 of shape (k, axes). A point with a NaN has no position, and is near nothing.
    xyz: np.ndarray
    #: The period of each axis, or 0 if it is not periodic.
    period: np.ndarray
    #: If above 0, `xyz` is Cartesian on a sphere of this radius, and distance runs along great circles.
    sphere: float = 0.0
    #: The vertical positions, (k,). A point whose level is NaN is near every level.
    level: np.ndarray | None = None

    @classmethod
    def on_sphere(cls, longitude: np.ndarray, latitude: np.ndarray) -> Points:
        """Return points on the Earth, from degrees. Their distances are in metres."""
        lon = np.radians(np.asarray(longitude, dtype=float)).ravel()
        lat = np.radians(np.asarray(latitude, dtype=float)).ravel()
        unit = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=1)
        return cls(xyz=EARTH_RADIUS * unit, period=np.zeros(3), sphere=EARTH_RADIUS)

    def __len__(self) -> int:
        return len(self.xyz)

    def take(self, index: np.ndarray | slice) -> Points:
        """Return the points at `index`."""
        level = None if self.level is None else self.level[index]
        return replace(self, xyz=self.xyz[index], level=level)

    @classmethod
    def join(cls, parts: list[Points]) -> Points:
        """Return the points of all the `parts`, in order. They must lie in one space."""
        level = None
        if any(part.level is not None for part in parts):
            levels = [np.full(len(part), np.nan) if part.level is None else part.level for part in parts]
            level = np.concatenate(levels)
        return replace(parts[0], xyz=np.concatenate([part.xyz for part in parts]), level=level)
