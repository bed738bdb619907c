"""Positions, in the one form that every distance is computed from."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

EARTH_RADIUS = 6371.0e3


@dataclass(frozen=True, eq=False)
class Points:
    """Points on a plane, on periodic axes or on a sphere.

    `xyz` is float64 of shape (k, d). A row with a NaN lies nowhere and is near nothing.
    `period` has d entries, 0 for an axis that is not periodic.
    With `sphere` > 0, `xyz` is Cartesian on a sphere of that radius and distance runs along great circles.
    `level` is the vertical position, of shape (k,); a point whose level is NaN is near every level.
    """

    xyz: np.ndarray
    period: np.ndarray
    sphere: float = 0.0
    level: np.ndarray | None = None

    @classmethod
    def on_sphere(cls, longitude: np.ndarray, latitude: np.ndarray) -> Points:
        """Points on the Earth from degrees; distances are then in metres."""
        lon, lat = (np.radians(np.asarray(a, dtype=float)).ravel() for a in (longitude, latitude))
        unit = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=1)
        return cls(EARTH_RADIUS * unit, np.zeros(3), EARTH_RADIUS)

    def __len__(self) -> int:
        return len(self.xyz)

    def take(self, index: np.ndarray | slice) -> Points:
        """The points at `index`."""
        return replace(self, xyz=self.xyz[index], level=None if self.level is None else self.level[index])

    @classmethod
    def join(cls, parts: list[Points]) -> Points:
        """All of `parts`, which lie in one space, in order."""
        level = None
        if any(part.level is not None for part in parts):
            level = np.concatenate([np.full(len(p), np.nan) if p.level is None else p.level for p in parts])
        return replace(parts[0], xyz=np.concatenate([part.xyz for part in parts]), level=level)
