"""The findings on bias: of the background against one instrument, and of one instrument against another.

Both use the *innovations*, which are the values, less any bias that the filter subtracted, minus the
background. So they show only the bias that is left. A *channel* is one variable of one instrument.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from xdarn.core.points import Points
from xdarn.diagnostics.consistency import MIN_OBSERVATIONS
from xdarn.flags import Status
from xdarn.grids.roles import VERTICAL, Role, role_of
from xdarn.report.channels import ObservedChannel
from xdarn.report.departures import MIN_ROWS, is_significant
from xdarn.report.findings import Finding, Level, listed, with_noun, with_units
from xdarn.report.vertical import surface_index

# A bias between two instruments matters if it exceeds this share of the error of one difference.
_TOLERABLE_SHARE = 0.25
# Two observations are collocated if they are within this many spacings of the denser instrument's network,
_COLLOCATION_SPACINGS = 2.0
# and within this share of the range of the observed levels, or within this many metres of depth.
_COLLOCATION_LEVEL_SHARE = 0.02
_COLLOCATION_DEPTH = 10.0


def of_background(channel: ObservedChannel) -> Iterator[Finding]:
    """Yield the finding on the mean innovation of the used rows, if there are enough of them."""
    innovations = channel.innovations
    if len(innovations) < MIN_OBSERVATIONS:
        return
    used = channel.departures.with_status(Status.USED)
    mean = innovations.mean(innovations.d)  # in units of the observations' errors
    size = with_units(abs(used["innovation"].mean()), channel.units)
    if mean.low <= 0 <= mean.high:
        yield Finding("Bias", Level.GOOD, "The background shows no bias.", f"It is off by {size} on average.")
        return

    details = []
    if used["residual"].notna().any():
        mean_residual = with_units(used["residual"].mean(), channel.units)
        details.append(f"Their mean cross-validated residual is {mean_residual}.")

    # One background may be off as a whole by about its spread. The mean of many should be off by much less.
    expected_innovation = np.sqrt(1 + innovations.background_variance.mean())
    tolerable = expected_innovation * max(1.5 / np.sqrt(innovations.cycles), 0.25)
    level = Level.NOTE
    if abs(mean.value) > tolerable and innovations.background_variance.any():
        level = Level.ALARM
        details.append("The spread cannot explain so much: check the units, heights and the prior's date.")

    side = "above" if mean.value > 0 else "below"
    headline = f"The observations lie {size} {side} the background on average."
    is_most_of_the_departures = mean.value**2 > np.mean(innovations.d**2) / 2
    yield Finding("Bias", level, headline, " ".join(details), in_heading=is_most_of_the_departures)


def between_instruments(channels: list[ObservedChannel]) -> Iterator[Finding]:
    """Yield a finding on each pair of instruments that measure one variable at the same places.

    Only collocated observations are compared, since the background may be wrong in one instrument's region
    or at its depth. One further finding names the pairs that cannot be compared.
    """
    used = [channel for channel in channels if len(channel.departures.with_status(Status.USED))]
    apart = []
    for first, second in itertools.combinations(used, 2):
        if first.variable != second.variable or not first.variable or first.units != second.units:
            continue
        of_first, of_second = _collocated(first, second)
        if len(of_first) < MIN_ROWS:
            apart.append(f"{first.name} with {second.name}")
        else:
            yield _judge_pair(first, second, of_first, of_second)

    if apart:
        headline = f"Too few observations lie together to compare {listed(apart, most=3)}."
        detail = f"At least {MIN_ROWS} pairs are needed, at the same level and in the same analysis."
        yield Finding("Instrument bias", Level.UNKNOWN, headline, detail)


def _judge_pair(
    first: ObservedChannel, second: ObservedChannel, of_first: pd.DataFrame, of_second: pd.DataFrame
) -> Finding:
    """Return the finding on two channels, from their collocated rows."""
    difference = of_first["innovation"].to_numpy() - of_second["innovation"].to_numpy()
    groupings = [rows[name].to_numpy() for rows in (of_first, of_second) for name in ("visit", "block")]
    typical_error = np.hypot(of_first["error_std"].median(), of_second["error_std"].median())

    size = with_units(abs(difference.mean()), first.units)
    side = "above" if difference.mean() > 0 else "below"
    statement = f"{first.name} reads {size} {side} {second.name}"
    detail = (
        f"This is the mean of {with_noun(len(difference), 'collocated pair')}, after any bias correction."
    )

    if abs(difference.mean()) <= _TOLERABLE_SHARE * typical_error:
        return Finding(
            "Instrument bias", Level.GOOD, f"{statement}, which is little beside their errors.", detail
        )
    if not is_significant(difference, groupings):
        return Finding("Instrument bias", Level.UNKNOWN, f"{statement}, which may be chance.", detail)
    detail += ' bias="constant" corrects it, and anchors names the instrument to trust.'
    return Finding("Instrument bias", Level.ALARM, f"A bias is left uncorrected: {statement}.", detail)


def _collocated(dense: ObservedChannel, sparse: ObservedChannel) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the used rows of the two channels that lie together, pair by pair."""
    dense_rows = dense.departures.with_status(Status.USED)
    sparse_rows = sparse.departures.with_status(Status.USED)
    positions = pd.concat(
        [dense.departures.positions.loc[dense_rows.index], sparse.departures.positions.loc[sparse_rows.index]]
    ).dropna(axis=1, how="all")
    roles = {name: role_of(name, dense.rows[name].variable) for name in positions}

    # Scale each direction so that collocated points are within 1 of each other, and cycles are further apart.
    cycle = np.concatenate([dense_rows["cycle"], sparse_rows["cycle"]])
    horizontal = _horizontal_points(positions, roles)
    if not horizontal.shape[1]:
        return dense_rows[:0], sparse_rows[:0]
    count = len(dense_rows)
    spacing = _spacing(horizontal[:count], cycle[:count])
    columns = [horizontal / (_COLLOCATION_SPACINGS * spacing), 2.0 * cycle]
    for name, role in roles.items():
        if role in VERTICAL:
            level = positions[name].to_numpy(dtype=float)
            surface = 0.0 if role is Role.DEPTH else level[surface_index(level, dense.rows[name])]
            columns.append(_scaled_levels(np.where(np.isfinite(level), level, surface), role))
    points = np.column_stack(columns)

    # A tree cannot split equal points, so only one row stands for each.
    dense_points, dense_index = np.unique(points[:count], axis=0, return_index=True)
    distance, nearest = KDTree(dense_points).query(points[count:], distance_upper_bound=1.0)

    # Each row is in one pair at most, the closest, so that the pairs are independent.
    closest_first = np.argsort(distance, kind="stable")[: np.isfinite(distance).sum()]
    partners, first_use = np.unique(nearest[closest_first], return_index=True)
    return dense_rows.iloc[dense_index[partners]], sparse_rows.iloc[closest_first[first_use]]


def _horizontal_points(positions: pd.DataFrame, roles: dict) -> np.ndarray:
    """Return the horizontal positions as (row, axis), in a space where straight distances make sense."""
    name_of_role = {role: name for name, role in roles.items()}
    if Role.LONGITUDE in name_of_role and Role.LATITUDE in name_of_role:
        longitude = positions[name_of_role[Role.LONGITUDE]].to_numpy(dtype=float)
        latitude = positions[name_of_role[Role.LATITUDE]].to_numpy(dtype=float)
        return np.nan_to_num(Points.on_sphere(longitude, latitude).xyz)
    names = [name for name, role in roles.items() if role not in VERTICAL]
    return np.nan_to_num(positions[names].to_numpy(dtype=float))


def _spacing(points: np.ndarray, cycle: np.ndarray) -> float:
    """Return the median distance between neighbouring places in the busiest cycle.

    With a single place it is tiny, so that only observations at that very place are collocated with it.
    """
    places = np.unique(points[cycle == np.bincount(cycle).argmax()], axis=0)
    if len(places) < 2:
        return 1e-6
    distance, _ = KDTree(places).query(places, k=[2])  # the very nearest is the place itself
    return float(np.median(distance))


def _scaled_levels(level: np.ndarray, role: Role | None) -> np.ndarray:
    """Return the levels in units of the largest gap between collocated observations."""
    tolerance = _COLLOCATION_LEVEL_SHARE * np.ptp(level)
    if role is Role.DEPTH:
        tolerance = max(tolerance, _COLLOCATION_DEPTH)
    return level / (tolerance or 1.0)
