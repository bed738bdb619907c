"""Observations of a column: their layers or levels, kernels and priors, and their weights on the state."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr
from scipy import sparse

from xdarn.errors import InputError, origin, suggest
from xdarn.flags import Status
from xdarn.grids.auxiliary_fields import SURFACE_PRESSURE
from xdarn.grids.coordinates import Coordinate, ObservedCoordinates, numbers, units_of
from xdarn.grids.interpolation import find_corners, flat_index
from xdarn.grids.locators import AxisLocator
from xdarn.grids.masks import masked, unmasked
from xdarn.grids.profiles import Profiles, upward
from xdarn.grids.roles import PHYSICAL, Role, attribute, role_of
from xdarn.grids.units import convert
from xdarn.grids.vertical import Levels
from xdarn.observations.spellings import other_end
from xdarn.operators.base import Sampler, Stencil

_VALUES_AT_ONCE = 500_000
_PART = re.compile(
    r"(?i)(^|_)(top|bottom|bot|upper|lower|min|max|bounds|bnds|edges?|interfaces|levels?|layers?|grid)(?=_|$)"
)


def matrix(observations: xr.Dataset, name: str) -> np.ndarray:
    """A column as (obs, k) numbers, also if all rows share them."""
    where = origin(observations, "observations")
    if name not in observations.variables:
        raise InputError(f"{where} has no column {name!r}; {suggest(name, observations.variables)}")
    column, count = observations.variables[name], observations.sizes["obs"]
    others = {dim: size for dim, size in column.sizes.items() if dim != "obs"}
    if len(others) > 1 or column.dtype.kind not in "fiu":
        raise InputError(f"{where}: {name!r} must hold a number or a list of numbers for each observation")
    return numbers(column.set_dims({"obs": count, **others})).reshape(count, math.prod(others.values()))


def listed(
    observations: xr.Dataset, given: str | None, spelt: str, setting: str, lone: bool = False
) -> str | None:
    """The column that a setting names, or else the one list whose name is so `spelt`.

    Failing a list, a `lone` number a row will do.
    """
    if given is not None:
        return given or None
    lists = (name for name in _lists(observations) if name not in observations.dims)
    found = [name for name in lists if re.search(spelt, name, re.IGNORECASE)]
    if lone and not found:
        plain = (str(name) for name, column in observations.variables.items() if column.dtype.kind == "f")
        found = [name for name in plain if re.search(spelt, name, re.IGNORECASE) and name != "prior_value"]
    if len(found) > 1:
        raise InputError(
            f"{origin(observations, 'observations')}: both {found[0]!r} and {found[1]!r} could be the "
            f"{setting}; choose one with {setting}= (--{setting})"
        )
    return next(iter(found), None)


def _lists(observations: xr.Dataset) -> list[str]:
    columns = observations.variables.items()
    return [str(name) for name, v in columns if {*v.dims} - {"obs", "obs_2", "member"}]


@dataclass(frozen=True)
class Heights:
    """The vertical positions of each row, (obs, k), as a column that is called `name` would give them."""

    name: str
    values: np.ndarray
    attrs: dict

    @classmethod
    def of(cls, observations: xr.Dataset, given: tuple[str, ...] | None, along: str | None) -> Heights | None:
        """From the `given` columns, or else from those whose names or attributes say that they are such."""
        names = given or _spelt(observations, along)
        if not names:
            return None
        values = np.hstack([matrix(observations, name) for name in names])
        where, columns = origin(observations, "observations"), [observations.variables[n] for n in names]
        name, attrs = _meaning(observations, names[0])
        units = {units_of(n, column) for n, column in zip(names, columns, strict=True)} - {None}
        if len(units) > 1 or values.shape[1] < 2:
            raise InputError(f"{where}: {', '.join(names)} must give two or more levels a row, in one unit")
        attrs |= {"units": units.pop()} if units else {}
        if along is None and role_of(name, xr.Variable((), 0.0, attrs)) not in PHYSICAL:
            raise InputError(f"{where}: say whether {names[0]!r} is a depth, height or pressure (--along)")
        return cls(along or name, values, attrs)

    def read(self, observations: xr.Dataset, rows: np.ndarray, coordinate: Coordinate) -> np.ndarray | None:
        """Some rows in the terms of a state's coordinate; None if they are of another kind."""
        values = self.values[rows]
        table = xr.Dataset({self.name: ("obs", values.ravel(), self.attrs)})
        table.encoding = observations.encoding
        latitude = ObservedCoordinates(observations).read(Coordinate("latitude", Role.LATITUDE))
        if latitude is not None:  # for the weight of the water
            table["latitude"] = "obs", np.repeat(latitude[rows], values.shape[1])
        found = ObservedCoordinates(table).read(coordinate)
        if found is None or (np.isnan(found).all() and not np.isnan(values).all()):
            return None
        return found.reshape(values.shape)


def _meaning(observations: xr.Dataset, name: str) -> tuple[str, dict]:
    """The position that a column of bounds or levels is of, with its attributes."""
    own = observations.variables[name].attrs
    for other, column in observations.variables.items():
        if attribute(column, "bounds") == name:
            return str(other), column.attrs | own
    plain = _PART.sub("", name).strip("_") or name
    parent = observations.variables.get(plain)
    return plain, ({} if parent is None else parent.attrs) | own


def _spelt(observations: xr.Dataset, along: str | None) -> tuple[str, ...]:
    """Such columns as pressure_bounds, or depth_top and depth_bottom."""

    def role(name: str) -> Role | None:
        plain, attrs = _meaning(observations, name)
        return role_of(plain, xr.Variable((), 0.0, attrs))

    names = [str(name) for name in observations.variables]
    found: list[tuple[str, ...]] = [(name,) for name in _lists(observations) if role(name) in PHYSICAL]
    pairs = ((name, bottom) for name in names if (bottom := other_end(name, names)))
    found += [pair for pair in pairs if "top" in pair[0].lower() or role(pair[0]) in PHYSICAL]
    found = [each for each in found if along and role(each[0]) is role_of(along)] or found
    if len(found) > 1:
        raise InputError(
            f"{origin(observations, 'observations')}: both {found[0][0]!r} and {found[1][0]!r} could give "
            "the layers; choose with levels= (--levels)"
        )
    return found[0] if found else ()


#: From rows, their layers' thicknesses and the vertical coordinate, to what multiplies each layer's mean,
#: the prior of that mean, if any, and the constant in each row.
Terms = Callable[[np.ndarray, np.ndarray, Coordinate], tuple[np.ndarray, np.ndarray | None, np.ndarray]]


@dataclass(frozen=True)
class Layered:
    """Weighs the layers between `heights`, or the whole column if there are none; or the levels, if `points`.

    ::

        H(x) = constant + sum over layers of factor * (mean of x - prior)

    With a prior, what lies beyond the state's column is taken to equal it. Without, a column that ends short
    leaves the observation to the others around it.
    """

    sampler: Sampler
    observations: xr.Dataset
    heights: Heights | None
    along: str | None
    points: bool
    terms: Callable[[str], Terms]

    def rows(self, variable: np.ndarray) -> np.ndarray:
        """Which rows are of a column: their variable has levels, and they have not left the layer blank."""
        deep = [self.sampler.geometry.grid(name).vertical is not None for name in self.sampler.names]
        given = True if self.heights is None else ~np.isnan(self.heights.values).all(axis=1)
        return np.array([*deep, False])[variable] & given

    def weigh(self, variable: np.ndarray) -> Stencil:
        """The stencil of any variable in each row. Rows that are not of a column are interpolated."""
        sampler, layered = self.sampler, self.rows(variable)
        plain = sampler.linear(self.observations, np.where(layered, -1, variable))
        weights, status = unmasked(sampler.geometry, plain.weights, plain.status)  # type: ignore[arg-type]
        offset, parts = np.zeros(len(status)), [weights.tocoo()]
        for number, name in enumerate(sampler.names):
            if len(rows := np.flatnonzero(layered & (variable == number))):
                parts += self._entries(name, rows, status, offset)
        data, row, col = (np.concatenate([getattr(p, key) for p in parts]) for key in ("data", "row", "col"))
        return Stencil(
            sparse.csr_array((data, (row, col)), shape=weights.shape), status=status, offset=offset
        )

    def _way(self, name: str, rows: np.ndarray) -> tuple[AxisLocator | Levels, np.ndarray | None]:
        """The variable's first vertical coordinate that the rows can be put on, and their positions on it."""
        ways = [w for w in self.sampler.geometry.grid(name).levels if w.coordinates[0].role in PHYSICAL]
        heights = self.heights or (self.along and Heights(self.along, np.full((len(rows), 1), np.nan), {}))
        if not heights and ways:  # the air's whole column is weighed by its mass
            air = [w for w in ways if w.coordinates[0].role is Role.PRESSURE]
            return ([w for w in air if not w.coordinates[0].of_sea_pressure] or ways)[0], None
        for way in ways if heights else ():
            some = rows if self.heights else np.arange(len(rows))
            if (found := heights.read(self.observations, some, way.coordinates[0])) is not None:  # type: ignore[union-attr]
                return way, upward(way) * found if self.heights else None
        known = " or ".join(dict.fromkeys(str(way.coordinates[0]) for way in ways))
        raise InputError(
            f"{origin(self.observations, 'observations')}: layers of {name!r} "
            + (f"must be given by {known}" if known else "need levels that are depths, heights or pressures")
        )

    def _entries(
        self, name: str, rows: np.ndarray, status: np.ndarray, offset: np.ndarray
    ) -> Iterator[sparse.coo_array]:
        """The weights of one variable's rows, whose `status` and `offset` are filled in."""
        geometry, (way, positions), terms = self.sampler.geometry, self._way(name, rows), self.terms(name)
        own, observed = geometry.faultless(name), ObservedCoordinates(self.observations)
        steps, dims = [step for step in own.steps if way not in step.ways], list(own.sizes)
        stride = math.prod(own.sizes[dim] for dim in dims[dims.index(way.dims[0]) + 1 :])
        levels = stride * np.arange(own.sizes[way.dims[0]])
        for part in np.array_split(np.arange(len(rows)), 1 + len(rows) * len(levels) // _VALUES_AT_ONCE):
            for batch, corners, outcome in find_corners(name, steps, observed, rows[part]):
                status[batch] = outcome
                row, corner = np.nonzero(corners.weight > 0)
                if not len(row):
                    continue
                index = (
                    geometry.spans[name].start + flat_index(corners, own.sizes)[row, corner, None] + levels
                )
                dry = masked(geometry, index.ravel()).reshape(index.shape)
                profiles = Profiles(way, corners, row, corner, dry)
                if positions is None:
                    at = self._whole(name, way.coordinates[0], profiles, index[:, 0])
                else:
                    at = positions[np.searchsorted(rows, batch[row])]
                weights, constant, reason = self._column(profiles, at, partial(terms, batch[row]), way)
                share = corners.weight[row, corner] * (reason == Status.USED)
                reached = np.bincount(row, share, len(batch))
                share /= np.where(reached > 0, reached, 1)[row]
                failed = reached[row] == 0
                status[batch[row[failed]]] = reason[failed]
                offset[batch] = np.bincount(row, share * np.nan_to_num(constant), len(batch))
                entry, level = np.nonzero(weights * share[:, None])
                data = weights[entry, level] * share[entry]
                shape = len(status), self.sampler.size
                yield sparse.coo_array((data, (batch[row[entry]], index[entry, level])), shape=shape)

    def _whole(self, name: str, along: Coordinate, profiles: Profiles, index: np.ndarray) -> np.ndarray:
        """The ends of whole columns. The air's goes down to the surface pressure, if the state has it."""
        geometry, ends = self.sampler.geometry, profiles.whole.copy()
        if along.role is Role.PRESSURE and along.units and not along.of_sea_pressure:
            own = geometry.grid(name)
            if (ground := SURFACE_PRESSURE.find(self.sampler.ensemble, own.sizes, own.vertical)) is not None:
                ends[:, 1] = convert(geometry.sample(ground, name, index), "Pa", along.units, what=along.name)
        return ends

    def _column(
        self, profiles: Profiles, at: np.ndarray, terms: Callable, way: AxisLocator | Levels
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each column: the weights of its levels, its constant, and 0 or why it cannot serve."""
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.points:
                exists, inside = np.isfinite(at), profiles.covers(at).astype(float)
                edges = np.hstack([at[:, :1], at, np.full((len(at), 1), np.nan)])
                thickness = np.nansum(np.abs([edges[:, 2:] - at, at - edges[:, :-2]]), axis=0) / 2
                valid = exists.any(axis=1)
            else:
                step = np.diff(at, axis=1)
                exists, thickness = np.isfinite(step), np.abs(step)
                inside = np.abs(np.diff(at.clip(*(end[:, None] for end in profiles.extent)), axis=1) / step)
                valid = (step > 0).any(axis=1) != (step < 0).any(axis=1)
                exists &= step != 0
            factor, prior, constant = terms(np.where(exists, thickness, 0.0), way.coordinates[0])
            factor, inside = np.where(exists, factor, 0.0), np.nan_to_num(inside)
            if prior is not None:
                constant = constant - np.where(exists, factor * prior * inside, 0.0).sum(axis=1)
            if self.points:
                weights = profiles.values(at, factor * inside)
            else:
                each = np.pad(np.where(exists, factor / step, 0.0), ((0, 0), (1, 1)))
                weights = profiles.integrals(at, each[:, :-1] - each[:, 1:])
        short = (np.isfinite(at) & ~profiles.covers(at)).any(axis=1) & (prior is None)
        reasons = {
            Status.MASKED: np.isnan(profiles.extent[0]),
            Status.MISSING_POSITION: np.isfinite(at).sum(axis=1) < 2 - self.points,
            Status.INVALID_POSITION: ~valid | np.isinf(at).any(axis=1),
            Status.NOT_PREDICTED: ~np.isfinite(factor.sum(axis=1) + constant),
            Status.OUTSIDE_GRID: short | ~inside.any(axis=1),
        }
        return weights, constant, np.select(list(reasons.values()), list(map(int, reasons)), 0)
