"""What a variable says about position, judged by its CF attributes and then by its name."""

from __future__ import annotations

import re
from collections.abc import Hashable
from enum import Enum

import xarray as xr

from xdarn.grids.units import convertible, standard_units


class Role(Enum):
    """A kind of coordinate. The value is the name under which an observation can always give it."""

    LONGITUDE = "longitude"
    LATITUDE = "latitude"
    GRID_LONGITUDE = "grid_longitude"
    GRID_LATITUDE = "grid_latitude"
    X = "x"
    Y = "y"
    HEIGHT = "height"
    DEPTH = "depth"
    PRESSURE = "pressure"
    LEVEL = "level"
    TIME = "time"


class Origin(Enum):
    """What a height or a depth counts from: a fixed level such as the geoid, or the ground or sea surface."""

    DATUM = "datum"
    SURFACE = "surface"


GEOGRAPHIC = (Role.LONGITUDE, Role.LATITUDE)
EASTWARD = (Role.LONGITUDE, Role.GRID_LONGITUDE, Role.X)
NORTHWARD = (Role.LATITUDE, Role.GRID_LATITUDE, Role.Y)
LENGTHS = (Role.HEIGHT, Role.DEPTH)
PHYSICAL = (*LENGTHS, Role.PRESSURE)
VERTICAL = (*PHYSICAL, Role.LEVEL)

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
_BEFORE = r"(?:nav_|obs_|geo|x|(?P<before>[tuvce]))?"
_AFTER = r"(?:_?(?P<after>rho|psi|[uvtcmfhqr]|c[uv]|bu|cell|edge|vertex|stag)|_?\d+d?|_deg(?:rees?)?)?"
_NAMES = {
    Role.LONGITUDE: rf"{_BEFORE}(?:longitudes?|long|lons?|glam){_AFTER}",
    Role.LATITUDE: rf"{_BEFORE}(?:latitudes?|lats?|gphi){_AFTER}",
    Role.GRID_LONGITUDE: "s?rlon|grid_longitude",
    Role.GRID_LATITUDE: "s?rlat|grid_latitude",
    Role.X: rf"(?:obs_)?(?:x|easting){_AFTER}",
    Role.Y: rf"(?:obs_)?(?:y|northing){_AFTER}",
    Role.HEIGHT: r"(obs_)?(height|altitude|alt|z)(_?(rho|[uvwtcfl]|m|km|\d+))?|geopotential_height"
    r"|zgrid|zmid|zcor|zcoordinates|z_ifc|z_mc|hhl|height_(agl|asl|msl)",
    Role.DEPTH: r"(obs_|g)?(depth|dept|depw)(_?([uvwt]|m|\d+d?))?|s[tw]_ocean|nav_lev",
    Role.PRESSURE: r"(obs_|air_)?(pressure|press?|plevs?|pfull|phalf|p)(_levels?|_h?pa|_mb|_dbar)?"
    r"|isobaric\w*",
    Role.LEVEL: r"i?lev(el)?s?|layers?|nz|sigma|s_rho|s_w|bottom_top(_stag)?|soil_layers_stag"
    r"|model_level(_number)?|hybrid|nvertlevels(p1)?|sigl(ay|ev)|nschism_vgrid_layers",
    Role.TIME: r"(\w+_)?times?(_counter|_centered|_instant|step)?|xtime|date(time)?",
}
_AXES = {"X": Role.X, "Y": Role.Y, "Z": Role.LEVEL, "T": Role.TIME}
_FLUXES = ("W m-2", "kg m-2 s-1", "m s-1")  # which say `positive` too, but are no levels
_UNITS = {Role.HEIGHT: "m", Role.DEPTH: "m", Role.PRESSURE: "Pa"} | dict.fromkeys(GEOGRAPHIC, "degree")


def attribute(variable: xr.Variable, name: str) -> str:
    """A text attribute, wherever xarray's decoding has left it; "" if there is none."""
    held = (variable.attrs.get(name), variable.encoding.get(name))
    return next((str(value).strip() for value in held if getattr(value, "size", 1) == 1 and value), "")


def role_of(name: Hashable, variable: xr.Variable | None = None) -> Role | None:
    """The kind of coordinate that a variable, or a dimension without one, would be."""
    spelt = _match(_NAMES, str(name))
    if variable is None:
        return spelt
    if _holds_dates(variable):
        return Role.TIME
    standard_name = attribute(variable, "standard_name")
    role = _match(_STANDARD_NAMES, standard_name) or _by_units(variable)
    if role is None:
        role = _by_axis(variable, None if standard_name and variable.dims != (name,) else spelt)
        role = _measured(role, variable)
    return _directed(role, variable) if role in LENGTHS else role


def origin_of(name: str, variable: xr.Variable) -> Origin | None:
    """What a height or a depth says that it counts from, by its standard name or else in words."""
    standard_name = attribute(variable, "standard_name")
    words = " ".join([name, *(attribute(variable, key) for key in ("long_name", "units"))]).lower()
    words = words.replace("_", " ")
    # Many a "height" is one above sea level, and says so only in words.
    if re.search(r"geoid|datum|ellipsoid|\b(a?msl|m?asl)\b|sea level", words):
        return Origin.DATUM
    if standard_name in ("depth", "height"):
        return Origin.SURFACE
    if _match(_STANDARD_NAMES, standard_name) in LENGTHS:
        return Origin.DATUM
    return (
        Origin.SURFACE
        if re.search(r"\bm?agl\b|(above|below) (the )?(ground|(sea )?surface)", words)
        else None
    )


def stagger_of(name: Hashable) -> str:
    """The part of a horizontal coordinate's name that tells its points: "u" for lon_u, ULONG or glamu."""
    for role in (*GEOGRAPHIC, Role.X, Role.Y):
        if found := re.fullmatch(_NAMES[role], str(name).lower()):
            return found.groupdict().get("before") or found["after"] or ""
    return ""


def formula_terms(variable: xr.Variable) -> dict[str, str]:
    """The variable named for each term of a CF parametric vertical coordinate."""
    pairs = re.findall(r"(\w+)\s*:\s*(\S+)", attribute(variable, "formula_terms"))
    return {term.lower(): name for term, name in pairs}


def coordinate_names(dataset: xr.Dataset) -> set[str]:
    """The variables that describe the grid, not the state, by CF attributes or common spellings."""
    names = {str(name) for name in dataset.coords}
    for name, variable in dataset.variables.items():
        for pointer in ("coordinates", "bounds", "climatology", "grid_mapping"):
            names.update(attribute(variable, pointer).replace(":", " ").split())
        # Surface pressure and sea level enter the vertical coordinate, but are forecast.
        names.update(held for term, held in formula_terms(variable).items() if term not in ("ps", "eta"))
        if _describes_grid(str(name), variable, dataset):
            names.add(str(name))
    if {"s_rho", "s_w"} & set(dataset.dims):
        names.update(("h", "hc", "Cs_r", "Cs_w", "Vtransform"))
    return names & set(map(str, dataset.variables))


def _describes_grid(name: str, variable: xr.Variable, dataset: xr.Dataset) -> bool:
    if {"grid_mapping_name", "axis", "modulo"} & set(variable.attrs):
        return True
    role = role_of(name, variable)
    if role in (Role.X, Role.Y):  # a bare x or y is as likely to be a toy model's state
        return "standard_name" in variable.attrs or stagger_of(name) in ("rho", "psi", "u", "v")
    if role in VERTICAL:  # so is a pressure or a height, unless it labels a vertical dimension
        return variable.ndim == 1 and role_of(variable.dims[0]) in VERTICAL and len(dataset.dims) > 1
    if role is Role.TIME:
        return variable.ndim <= 1 or variable.dtype.kind == "S"
    return role is not None


def _match(patterns: dict[Role, str], text: str) -> Role | None:
    lower = text.lower()
    return next((role for role, form in patterns.items() if lower and re.fullmatch(form, lower)), None)


def _holds_dates(variable: xr.Variable) -> bool:
    if variable.dtype.kind == "O" and variable.ndim <= 1 and variable.size:
        return hasattr(variable.values.flat[0], "timetuple")
    return variable.dtype.kind == "M" or " since " in attribute(variable, "units")


def _by_units(variable: xr.Variable) -> Role | None:
    found = re.fullmatch(r"deg(?:rees?)?[_ ]?(e|n)(?:ast|orth)?", attribute(variable, "units").lower())
    return {"e": Role.LONGITUDE, "n": Role.LATITUDE}[found[1]] if found else None


def _by_axis(variable: xr.Variable, spelt: Role | None) -> Role | None:
    """The role that `axis` or `positive` declares, made more exact by the name where they agree."""
    declared = _AXES.get(attribute(variable, "axis").upper() or attribute(variable, "cartesian_axis").upper())
    if declared is None and variable.ndim <= 1 and attribute(variable, "positive").lower() in ("up", "down"):
        units = standard_units(attribute(variable, "units"))
        declared = None if units and any(convertible(units, flux) for flux in _FLUXES) else Role.LEVEL
    agree = any(declared in group and spelt in group for group in (EASTWARD, NORTHWARD, VERTICAL))
    return spelt if declared is None or agree else declared


def _measured(role: Role | None, variable: xr.Variable) -> Role | None:
    """A role guessed from a name or an axis, corrected by the units."""
    if role not in (*VERTICAL, *GEOGRAPHIC):
        return role
    units = standard_units(attribute(variable, "units"))
    if units is None or (role in _UNITS and convertible(units, _UNITS[role])):
        return role
    if role in GEOGRAPHIC:
        return Role.X if role is Role.LONGITUDE else Role.Y
    if "formula_terms" not in variable.attrs:
        for physical in (Role.PRESSURE, Role.HEIGHT):
            if convertible(units, _UNITS[physical]):
                return physical
    return Role.LEVEL if variable.ndim <= 1 else None


def _directed(role: Role | None, variable: xr.Variable) -> Role | None:
    """HEIGHT for a length that grows upwards and DEPTH for one that grows downwards, whatever its name."""
    if attribute(variable, "negative").lower().startswith("down"):
        return Role.HEIGHT
    return {"up": Role.HEIGHT, "down": Role.DEPTH}.get(attribute(variable, "positive").lower(), role)
