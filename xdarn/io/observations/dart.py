"""Reading DART's ASCII observation sequences: obs_seq.out, and obs_seq.final with each member's H(x).

After a header, each observation is a block of lines::

     OBS   12                      its key
     280.5                         a line for each "copy": the value, and perhaps the members' H(x)
     0.0                           a line for each quality flag
     11  13  -1                    the keys of the previous and the next observation, and its group
    obdef
    loc3d
     4.79  0.70  85000.0  2        longitude and latitude in radians, vertical position, kind of vertical
    kind
     5                             its type, such as RADIOSONDE_TEMPERATURE; lines of metadata may follow
     3600  153005                  seconds and days
     4.0                           its error variance
"""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from xdarn.errors import InputError
from xdarn.flags import Status
from xdarn.io.observations.options import Options
from xdarn.io.observations.sheet import Column, Sheet, format_names

#: DART's fill value.
_MISSING = -888888.0
_SECONDS_PER_DAY = 86_400
#: From 1 January 1601, where DART's Gregorian calendar starts.
_DAYS_TO_1970 = 134_774
#: A sequence that ends before this day, which is in 1874, is from a model without a calendar.
_FIRST_CALENDAR_DAY = 100_000
#: DART's default input_qc_threshold.
_WORST_DATA_QC = 3
#: The flag in which DART's filter records what it did with each observation.
_OUTCOME_FLAG = "DART quality control"
#: Its 0 and 2 were assimilated, and 1 and 3 only evaluated. In 4 the forward operator failed.
_STATUS_OF_OUTCOME = {
    0: Status.USED,
    1: Status.PASSIVE,
    2: Status.USED,
    3: Status.PASSIVE,
    4: Status.NOT_PREDICTED,
}
#: How many numbers each supported kind of location has.
_LOCATION_SIZES = {"loc3d": 4, "loc1d": 1, "loc3Dxyz": 3}
#: The column and attributes for each kind of vertical position.
_VERTICAL_COLUMNS = {
    -1: ("surface_elevation", {"units": "m"}),
    1: ("level", {"long_name": "model level"}),
    2: ("pressure", {"units": "Pa", "standard_name": "air_pressure"}),
    3: ("height", {"units": "m", "positive": "up"}),
    4: ("scale_height", {}),
}
#: How the names of the conventional atmospheric types begin,
_ATMOSPHERIC_TYPE = re.compile(
    "RADIOSONDE|DROPSONDE|AIRCRAFT|ACARS|MARINE_SFC|LAND_SFC|METAR|SAT_[UV]|AIRS|PROFILER"
)
#: and their units, by a pattern for the quantity.
_ATMOSPHERIC_UNITS = {
    "TEMPERATURE|DEWPOINT": "K",
    "WIND_COMPONENT|WIND_SPEED|10_METER_WIND": "m s-1",
    "SPECIFIC_HUMIDITY": "kg kg-1",
}
#: The line that begins an observation, with its key.
_OBS_LINE = re.compile(r"\n[ \t]*OBS[ \t]+(\d+)[ \t]*(?=\n)")


@dataclass(kw_only=True)
class _SequenceHeader:
    #: The name of each type of observation, by its number.
    type_names: dict[int, str]
    copy_names: list[str]
    flag_names: list[str]
    count: int
    #: The keys of the observations at the two ends of the linked list.
    first_key: int
    last_key: int


@dataclass(kw_only=True)
class _SequenceEntry:
    """One observation."""

    #: The copies, and then the flags.
    numbers: np.ndarray
    next_key: int
    location: list[float]
    #: A negative type, -k, is an observation of the k-th value of the state.
    type_number: int
    #: The members' H(x), if another program computed them and stored them with the observation.
    external_predictions: list[float]
    seconds: int
    error_variance: float


def is_obs_seq(data: bytes) -> bool:
    """Return whether text begins as an observation sequence does."""
    return re.match(rb"\s*obs_sequence\s", data) is not None


def read_obs_seq(data: bytes, source: str, options: Options) -> Sheet:
    """Return the columns of an observation sequence, given as UTF-8."""
    header_text, *keys_and_blocks = _OBS_LINE.split(data.decode())
    keys = [int(key) for key in keys_and_blocks[::2]]
    blocks = keys_and_blocks[1::2]
    try:
        header = _parse_header(_nonblank_lines(header_text))
    except (ValueError, IndexError, StopIteration):
        raise InputError(f"{source}: the header of this DART obs_seq is truncated or damaged") from None
    if len(blocks) != header.count:
        raise InputError(
            f"{source}: holds {len(blocks):,} observations but its header promises {header.count:,}; "
            "the file is truncated, or was edited or joined to another by hand"
        )
    entries = [_parse_entry(block, header, f"{source}: OBS {i}") for i, block in enumerate(blocks, 1)]

    names = header.copy_names + header.flag_names
    table = np.array([entry.numbers for entry in entries]).reshape(len(entries), len(names))
    copies_and_flags = dict(zip(names, _with_nan(table).T, strict=True))

    types = [_type_name(entry.type_number, header) for entry in entries]
    units_by_type = {name: _units_of_type(name) for name in set(types)}
    # A type is one quantity from one kind of sensor. An observation of the state itself has no named type.
    instruments = [header.type_names.get(entry.type_number, "") for entry in entries]
    status = _status_from_flags(copies_and_flags, header, options)
    status[~_is_in_linked_list(keys, entries, header)] = Status.SOURCE_REJECTED

    value = copies_and_flags[_name_of_value_copy(header, source, options)]
    columns = {
        options.names.get("value", "value"): Column(value),  # under the name that `names` will look for
        "error_variance": Column(_with_nan(np.array([entry.error_variance for entry in entries]))),
        "variable": Column(np.array(types, dtype=object)),
        "units": Column(np.array([units_by_type[name] for name in types], dtype=object)),
        "time": _time_column(np.array([entry.seconds for entry in entries], dtype=np.int64)),
        "status": Column(status, Status.attributes()),
        "instrument": Column(np.array(instruments, dtype=object)),
        **_position_columns([entry.location for entry in entries]),
        **{name: Column(copies_and_flags[name]) for name in header.flag_names},
    }
    predicted = _predicted(copies_and_flags, entries)
    if predicted is not None:
        columns["predicted"] = Column(predicted)
    return Sheet(source, columns, holds_all_variables=True, describe_row=lambda row: f"OBS {row + 1}")


def _with_nan(values: np.ndarray) -> np.ndarray:
    """Put NaN in place of DART's fill value, and return the same array."""
    values[values == _MISSING] = np.nan
    return values


def _nonblank_lines(text: str) -> list[str]:
    return [line for line in map(str.strip, text.split("\n")) if line]


def _parse_header(lines: list[str]) -> _SequenceHeader:
    """Parse a header. A damaged one raises ValueError, IndexError or StopIteration.

    A sound one looks like this::

        obs_sequence
        obs_kind_definitions
        1
        5 RADIOSONDE_TEMPERATURE
        num_copies: 1  num_qc: 1
        num_obs: 20  max_num_obs: 20
        observation
        Data QC
        first: 1  last: 20
    """
    counts_line = next(i for i, line in enumerate(lines) if line.startswith("num_copies"))
    type_names = {}
    for line in lines[3:counts_line]:
        number, name, *_ = line.split()
        type_names[int(number)] = name

    counts = re.findall(r"\d+", " ".join(lines[counts_line : counts_line + 2]))
    copy_count, flag_count, count, _ = map(int, counts)

    *names, ends_line = [" ".join(line.split()) for line in lines[counts_line + 2 :]]
    if len(names) != copy_count + flag_count or not ends_line.startswith("first"):
        raise ValueError
    ends = [int(key) for key in re.findall(r"-?\d+", ends_line)]
    first_key, last_key = [*ends, 0, 0][:2]  # 0, which no observation has, for a key that is missing

    return _SequenceHeader(
        type_names=type_names,
        copy_names=names[:copy_count],
        flag_names=names[copy_count:],
        count=count,
        first_key=first_key,
        last_key=last_key,
    )


def _parse_numbers(lines: list[str]) -> list[float]:
    """Parse Fortran's list output, which may write 1.0D+00, and 3*0.0 for three zeros."""
    text = " ".join(lines).replace("D", "e").replace("d", "e").replace(",", " ")
    if "*" not in text:  # the usual case, and a file is read about twice as fast this way
        return list(map(float, text.split()))

    numbers = []
    for word in text.split():
        repeats, _, number = word.rpartition("*")
        numbers += [float(number)] * int(repeats or 1)
    return numbers


def _parse_entry(block: str, header: _SequenceHeader, where: str) -> _SequenceEntry:
    """Parse the lines of one observation, which are shown at the top of this file."""
    lines = _nonblank_lines(block)
    width = len(header.copy_names) + len(header.flag_names)
    try:
        kind_line = lines.index("kind")
        links, obdef, location_kind = lines[width : width + 3]
        if obdef != "obdef":
            raise ValueError
        location = _parse_numbers(lines[width + 3 : kind_line])
        if _LOCATION_SIZES.get(location_kind) != len(location):
            raise InputError(f"{where} has a location {location_kind!r} that is damaged or not supported")

        type_number, *metadata, time, variance = lines[kind_line + 1 :]
        seconds, days = map(int, time.split())
        (error_variance,) = _parse_numbers([variance])
        return _SequenceEntry(
            numbers=np.array(_parse_numbers(lines[:width])).reshape(width),
            next_key=int(_parse_numbers([links])[1]),
            location=location,
            type_number=int(type_number),
            external_predictions=_parse_external_predictions(metadata),
            seconds=_SECONDS_PER_DAY * days + seconds,
            error_variance=error_variance,
        )
    except InputError:  # which is a ValueError too, but has its own message
        raise
    except (ValueError, IndexError):
        raise InputError(f"{where} is truncated or damaged") from None


def _parse_external_predictions(metadata: list[str]) -> list[float]:
    """Return the numbers after a line "external_FO <members> <key>"; none if there is no such line."""
    for index, line in enumerate(metadata):
        if line.startswith("external_FO"):
            members = int(line.split()[1])
            values: list[float] = []
            while len(values) < members:
                index += 1
                values += _parse_numbers([metadata[index]])
            return values
    return []


def _type_name(number: int, header: _SequenceHeader) -> str:
    if number in header.type_names:
        return header.type_names[number]
    return f"state_{-number}" if number < 0 else str(number)


def _name_of_value_copy(header: _SequenceHeader, source: str, options: Options) -> str:
    """Return the copy of observed values: the one with "observation", or the user's word, in its name."""
    copies = header.copy_names
    if not copies:
        raise InputError(f"{source}: this obs_seq defines a network but has no values, as in an obs_seq.in")

    wanted = options.names.get("value", "observation").casefold()
    matches = [name for name in copies if name.casefold() == wanted]
    if not matches:
        matches = [name for name in copies if wanted in name.casefold()]
    if not matches and "value" not in options.names:
        matches = copies
    if len(matches) != 1:
        raise InputError(
            f"{source}: cannot tell which copy is the observed value among {format_names(copies)}; "
            "name it (--obs-name 'value=NAME')"
        )
    return matches[0]


def _units_of_type(name: str) -> str:
    """Return the units of a type of observation, or "" if they are not certain.

    DART's files state no units. Its atmospheric types have settled ones, but its ocean is in Celsius.
    """
    if _ATMOSPHERIC_TYPE.match(name):
        for quantity, units in _ATMOSPHERIC_UNITS.items():
            if re.search(quantity, name):
                return units
    return ""


def _time_column(seconds: np.ndarray) -> Column:
    """Return dates, or plain days for a model without a calendar, whose days start at 0 and not in 1601."""
    if len(seconds) and seconds.max() < _SECONDS_PER_DAY * _FIRST_CALENDAR_DAY:
        return Column(seconds / _SECONDS_PER_DAY, {"units": "days"})
    return Column(seconds - _SECONDS_PER_DAY * _DAYS_TO_1970, {"units": "seconds since 1970-01-01"})


def _status_from_flags(flags: dict[str, np.ndarray], header: _SequenceHeader, options: Options) -> np.ndarray:
    """Return each row's status: from the outcome of DART's filter, or else from the data's own first flag.

    A flag that the user names in `accept` or `ignore` is left to that option.
    """
    status = np.zeros(header.count, np.int8)
    left_to_user = {name.casefold() for name in (*options.accept, *options.ignore)}

    if _OUTCOME_FLAG in header.flag_names and _OUTCOME_FLAG.casefold() not in left_to_user:
        outcomes = flags[_OUTCOME_FLAG].tolist()
        status[:] = [_STATUS_OF_OUTCOME.get(outcome, Status.SOURCE_REJECTED) for outcome in outcomes]
        if options.ignores("predicted"):  # then it does not matter that DART's own H failed
            status[status == Status.NOT_PREDICTED] = Status.USED
    elif header.flag_names and not any(name.casefold() in left_to_user for name in header.flag_names):
        status[flags[header.flag_names[0]] > _WORST_DATA_QC] = Status.SOURCE_REJECTED
    return status


def _is_in_linked_list(keys: list[int], entries: list[_SequenceEntry], header: _SequenceHeader) -> np.ndarray:
    """Return which observations belong to the sequence. DART writes deleted ones too, but links past them.

    Other programs may write no links, or links that lead nowhere. Then all the observations count.
    """
    next_keys = {key: entry.next_key for key, entry in zip(keys, entries, strict=True)}
    has_links = any(key > 0 for key in next_keys.values())

    if has_links and header.last_key == -1:  # the list is empty
        return np.zeros(len(keys), bool)

    visited = []
    key = header.first_key
    while has_links and key in next_keys:
        visited.append(key)
        if key == header.last_key:
            return np.isin(keys, visited)
        key = next_keys.pop(key)  # popped, so that a loop in the links ends the walk
    return np.ones(len(keys), bool)


def _position_columns(locations: list[list[float]]) -> dict[str, Column]:
    """Return the columns of position. Each kind of vertical position has its own, which is NaN elsewhere."""
    if not locations:
        return {}
    table = _with_nan(np.array(locations)).T
    if len(table) == 1:
        return {"location": Column(table[0])}
    if len(table) == 3:
        return {"x": Column(table[0]), "y": Column(table[1]), "z": Column(table[2])}

    longitude, latitude, vertical, vertical_kind = table
    latitude = np.degrees(latitude)
    # The poles, written to 16 digits of a radian, may come out just beyond 90 degrees.
    at_pole = np.abs(np.abs(latitude) - 90) < 1e-5
    columns = {
        "longitude": Column(np.degrees(longitude), {"units": "degrees_east"}),
        "latitude": Column(np.where(at_pole, 90 * np.sign(latitude), latitude), {"units": "degrees_north"}),
    }
    for kind, (name, attrs) in _VERTICAL_COLUMNS.items():
        is_of_kind = vertical_kind == kind
        if is_of_kind.any():
            columns[name] = Column(np.where(is_of_kind, vertical, np.nan), dict(attrs))
    return columns


def _predicted(copies: dict[str, np.ndarray], entries: list[_SequenceEntry]) -> np.ndarray | None:
    """Return each member's H(x) as (member, obs), from the copies or else from `external_FO`; or None."""
    members = [values for name, values in copies.items() if re.fullmatch(r"prior ensemble member \d+", name)]
    if members:
        return np.array(members)

    member_count = max((len(entry.external_predictions) for entry in entries), default=0)
    if not member_count:
        return None
    predicted = np.full((len(entries), member_count), np.nan)
    for row, entry in enumerate(entries):
        if len(entry.external_predictions) == member_count:
            predicted[row] = entry.external_predictions
    return _with_nan(predicted).T
