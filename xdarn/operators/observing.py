"""Observations and their operator bound to a state, and the network of any set of rows."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from xdarn.core.points import Points
from xdarn.errors import InputError, origin
from xdarn.flags import Status
from xdarn.grids.localisation import AUTO, Localisation, Radii, Radius, each_length
from xdarn.observations import sanity_checks
from xdarn.observations.columns import texts
from xdarn.observations.table import tabulate
from xdarn.operators.base import Grid, Operator, Stencil, as_matrix, ready_made_climatology
from xdarn.operators.network import BoundNetwork, LinearMap, left_out, remember
from xdarn.state.space import NO_VALUES, StateSpace
from xdarn.state.support import Support
from xdarn.state.tiling import Tiling


class Observing:
    """All the observations of an analysis or a run, prepared once.

    With `localised`, every observation needs a position, whatever the form of H.
    """

    def __init__(
        self, observations: xr.Dataset, operator: Operator, space: StateSpace, *, localised: bool
    ) -> None:
        self.observations, self.source = observations, origin(observations, "observations")
        self._space, self._localised = space, localised
        self._networks: dict[bytes, Any] = {}
        layout, geometry = space.layout, space.tiling.geometry
        self.state_names = list(layout.variables)
        #: The sets of rows that share a radius, and the same by the endings of their diagnostics' names.
        self.kinds = [*self.state_names, "rows that name no variable"]
        self.endings = [*(f"_{name}" for name in self.state_names), *[""] * (not operator.in_state_units)]
        self.position_names = geometry.position_names(observations)
        units = {name: layout.template.variables[name].attrs.get("units") for name in layout.variables}
        identity = self.position_names if operator.drops_repeats else []
        attrs = {
            n: layout.template.variables[n].attrs | {"dims": f.dims} for n, f in layout.variables.items()
        }
        self.table = tabulate(
            observations, units, identity, need_variable=operator.in_state_units, state_attrs=attrs
        )
        variable = self.table.variable
        self._points = cache(partial(_located, observations, self.position_names, space.tiling, variable))
        self._grid = Grid(layout, geometry, variable, self.table.value)
        self._stencil = stencil = operator.stencil(self._grid, observations)
        if not isinstance(stencil, Stencil) or (stencil.weights is None and stencil.function is None):
            raise InputError(
                f"{type(operator).__name__}.stencil must return a Stencil of weights or a function"
            )
        several = stencil.function is not None and isinstance(stencil.weights, list | tuple | None)
        terms = (stencil.weights or []) if several else [stencil.weights]
        self._terms = [as_matrix(term, layout, observations) for term in terms]  # type: ignore[union-attr]
        self.status = self.table.status
        #: The constant in H. It is taken off the values, and put back on the predictions that are reported.
        self.offset = None if stencil.offset is None else np.broadcast_to(stencil.offset, len(self.status))
        self.values = self.table.value if self.offset is None else self.table.value - self.offset
        if stencil.status is not None:
            unplaced = np.asarray(stencil.status) != Status.USED
            self.status = left_out(self.status, unplaced, np.asarray(stencil.status))
            for term in self._terms:
                term.data[np.repeat(unplaced, np.diff(term.indptr))] = 0.0
                term.eliminate_zeros()
        #: Whether H needs the whole ensemble in memory.
        self.loads_state = stencil.weights is None
        if localised and not stencil.interpolates and (self.position_names or stencil.function):
            nowhere = np.isnan(self._points().xyz).any(axis=1)
            self.status = left_out(self.status, nowhere, Status.MISSING_POSITION)

    def misplacements(self, radii: Radii) -> list[str]:
        """Warnings of swapped columns, and of radii that reach nothing."""
        if not self.position_names:
            return []
        given = self.observations, self._space.tiling.geometry, self.state_names, self.table.variable
        return sanity_checks.misplacements(
            *given, self.status, Radii(*(None if r == AUTO else r for r in radii))
        )

    @cached_property
    def placed(self) -> bool:
        """Whether the rows have positions, even if no radius asks for them."""
        try:
            return self._localised or (bool(self.position_names) and len(self._points()) > 0)
        except InputError:
            return False

    @cached_property
    def platform(self) -> np.ndarray:
        """A number for each row's station, profile or track; -1 where none is named."""
        codes, labels = texts(self.observations, "platform")
        return np.where(np.array([bool(label) for label in labels], bool)[codes], codes, -1)

    def units_of(self, chosen: str) -> str | None:
        """The units of a diagnostic that tells of a choice, where they are not simply the grid's."""
        name = chosen.removeprefix("representation_error_")
        if name != chosen:
            return self._space.layout.template.variables[name].attrs.get("units")
        return "km" if chosen.startswith("radius") and self._space.spherical else None

    def times(self, rows: np.ndarray) -> np.ndarray:
        """The times of some rows; none if the observations have no times."""
        time = self.observations.variables.get("time")
        return time.values[rows] if time is not None and time.dims == ("obs",) else np.zeros(0)

    def network(self, rows: np.ndarray, like: xr.Dataset | None) -> BoundNetwork:
        """The network of some rows. Rows that repeat an earlier network get what was prepared for that.

        `like` is the ensemble in hand, which lends its coordinates to a function of the whole state.
        """
        if not self._terms:  # nothing then tells whether two rows are alike
            return self._with_function(*self._nonlinear(rows), rows, like)
        key = b"all" if len(rows) == len(self.status) else self._signature.take(rows, axis=0).tobytes()
        if self.table.covariance is not None and key != b"all":
            key += self.table.covariance[np.ix_(rows, rows)].tobytes()
        if self._stencil.function is None:
            return remember(self._networks, key, lambda: self._linear(rows, self._terms[0][rows]))
        return self._with_function(*remember(self._networks, key, lambda: self._nonlinear(rows)), rows, like)

    def sites(self, rows: slice) -> tuple[np.ndarray, np.ndarray] | None:
        """Of `rows`, the first of each set that differ in value alone, and the number of each row's set.

        None if H is a function or the errors are correlated, as a row then says too little by itself.
        """
        if self._stencil.function is not None or self.table.covariance is not None:
            return None
        signature = np.ascontiguousarray(self._signature[rows])
        return np.unique(signature.view(f"V{signature.strides[0]}")[:, 0], True, True)[1:]

    def localisation(self, network: BoundNetwork, radii: Radii) -> Localisation | None:
        """The used observations, each with the radii of its variable; None if there are no radii."""
        if not radii.given:
            return None

        def each(given: Radius, vertical: bool) -> float | np.ndarray:
            if not isinstance(given, Mapping):
                return self._space.length(given, vertical)
            names, variable = self.kinds, network.variable[network.used]
            if lacking := [names[v] for v in np.unique(variable) if names[v] not in given]:
                raise InputError(
                    f"{self.source}: the radius is given by variable, but not for {', '.join(lacking)}"
                )
            return np.array([self._space.length(given.get(name), vertical) for name in names])[variable]

        def make() -> Localisation:
            vertical = None if radii.vertical is None else each(radii.vertical, True)
            return Localisation(network.points, each(radii.horizontal, False), vertical)

        return network.laid_out(("localisation", *map(str, radii)), make)

    def covariance_localisation(self, network: BoundNetwork, radii: Radii) -> Localisation | None:
        """The stencil with the taper of a covariance. Of several radii that takes the largest."""

        def make() -> Localisation:
            horizontal, vertical = (
                max(self._space.length(r, bool(up)) for r in each_length(given))
                for up, given in enumerate(radii)
            )
            points = network.support.columns.points
            return Localisation(
                points, horizontal, None if radii.vertical is None else vertical, definite=True
            )

        return network.laid_out(("covariance", repr(radii)), make) if radii.given else None

    @cached_property
    def _signature(self) -> np.ndarray:
        """Numbers that are equal for two rows just when the rows differ in nothing but value."""
        parts = [self.status, self.table.error_std, self.table.variable]
        for matrix in self._terms:
            rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
            for wave in (np.sin, np.cos):
                parts.append(np.bincount(rows, matrix.data * wave(matrix.indices + 0.5), matrix.shape[0]))
        if self.placed and self.position_names:  # learnt errors and regions use them without a radius
            points = self._points()
            parts += [*points.xyz.T, *([] if points.level is None else [points.level])]
        return np.column_stack(parts)

    def _support(self, index: np.ndarray) -> Support:
        return Support.of_state(self._space.tiling, self._space.climatology, index)

    @cached_property
    def _everything(self) -> Support:
        return self._support(np.arange(self._space.layout.size))

    def _linear(self, rows: np.ndarray, matrix: sparse.csr_array) -> BoundNetwork:
        index, compact = np.unique(matrix.indices, return_inverse=True)
        table, points = self.table, self._points
        network = BoundNetwork(
            status=left_out(self.status[rows], np.diff(matrix.indptr) == 0, Status.NOT_PREDICTED),
            error_std=table.error_std[rows],
            covariance=None if table.covariance is None else table.covariance[np.ix_(rows, rows)],
            variable=table.variable[rows],
            positions=cache(lambda: points().take(rows)),
            matrix=sparse.csr_array((matrix.data, compact, matrix.indptr), shape=(len(rows), len(index))),
            support=self._support(index),
            interpolates=self._stencil.interpolates,
            column_of=self._space.tiling.geometry.column_of,
        )
        if self.position_names or self._stencil.function is not None:
            return network
        return replace(network, positions=cache(partial(_at_heaviest, network)))

    def _nonlinear(self, rows: np.ndarray) -> tuple[BoundNetwork, list[LinearMap]]:
        """A network that still lacks its function, and the terms of that on its inputs."""
        terms = [term[rows] for term in self._terms]
        needs = self._linear(rows, sum(map(abs, terms), sparse.csr_array((len(rows), self._grid.size))))
        inputs = self._everything if self.loads_state else needs.support
        localised, placing = self._localised, (lambda: needs) if terms else partial(self._interpolated, rows)

        @cache
        def numbers() -> np.ndarray:
            return placing().column_numbers() if localised else np.full(len(rows), -1)

        network = needs.of_predictions(numbers, lambda: NO_VALUES, np.zeros(len(rows), bool))
        status = needs.status if terms else self.status[rows]
        on_inputs = [LinearMap.of(term[:, inputs.index]) for term in terms]
        return replace(network, status=status, inputs=inputs), on_inputs

    def _with_function(
        self, network: BoundNetwork, terms: list[LinearMap], rows: np.ndarray, like: xr.Dataset | None
    ) -> BoundNetwork:
        function, climatology, inputs = (
            self._function(rows, terms, like),
            self._space.climatology,
            network.inputs,
        )

        @cache
        def of_climatology() -> np.ndarray:
            assert climatology is not None and inputs is not None and inputs.index is not None
            if terms or self.loads_state:
                return function(climatology.read(inputs.index))
            return ready_made_climatology(climatology.dataset, self.observations)[:, rows]

        return network.with_function(function, of_climatology)

    def _interpolated(self, rows: np.ndarray) -> BoundNetwork:
        return self._linear(rows, self._interpolation[rows])

    @cached_property
    def _interpolation(self) -> Any:
        return self._grid.interpolation(self.observations).weights

    def _function(
        self, rows: np.ndarray, terms: list[LinearMap], like: xr.Dataset | None
    ) -> Callable[[np.ndarray], np.ndarray]:
        """The stencil's function, from members' values at its inputs to checked predictions."""
        function, layout, whole, source = (
            self._stencil.function,
            self._space.layout,
            self.loads_state,
            self.source,
        )
        assert function is not None

        def predict(members: np.ndarray) -> np.ndarray:
            if not len(rows):
                return np.empty((len(members), 0))
            given: list[Any] = [term(members) for term in terms]
            if whole:  # floats stay float64, whatever the file's type, so that small perturbations survive
                given = [
                    layout.rebuild({n: f.view(members).copy() for n, f in layout.variables.items()}, like)
                ]
            predicted = np.array(function(rows, *given), dtype=float, order="C")
            if given and predicted.shape != (len(members), len(rows)):
                raise InputError(
                    f"the operator returned shape {predicted.shape}; for {len(members)} member(s) and "
                    f"{source} it must return an array (member, obs) of shape {(len(members), len(rows))}"
                )
            return predicted

        return predict


def _located(observations: xr.Dataset, names: list[str], tiling: Tiling, variable: np.ndarray) -> Points:
    if not names:
        raise InputError(
            f"{origin(observations, 'observations')}: a radius needs to know where the observations "
            "lie; give their positions under the state's coordinate names"
        )
    return tiling.geometry.locate(observations, variable, tiling.vertical)


def _at_heaviest(network: BoundNetwork) -> Points:
    """Rows that have no position lie at the state value that they weigh most."""
    stencil = network.support.columns.points
    level = None if stencil.level is None else network.heaviest(stencil.level, np.nan)
    return replace(stencil, xyz=network.heaviest(stencil.xyz, np.nan), level=level)
