"""Operators for what is observed of a whole layer: its mean, its integral, or a retrieval's view of it."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import KW_ONLY, replace
from functools import partial
from typing import ClassVar

import numpy as np
import xarray as xr

from xdarn.errors import InputError, origin, suggest
from xdarn.grids.auxiliary_fields import GRAVITY
from xdarn.grids.coordinates import Coordinate
from xdarn.grids.roles import Role, attribute
from xdarn.grids.units import convert, convertible, is_difference, is_salinity, standard_units
from xdarn.observations.columns import live, texts
from xdarn.observations.table import given_status
from xdarn.operators.base import Grid, Operator, Sampler, Stencil
from xdarn.operators.layers import Heights, Layered, Terms, listed, matrix
from xdarn.settings import Settings, kinds, setting, settings

_NAME = kinds.Kind("the name of a column", lambda name: isinstance(name, str), "NAME", str)
_AIR = 0.0289644  # kg / mol
_WATER = 1000.0  # kg / m3
_BY_MOLE = re.compile(r"mole?[ _/]|pp[mbt]v|volume.mixing|vmr")


@settings
class ColumnOperator(Settings, Operator):
    """What the operators on columns share.

    Parameters
    ----------
    levels : str or pair of str, optional
        The column that lists each observation's layer edges or levels, or the two that hold its top and
        bottom. By default they are found by name, as pressure_bounds or depth_top and depth_bottom are.
    along : str, optional
        What those are, such as "depth", "height" or "pressure", if their names do not say.
    kernel : str, optional
        The column that lists each observation's averaging kernel. By default the one with "kernel" in its
        name, if any; "" for none.
    prior : str, optional
        The column that lists the retrieval's prior profile. By default the one with "prior" in its name.
    """

    _: KW_ONLY
    levels: str | tuple[str, ...] | None = setting(
        replace(kinds.NAMES, wanted="the names of one or two columns"), default=None
    )
    along: str | None = setting(replace(_NAME, wanted="the name of a vertical coordinate"), default=None)
    kernel: str | None = setting(_NAME, default=None)
    prior: str | None = setting(_NAME, default=None)

    def stencil(self, grid: Grid, observations: xr.Dataset) -> Stencil:
        sampler = Sampler.of(grid)
        where = origin(observations, "observations")
        heights = Heights.of(observations, self.levels, self.along)  # type: ignore[arg-type]
        lists = {key: name for key, name in self._columns(observations).items() if name}
        values = {key: matrix(observations, name) for key, name in lists.items()}
        edges = 2 if heights is None else heights.values.shape[1]
        sizes = {table.shape[1] for table in values.values()} or {edges - 1}
        if len(sizes) > 1 or not sizes <= {edges - 1, edges if heights else 1}:
            counts = ", ".join(f"{lists[key]!r} has {table.shape[1]}" for key, table in values.items())
            raise InputError(
                f"{where}: {counts} entries a row, but "
                + (f"there are {edges} levels or edges" if heights else "no column gives their levels")
                + "; name the right columns (--levels, --kernel, --prior)"
            )
        if "prior" in values and "kernel" not in values:
            raise InputError(f"{where}: the prior {lists['prior']!r} needs its kernel; name it (--kernel)")
        given = {
            key: (values[key], attribute(observations.variables[n], "units")) for key, n in lists.items()
        }
        terms = partial(self._terms, sampler, observations, given)
        layered = Layered(sampler, observations, heights, self.along, sizes == {edges}, terms)
        rows = layered.rows(sampler.variable)
        self._check(sampler, observations, rows)
        if heights is None and (sampler.variable >= 0).any() and not rows.any():
            name = sampler.names[sampler.variable.max()]
            raise InputError(
                f"{where}: {name!r} has no levels, so {type(self).__name__} has no column to weigh"
            )
        return sampler.predicting(observations, layered.weigh)

    def _columns(self, observations: xr.Dataset) -> dict[str, str | None]:
        """The lists that it reads."""
        kernel = listed(observations, self.kernel, "kernel|^avk$|^ak$", "kernel", lone=True)
        lone = kernel is not None and matrix(observations, kernel).shape[1] == 1
        unwanted = "" if self.kernel == "" and self.prior is None else self.prior
        return {"kernel": kernel, "prior": listed(observations, unwanted, "prior", "prior", lone)}

    def _check(self, sampler: Sampler, observations: xr.Dataset, layered: np.ndarray) -> None:
        """Refuse rows that it cannot predict."""

    def _terms(self, sampler: Sampler, observations: xr.Dataset, given: Given, name: str) -> Terms:
        raise NotImplementedError


Given = dict[str, tuple[np.ndarray, str]]  # each list's values and units


@settings
class LayerMean(ColumnOperator):
    """The mean over a layer or the whole column; with a kernel, a retrieval of it such as XCO2.

    With m the state's mean in each layer, h the layers' shares, a the kernel and p the prior (Rodgers and
    Connor 2003)::

        H(x) = sum(h * (p + a * (m - p)))

    Rows with a blank layer, and variables without levels, are interpolated as usual.

    Parameters
    ----------
    weights : str, optional
        The column that lists the shares h. By default the one named like pressure_weight, or else the
        layers' thicknesses over their sum.

    Examples
    --------
    >>> import xdarn
    >>> ocean = xr.Dataset({"t": (("member", "depth"), [[20.0, 10.0], [22.0, 12.0]])}, {"depth": [0, 100]})
    >>> cast = xr.Dataset({"value": ("obs", [18.0]), "error_std": 1.0, "depth_top": 0, "depth_bottom": 50})
    >>> xdarn.ETKF().assimilate(ocean, cast, xdarn.LayerMean()).diagnostics.background.item()
    18.5
    """

    _: KW_ONLY
    weights: str | None = setting(_NAME, default=None)

    def _columns(self, observations: xr.Dataset) -> dict[str, str | None]:
        weights = listed(observations, self.weights, "pressure_weight|^weights$", "weights")
        return super()._columns(observations) | {"weights": weights}

    def _terms(self, sampler: Sampler, observations: xr.Dataset, given: Given, name: str) -> Terms:
        prior = _as_state(sampler, observations, name, *given["prior"]) if "prior" in given else None

        def terms(rows: np.ndarray, thickness: np.ndarray, _: Coordinate) -> tuple:
            share = given["weights"][0][rows] if "weights" in given else thickness / thickness.sum(1)[:, None]
            return _seen(given, rows, share, None if prior is None else prior[rows], thickness)

        return terms


@settings
class ColumnIntegral(ColumnOperator):
    """The integral over a layer or the whole column: of x dz, or along the air's pressure of x dp / g.

    With c the state's integral over each layer, a the kernel and p the prior's partial columns::

        H(x) = sum(p + a * (c - p))

    H is converted to the observations' units: also to mm of water, and from a mole fraction to mol m-2 or DU.

    Parameters
    ----------
    factor : float, optional
        Multiplies the integral in metres or kg m-2 to give the observations' units, in place of that
        conversion: density times heat capacity, say.

    Examples
    --------
    >>> import xdarn
    >>> q = ("member", "pressure"), [[0.0, 0.009], [0.0, 0.011]], {"units": "kg/kg"}
    >>> air = xr.Dataset({"q": q}, {"pressure": ("pressure", [500, 1000], {"units": "hPa"})})
    >>> layer = {"pressure_top": 500, "pressure_bottom": 1000}
    >>> water = xr.Dataset({"value": ("obs", [24.0], {"units": "mm"}), "error_std": 1.0, **layer})
    >>> xdarn.ETKF().assimilate(air, water, xdarn.ColumnIntegral()).diagnostics.background.round(1).item()
    25.5
    """

    _: KW_ONLY
    factor: float | None = setting(kinds.number(), default=None)

    in_state_units: ClassVar[bool] = False

    def _check(self, sampler: Sampler, observations: xr.Dataset, layered: np.ndarray) -> None:
        rows = live(given_status(observations)) & np.isfinite(sampler.values)
        (codes, labels), (unit, units) = texts(observations, "variable"), _units(observations)
        for number, code, each in {
            *zip(*(a[rows & ~layered] for a in (sampler.variable, codes, unit)), strict=True)
        }:
            what = f"{origin(observations, 'observations')}: observations of {labels[code]!r}"
            if number < 0:
                raise InputError(f"{what} name no state variable; {suggest(labels[code], sampler.names)}")
            own = attribute(sampler.ensemble.variables[sampler.names[number]], "units")
            if (
                convertible(units[each], own)
                and (convert([0, 1], units[each], own, what=what) == [0, 1]).all()
            ):
                continue
            raise InputError(f"{what} that have no layer are interpolated, so give them in {own!r}")

    def _terms(self, sampler: Sampler, observations: xr.Dataset, given: Given, name: str) -> Terms:
        field, (codes, units) = sampler.ensemble.variables[name], _units(observations)
        what = f"{origin(observations, 'observations')}: the integral of {name!r}"

        def terms(rows: np.ndarray, thickness: np.ndarray, along: Coordinate) -> tuple:
            air = along.role is Role.PRESSURE
            if air and along.units is None:
                raise InputError(f"{what} needs the units of the state's {along.name!r}")
            amount = convert(thickness, along.units, "Pa" if air else "m", what=what) / (
                GRAVITY if air else 1
            )
            each = partial(_scale, name, field, "kg m-2" if air else "m", what)
            scale = self.factor or _by_row(codes[rows], units, lambda _, unit: each(unit))
            share, prior = amount * np.reshape(scale, (-1, 1)), None
            if "prior" in given:
                prior, stated = given["prior"][0][rows], given["prior"][1]
                if stated and attribute(field, "units") and convertible(stated, attribute(field, "units")):
                    prior = convert(prior, stated, attribute(field, "units"), what=f"{what}, prior")
                else:  # partial columns
                    own = _by_row(codes[rows], units, lambda _, unit: convert(1, stated, unit, what=what))
                    prior = prior * own[:, None] / share
            return _seen(given, rows, share, prior, thickness)

        return terms


@settings
class AveragingKernel(ColumnOperator):
    """One level of a retrieved profile, whose kernel is that level's row of the matrix A (Rodgers 2000).

    With m the state at the retrieval's levels, or its mean in the layers, and p the prior profile::

        H(x) = prior_value + sum(a * (m - p))

    Parameters
    ----------
    prior_value : str
        The column that holds the prior at the retrieved level itself. It is needed with a prior.

    Examples
    --------
    >>> import xdarn
    >>> air = xr.Dataset({"t": (("member", "z"), [[279.0, 269.0], [281.0, 271.0]])}, {"z": [0, 2000]})
    >>> lists = {"height_levels": [0.0, 2000.0], "kernel": [0.5, 0.25], "prior": [278.0, 274.0]}
    >>> seen = xr.Dataset({"value": ("obs", [279.0]), "error_std": 1.0, "prior_value": 278.0})
    >>> seen = seen.assign({name: ("k", values) for name, values in lists.items()})
    >>> xdarn.ETKF().assimilate(air, seen, xdarn.AveragingKernel()).diagnostics.background.item()
    278.0
    """

    _: KW_ONLY
    prior_value: str = setting(_NAME, default="prior_value")

    def _terms(self, sampler: Sampler, observations: xr.Dataset, given: Given, name: str) -> Terms:
        if "kernel" not in given:
            raise InputError(f"{origin(observations, 'observations')} has no kernel; name it (--kernel)")
        prior, constant = None, np.zeros((observations.sizes["obs"], 1))
        if "prior" in given:
            prior = _as_state(sampler, observations, name, *given["prior"])
            constant = matrix(observations, self.prior_value)
            units = attribute(observations.variables[self.prior_value], "units")
            constant = _as_state(sampler, observations, name, constant, units)
        kernel = given["kernel"][0]
        return lambda rows, *_: (kernel[rows], None if prior is None else prior[rows], constant[rows, 0])


def _seen(
    given: Given, rows: np.ndarray, share: np.ndarray, prior: np.ndarray | None, thickness: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
    """The terms of sum(share * (prior + kernel * (mean - prior)))."""
    constant = np.where(thickness > 0, share * (0.0 if prior is None else prior), 0.0).sum(axis=1)
    return share * (given["kernel"][0][rows] if "kernel" in given else 1.0), prior, constant


def _units(observations: xr.Dataset) -> tuple[np.ndarray, list[str]]:
    return texts(observations, "units", attribute(observations.variables["value"], "units"))


def _by_row(codes: np.ndarray, units: list[str], make: Callable, *shape: int) -> np.ndarray:
    """What `make` gives for the rows of each unit."""
    result = np.full((len(codes), *shape), np.nan)
    for code in np.unique(codes):
        result[codes == code] = make(codes == code, units[code])
    return result


def _as_state(
    sampler: Sampler, observations: xr.Dataset, name: str, values: np.ndarray, stated: str
) -> np.ndarray:
    """A prior in a state variable's units. If it states none, it has those of the observed value."""
    attrs, (codes, units) = sampler.ensemble.variables[name].attrs, _units(observations)
    change = partial(
        convert,
        target=attrs.get("units"),
        difference=is_difference(attrs, name),
        salinity=is_salinity(name, attrs),
        what=f"{origin(observations, 'observations')}: the prior of {name!r}",
    )
    own = np.where(sampler.variable == sampler.names.index(name), codes, -1)

    def converted(rows: np.ndarray, unit: str) -> np.ndarray:
        return change(values[rows], stated or unit or None)

    return _by_row(own, [*units, ""], converted, values.shape[1])


def _scale(name: str, field: xr.Variable, measure: str, what: str, wanted: str) -> float:
    """The factor from a variable's units times a `measure` to those `wanted`."""
    stated = attribute(field, "units")
    if not stated or not wanted:
        return 1.0
    own, words = standard_units(stated), f"{stated} {name} {attribute(field, 'standard_name')}".lower()
    ways = {f"({own}) ({measure})": 1.0}
    if _BY_MOLE.search(words) and measure != "m":
        ways = {f"({own}) (mol m-2)": 1 / _AIR}
    elif re.search("water|humid|vapou?r|^\\S+ (\\S+ )?(q|hus)", words):
        ways[f"({own}) ({measure}) (m3 kg-1)"] = 1 / _WATER
    # UDUNITS drops a temperature's zero from a product, so K m would pass for degC m.
    shifted = own and convertible(own, "K") and standard_units(re.split(r"[ .*]", wanted)[0]) != own
    for units, factor in ways.items():
        if own and not shifted and convertible(units, wanted):
            return float(convert(factor, units, wanted, what=what))
    raise InputError(
        f"{what} is in {stated} times {measure}, which cannot be converted to {wanted!r}; give the number "
        "that does so as factor= (--factor)"
    )
