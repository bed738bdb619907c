"""All the observations of an analysis or a run, checked and bound to a state through their operator.

`Observing` does the costly work once: it converts units, calls the operator and locates the observations.
Each analysis then asks it for the `BoundNetwork` of its own rows, where a "row" is one observation.

An operator describes H by a `Stencil`: one sparse matrix if H is linear, and otherwise a function of the
products of any number of matrices with the state; see `base`. In lower case, "the stencil" is the state
values that those matrices read. The analysis works on these alone, and a network's `support` says where they
lie.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import xarray as xr
from scipy import sparse

from xdarn.core.points import Points
from xdarn.errors import InputError, origin, suggest
from xdarn.flags import Status
from xdarn.grids.localisation import AUTO, Localisation, Radii, Radius, each_length
from xdarn.observations import sanity_checks
from xdarn.observations.columns import text_column
from xdarn.observations.instruments import Channel, find_channels, instrument_names
from xdarn.observations.table import Table, tabulate
from xdarn.operators.base import Grid, Operator, Stencil, checked_matrix, predicted_by_climatology
from xdarn.operators.network import BoundNetwork, LinearMap, exclude_rows, get_or_compute
from xdarn.state.layout import Layout
from xdarn.state.space import NO_VALUES, StateSpace
from xdarn.state.support import Support
from xdarn.state.tiling import Tiling

T = TypeVar("T")


class _NonlinearParts(NamedTuple):
    """What can be reused between analyses when H is a function."""

    #: The network, which still lacks its function.
    network: BoundNetwork
    #: The stencil's matrices, on the network's `inputs`. Their products are the function's arguments.
    arguments: list[LinearMap]


class Observing:
    """All the observations of an analysis or a run, prepared once.

    With `localised`, every observation needs a position, whatever the form of H.
    """

    def __init__(
        self, observations: xr.Dataset, operator: Operator, space: StateSpace, *, localised: bool
    ) -> None:
        self._space = space
        self._localised = localised
        self._network_cache: dict[bytes, Any] = {}
        geometry = space.tiling.geometry

        self.observations = observations
        #: What messages call the observations.
        self.source = origin(observations, "observations")
        self.state_names = list(space.layout.variables)
        #: The columns of the observations that give a position or a time.
        self.position_names = geometry.position_names(observations)
        # An operator that predicts in a state variable's units needs each row to name that variable.
        self._names_variables = operator.in_state_units

        self.table = self._tabulate(operator)
        variable = self.table.variable
        #: The instruments with the variables that each measures, and the number of each row's.
        self.channels, self.channel = find_channels(observations, variable, self.state_names)
        self._points = cache(partial(_locate, observations, self.position_names, space.tiling, variable))

        self._grid = Grid(space.layout, geometry, variable, self.table.value)
        self._stencil = stencil = _stencil_of(operator, self._grid, observations)
        self._matrices = _matrices_of(stencil, space.layout, observations)
        #: Whether each row is simply the value of its variable at its position.
        self.interpolates = stencil.interpolates and stencil.function is None
        #: Whether H needs the whole ensemble in memory.
        self.loads_state = stencil.weights is None

        #: The constant in H, or None. It is taken off the `values`, and put back on reported predictions.
        self.offset = None
        #: The observed values, less the `offset`.
        self.values = self.table.value
        if stencil.offset is not None:
            self.offset = np.broadcast_to(stencil.offset, len(self.values))
            self.values = self.table.value - self.offset

        #: Each row's `Status`, as far as it can be told without the state's values.
        self.status = self.table.status
        if stencil.status is not None:
            self._exclude_unpredictable(np.asarray(stencil.status))
        # An interpolation has already excluded the rows that lack a position. A matrix without any positions
        # needs none: its rows are placed by their weights.
        if localised and not stencil.interpolates and (self.position_names or stencil.function):
            lacks_position = np.isnan(self._points().xyz).any(axis=1)
            self.status = exclude_rows(self.status, lacks_position, Status.MISSING_POSITION)

    def _tabulate(self, operator: Operator) -> Table:
        """Return the observations as checked arrays, converted and rid of repeats as the operator asks."""
        layout = self._space.layout
        state_units = {}
        state_attrs = {}
        for name, field in layout.variables.items():
            attrs = layout.template.variables[name].attrs
            state_units[name] = attrs.get("units")
            state_attrs[name] = attrs | {"dims": field.dims}
        return tabulate(
            self.observations,
            state_units,
            positions=self.position_names if operator.drops_repeats else [],
            need_variable=operator.in_state_units,
            state_attrs=state_attrs,
        )

    def _exclude_unpredictable(self, stencil_status: np.ndarray) -> None:
        """Exclude the rows that the operator says it cannot predict, and drop their weights."""
        unpredictable = stencil_status != Status.USED
        self.status = exclude_rows(self.status, unpredictable, stencil_status)
        for matrix in self._matrices:
            matrix.data[np.repeat(unpredictable, np.diff(matrix.indptr))] = 0.0
            matrix.eliminate_zeros()

    # Facts about the rows

    def position_warnings(self, radii: Radii) -> list[str]:
        """Return warnings of columns of positions that look swapped, and of radii that reach nothing."""
        if not self.position_names:
            return []
        fixed_radii = Radii(*(None if radius == AUTO else radius for radius in radii))
        return sanity_checks.misplacements(
            self.observations,
            self._space.tiling.geometry,
            self.state_names,
            self.table.variable,
            self.status,
            fixed_radii,
        )

    @cached_property
    def has_positions(self) -> bool:
        """Whether the rows have positions, even if no radius asks for them."""
        if self._localised:
            return True
        try:
            return bool(self.position_names) and len(self._points()) > 0
        except InputError:
            return False

    @cached_property
    def names_platforms(self) -> bool:
        return "platform" in self.observations.variables

    @cached_property
    def platform(self) -> np.ndarray:
        """A number for each row's station, profile or track; -1 where none is named."""
        codes, labels = text_column(self.observations, "platform")
        is_named = np.array([bool(label) for label in labels], bool)
        return np.where(is_named[codes], codes, -1)

    def levels(self, rows: np.ndarray) -> np.ndarray:
        """Return the vertical positions of some rows even if no radius is vertical; NaN for none."""
        return self._levels[rows]

    @cached_property
    def _levels(self) -> np.ndarray:
        level = None
        if self.position_names:
            with suppress(InputError):
                level = self._space.tiling.geometry.locate(self.observations, self.table.variable, True).level
        return np.full(len(self.status), np.nan) if level is None else level

    @cached_property
    def channels_by_variable(self) -> dict[str, np.ndarray]:
        """A mask of the channels for each suffix that a diagnostic may have, as in "radius_t".

        There is one for each state variable and, if the operator allows other rows, an empty one for those.
        """
        variables = np.array([channel.variable for channel in self.channels], dtype=object)
        masks = {f"_{name}": variables == name for name in self.state_names}
        if not self._names_variables:
            masks[""] = ~np.isin(variables, self.state_names)
        return masks

    @staticmethod
    def setting_for(channel: Channel, by_name: Mapping[str, T]) -> T | None:
        """Return a channel's entry in a setting: that of its instrument, or else that of its variable."""
        return by_name.get(channel.instrument, by_name.get(channel.variable))

    def check_names(self, names: Iterable[str], setting: str) -> list[str]:
        """Refuse a `setting` that names neither a variable nor an instrument. Return any warnings.

        If the rows name instruments, an unknown name may just be absent today, and only draws a warning.
        """
        unknown = [name for name in names if name not in self.state_names]
        known = [*self.state_names, *instrument_names(self.observations)] if unknown else []
        warnings = []
        for name in unknown:
            if name in known:
                continue
            problem = f"{self.source}: {setting} names {name!r}, which is no state variable and no instrument"
            if "instrument" not in self.observations.variables:
                raise InputError(f"{problem}; {suggest(name, known)}")
            warnings.append(f"{problem} here; {suggest(name, known)}")
        return warnings

    def units_of(self, chosen: str) -> str | None:
        """Return the units of the diagnostic named `chosen`, which records a chosen error or radius.

        Return None for any other diagnostic, and for a radius that is simply in the grid's units.
        """
        if chosen.startswith("representation_error_"):
            name = chosen.removeprefix("representation_error_")
            return self._space.layout.template.variables[name].attrs.get("units")
        if chosen.startswith(("radius", "localisation_radius")) and self._space.spherical:
            return "km"
        return None

    def times(self, rows: np.ndarray) -> np.ndarray:
        """Return the times of some rows; an empty array if the rows have no times of their own."""
        time = self.observations.variables.get("time")
        if time is None or time.dims != ("obs",):
            return np.zeros(0)
        return time.values[rows]

    def sites(self, rows: slice) -> tuple[np.ndarray, np.ndarray] | None:
        """Group `rows` into sites: sets of rows that differ in nothing but their value.

        Return the first row of each site, and each row's site. Return None if H is a function or the errors
        are correlated, since a row then says too little by itself.
        """
        if self._stencil.function is not None or self.table.covariance is not None:
            return None
        signature = np.ascontiguousarray(self._signature[rows])
        as_bytes = signature.view(f"V{signature.strides[0]}")[:, 0]  # one item a row
        _, first_rows, site_of_row = np.unique(as_bytes, return_index=True, return_inverse=True)
        return first_rows, site_of_row

    @cached_property
    def _signature(self) -> np.ndarray:
        """A few numbers for each row, which two rows share only if they differ in nothing but value."""
        parts = [self.status, self.table.error_std, self.channel]
        for matrix in self._matrices:
            # Two checksums stand for a row's weights and the state values that they fall on.
            row_count = matrix.shape[0]
            row_of_weight = np.repeat(np.arange(row_count), np.diff(matrix.indptr))
            for wave in (np.sin, np.cos):
                parts.append(np.bincount(row_of_weight, matrix.data * wave(matrix.indices + 0.5), row_count))

        # Positions count even without a radius, because learnt errors and nudging regions use them.
        if self.has_positions and self.position_names:
            points = self._points()
            parts.extend(points.xyz.T)
            if points.level is not None:
                parts.append(points.level)
        return np.column_stack(parts)

    # Localisation

    def localisation(self, network: BoundNetwork, radii: Radii) -> Localisation | None:
        """Return the taper around each used observation, with its instrument's radii; None without radii."""
        if not radii.given:
            return None

        def make() -> Localisation:
            vertical = None
            if radii.vertical is not None:
                vertical = self._radius_of_rows(network, radii.vertical, vertical=True)
            points = network.points
            horizontal = self._radius_of_rows(network, radii.horizontal, vertical=False)
            return Localisation(points, horizontal, vertical)

        return network.cached_across_errors(
            ("localisation", str(radii.horizontal), str(radii.vertical)), make
        )

    def _radius_of_rows(self, network: BoundNetwork, radius: Radius, *, vertical: bool) -> float | np.ndarray:
        """Return a radius in the points' units: one number, or one for each used row if it is a mapping."""
        if not isinstance(radius, Mapping):
            return self._space.length(radius, vertical)

        channel = network.channel[network.used]
        radii = [self.setting_for(each, radius) for each in self.channels]
        lacking = [self.channels[number].instrument for number in np.unique(channel) if radii[number] is None]
        if lacking:
            names = ", ".join(name or "rows that name no variable" for name in dict.fromkeys(lacking))
            raise InputError(
                f"{self.source}: the radius is given by variable or instrument, but not for {names}"
            )
        return np.array([self._space.length(length, vertical) for length in radii])[channel]

    def covariance_localisation(self, network: BoundNetwork, radii: Radii) -> Localisation | None:
        """Return the taper around each stencil value, for localising a covariance; None without radii.

        If the radii differ by variable, it takes the largest.
        """
        if not radii.given:
            return None

        def largest(radius: Radius, vertical: bool) -> float:
            return max(self._space.length(length, vertical) for length in each_length(radius))

        def make() -> Localisation:
            horizontal = largest(radii.horizontal, vertical=False)
            vertical = None if radii.vertical is None else largest(radii.vertical, vertical=True)
            # A taper on a covariance must itself be positive definite, which one on R^-1 need not be.
            return Localisation(network.support.columns.points, horizontal, vertical, definite=True)

        return network.cached_across_errors(("covariance", repr(radii)), make)

    # Networks

    def network(self, rows: np.ndarray, like: xr.Dataset | None) -> BoundNetwork:
        """Return the network of some rows. If they repeat an earlier network, that one is reused.

        `like` is the current ensemble, whose coordinates are passed on to a function of the whole state.
        """
        if not self._matrices:  # without weights, nothing tells whether two rows are alike
            return self._with_function(self._nonlinear_parts(rows), rows, like)

        key = self._network_key(rows)
        if self._stencil.function is None:
            return get_or_compute(
                self._network_cache, key, lambda: self._linear_network(rows, self._matrices[0][rows])
            )
        parts = get_or_compute(self._network_cache, key, lambda: self._nonlinear_parts(rows))
        return self._with_function(parts, rows, like)

    def _network_key(self, rows: np.ndarray) -> bytes:
        """Return a key that two sets of rows share if they differ in nothing but their values."""
        if len(rows) == len(self.status):
            return b"all"
        key = self._signature.take(rows, axis=0).tobytes()
        if self.table.covariance is not None:
            key += self.table.covariance[np.ix_(rows, rows)].tobytes()
        return key

    def _support(self, index: np.ndarray) -> Support:
        return Support.of_state(self._space.tiling, self._space.climatology, index)

    @cached_property
    def _whole_state(self) -> Support:
        return self._support(np.arange(self._space.layout.size))

    @cached_property
    def _interpolation_weights(self) -> Any:
        return self._grid.interpolation(self.observations).weights

    def _linear_network(self, rows: np.ndarray, matrix: sparse.csr_array) -> BoundNetwork:
        """Return the network of some rows whose H is `matrix`, on (row, state value)."""
        # The stencil is the state values that have any weight. H keeps a column for each of those alone.
        stencil_index, stencil_column = np.unique(matrix.indices, return_inverse=True)
        on_stencil = sparse.csr_array(
            (matrix.data, stencil_column, matrix.indptr), shape=(len(rows), len(stencil_index))
        )
        lacks_weights = np.diff(matrix.indptr) == 0

        table = self.table
        all_points = self._points  # so that the network does not refer back to `self`, which caches it
        network = BoundNetwork(
            status=exclude_rows(self.status[rows], lacks_weights, Status.NOT_PREDICTED),
            error_std=table.error_std[rows],
            covariance=None if table.covariance is None else table.covariance[np.ix_(rows, rows)],
            variable=table.variable[rows],
            channel=self.channel[rows],
            positions=cache(lambda: all_points().take(rows)),
            matrix=on_stencil,
            support=self._support(stencil_index),
            interpolates=self._stencil.interpolates,
            column_of=self._space.tiling.geometry.column_of,
        )
        if self.position_names or self._stencil.function is not None:
            return network
        return replace(network, positions=cache(partial(_positions_from_weights, network)))

    def _interpolating_network(self, rows: np.ndarray) -> BoundNetwork:
        return self._linear_network(rows, self._interpolation_weights[rows])

    def _nonlinear_parts(self, rows: np.ndarray) -> _NonlinearParts:
        """Return the network of some rows whose H is a function, and that function's linear arguments.

        The function is applied to each member once. Its predictions then stand in for the stencil, with the
        identity as H. Under a radius each needs a column of the state, for its adaptive inflation.
        """
        matrices = [matrix[rows] for matrix in self._matrices]
        # This network's stencil is every state value that some argument reads.
        any_weight = sum(map(abs, matrices), sparse.csr_array((len(rows), self._grid.size)))
        reading = self._linear_network(rows, any_weight)
        inputs = self._whole_state if self.loads_state else reading.support

        # A prediction belongs to the column that it weighs most or, without weights, that it lies nearest.
        placing = (lambda: reading) if matrices else partial(self._interpolating_network, rows)
        localised = self._localised

        @cache
        def column_numbers() -> np.ndarray:
            return placing().column_numbers() if localised else np.full(len(rows), -1)

        network = reading.with_predictions_as_stencil(
            numbers=column_numbers,
            climatology=lambda: NO_VALUES,  # `_with_function` supplies it
            frozen=np.zeros(len(rows), bool),
        )
        # A function that has no matrices still predicts its rows, though none of them has weights.
        status = reading.status if matrices else self.status[rows]
        return _NonlinearParts(
            network=replace(network, status=status, inputs=inputs),
            arguments=[LinearMap.of(matrix[:, inputs.index]) for matrix in matrices],
        )

    def _with_function(
        self, parts: _NonlinearParts, rows: np.ndarray, like: xr.Dataset | None
    ) -> BoundNetwork:
        """Return a nonlinear network with the function that predicts these particular `rows`."""
        network, arguments = parts
        predict = self._predictor(rows, arguments, like)
        climatology = self._space.climatology
        inputs = network.inputs

        @cache
        def predict_climatology() -> np.ndarray:
            assert climatology is not None and inputs is not None and inputs.index is not None
            if arguments or self.loads_state:
                return predict(climatology.read(inputs.index))
            return predicted_by_climatology(climatology.dataset, self.observations)[:, rows]

        return network.with_function(predict, predict_climatology)

    def _predictor(
        self, rows: np.ndarray, linear_arguments: list[LinearMap], like: xr.Dataset | None
    ) -> Callable[[np.ndarray], np.ndarray]:
        """Return the function from members' values (member, input) to checked predictions (member, row)."""
        function = self._stencil.function
        assert function is not None
        layout = self._space.layout
        takes_dataset = self.loads_state
        source = self.source

        def predict(members: np.ndarray) -> np.ndarray:
            if not len(rows):
                return np.empty((len(members), 0))

            arguments: list[Any]
            if takes_dataset:
                # The values stay float64, whatever the file's type, so that small perturbations survive.
                arrays = {name: field.view(members).copy() for name, field in layout.variables.items()}
                arguments = [layout.rebuild(arrays, like)]
            else:
                arguments = [linear_map(members) for linear_map in linear_arguments]

            predicted = np.array(function(rows, *arguments), dtype=float, order="C")
            expected_shape = (len(members), len(rows))
            if arguments and predicted.shape != expected_shape:
                raise InputError(
                    f"the operator returned shape {predicted.shape}; for {len(members)} member(s) and "
                    f"{source} it must return an array (member, obs) of shape {expected_shape}"
                )
            return predicted

        return predict


def _stencil_of(operator: Operator, grid: Grid, observations: xr.Dataset) -> Stencil:
    """Call an operator, which may be the user's own, and check that it returns a usable `Stencil`."""
    stencil = operator.stencil(grid, observations)
    if not isinstance(stencil, Stencil) or (stencil.weights is None and stencil.function is None):
        raise InputError(f"{type(operator).__name__}.stencil must return a Stencil of weights or a function")
    return stencil


def _matrices_of(stencil: Stencil, layout: Layout, observations: xr.Dataset) -> list[sparse.csr_array]:
    """Return a stencil's checked matrices: one for a linear H, and any number for a function."""
    weights: Any = stencil.weights
    # Without a function, a list is not several matrices but the rows of one.
    is_list_of_matrices = stencil.function is not None and isinstance(weights, list | tuple)
    if weights is None:
        weights = []
    elif not is_list_of_matrices:
        weights = [weights]
    return [checked_matrix(matrix, layout, observations) for matrix in weights]


def _locate(
    observations: xr.Dataset, position_names: list[str], tiling: Tiling, variable: np.ndarray
) -> Points:
    """Return where every row lies, in the terms in which distances on the state's grid are measured."""
    if not position_names:
        raise InputError(
            f"{origin(observations, 'observations')}: a radius needs to know where the observations "
            "lie; give their positions under the state's coordinate names"
        )
    return tiling.geometry.locate(observations, variable, tiling.vertical)


def _positions_from_weights(network: BoundNetwork) -> Points:
    """Return positions for rows that give none: each lies at the state value that it weighs most."""
    stencil = network.support.columns.points
    xyz = network.at_largest_weight(stencil.xyz, fill_value=np.nan)
    level = None if stencil.level is None else network.at_largest_weight(stencil.level, fill_value=np.nan)
    return replace(stencil, xyz=xyz, level=level)
