"""Reading where and when each observation is, in the terms of one of the state's coordinates.

A table of observations and a state seldom spell a position alike: one has "PRES" in decibars where the other
has "depth" in metres. A `Coordinate` describes what the state needs, and `ObservedCoordinates` finds the
columns of the table that give it and converts them.
"""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from xdarn.descriptions.known import known_entries
from xdarn.errors import InputError, origin
from xdarn.grids import calendars
from xdarn.grids.roles import GEOGRAPHIC, LENGTHS, Origin, Role, attribute, origin_of, role_of
from xdarn.grids.units import convert, convertible, standard_units

#: The lowest and highest possible longitude and latitude. Anything else is a fill value or a mistake.
VALID_DEGREES = {Role.LONGITUDE: (-360.0, 720.0), Role.LATITUDE: (-90.0001, 90.0001)}

#: The columns of a table that never give a position.
_NOT_POSITIONS = {"value", "error_std", "error_variance", "variable", "units", "status", "predicted", "obs"}
#: "longitude", "depth" and so on.
_ROLE_NAMES = {role.value for role in Role}
#: A number of a larger magnitude is a fill value.
_LARGEST_REAL_VALUE = 1e30
#: No air pressure is higher, in hPa.
_HIGHEST_HPA = 1100.0
#: The latitude at which sea pressure is converted to depth, for an observation that has none.
_DEFAULT_LATITUDE = 45.0


@dataclass(frozen=True)
class Coordinate:
    """A coordinate of the state, in whose terms the observations' positions are needed."""

    name: str
    role: Role | None = None
    units: str | None = None
    #: The values of a coordinate that is text. A position along it is an index into these.
    labels: tuple[str, ...] | None = None
    #: The calendar of a coordinate of dates. A position along it is in seconds since 1970.
    calendar: str | None = None
    standard_name: str = ""
    #: Whether it is computed by a formula, and so is not a variable of the state's file.
    derived: bool = False
    #: What a height or a depth counts from, if that is known.
    origin: Origin | None = None
    #: Whether a position that counts from the other origin is to be read as missing.
    strict: bool = False
    #: Whether it labels independent units, such as river basins, from one to another of which no radius
    #: reaches.
    independent: bool = False

    @classmethod
    def of(cls, name: str, variable: xr.Variable, role: Role | None, units: str | None) -> Coordinate:
        """Describe a numeric variable as a coordinate."""
        return cls(
            name,
            role=role,
            units=units,
            standard_name=attribute(variable, "standard_name"),
            origin=origin_of(name, variable) if role in LENGTHS else None,
        )

    @property
    def is_sea_pressure(self) -> bool:
        """Whether this is pressure in the sea. Only oceanographers give pressure in bars or decibars."""
        in_bars = standard_units(self.units) in ("dbar", "bar", "bars")
        return self.role is Role.PRESSURE and (in_bars or self.standard_name.startswith("sea_water"))

    def __str__(self) -> str:
        """Return the names under which an observation can give it, for messages: "'lon' (or 'longitude')"."""
        if self.role is None or self.role is Role.LEVEL or self.role.value == self.name:
            return repr(self.name)
        return f"{self.name!r} (or {self.role.value!r})"


def units_of(name: str, variable: xr.Variable) -> str | None:
    """Return the units in a coordinate's attributes, or else at the end of its name, as in "pressure_hPa"."""
    stated = attribute(variable, "units")
    if stated:
        return stated
    suffix = re.search(r"(?:_|In)(hPa|Pa|mb|dbar|km|m)$", name, re.IGNORECASE)
    return suffix[1] if suffix else None


def as_numbers(variable: xr.Variable) -> np.ndarray:
    """Return a coordinate's values as float64, with NaN for fill values. Durations become seconds."""
    stored = variable.values
    if stored.dtype.kind == "m":
        return stored / np.timedelta64(1, "s")

    values = stored.astype(float)
    if stored.dtype.kind == "f":
        values[np.abs(values) > _LARGEST_REAL_VALUE] = np.nan
    for key in ("_FillValue", "missing_value"):  # still attributes only if the file was not decoded
        if key in variable.attrs:
            values[np.isin(stored, variable.attrs[key])] = np.nan
    return values


def in_degrees(name: str, variable: xr.Variable, role: Role) -> np.ndarray:
    """Return a longitude or latitude of the state in degrees, with NaN for impossible values."""
    units = standard_units(attribute(variable, "units"))
    if units is None:
        known = (entry.attributes["units"] for entry in known_entries(name) if "units" in entry.attributes)
        units = next(known, None)
    values = convert(as_numbers(variable), units, "degree", what=name)

    lowest, highest = VALID_DEGREES[role]
    return np.where((values >= lowest) & (values <= highest), values, np.nan)


def as_text(values: np.ndarray) -> list[str]:
    """Return labels as stripped text."""
    return [calendars.text_of(value) for value in values]


class ObservedCoordinates:
    """The columns of a table of observations that may give positions and times."""

    def __init__(self, observations: xr.Dataset) -> None:
        #: The table's file, or else the word "observations", for messages.
        self.origin = origin(observations, "observations")
        self._row_count = observations.sizes.get("obs", 1)
        self._columns = {
            str(name): variable
            for name, variable in observations.variables.items()
            if name not in _NOT_POSITIONS and variable.dims in (("obs",), ())
        }
        self.roles = {name: role_of(name, variable) for name, variable in self._columns.items()}
        #: Warnings that reading has given rise to. It is for the caller to issue them.
        self.warnings: list[str] = []

        value = observations.variables.get("value")
        self._coordinates_of_value = [] if value is None else attribute(value, "coordinates").split()
        self._cache: dict[Coordinate, np.ndarray | None] = {}

    # Choosing columns

    def names(self, coordinate: Coordinate) -> list[str]:
        """Return the names of the columns that give `coordinate`, best first.

        A column that CF attributes declare to be a position is best. Next comes one with the coordinate's own
        name, then one with its standard name, and then any other of the same role.
        """
        same_name = [name for name in self._columns if name == coordinate.name]
        if not same_name:
            same_name = [name for name in self._columns if name.lower() == coordinate.name.lower()]
        same_standard_name = [
            name
            for name, column in self._columns.items()
            if coordinate.standard_name and column.attrs.get("standard_name") == coordinate.standard_name
        ]
        usable_roles = _roles_that_give(coordinate.role)
        same_role = [name for name, role in self.roles.items() if role in usable_roles]
        same_role.sort(key=lambda name: (self.roles[name] is not coordinate.role, name not in _ROLE_NAMES))

        names = list(dict.fromkeys(same_name + same_standard_name + same_role))
        if not usable_roles or coordinate.role is Role.TIME:
            return names

        for name in self._columns:
            if name not in names and self._needs_hydrostatic_conversion(name, coordinate):
                names.append(name)

        def merit(name: str) -> tuple[bool, ...]:
            is_direct = not self._needs_hydrostatic_conversion(name, coordinate)
            has_standard_name = "standard_name" in self._columns[name].attrs
            has_standard_role = has_standard_name and self.roles[name] is coordinate.role
            return is_direct, *self._declarations(name), has_standard_role

        return sorted(names, key=merit, reverse=True)  # ties keep their order

    def _as_coordinate(self, name: str) -> Coordinate:
        column = self._columns[name]
        return Coordinate.of(name, column, self.roles[name], units_of(name, column))

    def _declarations(self, name: str) -> tuple[bool, bool]:
        """Return whether a column has an `axis` attribute, and whether it is a coordinate of `value`."""
        return "axis" in self._columns[name].attrs, name in self._coordinates_of_value

    def _needs_hydrostatic_conversion(self, name: str, coordinate: Coordinate) -> bool:
        """Return whether, of a column and the coordinate, one is a depth and the other a sea pressure."""
        if name == coordinate.name and not units_of(name, self._columns[name]):
            return False
        if coordinate.role in LENGTHS:
            return self.roles[name] is Role.PRESSURE and self._as_coordinate(name).is_sea_pressure
        return coordinate.is_sea_pressure and self.roles[name] is Role.DEPTH

    def _vertical_origin(self, name: str) -> Origin | None:
        """Return what a column's heights or depths count from. None means whatever the state's count from.

        Unless the column says otherwise, a depth counts from the surface and an altitude from the datum.
        """
        stated = self._as_coordinate(name).origin
        if stated is not None:
            return stated
        if {self.roles[name], role_of(name)} & {Role.DEPTH, Role.PRESSURE}:
            return Origin.SURFACE
        if "alt" in name.lower():
            return Origin.DATUM
        return None

    # Reading them

    def read(self, coordinate: Coordinate) -> np.ndarray | None:
        """Return each row's position along `coordinate`: NaN where it is missing, and inf where invalid.

        Returns None if no column gives the coordinate.
        """
        if coordinate not in self._cache:
            self._cache[coordinate] = self._merge_columns(coordinate)
        return self._cache[coordinate]

    def _merge_columns(self, coordinate: Coordinate) -> np.ndarray | None:
        """Read the best column, and fill its blanks from those lesser ones that do not contradict it."""
        names = self.names(coordinate)
        if not names:
            return None
        if coordinate.role is Role.TIME:
            names = names[:1]

        merged = np.broadcast_to(self._convert(names[0], coordinate), self._row_count)
        source = np.zeros(self._row_count, np.int8)  # which of `names` gave each row its position
        for number, name in enumerate(names[1:], start=1):
            blank = np.isnan(merged)
            try:
                values = np.broadcast_to(self._convert(name, coordinate), self._row_count)
            except InputError:
                if blank.any():
                    raise
                continue  # the column is not needed, so it does not matter that it cannot be read
            if self._columns_agree(coordinate, names[0], merged, name, values):
                source[blank] = number
                merged = np.where(blank, values, merged)

        if coordinate.strict:
            other_origin = [self._vertical_origin(name) not in (None, coordinate.origin) for name in names]
            merged = np.where(np.array(other_origin)[source], np.nan, merged)
        return merged

    def _columns_agree(
        self, coordinate: Coordinate, best: str, best_values: np.ndarray, other: str, other_values: np.ndarray
    ) -> bool:
        """Return whether two columns give the same position in every row that has both.

        If they should but do not, and no attribute says which is the position, a warning is recorded.
        """
        in_both = np.isfinite(best_values) & np.isfinite(other_values)
        magnitude = np.abs(best_values[in_both])
        difference = best_values[in_both] - other_values[in_both]

        should_agree = self.roles[best] is self.roles[other]
        if coordinate.role in LENGTHS and should_agree:
            should_agree = {self._vertical_origin(best), self._vertical_origin(other)} != set(Origin)

        if coordinate.role in GEOGRAPHIC:
            should_agree = True
            differs = np.abs((difference + 180) % 360 - 180) > 0.01
        elif coordinate.role in LENGTHS and not should_agree:
            # They measure different things, and may differ by the tide or by the density of the water.
            differs = np.abs(difference) > 0.03 * magnitude + 2
        else:
            differs = np.abs(difference) > 1e-3 * magnitude + 1e-6 * magnitude.max(initial=0)

        if should_agree and differs.any() and self._declarations(best) == self._declarations(other):
            meaning = coordinate.role.value if coordinate.role else coordinate.name
            self.warnings.append(
                f"{self.origin}: {best!r} and {other!r} could both be the {meaning}, but differ in "
                f"{differs.sum()} row(s); {best!r} is taken. Leave one out (--ignore {other}), or give the "
                "right one the attribute 'axis'"
            )
        return not differs.any()

    # Converting one column

    def _convert(self, name: str, coordinate: Coordinate) -> np.ndarray:
        """Return one column as positions along `coordinate`: in its units, and growing the same way."""
        column = self._columns[name]
        what = f"{self.origin}: {name!r}"
        if coordinate.labels is not None:
            return _label_indices(column.values, coordinate.labels)
        if coordinate.calendar is not None:
            return calendars.seconds(column, coordinate.calendar, what=what)
        if column.dtype.kind == "M" or calendars.calendar_of(column):
            raise InputError(
                f"{what} holds dates, but the state's {coordinate.name!r} is a plain number; "
                "give the same kind of number, or give the state's coordinate CF time units"
            )

        values = _parse_numbers(column.values) if column.dtype.kind in "OUST" else as_numbers(column)
        units = "s" if column.dtype.kind == "m" else units_of(name, column)
        if coordinate.role in GEOGRAPHIC:
            values = convert(values, standard_units(units), "degree", what=what)
            lowest, highest = VALID_DEGREES[coordinate.role]
            return np.where((values < lowest) | (values > highest), np.inf, values)
        if self._needs_hydrostatic_conversion(name, coordinate):
            return self._convert_hydrostatically(values, units, coordinate, what)

        # Without units a column is taken to have the state's, which is safe only if it has the same name.
        has_name_from_state = name == coordinate.name and not coordinate.derived
        if units is None and not has_name_from_state:
            self._check_assumed_units(name, values, coordinate, what)

        values = convert(values, units, coordinate.units, what=what)
        return -values if self._grows_the_other_way(name, coordinate) else values

    def _check_assumed_units(self, name: str, values: np.ndarray, coordinate: Coordinate, what: str) -> None:
        """Raise or record a warning, if a column without units is unlikely to be in the coordinate's."""
        if coordinate.role is Role.PRESSURE and _looks_like_hpa_for_pa(values, coordinate.units):
            # Hectopascals read as pascals would land, unnoticed, near the top of the model.
            raise InputError(
                f"{what} has no units and looks like hPa, but the state's pressure is in Pa; "
                "state its units, or name it 'pressure_hPa' or 'pressure_Pa'"
            )
        if coordinate.role in LENGTHS and _is_length_other_than_metre(coordinate.units):
            self.warnings.append(
                f"{what} has no units, and is taken to be in {coordinate.units} like the state's "
                f"{coordinate.name!r}; state them (--units {name}=m)"
            )

    def _convert_hydrostatically(
        self, values: np.ndarray, units: str | None, coordinate: Coordinate, what: str
    ) -> np.ndarray:
        """Convert sea pressure to height or depth, or depth to sea pressure, in TEOS-10's standard ocean."""
        import gsw

        latitude = self.read(Coordinate("latitude", Role.LATITUDE, "degree"))
        if latitude is None:
            latitude = np.full(self._row_count, np.nan)
        latitude = np.where(np.isfinite(latitude), latitude, _DEFAULT_LATITUDE)

        with np.errstate(invalid="ignore"):
            if coordinate.role is Role.PRESSURE:
                depth = convert(values, units, "m", what=what)
                pressure = np.sign(depth) * gsw.p_from_z(-np.abs(depth), latitude)
                result = convert(pressure, "dbar", coordinate.units, what=what)
            else:
                height = gsw.z_from_p(convert(values, units, "dbar", what=what), latitude)
                metres = height if coordinate.role is Role.HEIGHT else -height
                result = convert(metres, "m", coordinate.units, what=what)

        failed = np.isnan(result) & ~np.isnan(values)
        return np.where(failed, np.inf, result)

    def _grows_the_other_way(self, name: str, coordinate: Coordinate) -> bool:
        """Return whether, of a column and the coordinate, one is a height and the other a depth.

        A column with the coordinate's own name grows the same way, unless its attributes say otherwise.
        """
        states_direction = bool({"positive", "negative"} & set(self._columns[name].attrs))
        if name == coordinate.name and not states_direction:
            return False
        return {self.roles[name], coordinate.role} == set(LENGTHS)


def _roles_that_give(role: Role | None) -> tuple[Role, ...]:
    """Return the roles of the columns that can give a coordinate of this role, whatever their names."""
    if role in LENGTHS:
        return LENGTHS
    if role is None or role is Role.LEVEL:  # one model's levels are not another's, so only the name counts
        return ()
    return (role,)


def _is_length_other_than_metre(units: str | None) -> bool:
    return convertible(units, "m") and convert(1.0, units, "m", what="") != 1


def _looks_like_hpa_for_pa(pressures: np.ndarray, state_units: str | None) -> bool:
    """Return whether the state's units are pascals, while all the `pressures` are small enough to be hPa."""
    finite = pressures[np.isfinite(pressures)]
    if state_units is None or not convertible(state_units, "hPa") or not len(finite):
        return False
    return bool(finite.max() <= _HIGHEST_HPA and convert(1.0, state_units, "Pa", what="") == 1)


def _label_indices(values: np.ndarray, labels: tuple[str, ...]) -> np.ndarray:
    """Return the index of each value among `labels`, as a float: -1 if it is unknown, and NaN if blank."""
    index_of = {label: float(index) for index, label in enumerate(labels)}
    index_of[""] = np.nan
    # A column of digits may have been read as numbers, so 1022500 must match the label "01022500".
    for index, label in enumerate(labels):
        if label.isdecimal():
            index_of.setdefault(str(int(label)), float(index))

    codes, distinct = pd.factorize(np.ravel(values))
    indices = []
    for value in distinct:
        if isinstance(value, float) and value.is_integer():  # 7.0 must match the label "7"
            value = int(value)
        indices.append(index_of.get(calendars.text_of(value), -1.0))
    return np.array([*indices, np.nan])[codes]  # a missing value has the code -1


def _parse_numbers(values: np.ndarray) -> np.ndarray:
    """Return text as numbers: NaN if it is blank, and inf if it is no number."""
    codes, distinct = pd.factorize(np.ravel(values))
    texts = np.array(as_text(distinct), dtype=object)
    parsed = pd.to_numeric(texts, errors="coerce").astype(float)
    parsed = np.where(np.isnan(parsed) & (texts != ""), np.inf, parsed)
    return np.append(parsed, np.nan)[codes]  # a missing value has the code -1
