"""The observing network of a twin experiment, and the synthetic observations that it makes of the truth.

States are flat: one vector holds all the state variables side by side. A *site* is a position in that vector.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import scipy.sparse
import xarray as xr

from xdarn.errors import InputError, suggest
from xdarn.operators.base import Fixed, Operator, Stencil
from xdarn.settings import Settings, kinds, setting, settings
from xdarn.state.layout import Layout


@settings
class Network(Settings):
    """Which state values a twin observes at each analysis, and how well.

    Parameters
    ----------
    fraction : float
        The share of values observed, evenly spaced from the first: 0.5 is every other one.
    error_std : float
        The standard deviation of the noise added to the truth.
    understatement : float
        The filter is told the true error variance divided by this.
    function : callable, optional
        Applied to each observed value before the noise, which makes H nonlinear: ``lambda x: x**3``.
    variables : list of str, optional
        The state variables to observe; by default all.
    moving : bool
        Draw other values to observe at each analysis.
    """

    fraction: float = setting(kinds.number(above=0, most=1), default=1.0)
    error_std: float = setting(kinds.number(above=0), default=1.0)
    understatement: float = setting(kinds.number(above=0), default=1.0)
    function: Callable[[np.ndarray], np.ndarray] | None = setting(
        kinds.function("a function of an array"), default=None
    )
    variables: Sequence[str] | None = setting(kinds.NAMES, default=None)
    moving: bool = setting(kinds.SWITCH, default=False)


class _SyntheticOperator(Fixed):
    """An operator that is known beforehand, and whose predictions are in the units of the state."""

    in_state_units = True


class ObservationSimulator:
    """Makes the observations of `network` from true states that are in the order of `layout`.

    `noise_rng` draws the observation errors, and `site_rng` the sites of a moving network.
    """

    def __init__(
        self,
        network: Network,
        layout: Layout,
        *,
        noise_rng: np.random.Generator,
        site_rng: np.random.Generator,
    ) -> None:
        self._network = network
        self._layout = layout
        self._noise_rng = noise_rng
        self._site_rng = site_rng

        names = network.variables or list(layout.variables)
        is_of_observed_variable = np.zeros(layout.size, dtype=bool)
        for name in names:
            if name not in layout.variables:
                raise InputError(
                    f"Network: the state has no variable {name!r}; {suggest(name, layout.variables)}"
                )
            is_of_observed_variable[layout.variables[name].span] = True
        is_unmasked = np.isfinite(layout.flatten(layout.template)[0])
        self._candidate_sites = np.flatnonzero(is_of_observed_variable & is_unmasked)
        self._position_columns = _position_columns(layout)

        #: The number of observations at each analysis.
        self.count = max(round(network.fraction * len(self._candidate_sites)), 1)
        #: Whether the observed variables differ in their units.
        self.mixed_units = len({layout.template.variables[name].attrs.get("units") for name in names}) > 1

    def observe(self, truth: np.ndarray, times: np.ndarray) -> tuple[xr.Dataset, Operator]:
        """Return observations of the states `truth`, (time, value), and the operator that predicts them."""
        network = self._network
        sites = self._choose_sites(len(truth))  # (time, count)

        # Noise is drawn for every value, observed or not, so that it is the same under any network.
        noise = np.take_along_axis(self._noise_rng.standard_normal(truth.shape), sites, axis=1)
        exact = np.take_along_axis(truth, sites, axis=1)
        if network.function is not None:
            exact = np.asarray(network.function(exact))
            if exact.shape != noise.shape:
                raise InputError("Network: function must act on each value of an array, and keep its shape")

        sites = sites.ravel()
        stated_error_std = network.error_std / np.sqrt(network.understatement)
        table: dict[Hashable, Any] = {
            "value": ("obs", (exact + network.error_std * noise).ravel()),
            "error_std": ("obs", np.full(len(sites), stated_error_std)),
            "time": ("obs", np.repeat(times, self.count)),
        }
        for name, column in self._position_columns.items():
            table[name] = ("obs", column.values[sites], column.attrs)
        return xr.Dataset(table), self._operator(sites)

    def _choose_sites(self, cycles: int) -> np.ndarray:
        """Return the sites observed in each cycle, (cycle, count): evenly spaced, or drawn anew each time."""
        candidates = len(self._candidate_sites)
        if self._network.moving:
            shuffled = self._site_rng.random((cycles, candidates)).argsort(axis=1)
            chosen = np.sort(shuffled[:, : self.count], axis=1)
        else:
            evenly_spaced = np.arange(self.count) * candidates // self.count
            chosen = np.tile(evenly_spaced, (cycles, 1))
        return self._candidate_sites[chosen]

    def _operator(self, sites: np.ndarray) -> Operator:
        """Return H: a matrix that picks each observation's site, and then the network's function, if any."""
        row_starts = np.arange(len(sites) + 1)
        shape = (len(sites), self._layout.size)
        selection = scipy.sparse.csr_array((np.ones(len(sites)), sites, row_starts), shape=shape)

        function = self._network.function
        if function is None:
            return _SyntheticOperator(Stencil(selection, None))
        return _SyntheticOperator(Stencil(selection, lambda rows, values: function(values)))


def _position_columns(layout: Layout) -> dict[Hashable, xr.Variable]:
    """Return the columns that say where an observation is, with one entry for every site.

    There is one for each numeric coordinate, which is NaN in variables that lack it. A variable with no
    coordinates is placed by its indices. If there are several variables, a last column names them.
    """
    numeric_coordinates = {
        str(name): coordinate.variable
        for name, coordinate in layout.template.coords.items()
        if coordinate.ndim and coordinate.dtype.kind in "fiu"
    }

    columns: dict[Hashable, xr.Variable] = {}
    for field in layout.variables.values():
        sizes = dict(zip(field.dims, field.shape, strict=True))
        coordinates = {
            name: coordinate
            for name, coordinate in numeric_coordinates.items()
            if set(coordinate.dims) <= set(sizes)
        }
        if not coordinates:
            coordinates = {dim: xr.Variable(dim, np.arange(size)) for dim, size in sizes.items()}

        for name, coordinate in coordinates.items():
            if name not in columns:
                attrs = {
                    key: value for key, value in coordinate.attrs.items() if key not in ("bounds", "modulo")
                }
                columns[name] = xr.Variable("site", np.full(layout.size, np.nan), attrs)
            columns[name].values[field.span] = coordinate.set_dims(sizes).values.ravel()
    columns.pop("time", None)

    if len(layout.variables) > 1:
        names = np.array(list(layout.variables), dtype=object)
        lengths = [field.span.stop - field.start for field in layout.variables.values()]
        columns["variable"] = xr.Variable("site", np.repeat(names, lengths))
    return columns
