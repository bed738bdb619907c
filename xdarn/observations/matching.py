"""Finding which state variable each observation is of, and converting its value to that variable's units.

A row's "label" is its text in the column `variable`. It may be a state variable's name, its CF standard name,
or the name of a vector's component that the state holds along other directions.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xdarn import notes
from xdarn.errors import InputError, origin, suggest, warn
from xdarn.flags import Status
from xdarn.grids.coordinates import ObservedCoordinates
from xdarn.grids.roles import VERTICAL
from xdarn.grids.units import (
    DELTA,
    convert,
    convertible,
    is_difference,
    is_direction,
    is_salinity,
    standard_units,
)
from xdarn.grids.vectors import DIRECTION_WORDS, VectorComponent, split_direction_suffix
from xdarn.observations.columns import is_live_row, mark_excluded, standard_names, text_column
from xdarn.observations.spellings import decode, match_name

Attributes = Mapping[Any, Any]
#: The attributes of each state variable by its name, with its dimensions under the extra key "dims".
StateAttributes = Mapping[str, Attributes]

#: The name of a column that describes layers: "depth_top", "kernel", "pressure_bounds", but no "time_bounds".
_LAYER_COLUMN = re.compile(r"(?i)(^|_)(top|upper|levels|edges|kernel)(_|$)|(?<!time)_(bounds|bnds)$")


#: How the standard name of a depth of liquid water, or of its rate, begins.
_DEPTH_OF_WATER = re.compile(r"lwe_|thickness_of_\w*rainfall|\w*rainfall_rate")


def variable_index(
    observations: xr.Dataset, state: StateAttributes, status: np.ndarray, *, required: bool
) -> np.ndarray:
    """Return, for each row, the index in `state` of the variable that it observes; -1 if there is none.

    If a variable is `required`, a row without one is refused. But where a file of many variables was read
    whole, such rows are only marked in `status`. If it is not required, only a variable's own name counts.
    """
    source = origin(observations, "observations")
    names = list(state)
    label_codes, labels = text_column(observations, "variable")
    if len(names) == 1:
        default_label = names[0]
    else:
        default_label = observations.variables["value"].attrs.get("standard_name", "")

    full_labels = [label or default_label for label in labels]
    if required:
        matched = [_find_variable(label, state, observations) for label in full_labels]
    else:
        matched = [match_name(label, names) for label in full_labels]
    index_of_label = np.array([-1 if name is None else names.index(name) for name in matched], np.intp)
    index = index_of_label[label_codes]
    if not required:
        return index

    read_whole = observations.encoding.get(notes.ALL_VARIABLES)
    unmatched = (index < 0) & is_live_row(status)
    if read_whole and (index >= 0).any():
        mark_excluded(status, unmatched, Status.OTHER_VARIABLE)
    elif unmatched.any():
        raise _unknown_label(labels[label_codes[unmatched.argmax()]], labels, names, source)

    if read_whole:
        # A column with a state variable's name, such as "pressure", may have been taken for a position.
        named_like_state = set(names).intersection(map(str, observations.variables))
        for name in named_like_state.difference(matched):
            warn(f"{source}: column {name!r} was not read as observations; ask for it with --obs-variable")
    return index


def _unknown_label(label: str, labels: list[str], state_names: list[str], source: str) -> InputError:
    """Return the error for a `label`, one of the observations' `labels`, that fits no state variable."""
    if not label:
        return InputError(
            f"{source}: observations must name their 'variable', as the state has several "
            f"({', '.join(state_names)}); add that column, or set variables (--obs-variable value=NAME)"
        )
    return InputError(
        f"{source}: observed variable {label!r} is not in the state; {suggest(label, state_names)} "
        f"(to choose among {', '.join(filter(None, labels[:12]))} and rename, "
        f"use --obs-variable '{label}=NAME')"
    )


def _find_variable(label: str, state: StateAttributes, observations: xr.Dataset) -> str | None:
    """Return the state variable that a label means: by name, by standard name, or as a vector's component."""
    name = match_name(label, state)
    if name is not None or not label:
        return name

    candidates = [name for name, attrs in state.items() if attrs.get("standard_name") == label]
    if len(candidates) > 1:
        raise InputError(
            f"{origin(observations, 'observations')}: {label!r} is the standard name of both "
            f"{candidates[0]!r} and {candidates[1]!r} in the state; "
            f"choose one (--obs-variable '{label}={candidates[0]}')"
        )
    if candidates:
        return candidates[0]
    return _find_component(label, state, observations)


def _find_component(label: str, state: StateAttributes, observations: xr.Dataset) -> str | None:
    """Return the state's component that stands for an observed one, such as x_wind for eastward_wind.

    The operator later rotates it to the observed direction.
    """
    components = {
        name: VectorComponent.of(name, attrs, attrs.get("dims", ())) for name, attrs in state.items()
    }

    with_suffix = split_direction_suffix(label, state)  # such as "U10_eastward"
    if with_suffix:
        name, axis, _ = with_suffix
        component = components[name]
        return name if component and component.axis == axis else None

    observed = VectorComponent.named(label)
    if observed is None:
        return None
    candidates = [
        name
        for name, component in components.items()
        if component and component.quantity == observed.quantity and component.axis == observed.axis
    ]

    if len(candidates) > 1:
        # Observations that have a level are of the field that has levels, and others of that at the surface.
        dim_counts = {name: len(state[name].get("dims", ())) for name in candidates}
        pick = max if _have_levels(observations) else min
        wanted_count = pick(dim_counts.values())
        candidates = [name for name in candidates if dim_counts[name] == wanted_count]
    if len(candidates) > 1:
        suffix = next(
            word for word, meaning in DIRECTION_WORDS.items() if meaning == (observed.axis, observed.on_grid)
        )
        raise InputError(
            f"{origin(observations, 'observations')}: {label!r} could come from both {candidates[0]!r} and "
            f"{candidates[1]!r} in the state; choose one (--obs-variable '{label}={candidates[0]}_{suffix}')"
        )
    return candidates[0] if candidates else None


def _have_levels(observations: xr.Dataset) -> bool:
    """Return whether the observations have a vertical position, or columns that describe layers."""
    if any(role in VERTICAL for role in ObservedCoordinates(observations).roles.values()):
        return True
    return any(_LAYER_COLUMN.search(str(name)) for name in observations.variables)


class UnitConversion(NamedTuple):
    """What became of the observations' units."""

    #: The units that the values are now in: a text for each row, one text for all, or None if unknown.
    units: np.ndarray | str | None
    #: What each row's error must be multiplied by. It is negative where the value's sign was reversed.
    error_factor: np.ndarray


def convert_to_state_units(
    observations: xr.Dataset,
    *,
    variable: np.ndarray,
    state: StateAttributes,
    is_live: np.ndarray,
    value: np.ndarray,
    predicted: np.ndarray | None,
) -> UnitConversion:
    """Convert `value` (obs,) and `predicted` (member, obs), in place, to the units of each row's `variable`.

    Values also take the state's convention for signs and directions. With an empty `state`, they keep their
    units and only the errors are brought to those. Units that occur only in rows that are left out, as
    `is_live` tells, are not converted, and so cannot cause an error.
    """
    source = origin(observations, "observations")
    names = list(state)
    value_attrs = observations.variables["value"].attrs
    unit_codes, units = text_column(observations, "units", str(value_attrs.get("units", "")))
    error_unit_codes, error_units = _error_units(observations)
    meaning_codes, meanings = standard_names(observations)

    # Rows that agree in variable, units, error units and standard name form a group, converted in one go.
    variable_codes = variable + 1 if names else np.zeros_like(variable)  # 0 is for no variable
    code_counts = (len(names) + 1, len(units), len(error_units), len(meanings))
    group = np.ravel_multi_index((variable_codes, unit_codes, error_unit_codes, meaning_codes), code_counts)

    error_factor = np.ones(len(value))
    final_codes = np.zeros(len(value), np.intp)
    final_units: list[str] = []
    for number in np.flatnonzero(np.bincount(group)):
        rows = group == number
        variable_code, unit_code, error_unit_code, meaning_code = np.unravel_index(number, code_counts)
        observed_units = units[unit_code]
        observed_attrs = value_attrs | {"standard_name": meanings[meaning_code]}

        name = ""
        state_attrs: Attributes = {}
        if variable_code and (is_live & rows).any():
            name = names[variable_code - 1]
            state_attrs = state[name]
        what = f"{source}: observations of {name!r}" if name else f"{source}: observations"
        _check_same_quantity(observed_attrs, state_attrs, what)

        target = state_attrs.get("units") or observed_units.removeprefix(DELTA)
        salinity = is_salinity(name, state_attrs) or is_salinity("", observed_attrs)
        to_target = partial(convert, target=target, salinity=salinity, what=what)
        as_water = _water_equivalent(observed_attrs, observed_units, state_attrs)
        if observed_units and observed_units != target:
            difference = is_difference(observed_attrs) or is_difference(state_attrs, name)
            value[rows] = to_target(value[rows], as_water(observed_units), difference=difference)
            if predicted is not None:
                predicted[:, rows] = to_target(
                    predicted[:, rows], as_water(observed_units), difference=difference
                )

        # An error is a difference, so it is scaled but never shifted: 1 degC of error is 1 K.
        units_of_error = error_units[error_unit_code] or observed_units
        if units_of_error and target and units_of_error != target:
            error_factor[rows] = to_target(
                1.0, as_water(units_of_error), difference=True, what=f"{what}, error"
            )

        if _have_opposite_signs(observed_attrs, state_attrs):
            value[rows] = -value[rows]
            if predicted is not None:
                predicted[:, rows] = -predicted[:, rows]
            error_factor[rows] = -error_factor[rows]
        elif _have_opposite_directions(observed_attrs, state_attrs, name):
            value[rows] = (value[rows] + 180) % 360
            if predicted is not None:
                predicted[:, rows] = (predicted[:, rows] + 180) % 360

        final_codes[rows] = len(final_units)
        final_units.append(target)

    return UnitConversion(units=_units_of_rows(final_codes, final_units), error_factor=error_factor)


def _water_equivalent(observed: Attributes, observed_units: str, state: Attributes) -> Callable[[str], str]:
    """Return a function that respells units as the state's kind, if one is a depth of water and one its mass.

    The one that is a depth must say so by its standard name, since a depth of snow is not one of water.
    """
    target = state.get("units")
    for depth, density in ((observed, "(1000 kg m-3)"), (state, "(0.001 m3 kg-1)")):
        is_water = _DEPTH_OF_WATER.match(str(depth.get("standard_name")))
        if is_water and target and observed_units and not convertible(observed_units, target):
            respelt = f"{density} ({{}})".format
            if convertible(respelt(standard_units(observed_units)), target):
                return lambda units: units if convertible(units, target) else respelt(standard_units(units))
    return str


def _error_units(observations: xr.Dataset) -> tuple[np.ndarray, list[str]]:
    """Return the errors' units as codes and labels: from `error_units`, or the attribute of `error_std`."""
    error_std = observations.variables.get("error_std")
    from_attribute = "" if error_std is None else str(error_std.attrs.get("units", ""))
    return text_column(observations, "error_units", from_attribute)


def _units_of_rows(codes: np.ndarray, units: list[str]) -> np.ndarray | str | None:
    """Return a text for each row if their units differ, or else the one text; None if that is blank."""
    if len(set(units)) > 1:
        return decode(codes, units)
    if units and units[0]:
        return units[0]
    return None


def _have_opposite_signs(observed: Attributes, state: Attributes) -> bool:
    """Return whether one of two quantities is positive upward and the other downward."""
    if _differ_only_in("(up|down)ward", observed, state):
        return True
    return {observed.get("positive"), state.get("positive")} == {"up", "down"}


def _have_opposite_directions(observed: Attributes, state: Attributes, name: str) -> bool:
    """Return whether one compass direction is where a flow comes from, and the other where it goes to."""
    return _differ_only_in("(from|to)_direction", observed, state) and is_direction(name, state)


def _differ_only_in(pattern: str, observed: Attributes, state: Attributes) -> bool:
    """Return whether two standard names differ, but only in words that match a regular expression."""
    first = str(observed.get("standard_name"))
    second = str(state.get("standard_name"))
    return first != second and re.sub(pattern, "*", first) == re.sub(pattern, "*", second)


def _check_same_quantity(observed: Attributes, state: Attributes, what: str) -> None:
    """Object to temperatures whose units convert, but which are different quantities.

    Warn of potential against plain temperature. Refuse an anomaly against a temperature on its scale.
    """
    observed_name = observed.get("standard_name")
    state_name = state.get("standard_name")
    if {observed_name, state_name} == {"air_temperature", "air_potential_temperature"}:
        warn(
            f"{what} are {observed_name}, but are compared with the state's {state_name}; convert them first"
        )

    metadata = [str(observed.get("units_metadata")), str(state.get("units_metadata"))]
    if any("on_scale" in text for text in metadata) and any("difference" in text for text in metadata):
        raise InputError(
            f"{what} have units_metadata {metadata[0]!r}, but the state has {metadata[1]!r}; give both as "
            "temperatures or both as anomalies"
        )
