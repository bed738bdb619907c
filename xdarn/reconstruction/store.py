"""A reconstruction in a folder: parts that are written as they are finished, and joined at the end."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import xarray as xr

from xdarn.cycling.archive import concatenate
from xdarn.cycling.run import FILES, Run, save
from xdarn.io.atomic import writing
from xdarn.io.netcdf import read_result
from xdarn.settings.dependencies import watching
from xdarn.settings.folder import Folder


class Part(NamedTuple):
    """Some times' Datasets, by the attribute of `Run` that holds each, and their last analysis."""

    series: dict[str, xr.Dataset]
    ensemble: xr.Dataset


def stored(
    parts: Callable[[int], Iterator[Part]],
    conclude: Callable[[Run], Mapping[str, xr.Dataset]],
    attrs: Mapping[str, Any],
    output: str | os.PathLike[str],
    overwrite: bool,
    settings: Mapping[str, Any],
    inputs: Sequence,
) -> Run:
    """Write the `parts` that follow the times in `output`, and what `conclude` makes of them all."""
    folder, names, state = Folder(output), list(FILES.values()), FILES["ensemble"]
    if not overwrite and folder.holds(FILES["mean"], attrs["xdarn_settings"]):
        return Run.open(output)
    with watching(*settings.values()), folder.claim(names, attrs["xdarn_settings"], overwrite, inputs):
        written = folder.parts()
        done = int(read_result(written[-1] / FILES["diagnostics"])["cycle"][-1]) + 1 if written else 0
        for series, ensemble in parts(done):
            built = folder.scratch()
            save(built, {FILES[name]: dataset for name, dataset in series.items()} | {state: ensemble}, attrs)
            written.append(folder.add_part(built, len(written)))
            for earlier in written[-3:-1]:
                (earlier / state).unlink(missing_ok=True)
        built = folder.scratch()
        for name in names:
            if pieces := [part / name for part in written if (part / name).exists()]:
                with writing(folder.path / name):
                    concatenate(pieces[-1:] if name == state else pieces, [], built / name, {})
        if found := conclude(Run.open(built)):  # joined, long series stay on disk
            save(built, {FILES[name]: dataset for name, dataset in found.items()}, attrs)
        folder.publish(built, names)
    return Run.open(output)
