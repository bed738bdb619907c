"""Converting between a grid's own coordinates and longitude and latitude: rotated poles and map projections.

They are read from CF's grid mappings, or from the global attributes of a WRF file.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr

from xdarn.errors import InputError
from xdarn.grids.cells import east_and_north, to_cartesian, to_lon_lat
from xdarn.grids.roles import attribute
from xdarn.grids.staggering import counterpart
from xdarn.grids.units import convert, convertible

#: Attributes that hold a whole projection as text for PROJ, outside CF.
_PROJ_ATTRIBUTES = ("proj4", "proj4_params", "proj4_string", "proj4text", "proj4string", "epsg_code")
#: A variable with any of these attributes is a grid mapping.
_MAPPING_ATTRIBUTES = {
    "grid_mapping_name",
    "grid_north_pole_longitude",
    "crs_wkt",
    "spatial_ref",
    *_PROJ_ATTRIBUTES,
}

#: PROJ's parameters for each value of WRF's MAP_PROJ: Lambert conformal, polar stereographic and Mercator.
_WRF_PROJECTIONS = {
    1: "+proj=lcc +lat_1={TRUELAT1} +lat_2={TRUELAT2} +lat_0={TRUELAT1}",
    2: "+proj=stere +lat_ts={TRUELAT1} +lat_0={pole}",
    3: "+proj=merc +lat_ts={TRUELAT1}",
}
#: WRF's unstaggered dimensions along x and y.
_WRF_DIMS = ("west_east", "south_north")

#: The step, in radians of arc, of the finite differences that give a map's orientation.
_DIFFERENCE_STEP = 1e-6


@dataclass(frozen=True)
class RotatedPole:
    """CF's rotated_latitude_longitude mapping. All positions are in degrees."""

    # Where the grid's north pole lies on the Earth.
    longitude: float
    latitude: float
    #: The grid longitude of the true north pole.
    grid_longitude: float = 0.0

    def to_grid(self, lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the grid's longitude and latitude for true ones."""
        grid_lon, grid_lat = self._swap_poles(lon - self.longitude, lat)
        return grid_lon + self.grid_longitude, grid_lat

    def to_earth(self, lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the true longitude and latitude for the grid's."""
        true_lon, true_lat = self._swap_poles(lon - self.grid_longitude, lat)
        return true_lon + self.longitude, true_lat

    def angle(self, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        """Return the angle from east to the grid's x at some true positions, anticlockwise in radians."""
        pole = to_cartesian(np.array([self.longitude, self.latitude]))
        east, north = east_and_north(lon, lat)
        return -np.arctan2(east @ pole, north @ pole)  # the grid's y points at its pole

    def _swap_poles(self, lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Apply the half turn of the sphere that swaps the true pole and the grid's. It is its own inverse.

        Longitudes, given and returned, count from the meridian of the other pole.
        """
        x, y, z = np.moveaxis(to_cartesian(np.stack([lon, lat], axis=-1)), -1, 0)
        sin = np.sin(np.radians(self.latitude))
        cos = np.cos(np.radians(self.latitude))
        return to_lon_lat(np.stack([cos * z - sin * x, -y, cos * x + sin * z], axis=-1))


@dataclass(frozen=True)
class Projection:
    """A map projection, and how a grid lies on it: the map's (x, y) is `origin` + `scale` * the grid's."""

    #: The attributes of the grid mapping as JSON, which unlike a dictionary can be hashed.
    definition: str
    scale: tuple[float, float] = (1.0, 1.0)
    origin: tuple[float, float] = (0.0, 0.0)

    def to_grid(self, lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the grid's x and y, with NaN for places that the map does not show."""
        x, y = self._transform((lon + 180) % 360 - 180, np.clip(lat, -90, 90), "FORWARD")
        return (x - self.origin[0]) / self.scale[0], (y - self.origin[1]) / self.scale[1]

    def to_earth(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return longitude and latitude, with NaN for points of the grid that are off the Earth."""
        map_x = self.origin[0] + self.scale[0] * x
        map_y = self.origin[1] + self.scale[1] * y
        return self._transform(map_x, map_y, "INVERSE")

    def angle(self, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        """Return the angle from east to the map's x at some places, anticlockwise in radians.

        A map need not keep angles, so this is the angle of the rotation that is nearest to its Jacobian.
        """
        place = to_cartesian(np.stack([lon, lat], axis=-1))
        here = self._on_map(place)

        def step_on_map(direction: np.ndarray) -> np.ndarray:
            forward = self._on_map(place + _DIFFERENCE_STEP * direction) - here
            backward = here - self._on_map(place - _DIFFERENCE_STEP * direction)
            # One of the two may jump across the edge where the map is cut open.
            return np.where(np.abs(forward) < np.abs(backward), forward, backward)

        east, north = map(step_on_map, east_and_north(lon, lat))
        return -np.angle(east - 1j * north)  # north, turned a quarter clockwise, is a second estimate of east

    def _on_map(self, xyz: np.ndarray) -> np.ndarray:
        """Return where vectors from the Earth's centre lie on the map, as x + iy."""
        x, y = self._transform(*to_lon_lat(xyz), "FORWARD")
        return x + 1j * y

    def _transform(self, a: np.ndarray, b: np.ndarray, direction: str) -> tuple[np.ndarray, np.ndarray]:
        """Return PROJ's transform to the map ("FORWARD") or from it ("INVERSE"), with NaN for its inf."""
        results = _transformer(self.definition).transform(a, b, direction=direction)
        first, second = (np.where(np.isfinite(values), values, np.nan) for values in results)
        return first, second


@lru_cache(maxsize=32)
def _transformer(definition: str) -> Any:
    """Return a `pyproj.Transformer` from WGS 84 to the map of a `Projection.definition`.

    A datum that has no name, such as a model's sphere, is not shifted.
    """
    import pyproj

    # CF's attributes are tried first, and then any text for PROJ.
    attrs = json.loads(definition)
    attempts: list[tuple[Any, Any]] = [(pyproj.CRS.from_cf, attrs)]
    attempts += [(pyproj.CRS.from_user_input, attrs[key]) for key in _PROJ_ATTRIBUTES if key in attrs]

    causes = []
    for read, description in attempts:
        try:
            crs = read(description)
            if crs.is_projected:
                return pyproj.Transformer.from_crs("EPSG:4326", crs, always_xy=True)
            causes.append("it is not a map projection")
        except KeyError as error:
            causes.append(f"it lacks {error}")
        except (pyproj.exceptions.ProjError, TypeError, ValueError) as error:
            causes.append(str(error)[:200])
    raise InputError(causes[0])


# CF's grid mappings


def _grid_mappings(dataset: xr.Dataset, name: str) -> dict[str, Mapping[Any, Any]]:
    """Return the attributes of the grid mappings that a variable names, or of all if it names none."""
    named = attribute(dataset.variables[name], "grid_mapping").replace(":", " ").split()
    return {
        str(other): variable.attrs
        for other, variable in dataset.variables.items()
        if (not named or other in named) and _MAPPING_ATTRIBUTES.intersection(variable.attrs)
    }


def rotated_pole(dataset: xr.Dataset, name: str) -> RotatedPole | None:
    """Return the rotated pole of the grid of the variable `name`, if it has one."""
    for attrs in _grid_mappings(dataset, name).values():
        if "grid_north_pole_longitude" in attrs and "grid_north_pole_latitude" in attrs:
            return RotatedPole(
                longitude=float(attrs["grid_north_pole_longitude"]),
                latitude=float(attrs["grid_north_pole_latitude"]),
                grid_longitude=float(attrs.get("north_pole_grid_longitude", 0)),
            )
    return None


def projection(dataset: xr.Dataset, name: str, units: tuple[str | None, str | None]) -> Projection | None:
    """Return the map of the variable `name`, whose x and y are in `units`, or None if it has no map.

    Raises if it has one that cannot be used.
    """
    maps = {
        mapping_name: attrs
        for mapping_name, attrs in _grid_mappings(dataset, name).items()
        if "latitude_longitude" not in str(attrs.get("grid_mapping_name"))
    }
    if not maps:
        return None
    if len(maps) > 1 and not attribute(dataset.variables[name], "grid_mapping"):
        raise InputError(f"{name!r} does not say whether its grid_mapping is {' or '.join(map(repr, maps))}")

    mapping_name = next(iter(maps))
    # Plain numbers and lists, as JSON needs.
    attrs = {key: np.asarray(value).squeeze().tolist() for key, value in maps[mapping_name].items()}
    try:
        metres_per_unit = [_metres_per_unit(unit, attrs) for unit in units]
        for key, metres in zip(("false_easting", "false_northing"), metres_per_unit, strict=True):
            attrs[key] = float(attrs.get(key, 0)) * (metres or 1)  # CF gives them in the axes' units
        if 6300 < float(attrs.get("earth_radius", 0)) < 6400:  # THREDDS has written kilometres
            attrs["earth_radius"] = 1000 * float(attrs["earth_radius"])

        definition = json.dumps(_spelt_out(attrs), default=str)
        metres_per_map_unit = _transformer(definition).target_crs.axis_info[0].unit_conversion_factor
    except (InputError, TypeError, ValueError) as error:
        raise InputError(f"the grid mapping {mapping_name!r} cannot be used: {error}") from error

    # An axis without units is in the map's own.
    x_scale, y_scale = (metres / metres_per_map_unit if metres else 1.0 for metres in metres_per_unit)
    return Projection(definition, scale=(x_scale, y_scale))


def _spelt_out(attrs: dict[str, Any]) -> dict[str, Any]:
    """Return a grid mapping with what CF leaves implicit spelt out, lest pyproj assume otherwise."""
    attrs = dict(attrs)
    kind = attrs.get("grid_mapping_name")

    # A cone with one standard parallel is tangent there, wherever its origin lies.
    is_conic = kind in ("albers_conical_equal_area", "lambert_conformal_conic")
    if is_conic and isinstance(attrs.get("standard_parallel"), int | float):
        attrs["standard_parallel"] = [attrs["standard_parallel"]] * 2
        attrs.setdefault("latitude_of_projection_origin", attrs["standard_parallel"][0])

    is_flattened = attrs.get("inverse_flattening") or "semi_minor_axis" in attrs
    if "semi_major_axis" in attrs and not is_flattened:
        attrs.pop("inverse_flattening", None)
        attrs["earth_radius"] = attrs.pop("semi_major_axis")

    if kind == "polar_stereographic" and "longitude_of_projection_origin" in attrs:  # its name since CF 1.11
        attrs.setdefault("straight_vertical_longitude_from_pole", attrs["longitude_of_projection_origin"])
    return attrs


def _metres_per_unit(units: str | None, attrs: Mapping[str, Any]) -> float | None:
    """Return the length of one unit of a map's axis, or None if it has no units.

    A geostationary satellite's axes are its scanning angles, which PROJ multiplies by its height.
    """
    if not units:
        return None
    if "perspective_point_height" in attrs and convertible(units, "radian"):
        return float(convert(float(attrs["perspective_point_height"]), units, "radian", what="x and y"))
    return float(convert(1.0, units, "m", what="x and y"))


# WRF's attributes


def wrf_projection(dataset: xr.Dataset, sizes: Mapping[str, int]) -> Projection | None:
    """Return the map that a WRF file's attributes describe, if a variable of these `sizes` is on its grid."""
    attrs = dataset.attrs
    if "MAP_PROJ" not in attrs or not all(counterpart(dim, sizes) for dim in _WRF_DIMS):
        return None
    try:
        numbers = {key: float(attrs[key]) for key in ("MAP_PROJ", "TRUELAT1", "STAND_LON")}
        numbers["TRUELAT2"] = float(attrs.get("TRUELAT2", numbers["TRUELAT1"]))
        template = _WRF_PROJECTIONS[int(numbers["MAP_PROJ"])] + " +lon_0={STAND_LON} +R=6370000"
    except (KeyError, TypeError, ValueError):
        return None

    text = template.format(pole=np.copysign(90, numbers["TRUELAT1"]), **numbers)
    return Projection(json.dumps({"proj4": text}))


def wrf_grid(dataset: xr.Dataset, sizes: Mapping[str, int]) -> tuple[xr.Dataset, Projection] | None:
    """Return the x and y of a WRF variable and their map, from the file's attributes alone, if they suffice.

    x and y are the coordinates of the Dataset, and count cells from the centre of the domain.
    """
    attrs = dataset.attrs
    unscaled = wrf_projection(dataset, sizes)
    if unscaled is None or not {"CEN_LON", "CEN_LAT", "DX", "DY"} <= set(attrs):
        return None

    axes = {}
    for unstaggered in _WRF_DIMS:
        dim = str(counterpart(unstaggered, sizes))
        face_count = sizes[dim] + 1 if dim == unstaggered else sizes[dim]
        key = f"{unstaggered.replace('_', '-').upper()}_GRID_DIMENSION"
        if int(attrs.get(key, face_count)) != face_count:
            raise InputError(f"{dim!r} was cut from WRF's domain, whose attributes no longer place it")
        axes[dim] = np.arange(sizes[dim]) - (sizes[dim] - 1) / 2

    x, y = unscaled.to_grid(np.float64(attrs["CEN_LON"]), np.float64(attrs["CEN_LAT"]))  # type: ignore[arg-type]
    mapping = replace(unscaled, scale=(float(attrs["DX"]), float(attrs["DY"])), origin=(float(x), float(y)))
    return xr.Dataset(coords=axes), mapping
