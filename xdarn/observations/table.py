"""Turning an observation Dataset into checked arrays in the state's units.

A "row" is one observation, and there are p of them. A row that cannot be used is not dropped. Its `status`
gets the reason (a `flags.Status`), so the diagnostics can account for every row. A row is "live" while it has
no such reason. A fault that the user has to mend, such as a negative error, is refused instead.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import xarray as xr

from xdarn.errors import InputError, origin
from xdarn.flags import Status
from xdarn.grids.coordinates import VALID_DEGREES
from xdarn.grids.units import is_direction
from xdarn.observations.columns import (
    is_compass_direction,
    is_live_row,
    mark_excluded,
    numbers,
    position_columns,
)
from xdarn.observations.matching import StateAttributes, convert_to_state_units, variable_index
from xdarn.observations.repeats import key_columns, mark_repeats, wrap_degrees
from xdarn.observations.spellings import ERROR_COLUMNS

#: The most observations that may have a dense R, which has to be factorised.
MAX_CORRELATED = 10_000
#: The least and greatest valid "longitude" and "latitude".
_VALID_RANGE = {role.value: limits for role, limits in VALID_DEGREES.items()}
#: How far the correlations R_ij and R_ji may differ.
_SYMMETRY_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Table:
    """The p rows of an observation Dataset. An array has one entry a row, unless its shape is given."""

    value: np.ndarray
    error_std: np.ndarray
    #: R, (p, p); None if the errors are uncorrelated.
    covariance: np.ndarray | None
    #: The index of the state variable that is observed; -1 for none.
    variable: np.ndarray
    status: np.ndarray
    #: H(x) on (member, p), if the observations bring it.
    predicted: np.ndarray | None
    #: The units of `value` and `error_std`: one text if all rows share it, and None if unknown.
    units: np.ndarray | str | None


def tabulate(
    observations: xr.Dataset,
    state_units: Mapping[str, str | None],
    positions: Sequence[str],
    *,
    need_variable: bool,
    state_attrs: Mapping[str, Mapping[Any, Any]] | None = None,
) -> Table:
    """Check the observations, mark the rows that cannot be used and convert the rest to the state's units.

    `state_units` has the units of each state variable, and `state_attrs` its attributes, such as its standard
    name. `positions` names the columns that tell a repeated report from a second observation; if it is empty,
    no repeats are sought. Without `need_variable` H is the user's own, so rows need not name a state variable
    and values keep their units.
    """
    source = origin(observations, "observations")
    state_attrs = state_attrs or {}
    state = {name: {**state_attrs.get(name, {}), "units": units} for name, units in state_units.items()}

    value = numbers(observations, "value")
    status = read_status(observations)
    variable = variable_index(observations, state, status, required=need_variable)
    error_std, covariance = read_errors(observations)
    predicted = _read_predicted(observations)

    mark_excluded(status, ~np.isfinite(value), Status.MISSING_VALUE)
    mark_excluded(status, np.isnan(error_std), Status.MISSING_ERROR)
    if predicted is not None:
        mark_excluded(status, ~np.isfinite(predicted).all(axis=0), Status.NOT_PREDICTED)
    check_errors(error_std, status, source)
    if covariance is not None:
        _check_covariance(covariance, np.flatnonzero(status == Status.USED), source)

    units, error_factor = convert_to_state_units(
        observations,
        variable=variable,
        state=state if need_variable else {},
        is_live=is_live_row(status),
        value=value,
        predicted=predicted,
    )
    error_std *= np.abs(error_factor)
    if covariance is not None:
        covariance = covariance * error_factor[:, None] * error_factor

    # A full R already says how alike two rows are, so none of its rows is taken for a repeat.
    if covariance is None and len(positions):
        key_names = [*positions, "time"]
        is_angle = is_compass_direction(observations)
        if need_variable:
            is_angle |= _observes_direction(state, variable)
        else:
            key_names.append("variable")  # labels that name no state variable all have the index -1
        keys = [variable, error_std, *key_columns(observations, key_names)]
        if predicted is not None:
            keys.extend(predicted)
        mark_repeats(status, wrap_degrees(value, is_angle), keys)

    return Table(
        value=value,
        error_std=error_std,
        covariance=covariance,
        variable=variable,
        status=status,
        predicted=predicted,
        units=units,
    )


def _observes_direction(state: StateAttributes, variable: np.ndarray) -> np.ndarray:
    """Return a mask of the rows whose state `variable` is a compass direction."""
    by_variable = [is_direction(name, attrs) for name, attrs in state.items()]
    return np.array([*by_variable, False])[variable]  # the last entry is for variable -1


def screen(observations: xr.Dataset, positions: Sequence[str] = ()) -> np.ndarray:
    """Return the status of each row, as far as it can be told without a state.

    `positions` names any columns of positions that are not recognised by their names or attributes.
    """
    status = read_status(observations)
    value = numbers(observations, "value")
    mark_excluded(status, ~np.isfinite(value), Status.MISSING_VALUE)
    if has_errors(observations):
        error_std, _ = read_errors(observations)
        mark_excluded(status, np.isnan(error_std), Status.MISSING_ERROR)

    # A blank vertical position is no fault here: the row may be of a variable that has no levels.
    axes = position_columns(observations)
    horizontal = {name: numbers(observations, name) for name, axis in axes.items() if axis != "vertical"}
    for axis in {axes[name] for name in horizontal}:  # one column may fill the blanks of another
        columns = [position for name, position in horizontal.items() if axes[name] == axis]
        mark_excluded(status, np.isnan(np.fmax.reduce(columns)), Status.MISSING_POSITION)
    for name, position in horizontal.items():
        low, high = _VALID_RANGE.get(axes[name], (-np.inf, np.inf))
        mark_excluded(
            status, np.isinf(position) | (position < low) | (position > high), Status.INVALID_POSITION
        )

    if (axes or positions) and "error_covariance" not in observations.variables:
        predicted = _read_predicted(observations)
        key_names = [*axes, *positions, "time", "variable", "units", "error_std", "error_variance"]
        keys = key_columns(observations, key_names)
        if predicted is not None:
            keys.extend(predicted)
        mark_repeats(status, wrap_degrees(value, is_compass_direction(observations)), keys)
    return status


def count_status(status: np.ndarray) -> dict[str, int]:
    """Return how many rows have each status that occurs, by its name in lower case."""
    counts = np.bincount(np.asarray(status).ravel().astype(np.intp), minlength=len(Status))
    return {flag.name.lower(): int(counts[flag]) for flag in Status if counts[flag]}


def read_status(observations: xr.Dataset) -> np.ndarray:
    """Return a checked copy of the column `status`. Without that column, every row is used."""
    if "status" not in observations.variables:
        return np.zeros(observations.sizes["obs"], np.int8)

    status = numbers(observations, "status")
    valid = (status >= 0) & (status < len(Status)) & (status == np.rint(status))
    if not valid.all():
        raise InputError(
            f"{origin(observations, 'observations')}: 'status' holds {status[~valid][0]:g}, which is none of "
            f"xdarn's codes 0 to {len(Status) - 1}; give a flag of your own another name"
        )
    return status.astype(np.int8)


def has_errors(observations: xr.Dataset) -> bool:
    """Return whether the observations give their errors, in any of the three forms."""
    return any(name in observations.variables for name in ERROR_COLUMNS)


def read_errors(observations: xr.Dataset) -> tuple[np.ndarray, np.ndarray | None]:
    """Return each row's error standard deviation, and R; None in place of R if that is diagonal.

    A negative variance gives a negative standard deviation, for `check_errors` to refuse.
    """
    source = origin(observations, "observations")
    present = [name for name in ERROR_COLUMNS if name in observations.variables]
    if not present:
        raise InputError(
            f"{source}: no observation errors; add a column 'error_std', 'error_variance' or "
            "'error_covariance', or set error_std (--error-std 0.5, or --error-std 'VARIABLE=1.5 K')"
        )
    if len(present) > 1:
        raise InputError(f"{source}: has both {present[0]!r} and {present[1]!r}; keep one (--ignore NAME)")

    if present == ["error_std"]:
        return numbers(observations, "error_std"), None
    if present == ["error_variance"]:
        return signed_root(numbers(observations, "error_variance")), None

    covariance = _read_covariance(observations)
    variance = covariance.diagonal()
    is_diagonal = np.count_nonzero(covariance) == np.count_nonzero(variance)
    return signed_root(variance), None if is_diagonal else covariance


def signed_root(variance: np.ndarray) -> np.ndarray:
    """Return standard deviations with the sign of the variance, so `check_errors` sees a negative one."""
    return np.sign(variance) * np.sqrt(np.abs(variance))


def check_errors(error_std: np.ndarray, status: np.ndarray, source: str) -> None:
    """Refuse a live row whose error is zero, negative or infinite."""
    bad = np.flatnonzero(((error_std <= 0) | np.isinf(error_std)) & is_live_row(status))
    if len(bad):
        raise InputError(
            f"{source}: the observation error must be positive and finite, but is not in {len(bad)} row(s), "
            f"first at obs {bad[0]} (error_std {error_std[bad[0]]:g}); correct it, leave it blank to skip "
            "the row, or set error_std (--error-std)"
        )


def check_covariance_size(shape: Sequence[int], where: str) -> None:
    """Refuse a dense R that is too large to factorise, before any of it is read. `where` names the file."""
    p = max(shape, default=0)
    if p > MAX_CORRELATED:
        gigabytes = 8e-9 * p * p
        raise InputError(
            f"{where}: 'error_covariance' of {p:,} observations is a dense matrix of {gigabytes:,.1f} GB, "
            f"and the limit is {MAX_CORRELATED:,} observations; give 'error_std' instead, and thin the "
            "observations (--thin, --superob) until their errors are nearly uncorrelated"
        )


def _read_covariance(observations: xr.Dataset) -> np.ndarray:
    """Return the variable `error_covariance` as a float64 matrix (p, p)."""
    source = origin(observations, "observations")
    covariance = observations.variables["error_covariance"]
    check_covariance_size(covariance.shape, source)
    p = observations.sizes["obs"]
    if covariance.shape != (p, p):
        raise InputError(
            f"{source}: 'error_covariance' must be {p} by {p} on (obs, obs_2), but has "
            f"{dict(covariance.sizes)}; select the same rows along both"
        )
    return np.asarray(covariance.values, dtype=float)


def _check_covariance(covariance: np.ndarray, rows: np.ndarray, source: str) -> None:
    """Refuse an R that is not finite, symmetric and positive definite among the `rows` that are used."""
    # The tests are on correlations, so that they do not depend on the rows' units.
    std = np.sqrt(covariance.diagonal()[rows])
    correlation = covariance[np.ix_(rows, rows)]
    correlation /= std
    correlation /= std[:, None]

    if not np.isfinite(correlation).all():
        raise InputError(f"{source}: 'error_covariance' has missing or infinite entries between rows in use")
    if len(rows) and np.abs(correlation - correlation.T).max() > _SYMMETRY_TOLERANCE:
        raise InputError(f"{source}: 'error_covariance' is not symmetric")

    try:
        pivots = scipy.linalg.cholesky(correlation.T, overwrite_a=True, check_finite=False).diagonal()
    except np.linalg.LinAlgError:
        is_singular = True
    else:  # a singular matrix may factorise thanks to round-off
        is_singular = bool((pivots**2 <= len(rows) * np.finfo(float).eps).any())
    if is_singular:
        raise InputError(
            f"{source}: 'error_covariance' is not positive definite; remove repeated observations, or add "
            "an uncorrelated part to its diagonal"
        )


def _read_predicted(observations: xr.Dataset) -> np.ndarray | None:
    """Return a float64 copy of the variable `predicted` on (member, obs); None if there is none."""
    if "predicted" not in observations.variables:
        return None
    predicted = observations.variables["predicted"]
    if set(predicted.dims) != {"member", "obs"}:
        raise InputError(
            f"{origin(observations, 'observations')}: 'predicted' must lie on (member, obs), but has "
            f"{predicted.dims}; if it is not H(x) of each member, leave it out (--ignore predicted)"
        )
    return np.array(predicted.transpose("member", "obs").values, dtype=float, order="C")
