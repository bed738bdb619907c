"""Writing a reconstruction to a folder as it goes, so that it can resume after being stopped.

Each "part", the results at some consecutive times, is saved under the folder's checkpoint as soon as it is
finished. At the end the parts are joined into the files of a `Run`.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from xdarn.cycling.cycle import input_files
from xdarn.cycling.run import RUN_FILES, Run, save_run_files
from xdarn.cycling.stores import concatenate_files
from xdarn.io.atomic import translating_write_errors
from xdarn.io.netcdf import read_result
from xdarn.reconstruction.parts import ReconstructionPlan
from xdarn.settings.dependencies import noting_self_changes
from xdarn.settings.folder import Folder


def run_in_folder(
    plan: ReconstructionPlan,
    summarise: Callable[[Run], Mapping[str, xr.Dataset]],
    output: str | os.PathLike[str],
    *,
    overwrite: bool,
    settings: Mapping[str, Any],
) -> Run:
    """Make the analyses that `output` still lacks, and return the finished run from there.

    `summarise` gives the Datasets, such as the scores, that are made from all the times together.
    """
    folder = Folder(output)
    settings_json = plan.attrs["xdarn_settings"]
    if not overwrite and folder.is_finished(RUN_FILES["mean"], settings_json):
        return Run.open(output)

    file_names = list(RUN_FILES.values())
    input_paths = input_files(settings)
    with (
        noting_self_changes(*settings.values()),
        folder.claim(file_names, settings_json, overwrite, input_paths),
    ):
        part_folders = _write_remaining_parts(plan, folder)

        scratch = folder.scratch()
        _join_parts(part_folders, scratch, output=folder.path)
        summaries = summarise(Run.open(scratch))  # from the joined files, so long series stay on disk
        if summaries:
            _save_datasets(scratch, summaries, plan.attrs)
        folder.publish(scratch, file_names)
    return Run.open(output)


def _write_remaining_parts(plan: ReconstructionPlan, folder: Folder) -> list[Path]:
    """Analyse and save the times after those in the checkpoint. Return the folders of all the parts."""
    part_folders = folder.parts()
    times_done = 0
    if part_folders:
        diagnostics = read_result(part_folders[-1] / RUN_FILES["diagnostics"])
        times_done = int(diagnostics["cycle"][-1]) + 1

    for part in plan.parts(resumable=True, times_done=times_done):
        scratch = folder.scratch()
        _save_datasets(scratch, part.series | {"ensemble": part.ensemble}, plan.attrs)
        part_folders.append(folder.add_part(scratch, len(part_folders)))

        # Only the latest ensemble is needed. Going back two parts also removes one that a kill left behind.
        for earlier in part_folders[-3:-1]:
            (earlier / RUN_FILES["ensemble"]).unlink(missing_ok=True)
    return part_folders


def _join_parts(part_folders: list[Path], scratch: Path, output: Path) -> None:
    """Join the parts' files in `scratch`. A failure to write is reported under a file's name in `output`."""
    for name in RUN_FILES.values():
        pieces = [part / name for part in part_folders if (part / name).exists()]
        if name == RUN_FILES["ensemble"]:
            pieces = pieces[-1:]
        if pieces:
            with translating_write_errors(output / name):
                concatenate_files(pieces, beside=[], target=scratch / name, attrs={})


def _save_datasets(folder: Path, datasets: Mapping[str, xr.Dataset], attrs: Mapping[str, Any]) -> None:
    """Save Datasets, which are named as attributes of `Run`, each to its file."""
    save_run_files(folder, {RUN_FILES[name]: dataset for name, dataset in datasets.items()}, attrs)
