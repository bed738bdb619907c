"""The weights that interpolate one state variable to its observations.

An observation is placed in steps, such as time, then the horizontal, then the vertical. Each step has one or
more locators, which are alternatives: the vertical may be given by pressure or by height. See `placement` for
steps, and `locators` for corners.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from xdarn.core.tasks import map_in_parallel
from xdarn.errors import InputError
from xdarn.flags import Status
from xdarn.grids.coordinates import ObservedCoordinates
from xdarn.grids.labels import LabelLocator
from xdarn.grids.locators import Corners, Locator
from xdarn.grids.placement import PlacementStep
from xdarn.grids.roles import LENGTHS, Role

#: Observations are located in batches of this many, which bounds the memory.
_ROWS_AT_ONCE = 200_000
#: With more rows than this, the batches are sent to a dask cluster's workers, or else to threads. Two
#: threads locate 400,000 rows on a curvilinear grid about twice as fast as one.
_WORTH_SENDING = 20_000

#: A smaller fraction of an observation's interpolation weight than this counts as none.
NEGLIGIBLE_WEIGHT = 1e-4

#: What one locator is given: an array for each of its coordinates, with an entry for each observation.
_Positions = list[np.ndarray]


class LocatedBatch(NamedTuple):
    """Some observations, and where they lie on a variable's grid."""

    #: Their rows in the table.
    rows: np.ndarray
    #: Those whose status is not USED have no weight.
    corners: Corners
    status: np.ndarray


def find_corners(
    name: str,
    steps: Sequence[PlacementStep],
    observed: ObservedCoordinates,
    rows: np.ndarray,
    log_pressure: bool = False,
) -> Iterator[LocatedBatch]:
    """Yield the corners of some `rows` of observations of the variable `name`, batch by batch.

    With `log_pressure`, air pressure is interpolated in its logarithm.
    """
    # Both lists have an entry for each step, and in that for each locator that the table has columns for.
    locators: list[list[Locator]] = []
    positions: list[list[_Positions]] = []
    for step in steps:
        usable = _usable_locators(name, step, observed)
        positions.append([_read_positions(locator, observed) for locator in usable])
        locators.append([_in_log_pressure(locator) for locator in usable] if log_pressure else usable)

    for step_locators in locators:
        for locator in step_locators:
            if isinstance(locator, LabelLocator):
                observed.warnings += locator.contradictions(observed, rows)

    # The locators are large and the same for every batch, so they are bound to the function and sent once.
    locate = partial(_locate_batch, steps, locators)
    batches = [rows[start : start + _ROWS_AT_ONCE] for start in range(0, len(rows), _ROWS_AT_ONCE)]
    arguments = [(len(batch), [_take_rows(of_step, batch) for of_step in positions]) for batch in batches]
    if len(rows) > _WORTH_SENDING:
        results = map_in_parallel(locate, arguments)
    else:
        results = [locate(*of_batch) for of_batch in arguments]

    for batch, (corners, status) in zip(batches, results, strict=True):
        yield LocatedBatch(rows=batch, corners=corners, status=status)


def _usable_locators(name: str, step: PlacementStep, observed: ObservedCoordinates) -> list[Locator]:
    """Return the step's locators that the table has columns for. Raises if a required step has none."""
    usable = [locator for locator in step.locators if all(map(observed.names, locator.coordinates))]
    if usable or step.optional:
        return usable

    hint = step.hint
    pressures = [column for column, role in observed.roles.items() if role is Role.PRESSURE]
    if pressures and any(locator.coordinates[0].role in LENGTHS for locator in step.locators):
        hint = f"; if {pressures[0]!r} is pressure in the sea, state its units (--units {pressures[0]}=dbar)"
    choices = dict.fromkeys(" and ".join(map(str, locator.coordinates)) for locator in step.locators)
    raise InputError(
        f"{observed.origin}: observations of {name!r} need a position along "
        f"{' and '.join(step.locators[0].dims)}; give {', or '.join(choices)}{hint}"
    )


def _read_positions(locator: Locator, observed: ObservedCoordinates) -> _Positions:
    return [np.asarray(observed.read(coordinate)) for coordinate in locator.coordinates]


def _take_rows(positions_of_locators: list[_Positions], rows: np.ndarray) -> list[_Positions]:
    return [[values[rows] for values in positions] for positions in positions_of_locators]


def _in_log_pressure(locator: Locator) -> Locator:
    """Return a logarithmic copy of a locator of air pressure, and any other locator as it is."""
    coordinate = locator.coordinates[0]
    if coordinate.role is not Role.PRESSURE or coordinate.is_sea_pressure:
        return locator
    logarithmic = copy.copy(locator)
    logarithmic.logarithmic = True
    return logarithmic


def _locate_batch(
    steps: Sequence[PlacementStep],
    locators: list[list[Locator]],
    count: int,
    positions: list[list[_Positions]],
) -> tuple[Corners, np.ndarray]:
    """Return the corners and the status of `count` observations, after taking every step."""
    corners = Corners.initial(count)
    status = np.zeros(count, dtype=np.int8)
    for step, step_locators, step_positions in zip(steps, locators, positions, strict=True):
        corners = _take_step(corners, step, step_locators, step_positions, status)
    corners.weight[np.flatnonzero(status)] = 0
    return corners, status


def _take_step(
    corners: Corners,
    step: PlacementStep,
    locators: list[Locator],
    positions_of_locators: list[_Positions],
    status: np.ndarray,
) -> Corners:
    """Return `corners` extended by one step, and enter in `status` why some rows fail it.

    Each row goes to the first locator for which it has a position. As a rule all go to the same one, and are
    then not picked out and merged again. That makes interpolating on a rectilinear grid 1.7 times as fast.
    """
    count = len(status)
    outside = Status.OUTSIDE_WINDOW if step.in_time else Status.OUTSIDE_GRID
    without_position = np.ones(count, dtype=bool)

    parts = []
    for locator, positions in zip(locators, positions_of_locators, strict=True):
        accepted = without_position & locator.accepts(positions)
        without_position &= ~accepted
        status[accepted & np.isinf(positions).any(axis=0)] = Status.INVALID_POSITION
        rows = np.flatnonzero(accepted & (status == Status.USED))

        if len(rows) == count:
            extended = locator.extend(corners, positions)
            status[~extended.found] = outside
            return extended
        if len(rows):
            extended = locator.extend(corners.take(rows), [values[rows] for values in positions])
            status[rows[~extended.found]] = outside
            parts.append((rows, extended))

    if not step.optional:
        status[without_position] = Status.MISSING_POSITION
    elif without_position.all():
        return corners
    else:
        parts.append((np.flatnonzero(without_position), corners.take(without_position)))
    return Corners.merged(count, parts)


def flat_index(corners: Corners, sizes: dict[str, int]) -> np.ndarray:
    """Return the index of each corner in a variable of these `sizes` that is flattened in C order."""
    flat = np.zeros_like(corners.weight, dtype=np.intp)
    for dim, size in sizes.items():
        flat = flat * size + corners.index.get(dim, 0)
    return flat


class MatrixRows(NamedTuple):
    """Some rows of a sparse matrix that all have the same number of entries."""

    rows: np.ndarray
    #: The value of each entry, (row, entry).
    weight: np.ndarray
    #: The column of each entry, (row, entry).
    columns: np.ndarray


def weight_matrix(parts: list[MatrixRows], shape: tuple[int, int]) -> sparse.csr_array:
    """Return the sparse matrix that has these rows, and nothing in any other."""
    row_lengths = np.zeros(shape[0], dtype=np.intp)
    for part in parts:
        row_lengths[part.rows] = part.weight.shape[1]
    row_starts = np.concatenate([[0], np.cumsum(row_lengths)])

    data = np.empty(row_starts[-1])
    columns = np.empty(row_starts[-1], dtype=np.intp)
    for part in parts:
        starts = row_starts[part.rows]
        for entry in range(part.weight.shape[1]):
            data[starts + entry] = part.weight[:, entry]
            columns[starts + entry] = part.columns[:, entry]

    matrix = sparse.csr_array((data, columns, row_starts), shape=shape)
    matrix.eliminate_zeros()
    matrix.sum_duplicates()
    return matrix


def without_dry_columns(matrix: sparse.csr_array, wet: np.ndarray, column: np.ndarray) -> sparse.csr_array:
    """Return interpolation weights without those in vertical columns that end short of the observation.

    Where the sea floor lies between the two levels around an observation, dropping only the masked level
    would extrapolate the other one. So the row loses all its weights in that column. It is not rescaled.

    `matrix` is on (observation, state value). `wet` lists the state values that are not masked, and `column`
    has a number for each state value, the same for those in one vertical column.
    """
    is_dry = np.ones(len(column))
    is_dry[wet] = 0.0

    # Only the entries of rows that have weight on a masked value are looked at.
    row_is_affected = abs(matrix) @ is_dry > 0
    row_of_entry = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    entries = np.flatnonzero(row_is_affected[row_of_entry])
    state_value = matrix.indices[entries]
    weight = np.abs(matrix.data[entries])

    # Group those entries by their row and their vertical column.
    _, column_number = np.unique(column, return_inverse=True)
    row_and_column = row_of_entry[entries] * len(column) + column_number[state_value]
    _, group = np.unique(row_and_column, return_inverse=True)
    dry_weight = np.bincount(group, weight * is_dry[state_value])
    ends_short = dry_weight > NEGLIGIBLE_WEIGHT * np.bincount(group, weight)

    kept = matrix.copy()
    kept.data[entries[ends_short[group]]] = 0.0
    kept.eliminate_zeros()
    return kept
