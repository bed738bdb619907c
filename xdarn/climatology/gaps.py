"""Finding and reporting the missing values in an archive of model states.

An archive is opened as an ensemble, so its time steps lie along the dimension `member`.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import dask
import numpy as np
import xarray as xr

from xdarn.errors import InputError, origin, warn
from xdarn.progress import compute
from xdarn.state.layout import state_variables

#: The most steps that a message lists.
_MAX_LISTED_STEPS = 6


class ArchiveCoverage(NamedTuple):
    """Where one variable of an archive has values."""

    #: How many values it has at each step.
    values_by_step: np.ndarray
    #: How many of its cells have a value at every step, and how many at some steps only.
    complete_cells: int
    incomplete_cells: int


def drop_empty_steps(archive: xr.Dataset) -> tuple[xr.Dataset, dict[str, ArchiveCoverage]]:
    """Return the archive without the steps at which a variable is wholly missing, and the coverage left.

    Warn of those steps, and of cells with other gaps, which will be masked. A variable that is missing at
    every step costs no step.
    """
    source = origin(archive, "archive")
    coverage = _coverage(archive)
    is_empty = {
        name: of_variable.values_by_step == 0
        for name, of_variable in coverage.items()
        if of_variable.values_by_step.any()
    }
    if not is_empty:
        raise InputError(f"{source}: every value of {', '.join(coverage)} is missing")

    kept_steps = np.flatnonzero(~np.any(list(is_empty.values()), axis=0))
    empty_steps_text = "; ".join(
        f"{name} at {_describe_steps(archive, np.flatnonzero(empty))}"
        for name, empty in is_empty.items()
        if empty.any()
    )
    if len(kept_steps) < 2:
        problem = f"{source}: a climatology needs at least 2 whole steps, and has {len(kept_steps)}"
        if empty_steps_text:
            raise InputError(f"{problem}. Wholly missing: {empty_steps_text}")
        raise InputError(f"{problem}; name the right dimension with --member-dim (member_dim=)")

    kept = archive
    if empty_steps_text:
        dropped = archive.sizes["member"] - len(kept_steps)
        warn(f"{source}: left out {dropped} step(s). Wholly missing: {empty_steps_text}")
        kept = archive.isel(member=kept_steps)
        coverage = _coverage(kept)

    for name, of_variable in coverage.items():
        if of_variable.incomplete_cells:
            worst_step = kept_steps[[of_variable.values_by_step.argmin()]]
            _report_incomplete_cells(source, name, of_variable, _describe_steps(archive, worst_step))
    return kept, coverage


def _report_incomplete_cells(source: str, name: str, coverage: ArchiveCoverage, worst_step: str) -> None:
    """Warn that a variable's cells with gaps are masked, or raise an InputError if that leaves none."""
    if not coverage.complete_cells:
        raise InputError(
            f"{source}: no cell of {name} is present at every step (it lacks most at {worst_step}); "
            "fill the gaps, or choose other steps or variables"
        )
    cells = coverage.incomplete_cells + coverage.complete_cells
    warn(
        f"{source}: masked {coverage.incomplete_cells} of the {cells} cells of {name}, "
        f"which are missing at some steps only (most at {worst_step})"
    )


def _coverage(archive: xr.Dataset) -> dict[str, ArchiveCoverage]:
    """Return the coverage of each state variable, reading the archive once."""
    names = state_variables(archive)
    counts = []
    for name in names:
        variable = archive.variables[name]
        has_value = np.isfinite(variable.data)
        step_axis = variable.dims.index("member")
        grid_axes = tuple(axis for axis in range(variable.ndim) if axis != step_axis)
        counts.append(has_value.sum(axis=grid_axes))
        counts.append(has_value.all(axis=step_axis).sum())
        counts.append(has_value.any(axis=step_axis).sum())
    counts = _compute_together(counts)

    coverage = {}
    for index, name in enumerate(names):
        by_step, at_every_step, at_any_step = counts[3 * index : 3 * index + 3]
        coverage[name] = ArchiveCoverage(
            values_by_step=by_step,
            complete_cells=int(at_every_step),
            incomplete_cells=int(at_any_step - at_every_step),
        )
    return coverage


def complete_cell_masks(variables: list[xr.Variable]) -> list[np.ndarray]:
    """Return, for each variable with the steps first, which cells have a value at every step."""
    return _compute_together([np.isfinite(variable.data).all(axis=0) for variable in variables])


def _compute_together(arrays: list[Any]) -> list[Any]:
    """Return `arrays`, with the lazy ones among them computed in one reading of the archive."""
    lazy = [array for array in arrays if dask.is_dask_collection(array)]
    if not lazy:
        return arrays
    computed = iter(compute(*lazy, label="finding gaps"))
    return [next(computed) if dask.is_dask_collection(array) else array for array in arrays]


def _describe_steps(archive: xr.Dataset, steps: np.ndarray) -> str:
    """Return, for a message, the numbers of some steps and, where the archive has them, their times."""
    listed = steps[:_MAX_LISTED_STEPS]
    texts = [str(step) for step in listed]
    for name, coordinate in archive.coords.items():
        # Opening an archive keeps its coordinate `time`, or the like, as `member_time`.
        if str(name).startswith("member_") and coordinate.dims == ("member",):
            original_name = str(name).removeprefix("member_")
            labels = coordinate[listed].to_index().astype(str)
            texts = [f"{step} ({original_name} {label})" for step, label in zip(listed, labels, strict=True)]
    if len(steps) > len(listed):
        texts.append("...")
    noun = "steps" if len(steps) > 1 else "step"
    return f"{noun} {', '.join(texts)}, counting from 0"
