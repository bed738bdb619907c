"""H for a component of a vector, such as the wind, that the state holds along other directions.

A model often stores a vector along its grid's x and y, whereas eastward and northward components are
observed. H must then combine both of the state's components.

A "node" is a grid point of one component that has weight in an observation's interpolation. It measures the
vector along its own direction. H takes the vector that fits the nodes best, by least squares under the
interpolation's weights, and projects it on the observed direction. For two components at right angles on the
same points, that equals rotating at the nodes and then interpolating. It also serves where the components are
staggered, or where the grid's direction jumps: at a pole, a fold or the edge of a tile.

A direction is the complex number exp(i angle), with the angle anticlockwise from east. A component that is
`on_grid` lies along the grid's x or y; any other points east or north.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import sparse

from xdarn.errors import InputError, origin, warn
from xdarn.flags import Status
from xdarn.grids.cells import POLAR_LATITUDE, wrap_longitude
from xdarn.grids.coordinates import Coordinate, ObservedCoordinates
from xdarn.grids.geometry import Geometry
from xdarn.grids.masks import without_masked_corners
from xdarn.grids.roles import Role, attribute
from xdarn.grids.units import convert
from xdarn.grids.vectors import (
    VectorComponent,
    grid_direction,
    node_positions,
    other_component,
    split_direction_suffix,
)
from xdarn.observations.columns import standard_names, text_column
from xdarn.observations.spellings import match_name

#: Nodes whose directions differ by more than 25 degrees lie across a pole, a fold or a tile's edge.
_COSINE_OF_ALIKE = np.cos(np.radians(25))
#: The fit is well conditioned while |skew| / |size| is below this. It is 0 for equally weighted nodes at
#: right angles, and 1 for nodes that are all parallel. See `_projection`.
_LARGEST_SKEW = 0.95
#: How nearly parallel nodes must point the observed way to predict the observation on their own.
_PARALLEL_TOLERANCE = 2e-3
#: A node's share below this fraction of the largest possible is round-off, and is set to zero.
_ROUND_OFF = 1e-12


class RowWeights(NamedTuple):
    """A linear H: its matrix (observation, state value), and each observation's status."""

    matrix: sparse.csr_array
    status: np.ndarray


class _RowsToRotate(NamedTuple):
    """The observations of one of the state's components that need the other component too."""

    name: str
    #: The state variable that is the other component, if the state has it.
    partner: str | None
    rows: np.ndarray
    #: Whether each of the rows was observed along the grid.
    on_grid: np.ndarray


@dataclass(frozen=True)
class _Nodes:
    """The nodes of one component around some observations. Each array has an entry for each node."""

    #: Which of those observations the node belongs to, from 0 to `row_count` - 1.
    row: np.ndarray
    #: The node's flat position in the state.
    state_index: np.ndarray
    weight: np.ndarray
    direction: np.ndarray
    row_count: int

    def weighted_sum(self, values: np.ndarray) -> np.ndarray:
        """Return, for each row, the weighted sum of complex `values` at its nodes."""
        real = np.bincount(self.row, self.weight * values.real, self.row_count)
        imag = np.bincount(self.row, self.weight * values.imag, self.row_count)
        return real + 1j * imag

    def main_direction(self) -> np.ndarray:
        """Return, for each row, the mean direction of the group of nodes that has most of its weight."""
        mean = self.weighted_sum(self.direction * self._in_main_group() * np.sign(self.weight))
        return np.exp(1j * np.angle(mean))

    def direction_jumps(self) -> np.ndarray:
        """Return a mask of the rows whose nodes do not all point about the same way."""
        return np.bincount(self.row, ~self._in_main_group(), self.row_count) > 0

    def _in_main_group(self) -> np.ndarray:
        """Return a mask of the nodes in their row's main group of like directions.

        Two groups compete by total weight: that of the heaviest node, and that of the heaviest outside it.
        """
        magnitude = np.abs(self.weight)
        in_first = self._like_heaviest(magnitude)
        in_second = self._like_heaviest(magnitude * ~in_first)
        lead_of_first = np.bincount(self.row, magnitude * in_first - magnitude * in_second, self.row_count)
        return np.where(lead_of_first[self.row] >= 0, in_first, in_second)

    def _like_heaviest(self, weight: np.ndarray) -> np.ndarray:
        """Return a mask of the nodes that point about the same way as their row's node of most `weight`."""
        ascending = np.argsort(weight, kind="stable")
        heaviest = np.ones(self.row_count, complex)
        heaviest[self.row[ascending]] = self.direction[ascending]  # in each row, the last one written stays
        return (self.direction / heaviest[self.row]).real > _COSINE_OF_ALIKE


@dataclass(frozen=True)
class VectorRotation:
    """Finds the observations that need both components of a vector, and gives them weights on both."""

    state: xr.Dataset
    geometry: Geometry
    #: The names of the state variables.
    names: list[str]
    observations: xr.Dataset
    #: For each row, the index in `names` of the variable that it observes, or -1.
    variable: np.ndarray

    def apply(
        self, unrotated: RowWeights, weights_of: Callable[[np.ndarray], RowWeights]
    ) -> RowWeights | None:
        """Return H with rotation, on unmasked state values alone; None if the `unrotated` H is right.

        `weights_of` makes an unrotated H, given the state variable to read in each row (-1 for none).
        """
        groups = list(self._rows_to_rotate(unrotated))
        if not groups:
            return None

        partner_variable = np.full(len(self.variable), -1)
        for group in groups:
            if group.partner is not None:
                partner_variable[group.rows] = self.names.index(group.partner)
        of_partner = weights_of(partner_variable)
        weights, status = without_masked_corners(self.geometry, unrotated.matrix, unrotated.status)
        partner_weights, partner_status = without_masked_corners(
            self.geometry, of_partner.matrix, of_partner.status
        )

        keep_row = np.ones(len(status))
        rotated_parts = []
        for group in groups:
            rotated, determined = self._fit(group, weights, partner_weights)
            lost = group.rows[~determined & (status[group.rows] == Status.USED)]
            if group.partner is None and len(lost):
                raise InputError(
                    f"{origin(self.state, 'ensemble')}: {group.name!r} has to be rotated to what was "
                    "observed, which takes the vector's other component; keep both in the state"
                )
            status[lost] = np.where(partner_status[lost], partner_status[lost], Status.MASKED)
            keep_row[group.rows] = 0.0
            rotated_parts.append(rotated)

        other_rows = sparse.diags_array(keep_row) @ weights
        return RowWeights(matrix=sparse.csr_array(sum(rotated_parts, other_rows)), status=status)

    def _component(self, name: str) -> VectorComponent | None:
        """Return which component of a vector a state variable is; None if it is a scalar."""
        field = self.state.variables[name]
        return VectorComponent.of(name, field.attrs, field.dims)

    def _rows_to_rotate(self, unrotated: RowWeights) -> Iterator[_RowsToRotate]:
        """Yield, for each component, its rows that were observed in another frame or lie across a jump."""
        for number, name in enumerate(self.names):
            component = self._component(name)
            if component is None:
                continue
            rows = np.flatnonzero((self.variable == number) & (unrotated.status == Status.USED))
            if not len(rows):
                continue

            on_grid = self._observed_on_grid(name, component, unrotated.matrix, rows)
            partner_name = other_component(self.state, self.names, name)
            to_rotate = on_grid != component.on_grid
            if partner_name is not None and not to_rotate.all():
                with suppress(InputError):  # a grid that does not say where it points is taken to be smooth
                    nodes = self._nodes(name, unrotated.matrix, rows, on_grid=component.on_grid)
                    to_rotate |= nodes.direction_jumps()
            if to_rotate.any():
                yield _RowsToRotate(
                    name=name, partner=partner_name, rows=rows[to_rotate], on_grid=on_grid[to_rotate]
                )

    def _observed_on_grid(
        self, name: str, component: VectorComponent, weights: sparse.csr_array, rows: np.ndarray
    ) -> np.ndarray:
        """Return whether each of the `rows` of a component was observed along the grid.

        A row says so by its label in the column `variable`, or by its standard name. The standard name is
        ignored, with a warning, if it is not known which way the grid points.
        """
        label_codes, labels = text_column(self.observations, "variable")
        meaning_codes, meanings = standard_names(self.observations)

        by_label_and_meaning = np.array(
            [[self._means_on_grid(label, meaning, component) for meaning in meanings] for label in labels]
        )
        on_grid = by_label_and_meaning[label_codes[rows], meaning_codes[rows]]
        by_label = np.array([self._means_on_grid(label, "", component) for label in labels])
        on_grid_by_label = by_label[label_codes[rows]]
        if (on_grid == on_grid_by_label).all():
            return on_grid

        try:
            self._nodes(name, weights, rows, on_grid=True)
        except InputError:
            warn(
                f"{origin(self.state, 'ensemble')}: which way the grid of {name!r} points is unknown, so "
                "its x is taken to point east; add a variable 'angle' from east to its x"
            )
            return on_grid_by_label
        return on_grid

    def _means_on_grid(self, label: str, standard_name: str, component: VectorComponent) -> bool:
        """Return whether a row's label and standard name mean a component along the grid.

        A label such as "eastward_wind" or "U10_eastward" decides. If the label is just the state variable's
        name, the standard name decides. If neither says, the row is in the frame of the state's `component`.
        """
        if label and match_name(label, self.names) is None:
            with_suffix = split_direction_suffix(label, self.names)
            if with_suffix:
                _, _, on_grid = with_suffix
                return on_grid
            stated = VectorComponent.named(label)
        else:
            stated = VectorComponent.named(standard_name)

        if stated and stated.axis == component.axis:
            return stated.on_grid
        return component.on_grid

    def _nodes(self, name: str, weights: sparse.csr_array, rows: np.ndarray, *, on_grid: bool) -> _Nodes:
        """Return a component's nodes around some `rows`, less any whose direction is unknown.

        Their direction is that of the grid's x or y if `on_grid`, and otherwise east or north.
        """
        component = self._component(name)
        assert component is not None
        grid = self.geometry.grid(name)
        entries = weights[rows].tocoo()
        # Observations share grid points, so each distinct one is looked up once.
        distinct, which_distinct = np.unique(entries.col, return_inverse=True)
        indexer = self.geometry.indexer(name, distinct)

        if on_grid and entries.nnz:
            angle = grid_direction(self.state, name, grid, indexer, component.axis)[which_distinct]
        else:
            angle = np.full(entries.nnz, component.axis * np.pi / 2)
        if grid.horizontal is not None and grid.horizontal.spherical and entries.nnz:
            lon, lat = node_positions(grid.horizontal, indexer, len(distinct))
            angle = angle + self._meridian_convergence(
                rows, entries.row, lon[which_distinct], lat[which_distinct]
            )

        known = np.isfinite(angle)
        return _Nodes(
            row=entries.row[known],
            state_index=entries.col[known],
            weight=entries.data[known],
            direction=np.exp(1j * angle[known]),
            row_count=len(rows),
        )

    def _meridian_convergence(
        self, rows: np.ndarray, row_of_node: np.ndarray, lon: np.ndarray, lat: np.ndarray
    ) -> np.ndarray:
        """Return the angle in radians from east at an observation to east at each of its nodes.

        It is (difference in longitude) * sin(latitude) near a pole, and is neglected elsewhere. `lon` and
        `lat` are the nodes', and `row_of_node` indexes `rows`.
        """
        is_polar = np.bincount(row_of_node, np.abs(lat) > POLAR_LATITUDE, len(rows)) > 0

        # A row that gives no longitude takes that of one of its nodes.
        row_lon = np.zeros(len(rows))
        row_lon[row_of_node] = lon
        if is_polar.any():
            observed_lon = ObservedCoordinates(self.observations).read(
                Coordinate("longitude", Role.LONGITUDE)
            )
            if observed_lon is not None:
                row_lon = np.where(np.isfinite(observed_lon[rows]), observed_lon[rows], row_lon)

        lon_difference = wrap_longitude(lon - row_lon[row_of_node])
        # On a coarse grid a cell may reach over the pole from a lower latitude.
        is_polar |= np.bincount(row_of_node, np.abs(lon_difference) > 90, len(rows)) > 0
        return np.where(is_polar[row_of_node], np.radians(lon_difference) * np.sin(np.radians(lat)), 0.0)

    def _fit(
        self, group: _RowsToRotate, weights: sparse.csr_array, partner_weights: sparse.csr_array
    ) -> tuple[sparse.csr_array, np.ndarray]:
        """Return the rotated weights of a group of rows, and a mask of those that the nodes determine.

        The matrix has the shape of `weights`, and is empty outside the group's rows.
        """
        name = group.name
        rows = group.rows
        component = self._component(name)
        assert component is not None

        observed_direction = np.full(len(rows), 1j**component.axis, complex)  # east or north
        if group.on_grid.any():
            along_grid = self._nodes(name, weights, rows, on_grid=True).main_direction()
            observed_direction = np.where(group.on_grid, along_grid, observed_direction)

        nodes_of = {name: self._nodes(name, weights, rows, on_grid=component.on_grid)}
        if group.partner is not None:
            nodes_of[group.partner] = self._nodes(
                group.partner, partner_weights, rows, on_grid=component.on_grid
            )

        row_sum = weights[rows].sum(axis=1)  # 1, unless the row is an integral or has a kernel
        projection, determined = _projection(list(nodes_of.values()), observed_direction, row_sum)

        rotated = sparse.csr_array(weights.shape)
        wanted_units = attribute(self.state.variables[name], "units")
        for variable, nodes in nodes_of.items():
            share = (nodes.direction.conj() * np.where(determined, projection, 0)[nodes.row]).real
            share[np.abs(share) < _ROUND_OFF * np.abs(projection[nodes.row])] = 0.0
            units = attribute(self.state.variables[variable], "units")
            weight = convert(nodes.weight * share, units, wanted_units, difference=True, what=variable)
            where = rows[nodes.row], nodes.state_index
            rotated = rotated + sparse.csr_array((weight, where), shape=weights.shape)
        return rotated, determined


def _projection(
    components: list[_Nodes], observed_direction: np.ndarray, row_sum: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return for each row the vector s that gives its nodes' shares in H, and whether the nodes determine it.

    Let node k have weight w_k, direction e_k and value x_k, and let o be the observed direction. The vector
    that fits the nodes best is v = N^-1 sum(w_k e_k x_k), where N = sum(w_k e_k e_k^T) is 2 by 2. So::

        H(x) = o . v = sum(w_k (e_k . s) x_k),    where s = N^-1 o

    In complex numbers N takes z to (size z + skew conj(z)) / 2, with size = sum(w_k) and
    skew = sum(w_k e_k^2), which is easily inverted. s is then scaled by `row_sum`.
    """
    size = np.real(sum(nodes.weighted_sum(np.ones(len(nodes.row))) for nodes in components))
    skew = sum(nodes.weighted_sum(nodes.direction**2) for nodes in components)
    well_conditioned = np.abs(skew) < _LARGEST_SKEW * np.abs(size)

    with np.errstate(divide="ignore", invalid="ignore"):
        numerator = 2 * (size * observed_direction - skew * observed_direction.conj())
        by_inverse = numerator / (size**2 - np.abs(skew) ** 2)
        # Parallel nodes leave N singular. They still suffice if they lie along the observed direction.
        along_observed = np.abs(skew / size - observed_direction**2) < _PARALLEL_TOLERANCE
        projection = np.where(well_conditioned, by_inverse, observed_direction / size) * row_sum
    return projection, well_conditioned | along_observed
