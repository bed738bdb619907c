"""Operators for observations of a vertical column: a layer's mean, its integral, or a satellite retrieval.

All of them are linear in the state's mean m_k over each layer k, or its value at each level::

    H(x) = constant + sum over k of factor_k * (m_k - prior_k)

Each operator here only works out those `LayerTerms`. `layer_positions` reads where the layers lie, and
`layers` turns the terms into weights on the state.

"Prior" means the retrieval's a priori profile, not the background ensemble. A "per-layer column" is a
variable of the observations that holds a list for each row, with an entry for each layer or level.
"""

from __future__ import annotations

from dataclasses import KW_ONLY, replace
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np
import xarray as xr

from xdarn.errors import InputError, origin, suggest
from xdarn.grids.auxiliary_fields import GRAVITY
from xdarn.grids.coordinates import Coordinate
from xdarn.grids.roles import Role, attribute
from xdarn.grids.units import convert, convertible
from xdarn.observations.columns import is_live_row, text_column, value_units
from xdarn.observations.table import read_status
from xdarn.operators.base import Grid, Operator, Sampler, Stencil
from xdarn.operators.column_units import factor_for_each_row, integral_factor, prior_in_state_units
from xdarn.operators.layer_positions import LayerPositions, find_per_layer_column, read_per_layer
from xdarn.operators.layers import LayerStencils, LayerTerms, TermsOfRows
from xdarn.settings import Settings, kinds, setting, settings

_NAME = kinds.Kind("the name of a column", lambda name: isinstance(name, str), metavar="NAME", parse=str)


class PerLayerColumn(NamedTuple):
    """A kernel, a prior or weights, as read from the observations."""

    name: str
    #: On (obs, layer).
    values: np.ndarray
    #: The column's own `units` attribute; "" if it has none.
    units: str


#: The per-layer columns that the observations have, under the keys "kernel", "prior" and "weights".
PerLayerInputs = dict[str, PerLayerColumn]


@settings
class ColumnOperator(Settings, Operator):
    """The base of the operators on vertical columns. A subclass supplies `_terms`.

    Parameters
    ----------
    levels : str or pair of str, optional
        The column that lists each observation's layer edges or levels, or the two that hold its top and
        bottom. By default they are found by name, as pressure_bounds or depth_top and depth_bottom are.
    along : str, optional
        What the levels measure, such as "depth", "height" or "pressure", if their names do not say.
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
        positions = LayerPositions.find(observations, self.levels, self.along)  # type: ignore[arg-type]
        inputs = self._read_inputs(observations)
        _check_inputs(inputs, positions, origin(observations, "observations"))

        # Lists as long as the positions are values at levels; lists one shorter are for the layers between.
        lengths = {column.values.shape[1] for column in inputs.values()}
        at_levels = positions is not None and lengths == {positions.values.shape[1]}
        stencils = LayerStencils(
            sampler=sampler,
            observations=observations,
            positions=positions,
            along=self.along,
            at_levels=at_levels,
            terms_of_variable=partial(self._terms, sampler, observations, inputs),
        )

        has_layers = stencils.has_layers(sampler.variable)
        self._check_rows(sampler, observations, has_layers)
        if positions is None and (sampler.variable >= 0).any() and not has_layers.any():
            name = sampler.names[sampler.variable.max()]
            raise InputError(
                f"{origin(observations, 'observations')}: {name!r} has no levels, so "
                f"{type(self).__name__} has no column to weigh"
            )
        return sampler.of_observed_quantity(observations, stencils.make)

    def _read_inputs(self, observations: xr.Dataset) -> PerLayerInputs:
        """Read those of this operator's per-layer columns that the observations have."""
        inputs = {}
        for key, name in self._input_names(observations).items():
            if name:
                values = read_per_layer(observations, name)
                units = attribute(observations.variables[name], "units")
                inputs[key] = PerLayerColumn(name=name, values=values, units=units)
        return inputs

    def _input_names(self, observations: xr.Dataset) -> dict[str, str | None]:
        """Return the name of each per-layer column that this operator reads; None where there is none."""
        kernel = find_per_layer_column(
            observations, setting="kernel", chosen=self.kernel, pattern="kernel|^avk$|^ak$", or_scalar=True
        )
        one_layer = kernel is not None and read_per_layer(observations, kernel).shape[1] == 1

        chosen_prior = self.prior
        if self.kernel == "" and self.prior is None:  # switching the kernel off switches its prior off too
            chosen_prior = ""
        prior = find_per_layer_column(
            observations, setting="prior", chosen=chosen_prior, pattern="prior", or_scalar=one_layer
        )
        return {"kernel": kernel, "prior": prior}

    def _check_rows(self, sampler: Sampler, observations: xr.Dataset, has_layers: np.ndarray) -> None:
        """Refuse rows that this operator cannot predict. By default there are none."""

    def _terms(
        self, sampler: Sampler, observations: xr.Dataset, inputs: PerLayerInputs, name: str
    ) -> TermsOfRows:
        """Return the function that gives the `LayerTerms` of rows that observe the state variable `name`."""
        raise NotImplementedError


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

    def _input_names(self, observations: xr.Dataset) -> dict[str, str | None]:
        weights = find_per_layer_column(
            observations, setting="weights", chosen=self.weights, pattern="pressure_weight|^weights$"
        )
        return super()._input_names(observations) | {"weights": weights}

    def _terms(
        self, sampler: Sampler, observations: xr.Dataset, inputs: PerLayerInputs, name: str
    ) -> TermsOfRows:
        prior = _prior_profiles(sampler, observations, inputs, name)

        def terms(rows: np.ndarray, thickness: np.ndarray, vertical: Coordinate) -> LayerTerms:
            if "weights" in inputs:
                share = inputs["weights"].values[rows]
            else:
                share = thickness / thickness.sum(axis=1)[:, None]
            prior_of_rows = None if prior is None else prior[rows]
            return _retrieval_terms(inputs, rows, share=share, prior=prior_of_rows, thickness=thickness)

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

    def _check_rows(self, sampler: Sampler, observations: xr.Dataset, has_layers: np.ndarray) -> None:
        """Refuse rows without a layer unless they are in the state's units.

        Such rows are interpolated, and with this operator nothing converts their values.
        """
        interpolated = is_live_row(read_status(observations)) & np.isfinite(sampler.values) & ~has_layers
        label_codes, labels = text_column(observations, "variable")
        unit_codes, units = value_units(observations)
        combinations = zip(
            sampler.variable[interpolated], label_codes[interpolated], unit_codes[interpolated], strict=True
        )
        for variable, label_code, unit_code in set(combinations):
            label = labels[label_code]
            what = f"{origin(observations, 'observations')}: observations of {label!r}"
            if variable < 0:
                raise InputError(f"{what} name no state variable; {suggest(label, sampler.names)}")
            state_units = attribute(sampler.ensemble.variables[sampler.names[variable]], "units")
            if not _same_units(units[unit_code], state_units, what):
                raise InputError(
                    f"{what} that have no layer are interpolated, so give them in {state_units!r}"
                )

    def _terms(
        self, sampler: Sampler, observations: xr.Dataset, inputs: PerLayerInputs, name: str
    ) -> TermsOfRows:
        field = sampler.ensemble.variables[name]
        state_units = attribute(field, "units")
        unit_codes, units = value_units(observations)
        what = f"{origin(observations, 'observations')}: the integral of {name!r}"

        def prior_as_layer_means(rows: np.ndarray, share: np.ndarray) -> np.ndarray:
            """Return the prior in the state's units, whether it came as a profile or as partial columns."""
            prior = inputs["prior"].values[rows]
            prior_units = inputs["prior"].units
            if prior_units and state_units and convertible(prior_units, state_units):
                return convert(prior, prior_units, state_units, what=f"{what}, prior")
            to_observed_units = factor_for_each_row(
                unit_codes[rows], units, lambda unit: convert(1, prior_units, unit, what=what)
            )
            return prior * to_observed_units[:, None] / share

        def terms(rows: np.ndarray, thickness: np.ndarray, vertical: Coordinate) -> LayerTerms:
            size, size_units = _layer_size(thickness, vertical, what)
            if self.factor:
                share = size * self.factor
            else:
                factor_to = partial(integral_factor, name=name, field=field, size_units=size_units, what=what)
                share = size * factor_for_each_row(unit_codes[rows], units, factor_to)[:, None]
            # share * (mean of x over a layer) is that layer's integral, in the observation's units.
            prior = prior_as_layer_means(rows, share) if "prior" in inputs else None
            return _retrieval_terms(inputs, rows, share=share, prior=prior, thickness=thickness)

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

    def _terms(
        self, sampler: Sampler, observations: xr.Dataset, inputs: PerLayerInputs, name: str
    ) -> TermsOfRows:
        if "kernel" not in inputs:
            raise InputError(f"{origin(observations, 'observations')} has no kernel; name it (--kernel)")
        kernel = inputs["kernel"].values

        prior = _prior_profiles(sampler, observations, inputs, name)
        if prior is None:
            prior_value = np.zeros((observations.sizes["obs"], 1))
        else:
            prior_value = read_per_layer(observations, self.prior_value)
            units = attribute(observations.variables[self.prior_value], "units")
            prior_value = prior_in_state_units(sampler, observations, name, prior_value, units)

        def terms(rows: np.ndarray, thickness: np.ndarray, vertical: Coordinate) -> LayerTerms:
            prior_of_rows = None if prior is None else prior[rows]
            return LayerTerms(factor=kernel[rows], prior=prior_of_rows, constant=prior_value[rows, 0])

        return terms


def _check_inputs(inputs: PerLayerInputs, positions: LayerPositions | None, source: str) -> None:
    """Refuse per-layer columns whose lengths do not fit the layers, and a prior without a kernel."""
    if positions is None:
        fitting_lengths = {1}  # the whole column is one layer
        conflict = "no column gives their levels"
    else:
        count = positions.values.shape[1]
        fitting_lengths = {count - 1, count}
        conflict = f"there are {count} levels or edges"

    lengths = {column.values.shape[1] for column in inputs.values()}
    if len(lengths) > 1 or not lengths <= fitting_lengths:
        counts = ", ".join(f"{column.name!r} has {column.values.shape[1]}" for column in inputs.values())
        raise InputError(
            f"{source}: {counts} entries a row, but {conflict}; "
            "name the right columns (--levels, --kernel, --prior)"
        )
    if "prior" in inputs and "kernel" not in inputs:
        raise InputError(f"{source}: the prior {inputs['prior'].name!r} needs its kernel; name it (--kernel)")


def _prior_profiles(
    sampler: Sampler, observations: xr.Dataset, inputs: PerLayerInputs, name: str
) -> np.ndarray | None:
    """Return the prior on (obs, layer) in the units of the state variable `name`; None if there is none."""
    if "prior" not in inputs:
        return None
    prior = inputs["prior"]
    return prior_in_state_units(sampler, observations, name, prior.values, prior.units)


def _retrieval_terms(
    inputs: PerLayerInputs,
    rows: np.ndarray,
    *,
    share: np.ndarray,
    prior: np.ndarray | None,
    thickness: np.ndarray,
) -> LayerTerms:
    """Return the terms of H(x) = sum over layers of share * (prior + kernel * (mean of x - prior)).

    The arrays are on (row, layer). A missing kernel counts as 1, and a missing prior as 0.
    """
    kernel = inputs["kernel"].values[rows] if "kernel" in inputs else 1.0
    prior_or_zero = 0.0 if prior is None else prior
    constant = np.where(thickness > 0, share * prior_or_zero, 0.0).sum(axis=1)
    return LayerTerms(factor=share * kernel, prior=prior, constant=constant)


def _layer_size(thickness: np.ndarray, vertical: Coordinate, what: str) -> tuple[np.ndarray, str]:
    """Return each layer's weight in an integral, and its units: dz in m, or dp / g in kg m-2."""
    if vertical.role is not Role.PRESSURE:
        return convert(thickness, vertical.units, "m", what=what), "m"
    if vertical.units is None:
        raise InputError(f"{what} needs the units of the state's {vertical.name!r}")
    return convert(thickness, vertical.units, "Pa", what=what) / GRAVITY, "kg m-2"


def _same_units(first: str, second: str, what: str) -> bool:
    """Return whether converting from one of two units to the other changes no number."""
    return convertible(first, second) and bool((convert([0, 1], first, second, what=what) == [0, 1]).all())
