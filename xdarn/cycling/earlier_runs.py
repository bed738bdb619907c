"""Going on with a run that was begun before the readers filled the column `instrument`.

A run resumes only with the observations that it recorded. Since format 3 the readers take each row's
instrument from the file, so the same file gives one column more than an earlier run knows.
"""

from __future__ import annotations

import json
import os

import xarray as xr

from xdarn.cycling.run import RUN_FILES
from xdarn.errors import InputError, warn
from xdarn.io.netcdf import read_result
from xdarn.settings.folder import Folder

_FIRST_FORMAT_WITH_INSTRUMENTS = 3


def observations_as_begun(observations: xr.Dataset, output: str | os.PathLike[str]) -> xr.Dataset:
    """Return the observations without `instrument`, if an earlier version ran in `output` without it."""
    if "instrument" not in observations.variables or not _predates_instruments(Folder(output)):
        return observations
    warn(
        f"{output} was begun by a version of xdarn that did not read the observations' instruments, so the "
        "run does without them; to use them, begin again with --overwrite (overwrite=True)"
    )
    return observations.drop_vars("instrument")


def _predates_instruments(folder: Folder) -> bool:
    """Return whether the folder's oldest results are of an earlier format, and record no instruments."""
    oldest = next(iter(folder.parts()), folder.path)
    try:
        with read_result(oldest / RUN_FILES["mean"]) as result:
            attrs = result.attrs
    except InputError:  # there are no results yet
        return False
    if int(attrs["xdarn_format_version"]) >= _FIRST_FORMAT_WITH_INSTRUMENTS:
        return False
    settings = json.loads(attrs.get("xdarn_settings", "{}"))
    return "observations" in settings and "instrument" not in settings["observations"]
