"""Recognising the format of a state, and opening Zarr and GRIB through xarray.

Each of those two needs an optional library, which the extra of the same name installs.
"""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import xarray as xr

from xdarn.errors import InputError
from xdarn.io.atomic import PathLike, is_zarr
from xdarn.io.grib.opening import open_grib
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
            return open_grib(module, os.path.abspath(path), _UNDECODED)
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
