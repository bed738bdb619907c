"""Which sources lie near which columns, and with what taper."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from xdarn.core.points import Points
from xdarn.core.taper import gaspari_cohn


def _distance(a: np.ndarray, b: Points) -> np.ndarray:
    gap = np.abs(a[:, None] - b.xyz)
    for axis in np.flatnonzero(b.period):
        gap[..., axis] = np.abs((gap[..., axis] + b.period[axis] / 2) % b.period[axis] - b.period[axis] / 2)
    chord = np.sqrt((gap**2).sum(axis=-1))
    return 2 * b.sphere * np.arcsin(np.minimum(chord / (2 * b.sphere), 1.0)) if b.sphere else chord


class Neighbours:
    """The taper between columns and sources."""

    def __init__(
        self,
        columns: Points,
        sources: Points,
        radius: float | np.ndarray,
        vertical_radius: float | np.ndarray | None = None,
    ) -> None:
        rows = [sparse.csr_array((0, len(sources)))]
        for start in range(0, len(columns), 256):
            part = columns.take(slice(start, start + 256))
            taper = np.nan_to_num(gaspari_cohn(_distance(part.xyz, sources), radius))
            if vertical_radius is not None and part.level is not None and sources.level is not None:
                taper *= gaspari_cohn(np.nan_to_num(part.level[:, None] - sources.level), vertical_radius)
            rows.append(sparse.csr_array(taper))
        self._taper = sparse.vstack(rows, format="csr")
        self.reached = np.diff(self._taper.indptr) > 0

    def sum(self, F: np.ndarray) -> np.ndarray:
        """Tapered sums of the rows of F."""
        return self._taper @ F

    def closeness(self) -> np.ndarray:
        """The largest taper of each column."""
        return self._taper.max(axis=1).toarray().ravel() if self._taper.nnz else np.zeros(len(self.reached))


class SourceIndex:
    """Finds the sources that may reach a block of columns."""

    def __init__(self, sources: Points, radius: float | np.ndarray) -> None:
        self._sources, self._radius = sources, radius

    def near(self, columns: Points) -> np.ndarray:
        """Sorted indices of the sources that may reach one of `columns`."""
        return np.unique(Neighbours(columns, self._sources, self._radius)._taper.indices).astype(np.int64)
