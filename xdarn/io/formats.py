"""Recognising the format of a state, and opening Zarr and GRIB through xarray.

Each of those two needs an optional library, which the extra of the same name installs.
"""

from __future__ import annotations

import itertools
import os
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

import xarray as xr

from xdarn.errors import InputError
from xdarn.io.atomic import PathLike, is_zarr
from xdarn.io.integrity import is_netcdf

_LIBRARIES = {"Zarr": "zarr", "GRIB": "cfgrib"}
#: The keywords that make xarray give values and attributes just as they are stored, and cache nothing.
_UNDECODED: dict[str, Any] = {
    "mask_and_scale": False,
    "decode_times": False,
    "decode_timedelta": False,
    "decode_coords": False,
    "cache": False,
}
#: The standard names of wind components, and what they are if the wind is relative to the grid's axes.
_GRID_RELATIVE_WINDS = {"eastward_wind": "x_wind", "northward_wind": "y_wind"}


def state_format(path: PathLike) -> str | None:
    """Return "NetCDF", "Zarr" or "GRIB", judging by the content of a file or store; None for any other."""
    if is_zarr(path):
        return "Zarr"
    if is_netcdf(path):
        return "NetCDF"
    if _is_grib(path):
        return "GRIB"
    return None


def _is_grib(path: PathLike) -> bool:
    try:
        with open(path, "rb") as file:
            head = file.read(256)  # a bulletin's heading may come before the first message
    except OSError:
        return False

    # A message starts with "GRIB", and its eighth byte is the edition.
    start = head.find(b"GRIB")
    if start < 0:
        return False
    edition = head[start + 7 : start + 8]
    return edition in (b"\x01", b"\x02")


def import_format_library(format: str, path: PathLike) -> Any:
    """Import the module that handles "Zarr" or "GRIB", or raise an `InputError` that names its extra."""
    try:
        return import_module(_LIBRARIES[format])
    except (ImportError, RuntimeError) as error:  # the second is ecCodes without its binary
        raise InputError(
            f"{path} is {format}, which needs an extra: pip install 'xdarn[{format.lower()}]' ({error})"
        ) from error


def open_undecoded(path: PathLike, format: str, group: str | None = None) -> xr.Dataset:
    """Open a Zarr store or a GRIB file lazily, with values and attributes as NetCDF would store them."""
    module = import_format_library(format, path)
    with translating_library_errors(path):
        if format == "GRIB":
            return _open_grib(module, os.path.abspath(path))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Failed to open Zarr store with consolidated")
            return xr.open_dataset(os.path.abspath(path), engine="zarr", group=group, **_UNDECODED)


@contextmanager
def translating_library_errors(path: PathLike) -> Iterator[None]:
    """Turn any failure into an `InputError` about `path`. These libraries' errors have no common class."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        first_line = str(error).partition("\n")[0]
        cause = first_line or type(error).__name__
        raise InputError(f"cannot read {path}: {cause}; is it damaged, or still being written?") from error


def _open_grib(cfgrib: Any, path: str) -> xr.Dataset:
    """Return every field of a GRIB file in one Dataset. cfgrib gives one for each set of levels and times."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        backend_options = {
            "indexpath": str(Path(folder, "{short_hash}.idx")),  # else the index is left beside the input
            "errors": "raise",
            "ignore_keys": ["dataType"],  # a control forecast is one more member
        }
        decoding = _UNDECODED | {"decode_coords": True}
        parts = cfgrib.open_datasets(path, backend_kwargs=backend_options, **decoding)

    merged: dict[Any, xr.Variable] = {}
    for part in parts:
        new_names = _renames_to_avoid_clashes(part, merged)
        for name, variable in part.rename(new_names).variables.items():
            variable.attrs = _grib_attributes(variable, new_names)
            merged.setdefault(name, variable)
    return xr.Dataset(merged, attrs=parts[0].attrs)


def _renames_to_avoid_clashes(part: xr.Dataset, merged: dict[Any, xr.Variable]) -> dict[Any, str]:
    """Return new names for the variables of `part` whose names mean something else in `merged`."""
    new_names = {}
    for name, variable in part.variables.items():
        new_name = _first_usable_name(str(name), variable, merged, is_field=name in part.data_vars)
        if new_name != name:
            new_names[name] = new_name
    return new_names


def _first_usable_name(
    name: str, variable: xr.Variable, merged: dict[Any, xr.Variable], is_field: bool
) -> str:
    """Return `name` if it is free. Otherwise add a field's type of level (t_surface), and then a number.

    A coordinate may also share the name of an equal one.
    """

    def is_usable(candidate: str) -> bool:
        if candidate not in merged:
            return True
        return not is_field and _are_equal(merged[candidate], variable)

    stem = f"{name}_{variable.attrs['GRIB_typeOfLevel']}" if is_field else name
    numbered = (f"{stem}_{number}" for number in itertools.count(2))
    return next(filter(is_usable, itertools.chain([name, stem], numbered)))


def _are_equal(first: xr.Variable, other: xr.Variable) -> bool:
    return first.shape == other.shape and bool((first.values == other.values).all())


def _grib_attributes(variable: xr.Variable, new_names: dict[Any, str]) -> dict[Any, Any]:
    """Return a GRIB variable's known attributes, with its coordinates listed under their `new_names`."""
    attrs = {key: value for key, value in variable.attrs.items() if str(value) != "unknown"}
    coordinates = variable.encoding.get("coordinates")
    if coordinates:
        attrs["coordinates"] = " ".join(new_names.get(name, name) for name in coordinates.split())
    if attrs.get("GRIB_uvRelativeToGrid") == 1 and attrs.get("standard_name") in _GRID_RELATIVE_WINDS:
        attrs["standard_name"] = _GRID_RELATIVE_WINDS[attrs["standard_name"]]
    return attrs
