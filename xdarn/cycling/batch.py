"""Finished cycles, gathered as bare arrays and labelled together."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from xdarn.analysis import labels
from xdarn.analysis.measure import Outcome
from xdarn.analysis.setup import Setup
from xdarn.cycling.clock import Calendar, Clock
from xdarn.cycling.forecast import ArrayForecaster, Forecaster
from xdarn.cycling.schedule import Leg
from xdarn.state.layout import Layout

BATCH_BYTES = 2**23
BATCH_CYCLES = 2**11

SCORES = {
    "rmse_background": "root-mean-square error of the background mean",
    "rmse_analysis": "root-mean-square error of the analysis mean",
    "spread_background": "root-mean-square spread of the background",
    "spread_analysis": "root-mean-square spread of the analysis",
    "rmse_forecast": "root-mean-square error of the mean, averaged over the model steps between analyses",
    "rmse_smoothed": "root-mean-square error of the smoothed mean",
    "spread_smoothed": "root-mean-square spread of the smoothed ensemble",
}
_GRID = ("grid_mapping", "cell_measures", "bounds", "formula_terms")
_OF_ONE_MEMBER = (
    "valid_range",
    "valid_min",
    "valid_max",
    "actual_range",
    "ancillary_variables",
    "cell_methods",
)


class Batch:
    """The cycles of `leg` from its `begin`th on, as many as fit.

    With a `lag`, cycle k settles the smoothed ensemble of cycle k - lag. The later ones are `pending`: they
    count only if the run ends here.
    """

    def __init__(
        self, leg: Leg, setup: Setup, forecaster: Forecaster, begin: int, whole: bool, lag: int | None
    ) -> None:
        self.leg, self.setup, self.forecaster, self.begin, self._lag = leg, setup, forecaster, begin, lag
        size, members = forecaster.layout.size, forecaster.layout.template.sizes["member"]
        fitting = BATCH_BYTES // (8 * size * (2 + members * whole + 2 * (lag is not None)))
        count = min(max(fitting, 1), BATCH_CYCLES, len(leg.times) - begin)
        self.room = range(begin, begin + count)
        self._analysis = np.empty((2, count, size), forecaster.precision)
        self._background = None if leg.truth is None else np.empty((2, count, size))
        self._between = None if leg.approach is None else np.empty((count, *leg.approach.shape[1:]))
        self._members = np.empty((count, members, size)) if whole else None
        self._settled = np.empty((2, 0 if lag is None else count, size))
        self._latest: np.ndarray | None = None
        self._scalars: list[dict[str, Any]] = []
        self._columns: list[dict[str, np.ndarray]] = []

    def __len__(self) -> int:
        return len(self._scalars)

    def approach(self, k: int, state: np.ndarray, now: float) -> np.ndarray:
        """The background of cycle `k`, noting the mean at each model step on the way."""
        assert self._between is not None
        path = self.forecaster.model.trajectory(state, now, self._between.shape[1] + 1)
        np.add.reduce(path[:-1], axis=1, out=self._between[k - self.begin])
        return path[-1]

    def add(self, k: int, outcome: Outcome, smoothed: np.ndarray | None) -> None:
        """Note cycle `k` of the leg, and the `smoothed` ensembles (member, time, value) that end with it."""
        i, moments = k - self.begin, self.forecaster.moments
        moments(outcome.ensemble, self._analysis, i)
        if self._background is not None:
            moments(outcome.background, self._background, i)
        if self._members is not None:
            self._members[i] = self.forecaster.flat(outcome.ensemble)
        if smoothed is not None:
            self._moments(smoothed[:, 0], self._settled, i)
        self._scalars.append(outcome.scalars)
        self._columns.append(outcome.columns)

    def _moments(self, values: np.ndarray, out: np.ndarray, row: int) -> None:
        forecaster, values = self.forecaster, np.ascontiguousarray(values)
        bare = isinstance(forecaster, ArrayForecaster)
        forecaster.moments(values if bare else forecaster.layout.unflatten(values), out, row)

    def close(self, cycles: int, smoothed: np.ndarray | None) -> None:
        """Forget a cycle that was interrupted before the run counted it. `smoothed` is the last one's."""
        self._latest = smoothed
        count = cycles - self.leg.first - self.begin
        del self._scalars[count:], self._columns[count:]

    @property
    def span(self) -> slice:
        """Where these cycles lie in the leg."""
        return slice(self.begin, self.begin + len(self))

    def scalars(self) -> dict[str, np.ndarray]:
        """The filter's diagnostics that have one value a cycle."""
        return {name: np.array([s[name] for s in self._scalars]) for name in next(iter(self._scalars), ())}

    def scores(self) -> dict[str, np.ndarray]:
        """In a twin, the error and spread of each cycle."""
        if self.leg.truth is None or self._background is None:
            return {}
        count, truth, scores = len(self), self.leg.truth[self.span], {}
        for stage, (mean, spread) in (("background", self._background), ("analysis", self._analysis)):
            scores[f"rmse_{stage}"] = self._score(mean[:count] - truth)
            scores[f"spread_{stage}"] = self._score(spread[:count])
        if self.leg.approach is not None and self._between is not None:
            means = self._between[:count] / self.forecaster.layout.template.sizes["member"]
            scores["rmse_forecast"] = _rms(means - self.leg.approach[self.span]).mean(axis=1)
        return scores

    def _smoothed(self, pending: bool) -> tuple[range, np.ndarray]:
        """The cycles whose smoothed ensembles are settled here, or are pending; and their moments."""
        if self._lag is None or self._latest is None:
            return range(0), self._settled
        first, edge = -self.leg.first, self.span.stop - self._lag
        if not pending:
            cycles = range(max(self.begin - self._lag, first), edge)
            return cycles, self._settled[:, len(self) - len(cycles) : len(self)]
        cycles = range(max(edge, first), self.span.stop)
        moments = np.empty((2, len(cycles), self._latest.shape[2]))
        for i in range(len(cycles)):
            self._moments(self._latest[:, i - len(cycles)], moments, i)
        return cycles, moments

    def smoothed_scores(self, pending: bool = False) -> dict[str, np.ndarray]:
        """In a twin, the error and spread of the smoothed ensembles that are settled, or are `pending`."""
        cycles, (mean, spread) = self._smoothed(pending)
        if self.leg.truth is None or not cycles:
            return {}
        truth = np.array([self.leg.true_state(k) for k in cycles])
        return {"rmse_smoothed": self._score(mean - truth), "spread_smoothed": self._score(spread)}

    def _score(self, values: np.ndarray) -> np.ndarray:
        """The root mean square of each flat state, its parameters aside."""
        fields, parameters = self.forecaster.layout.variables, self.setup.method.parameters
        state = [values[:, one.span] for name, one in fields.items() if name not in parameters]
        return _rms(np.hstack(state) if parameters and state else values)

    def label_smoothed(self, pending: bool = False) -> dict[str, xr.Dataset]:
        """As `label`, for the smoothed ensembles that are settled, or are `pending`."""
        (cycles, (mean, spread)), layout = self._smoothed(pending), self.forecaster.layout
        if not cycles:
            return {}
        time = self.forecaster.clock.coordinate(np.array([self.leg.time(k) for k in cycles]))
        fields = FieldLabeller(layout, time)
        parts = {"smoothed_mean": fields(mean), "smoothed_spread": as_spread(fields(spread), layout)}
        if scores := self._labelled(self.smoothed_scores(pending)):
            parts["smoothed_scores"] = xr.Dataset(scores, {"time": time})
        return parts

    def _labelled(self, scores: dict[str, np.ndarray]) -> dict[str, xr.Variable]:
        units = units_of(self.forecaster.layout)
        return {
            name: xr.Variable("time", v, {"long_name": SCORES[name], **units}) for name, v in scores.items()
        }

    def label(self) -> dict[str, xr.Dataset]:
        """These cycles as Datasets on `time`, by the name of the file that holds each."""
        count, layout, clock = len(self), self.forecaster.layout, self.forecaster.clock
        time = clock.coordinate(self.leg.times[self.span])
        fields = FieldLabeller(layout, time)
        parts = {
            "mean": fields(self._analysis[0, :count]),
            "spread": as_spread(fields(self._analysis[1, :count]), layout),
            "diagnostics": self._diagnostics(time, clock),
        }
        if self._members is not None:
            parts["ensembles"] = fields(self._members[:count])
        if self.leg.truth is not None:
            parts["truth"] = fields(self.leg.truth[self.span])
        return parts | self.label_smoothed()

    def _diagnostics(self, time: xr.Variable, clock: Clock) -> xr.Dataset:
        edges = self.leg.edges[self.begin : self.begin + len(self) + 1]
        rows = np.arange(edges[0], edges[-1])
        names = next(iter(self._columns), ())
        columns = {name: np.concatenate([c[name] for c in self._columns]) for name in names}
        found = self.setup.observing, self.scalars(), columns, rows
        data, coords = labels.variables(*found, ("time",), self.leg.mixed_units)
        first = self.leg.first + self.begin
        cycle = np.repeat(np.arange(first, first + len(self), dtype=np.int32), np.diff(edges))
        data["cycle"] = xr.Variable("obs", cycle, {"long_name": "index into time of the analysis"})
        if self.leg.rows is not None:
            about = {"long_name": "index in the observations given"}
            data["row"] = xr.Variable("obs", self.leg.rows[rows], about)
        if isinstance(clock, Calendar) and "obs_time" in coords:
            coords["obs_time"].encoding = clock.encoding()
        coords = {name: coord for name, coord in coords.items() if name != "obs" and name not in data}
        return xr.Dataset(data | self._labelled(self.scores()), coords | {"time": time})


def units_of(layout: Layout) -> dict[str, str]:
    """The `units` attribute of a score over the whole state, if its variables share one."""
    units = {layout.template.variables[name].attrs.get("units") for name in layout.variables}
    return {} if len(units) > 1 or None in units else {"units": str(units.pop())}


def _rms(values: np.ndarray) -> np.ndarray:
    """Along the last axis, masked cells aside."""
    with np.errstate(over="ignore", invalid="ignore"):
        squares, wet = values * values, ~np.isnan(values)
        if not wet.all():
            squares[~wet] = 0.0
        return np.sqrt(squares.sum(axis=-1) / wet.sum(axis=-1))


class FieldLabeller:
    """Labels flat states with the ensemble's grid, and with `time` in place of the ensemble's own."""

    def __init__(self, layout: Layout, time: xr.Variable) -> None:
        self._layout, template = layout, layout.template
        variables = template.variables
        links = (str(v.attrs.get(key, "")) for v in variables.values() for key in _GRID)
        wanted = {*template.coords, *" ".join(links).replace(":", " ").split()}
        wanted -= {"time", variables["time"].attrs.get("bounds")} if "time" in variables else set()
        grid = {
            name: variable.isel(time=0) if "time" in variable.dims else variable
            for name, variable in variables.items()
            if name in wanted and "member" not in variable.dims and not _tells_the_time(variable)
        }
        coords = {name: grid.pop(name) for name in list(grid) if name in template.coords}
        self._grid = xr.Dataset(grid, {"time": time, **coords})

    def __call__(self, flat: np.ndarray) -> xr.Dataset:
        """The Dataset of (time, value) or (time, member, value)."""
        template, leading = self._layout.template, ("time", "member")[: flat.ndim - 1]
        fields = {}
        for name, field in self._layout.variables.items():
            sizes = {dim: size for dim, size in zip(field.dims, field.shape, strict=True) if dim != "time"}
            data = flat[..., field.span].reshape(*flat.shape[:-1], *sizes.values())
            like = template.variables[name]
            attrs = {key: value for key, value in like.attrs.items() if key not in _OF_ONE_MEMBER}
            links = {key: value for key, value in like.encoding.items() if key in (*_GRID, "coordinates")}
            data = data.astype(np.result_type(field.dtype, np.float32))
            fields[name] = xr.Variable((*leading, *sizes), data, attrs, links)
        if "member" in leading and "member" in template.variables:
            fields["member"] = template.variables["member"]
        return self._grid.assign(fields)


def _tells_the_time(variable: xr.Variable) -> bool:
    """Whether a coordinate, such as a valid time or a lead time, is true of the first ensemble alone."""
    return variable.dims == ("time",) or (variable.size == 1 and variable.dtype.kind in "Mm")


def as_spread(fields: xr.Dataset, layout: Layout) -> xr.Dataset:
    """`fields`, described in place as standard deviations."""
    for name in layout.variables:
        attrs = fields.variables[name].attrs
        standard = attrs.pop("standard_name", name)
        attrs["long_name"] = f"ensemble standard deviation of {attrs.get('long_name', standard)}"
        if "units_metadata" in attrs:
            attrs["units_metadata"] = "temperature: difference"
    return fields
