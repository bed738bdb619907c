"""The observing network of a twin experiment."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse
import xarray as xr

from xdarn.errors import InputError, suggest
from xdarn.operators.base import Fixed, Stencil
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


class _OfState(Fixed):
    in_state_units = True


class Instruments:
    """A network laid over a state, with the random numbers of one seed."""

    def __init__(
        self, network: Network, layout: Layout, noise: np.random.Generator, moves: np.random.Generator
    ):
        self.network, self.layout, self._noise, self._moves = network, layout, noise, moves
        wanted = np.zeros(layout.size, dtype=bool)
        for name in network.variables or layout.variables:
            if name not in layout.variables:
                raise InputError(
                    f"Network: the state has no variable {name!r}; {suggest(name, layout.variables)}"
                )
            wanted[layout.variables[name].span] = True
        self._candidates = np.flatnonzero(wanted & np.isfinite(layout.flatten(layout.template)[0]))
        self.count = max(round(network.fraction * len(self._candidates)), 1)
        self._positions = _positions(layout)
        observed = (layout.template.variables[name] for name in network.variables or layout.variables)
        self.mixed_units = len({variable.attrs.get("units") for variable in observed}) > 1

    def observe(self, truth: np.ndarray, times: np.ndarray) -> tuple[xr.Dataset, Any]:
        """Observations of the flat states `truth`, and the operator that predicts them."""
        network, sites = self.network, self._sites(len(truth))
        # Noise is drawn for every value, observed or not, so that it is the same under any network.
        noise = np.take_along_axis(self._noise.standard_normal(truth.shape), sites, axis=1)
        exact = np.take_along_axis(truth, sites, axis=1)
        if network.function is not None:
            exact = np.asarray(network.function(exact))
            if exact.shape != noise.shape:
                raise InputError("Network: function must act on each value of an array, and keep its shape")
        sites = sites.ravel()
        columns = {
            "value": (exact + network.error_std * noise).ravel(),
            "error_std": np.full(len(sites), network.error_std / np.sqrt(network.understatement)),
            "time": np.repeat(times, self.count),
        }
        table: dict[str, Any] = {name: ("obs", column) for name, column in columns.items()}
        table |= {name: ("obs", values[sites], attrs) for name, (values, attrs) in self._positions.items()}
        ends = np.arange(len(sites) + 1)
        matrix = scipy.sparse.csr_array(
            (np.ones(len(sites)), sites, ends), shape=(len(sites), self.layout.size)
        )
        through = network.function
        return xr.Dataset(table), _OfState(
            Stencil(matrix, None if through is None else lambda rows, x: through(x))
        )

    def _sites(self, cycles: int) -> np.ndarray:
        total = len(self._candidates)
        if self.network.moving:
            chosen = np.sort(self._moves.random((cycles, total)).argsort(axis=1)[:, : self.count], axis=1)
        else:
            chosen = np.tile(np.arange(self.count) * total // self.count, (cycles, 1))
        return self._candidates[chosen]


def _positions(layout: Layout) -> dict[str, tuple[np.ndarray, dict[str, Any]]]:
    """The variable and coordinates of each flat value, with their attributes."""
    template, positions = layout.template, {}
    places = {
        str(name): c.variable for name, c in template.coords.items() if c.ndim and c.dtype.kind in "fiu"
    }
    for field in layout.variables.values():
        sizes = dict(zip(field.dims, field.shape, strict=True))
        own = {name: place for name, place in places.items() if set(place.dims) <= set(sizes)}
        for name, place in (own or {dim: xr.Variable(dim, np.arange(n)) for dim, n in sizes.items()}).items():
            if name not in positions:
                attrs = {k: v for k, v in place.attrs.items() if k not in ("bounds", "modulo")}
                positions[name] = (np.full(layout.size, np.nan), attrs)
            positions[name][0][field.span] = place.set_dims(sizes).values.ravel()
    positions.pop("time", None)
    if len(layout.variables) > 1:
        lengths = [field.span.stop - field.start for field in layout.variables.values()]
        positions["variable"] = (np.repeat(np.array(list(layout.variables), dtype=object), lengths), {})
    return positions
