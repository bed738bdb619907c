"""Telling what kind of coordinate a variable is, its "role": longitude, depth, time and so on.

A role that the user's description gave is final. Next, CF attributes decide where there are any. Otherwise
the variable's name is compared with the usual ones, and with those of the known models.
"""

from __future__ import annotations

import re
from collections.abc import Hashable
from enum import Enum

import xarray as xr

from xdarn.descriptions.form import COORDINATE_ROLES, FIXED_ROLES, ROLE_ATTRIBUTE, has_dimension
from xdarn.descriptions.known import in_cf_spelling, known_models, known_roles
from xdarn.grids.units import convertible, standard_units


class Role(Enum):
    """A kind of coordinate. The value is the name under which an observation can always give it."""

    LONGITUDE = "longitude"
    LATITUDE = "latitude"
    # About a rotated pole.
    GRID_LONGITUDE = "grid_longitude"
    GRID_LATITUDE = "grid_latitude"
    # On a plane or a map.
    X = "x"
    Y = "y"
    # A length that grows upwards, and one that grows downwards.
    HEIGHT = "height"
    DEPTH = "depth"
    PRESSURE = "pressure"
    # Any other vertical coordinate, such as sigma or the number of a model level.
    LEVEL = "level"
    TIME = "time"


class Origin(Enum):
    """What a height or a depth counts from."""

    #: A fixed level, such as the geoid or mean sea level.
    DATUM = "datum"
    #: The ground, or the moving surface of the sea.
    SURFACE = "surface"


GEOGRAPHIC = (Role.LONGITUDE, Role.LATITUDE)
EASTWARD = (Role.LONGITUDE, Role.GRID_LONGITUDE, Role.X)
NORTHWARD = (Role.LATITUDE, Role.GRID_LATITUDE, Role.Y)
LENGTHS = (Role.HEIGHT, Role.DEPTH)
#: The vertical coordinates that an instrument can measure.
PHYSICAL = (*LENGTHS, Role.PRESSURE)
VERTICAL = (*PHYSICAL, Role.LEVEL)

#: Regular expressions for the standard names of each role.
_STANDARD_NAMES = {
    Role.LONGITUDE: "longitude",
    Role.LATITUDE: "latitude",
    Role.GRID_LONGITUDE: "grid_longitude",
    Role.GRID_LATITUDE: "grid_latitude",
    Role.X: "projection_x(_angular)?_coordinate",
    Role.Y: "projection_y(_angular)?_coordinate",
    Role.HEIGHT: "height|altitude|geopotential_height"
    "|height_above_(mean_sea_level|reference_ellipsoid|geopotential_datum)",
    Role.DEPTH: "depth|depth_below_geoid",
    Role.PRESSURE: "air_pressure|sea_water_pressure(_due_to_sea_water)?",
    Role.LEVEL: r"model_level_number|(atmosphere|ocean)_[\w/]+_coordinate(_g[12])?|hybrid_sigma_pressure",
    Role.TIME: "time|forecast_reference_time",
}

# What may stand before and after the name of a horizontal coordinate, as in nav_lon, ULONG, lon_rho, lonCell
# or lon2d. The named groups catch the part that says which points of a staggered grid it belongs to.
_PREFIX = r"(?:nav_|obs_|geo|x|(?P<before>[tuvce]))?"
_SUFFIX = r"(?:_?(?P<after>rho|psi|[uvtcmfhqr]|c[uv]|bu|cell|edge|vertex|stag)|_?\d+d?|_deg(?:rees?)?)?"
#: Regular expressions for the usual variable names of each role, in lower case.
_NAMES = {
    Role.LONGITUDE: rf"{_PREFIX}(?:longitudes?|long|lons?){_SUFFIX}",
    Role.LATITUDE: rf"{_PREFIX}(?:latitudes?|lats?){_SUFFIX}",
    Role.GRID_LONGITUDE: "s?rlon|grid_longitude",
    Role.GRID_LATITUDE: "s?rlat|grid_latitude",
    Role.X: rf"(?:obs_)?(?:x|easting){_SUFFIX}",
    Role.Y: rf"(?:obs_)?(?:y|northing){_SUFFIX}",
    Role.HEIGHT: r"(obs_)?(height|altitude|alt|z)(_?(rho|[uvwtcfl]|m|km|\d+))?|geopotential_height"
    r"|height_(agl|asl|msl)",
    Role.DEPTH: r"(obs_)?depth(_?([uvwt]|m|\d+d?))?",
    Role.PRESSURE: r"(obs_|air_)?(pressure|press?|plevs?|p)(_levels?|_h?pa|_mb|_dbar)?|isobaric\w*",
    Role.LEVEL: r"i?lev(el)?s?|layers?|nz|sigma|model_level(_number)?|hybrid",
    Role.TIME: r"(\w+_)?times?(_counter|_centered|_instant|step)?|xtime|date(time)?",
}

_ROLE_OF_VALUE = {role.value: role for role in Role}
#: The role that each value of the attribute `axis` declares.
_ROLE_OF_AXIS = {"X": Role.X, "Y": Role.Y, "Z": Role.LEVEL, "T": Role.TIME}
#: Fluxes have the attribute `positive` too, but are not levels.
_FLUX_UNITS = ("W m-2", "kg m-2 s-1", "m s-1")
#: What a variable's units must convert to, for it to have the role.
_UNITS_OF_ROLE = {
    Role.LONGITUDE: "degree",
    Role.LATITUDE: "degree",
    Role.HEIGHT: "m",
    Role.DEPTH: "m",
    Role.PRESSURE: "Pa",
}

# Words that say what a height or a depth counts from. "asl" and "agl" are above sea and ground level.
_DATUM_WORDS = re.compile(r"geoid|datum|ellipsoid|\b(a?msl|m?asl)\b|sea level")
_SURFACE_WORDS = re.compile(r"\bm?agl\b|(above|below) (the )?(ground|(sea )?surface)")


def attribute(variable: xr.Variable, name: str) -> str:
    """Return an attribute as text in CF's spelling, or "" if there is none.

    Decoding may have moved it into the encoding.
    """
    for value in (variable.attrs.get(name), variable.encoding.get(name)):
        is_single_value = getattr(value, "size", 1) == 1
        if is_single_value and value:
            return in_cf_spelling(name, str(value).strip())
    return ""


def role_of(name: Hashable, variable: xr.Variable | None = None) -> Role | None:
    """Return the kind of coordinate that a variable would be, if any. Without one, go by the name alone."""
    if variable is None:
        return _role_by_name(name, ())
    if ROLE_ATTRIBUTE in variable.attrs:
        return _ROLE_OF_VALUE.get(attribute(variable, ROLE_ATTRIBUTE))
    role_by_name = _role_by_name(name, variable.dims)
    if _holds_dates(variable):
        return Role.TIME

    standard_name = attribute(variable, "standard_name")
    role = _first_match(_STANDARD_NAMES, standard_name)
    if role is None:
        role = _role_by_compass_units(variable)
    if role is None:
        if standard_name and variable.dims != (name,):  # it says that it is something else
            role_by_name = None
        role = _corrected_by_units(_role_by_axis(variable, role_by_name), variable)

    if role in LENGTHS:
        return _height_or_depth(variable, default=role)
    return role


def _role_by_name(name: Hashable, dims: tuple[Hashable, ...]) -> Role | None:
    usual = _first_match(_NAMES, str(name))
    if usual is not None:
        return usual
    return next((_ROLE_OF_VALUE[role] for role in known_roles(name, dims) if role in _ROLE_OF_VALUE), None)


def described_roles(name: Hashable, variable: xr.Variable) -> list[str]:
    """Return the role that the user's description gave a variable, or else those of the known models."""
    if ROLE_ATTRIBUTE in variable.attrs:
        return [attribute(variable, ROLE_ATTRIBUTE)]
    return known_roles(name, variable.dims)


def _first_match(patterns: dict[Role, str], text: str) -> Role | None:
    """Return the first role whose pattern matches the whole of `text`, in lower case."""
    if text:
        for role, pattern in patterns.items():
            if re.fullmatch(pattern, text.lower()):
                return role
    return None


def _holds_dates(variable: xr.Variable) -> bool:
    if variable.dtype.kind == "O" and variable.ndim <= 1 and variable.size:
        return hasattr(variable.values.flat[0], "timetuple")
    return variable.dtype.kind == "M" or " since " in attribute(variable, "units")


def _role_by_compass_units(variable: xr.Variable) -> Role | None:
    """Return the role that units such as "degrees_east" or "degN" declare."""
    match = re.fullmatch(r"deg(?:rees?)?[_ ]?(e|n)(?:ast|orth)?", attribute(variable, "units").lower())
    if match is None:
        return None
    return Role.LONGITUDE if match[1] == "e" else Role.LATITUDE


def _role_by_axis(variable: xr.Variable, role_by_name: Role | None) -> Role | None:
    """Return the role that the attribute `axis` or `positive` declares.

    The name's role is more exact, so it is returned if it lies in the same direction, or if none is declared.
    """
    axis = attribute(variable, "axis") or attribute(variable, "cartesian_axis")
    declared = _ROLE_OF_AXIS.get(axis.upper())
    if declared is None and variable.ndim <= 1 and attribute(variable, "positive").lower() in ("up", "down"):
        units = standard_units(attribute(variable, "units"))
        is_flux = bool(units) and any(convertible(units, flux) for flux in _FLUX_UNITS)
        if not is_flux:
            declared = Role.LEVEL

    if declared is None:
        return role_by_name
    for direction in (EASTWARD, NORTHWARD, VERTICAL):
        if declared in direction and role_by_name in direction:
            return role_by_name
    return declared


def _corrected_by_units(role: Role | None, variable: xr.Variable) -> Role | None:
    """Correct a role that was guessed from a name or an axis: a "level" in hPa is a pressure."""
    if role not in (*VERTICAL, *GEOGRAPHIC):
        return role
    units = standard_units(attribute(variable, "units"))
    if units is None or (role in _UNITS_OF_ROLE and convertible(units, _UNITS_OF_ROLE[role])):
        return role

    if role in GEOGRAPHIC:
        return Role.X if role is Role.LONGITUDE else Role.Y
    if "formula_terms" not in variable.attrs:  # the units of a parametric coordinate are only nominal
        for physical in (Role.PRESSURE, Role.HEIGHT):
            if convertible(units, _UNITS_OF_ROLE[physical]):
                return physical
    return Role.LEVEL if variable.ndim <= 1 else None


def _height_or_depth(variable: xr.Variable, default: Role | None) -> Role | None:
    """Return HEIGHT for a length whose attributes say that it grows upwards, and DEPTH for downwards."""
    positive = attribute(variable, "positive").lower()
    if positive == "up" or attribute(variable, "negative").lower().startswith("down"):
        return Role.HEIGHT
    if positive == "down":
        return Role.DEPTH
    return default


def origin_of(name: str, variable: xr.Variable) -> Origin | None:
    """Return what a height or a depth says that it counts from, by its standard name or in words."""
    standard_name = attribute(variable, "standard_name")
    words = f"{name} {attribute(variable, 'long_name')} {attribute(variable, 'units')}"
    words = words.lower().replace("_", " ")

    # CF's "height" is above the surface, but many a file uses it for one above sea level, and says so only in
    # words. So those come first.
    if _DATUM_WORDS.search(words):
        return Origin.DATUM
    if standard_name in ("depth", "height"):
        return Origin.SURFACE
    if _first_match(_STANDARD_NAMES, standard_name) in LENGTHS:
        return Origin.DATUM
    if _SURFACE_WORDS.search(words):
        return Origin.SURFACE
    return None


def stagger_of(name: Hashable) -> str:
    """Return which points of a staggered grid a coordinate's name refers to: "u" for lon_u, ULONG or glamu.

    Returns "" if the name does not say.
    """
    for role in (*GEOGRAPHIC, Role.X, Role.Y):
        match = re.fullmatch(_NAMES[role], str(name).lower())
        if match:
            prefix = match.groupdict().get("before")  # x and y have no such group
            return prefix or match["after"] or ""
    if role_of(name) in GEOGRAPHIC and str(name)[-1] in "tuvfb":  # a known model's name, such as glamu
        return str(name)[-1]
    return ""


def formula_terms(variable: xr.Variable) -> dict[str, str]:
    """Return the variable named for each term of a CF parametric coordinate, as in "sigma: lev ps: PS"."""
    pairs = re.findall(r"(\w+)\s*:\s*(\S+)", attribute(variable, "formula_terms"))
    return {term.lower(): name for term, name in pairs}


def coordinate_names(dataset: xr.Dataset) -> set[str]:
    """Return the variables that describe the grid and not the state, by CF attributes or usual names."""
    names = {str(name) for name in dataset.coords}
    for name, variable in dataset.variables.items():
        for pointer in ("coordinates", "bounds", "climatology", "grid_mapping"):
            names.update(attribute(variable, pointer).replace(":", " ").split())
        # Surface pressure and sea level enter the vertical coordinate, but are forecast.
        names.update(held for term, held in formula_terms(variable).items() if term not in ("ps", "eta"))
        if _describes_grid(str(name), variable, dataset):
            names.add(str(name))

    for levels in known_models().levels:
        if levels.formula.endswith("_sum") or not has_dimension(levels.dimension, dataset.dims):
            continue
        names.update(held for term, held in levels.terms.items() if term not in ("ps", "eta"))
        names.update(levels.only_if)
    return names & set(map(str, dataset.variables))


def _describes_grid(name: str, variable: xr.Variable, dataset: xr.Dataset) -> bool:
    """Return whether a variable is a coordinate by its own attributes or name."""
    if ROLE_ATTRIBUTE in variable.attrs:
        return attribute(variable, ROLE_ATTRIBUTE) in (*COORDINATE_ROLES, *FIXED_ROLES)
    if {"grid_mapping_name", "axis", "modulo"} & set(variable.attrs):
        return True

    role = role_of(name, variable)
    if role in (Role.X, Role.Y):  # a bare x or y is as likely to be a toy model's state
        return "standard_name" in variable.attrs or stagger_of(name) in ("rho", "psi", "u", "v")
    if role in VERTICAL:  # so is a pressure or a height, unless it labels a vertical dimension
        return variable.ndim == 1 and role_of(variable.dims[0]) in VERTICAL and len(dataset.dims) > 1
    if role is Role.TIME:  # times as characters have a second dimension
        return variable.ndim <= 1 or variable.dtype.kind == "S"
    return role is not None
