"""H for a component of a vector that the state holds along other directions."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import sparse

from xdarn.errors import InputError, origin, warn
from xdarn.flags import Status
from xdarn.grids.cells import POLAR_LATITUDE, wrapped
from xdarn.grids.coordinates import Coordinate, ObservedCoordinates
from xdarn.grids.geometry import Geometry
from xdarn.grids.masks import unmasked
from xdarn.grids.roles import Role, attribute
from xdarn.grids.units import convert
from xdarn.grids.vectors import Component, grid_direction, partner, places, suffixed
from xdarn.observations.columns import standard_names, texts
from xdarn.observations.spellings import match

Weights = tuple[sparse.csr_array, np.ndarray]  # with each row's status
# Nodes whose directions differ by more lie across a pole, a fold or a tile's edge.
_ALIKE = np.cos(np.radians(25))


@dataclass(frozen=True)
class _Nodes:
    """The entries of one component's weights, and its direction at each as exp(i angle)."""

    row: np.ndarray
    index: np.ndarray
    weight: np.ndarray
    way: np.ndarray

    def total(self, values: np.ndarray, count: int) -> np.ndarray:
        """The weighted sum of complex values in each row."""
        real, imag = (np.bincount(self.row, self.weight * part, count) for part in (values.real, values.imag))
        return real + 1j * imag

    def leading(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Each row's direction, that of most of its weight; and whether some of its nodes are unlike it."""
        size = np.abs(self.weight)

        def like_heaviest(weight: np.ndarray) -> np.ndarray:
            heaviest, order = np.ones(count, complex), np.argsort(weight, kind="stable")
            heaviest[self.row[order]] = self.way[order]
            return (self.way / heaviest[self.row]).real > _ALIKE

        first = like_heaviest(size)
        second = like_heaviest(size * ~first)
        alike = np.where(
            np.bincount(self.row, size * first - size * second, count)[self.row] >= 0, first, second
        )
        mean = self.total(self.way * alike * np.sign(self.weight), count)
        return np.exp(1j * np.angle(mean)), np.bincount(self.row, ~alike, count) > 0


@dataclass(frozen=True)
class Rotation:
    """Finds the rows that need both components. `variable` indexes `names`, the state's variables.

    Each node around a row measures the vector along its own direction. The vector that fits them best, under
    the interpolation's weights, is projected on the observed direction. For two components at right angles
    on the same points, that is to rotate at the nodes and then interpolate.
    """

    state: xr.Dataset
    geometry: Geometry
    names: list[str]
    observations: xr.Dataset
    variable: np.ndarray

    def applied(self, given: Weights, weigh: Callable[[np.ndarray], Weights]) -> Weights | None:
        """The weights of unmasked values that give what was observed; None if the `given` ones do.

        `weigh` makes such weights for any variable in each row, or -1 for none.
        """
        found = list(self._rows(given))
        if not found:
            return None
        others = np.full(len(self.variable), -1)
        for _, other, rows, _ in found:
            others[rows] = -1 if other is None else self.names.index(other)
        (first, status), (second, lacking) = (unmasked(self.geometry, *w) for w in (given, weigh(others)))
        plain, parts = np.ones(len(status)), []
        for name, other, rows, on_grid in found:
            part, known = self._fitted(name, other, rows, on_grid, first, second)
            lost = rows[~known & (status[rows] == Status.USED)]
            if other is None and len(lost):
                raise InputError(
                    f"{origin(self.state, 'ensemble')}: {name!r} has to be rotated to what was observed, "
                    "which takes the vector's other component; keep both in the state"
                )
            status[lost], plain[rows] = np.where(lacking[lost], lacking[lost], Status.MASKED), 0.0
            parts.append(part)
        return sparse.csr_array(sum(parts, sparse.diags_array(plain) @ first)), status

    def _component(self, name: str) -> Component | None:
        field = self.state.variables[name]
        return Component.of(name, field.attrs, field.dims)

    def _rows(self, given: Weights) -> Iterator[tuple[str, str | None, np.ndarray, np.ndarray]]:
        """For each component: its partner, the rows to turn, and whether each was observed along the grid."""
        for number, name in enumerate(self.names):
            if (own := self._component(name)) is None:
                continue
            rows = np.flatnonzero((self.variable == number) & (given[1] == Status.USED))
            if not len(rows):
                continue
            codes, labels = texts(self.observations, "variable")
            kinds, stated = standard_names(self.observations)
            frames = [[self._frame(label, meaning, own) for meaning in stated] for label in labels]
            on_grid = np.array(frames)[codes[rows], kinds[rows]]
            by_label = np.array([self._frame(label, "", own) for label in labels])[codes[rows]]
            if (on_grid != by_label).any() and not self._oriented(name, given[0], rows):
                on_grid = by_label
            other, turned = partner(self.state, self.names, name), on_grid != own.on_grid
            if other is not None and not turned.all():
                with suppress(InputError):  # a grid that does not say where it points is taken to be smooth
                    turned |= self._nodes(name, given[0], rows, own.on_grid).leading(len(rows))[1]
            if turned.any():
                yield name, other, rows[turned], on_grid[turned]

    def _oriented(self, name: str, weights: sparse.csr_array, rows: np.ndarray) -> bool:
        """Whether it is known which way a component's grid points. There is a warning if not."""
        try:
            self._nodes(name, weights, rows, True)
        except InputError:
            warn(
                f"{origin(self.state, 'ensemble')}: which way the grid of {name!r} points is unknown, so "
                "its x is taken to point east; add a variable 'angle' from east to its x"
            )
            return False
        return True

    def _frame(self, label: str, standard_name: str, own: Component) -> bool:
        """Whether a label means a component along the grid. Under a state's name, `standard_name` says."""
        if label and match(label, self.names) is None:
            if spelt := suffixed(label, self.names):
                return spelt[2]
        else:
            label = standard_name
        stated = Component.named(label)
        return stated.on_grid if stated and stated.axis == own.axis else own.on_grid

    def _nodes(self, name: str, weights: sparse.csr_array, rows: np.ndarray, on_grid: bool) -> _Nodes:
        """A component's nodes, with the direction of its axis along the grid, or else on the Earth."""
        own, grid, entries = self._component(name), self.geometry.grid(name), weights[rows].tocoo()
        assert own is not None
        distinct, each = np.unique(entries.col, return_inverse=True)
        nodes, angle = self.geometry.indexer(name, distinct), np.full(entries.nnz, own.axis * np.pi / 2)
        if on_grid and entries.nnz:
            angle = grid_direction(self.state, name, grid, nodes, own.axis)[each]
        if grid.surface is not None and grid.surface.spherical and entries.nnz:
            lon, lat = (values[each] for values in places(grid.surface, nodes, len(distinct)))
            angle = angle + self._convergence(rows, entries.row, lon, lat)
        known = np.isfinite(angle)
        return _Nodes(entries.row[known], entries.col[known], entries.data[known], np.exp(1j * angle[known]))

    def _convergence(self, rows: np.ndarray, row: np.ndarray, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        """Near a pole, how far east at each node is turned from east at its observation."""
        polar = np.bincount(row, np.abs(lat) > POLAR_LATITUDE, len(rows)) > 0
        own = np.zeros(len(rows))
        own[row] = lon
        if polar.any():
            given = ObservedCoordinates(self.observations).read(Coordinate("longitude", Role.LONGITUDE))
            own = own if given is None else np.where(np.isfinite(given[rows]), given[rows], own)
        apart = wrapped(lon - own[row])
        polar |= np.bincount(row, np.abs(apart) > 90, len(rows)) > 0  # a coarse grid's cells reach the pole
        return np.where(polar[row], np.radians(apart) * np.sin(np.radians(lat)), 0.0)

    def _fitted(
        self,
        name: str,
        other: str | None,
        rows: np.ndarray,
        on_grid: np.ndarray,
        first: sparse.csr_array,
        second: sparse.csr_array,
    ) -> tuple[sparse.csr_array, np.ndarray]:
        """The weights of these rows, and which of them the nodes determine."""
        own, count = self._component(name), len(rows)
        assert own is not None
        wanted = np.full(count, 1j**own.axis, complex)
        if on_grid.any():
            wanted = np.where(on_grid, self._nodes(name, first, rows, True).leading(count)[0], wanted)
        sources = {name: first} | ({} if other is None else {other: second})
        parts = {key: self._nodes(key, weights, rows, own.on_grid) for key, weights in sources.items()}
        # In complex numbers, the normal matrix takes z to (size z + skew conj(z)) / 2.
        size = sum(part.total(np.ones(len(part.row)), count) for part in parts.values()).real  # type: ignore[union-attr]
        skew = sum(part.total(part.way**2, count) for part in parts.values())
        length = first[rows].sum(axis=1)  # 1, unless the row is an integral or has a kernel
        sound = np.abs(skew) < 0.95 * np.abs(size)
        with np.errstate(divide="ignore", invalid="ignore"):
            both = 2 * (size * wanted - skew * wanted.conj()) / (size**2 - np.abs(skew) ** 2)
            solution = np.where(sound, both, wanted / size) * length
            known = sound | (np.abs(skew / size - wanted**2) < 2e-3)  # or all nodes point the observed way
        result = sparse.csr_array(first.shape)
        for key, part in parts.items():
            units = (attribute(self.state.variables[each], "units") for each in (key, name))
            share = (part.way.conj() * np.where(known, solution, 0)[part.row]).real
            share[np.abs(share) < 1e-12 * np.abs(solution[part.row])] = 0.0
            weight = convert(part.weight * share, *units, difference=True, what=key)
            result = result + sparse.csr_array((weight, (rows[part.row], part.index)), shape=first.shape)
        return result, known
