"""What the headers of a GRIB file's messages say of layers and periods."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from xdarn.io.grib.positions import GridPositions, positions_of

_DEPTH = {"standard_name": "depth", "units": "m", "positive": "down"}
_HEIGHT = {"standard_name": "height", "units": "m", "positive": "up"}
_ALTITUDE = {"standard_name": "altitude", "units": "m", "positive": "up"}
_PRESSURE = {"standard_name": "air_pressure", "units": "Pa", "positive": "down"}


class _LevelType(NamedTuple):
    """A kind of level that cfgrib gives without its units, or by only one side of a layer."""

    attrs: Mapping[str, str]
    #: How many of those units make one of GRIB 1's: it has centimetres, hectometres and kilopascals.
    grib_1_unit: float


_LEVEL_TYPES = {
    "depthBelowLand": _LevelType(_DEPTH, 0.01),
    "depthBelowLandLayer": _LevelType(_DEPTH, 0.01),
    "depthBelowSeaLayer": _LevelType(_DEPTH, 1.0),
    "heightAboveGroundLayer": _LevelType(_HEIGHT, 100.0),
    "heightAboveSeaLayer": _LevelType(_ALTITUDE, 100.0),
    "isobaricLayer": _LevelType(_PRESSURE, 1000.0),
}


class FieldKey(NamedTuple):
    """What the messages of one of cfgrib's variables have in common."""

    parameter: int
    level_type: str
    step_type: str

    @classmethod
    def of(cls, attrs: Mapping[Any, Any]) -> FieldKey:
        return cls(attrs["GRIB_paramId"], attrs["GRIB_typeOfLevel"], attrs["GRIB_stepType"])


@dataclass
class FieldHeaders:
    """What the messages of one field say."""

    #: Their grids, by a checksum. There should be one.
    grids: dict[str, GridPositions | None] = field(default_factory=dict)
    #: For each of cfgrib's levels, the two sides of its layer. There should be one pair.
    layers: dict[float, set[tuple[float, float]]] = field(default_factory=lambda: defaultdict(set))
    #: The attributes of a coordinate in the units of `layers`.
    level_attrs: Mapping[str, str] = field(default_factory=dict)
    #: For each step in hours, the hours that a mean, a sum or an extreme was taken over.
    period_hours: dict[float, float] = field(default_factory=dict)


def read_headers(cfgrib: Any, path: str) -> dict[FieldKey, FieldHeaders]:
    """Read every message's header. A damaged or unfinished one raises the library's error."""
    fields: dict[FieldKey, FieldHeaders] = defaultdict(FieldHeaders)
    grids: dict[str, GridPositions | None] = {}
    for _, message in cfgrib.FileStream(path, errors="raise").items():
        key = FieldKey(message["paramId"], message["typeOfLevel"], message["stepType"])
        headers = fields[key]

        checksum = message["md5GridSection"]
        if checksum not in grids:
            grids[checksum] = positions_of(message)
        headers.grids[checksum] = grids[checksum]

        level_type = _LEVEL_TYPES.get(key.level_type)
        if level_type is not None:
            headers.level_attrs = level_type.attrs
            headers.layers[message["level:float"]].add(_layer(message, level_type))

        if key.step_type != "instant":
            message["stepUnits"] = "s"
            start, end = (message[f"{side}Step:int"] / 3600 for side in ("start", "end"))
            headers.period_hours[end] = end - start
    return dict(fields)


def _layer(message: Any, level_type: _LevelType) -> tuple[float, float]:
    """Return the two sides of a message's layer, which are equal for a single level."""
    if message["edition"] == 1:
        first, second = (message[f"{side}Level:float"] * level_type.grib_1_unit for side in ("top", "bottom"))
        return first, second

    def side(which: str) -> float | None:
        value = message[f"scaledValueOf{which}FixedSurface"]
        if value == _MISSING or message[f"typeOf{which}FixedSurface:int"] == 255:
            return None
        factor = message[f"scaleFactorOf{which}FixedSurface"]
        return value / 10.0 ** (0 if factor == _MISSING else factor)

    first = side("First") or 0.0
    other_side = side("Second")
    return first, first if other_side is None else other_side


#: What ecCodes gives for a whole number that is missing.
_MISSING = 2**31 - 1
