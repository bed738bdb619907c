"""Reducing dense observations: keeping one in each box, or merging all in a box into a super-observation.

`boxes` says which rows share a box. No row is ever removed: those that are thinned out or merged are marked
in the column `status`, and super-observations are appended after them.
"""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xdarn.errors import InputError, origin
from xdarn.flags import Status
from xdarn.grids.calendars import since_1970
from xdarn.observations import table
from xdarn.observations.boxes import Spacing, sort_into_boxes
from xdarn.observations.columns import is_compass_direction, position_columns

__all__ = ["Spacing", "superob", "thin"]


def thin(observations: xr.Dataset, spacing: Spacing) -> xr.Dataset:
    """Return the observations with all but the one nearest each box's centre marked. See `xdarn.thin`."""
    boxes = sort_into_boxes(observations, spacing, "thin")
    boxes.status[boxes.rows[~boxes.is_first]] = Status.THINNED
    return observations.assign(status=("obs", boxes.status, Status.attributes()))


def superob(observations: xr.Dataset, spacing: Spacing) -> xr.Dataset:
    """Return the observations with a row appended for each box that holds several. See `xdarn.superob`.

    The new row is their mean, weighted by 1 / error variance. Its error variance is 1 / (sum of the weights).
    """
    source = origin(observations, "observations")
    if "error_covariance" in observations.variables:
        raise InputError(f"{source}: cannot merge observations with an 'error_covariance'; thin them instead")
    error_std, _ = table.read_errors(observations)
    boxes = sort_into_boxes(observations, spacing, "superob")
    table.check_errors(error_std, boxes.status, source)

    # A row that is alone in its box stays as it is.
    is_last = np.append(boxes.is_first[1:], True)
    shares_box = ~(boxes.is_first & is_last)
    rows = boxes.rows[shares_box]
    is_first = boxes.is_first[shares_box]
    boxes.status[rows] = Status.MERGED

    means = _BoxMeans(
        rows=rows,
        starts=np.flatnonzero(is_first),
        box=np.cumsum(is_first) - 1,
        weight=error_std[rows] ** -2.0,
    )
    merged = _merged_columns(observations, means, boxes.binned)
    result = _with_rows_appended(observations, means.first_rows, merged)
    status = np.append(boxes.status, np.zeros(len(means.starts), np.int8))
    return result.assign(status=("obs", status, Status.attributes()))


@dataclass
class _BoxMeans:
    """Takes weighted means over the rows of each box. A column to average has `obs` as its last axis."""

    #: The indices of the rows, box after box.
    rows: np.ndarray
    #: Where in `rows` each box begins.
    starts: np.ndarray
    #: The number of the box of each entry of `rows`.
    box: np.ndarray
    #: The weight of each entry of `rows`.
    weight: np.ndarray

    @property
    def first_rows(self) -> np.ndarray:
        return self.rows[self.starts]

    @property
    def total_weight(self) -> np.ndarray:
        return np.add.reduceat(self.weight, self.starts)

    def of(self, column: np.ndarray) -> np.ndarray:
        """Return the means of a column of numbers or dates, as each box's first value plus a mean offset."""
        values = column[..., self.rows]
        first = values[..., self.starts]
        if values.dtype.kind in "fiu":
            return first + self._mean(values.astype(float) - first[..., self.box])

        seconds = self._mean(since_1970(values) - since_1970(first)[self.box])
        offsets = np.rint(1e6 * np.nan_to_num(seconds)).astype("m8[us]")
        if values.dtype != object:
            return first + offsets
        # These are cftime dates, with None for a missing one.
        dates = zip(first, offsets.tolist(), strict=True)
        return np.array([date + offset if date else date for date, offset in dates])

    def of_directions(self, column: np.ndarray) -> np.ndarray:
        """Return the means of compass directions in degrees, each taken within 180 of their circular mean.

        The result is in [0, 360), unless the box has a negative direction.
        """
        values = column[..., self.rows]
        circular_mean = np.degrees(np.angle(self._mean(np.exp(1j * np.radians(values)))))
        deviations = (values - circular_mean[..., self.box] + 180) % 360 - 180
        mean = circular_mean + self._mean(deviations)
        has_negative = np.minimum.reduceat(values, self.starts, axis=-1) < 0
        return np.where(has_negative, mean, np.round(mean, 12) % 360)

    def on_sphere(self, longitude: np.ndarray, latitude: np.ndarray | None = None) -> list[np.ndarray]:
        """Return the longitude and latitude of the mean of each box's positions as unit vectors.

        The longitude is in the convention of the box's first row. Without `latitude`, all lie on the equator.
        """
        first_longitude = longitude[self.first_rows]
        lon = np.radians(longitude[self.rows] - first_longitude[self.box])
        lat = 0 * lon if latitude is None else np.radians(latitude[self.rows])
        x, y, z = self._mean(np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]))
        return [first_longitude + np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))]

    def _mean(self, values: np.ndarray) -> np.ndarray:
        """Return the weighted mean in each box of `values`, whose last axis goes with `rows`."""
        return np.add.reduceat(values * self.weight, self.starts, axis=-1) / self.total_weight


def _merged_columns(observations: xr.Dataset, means: _BoxMeans, binned: list[str]) -> dict[str, np.ndarray]:
    """Return the super-observations' values in each column that is not just copied from a box's first row."""

    def with_obs_last(name: str) -> np.ndarray:
        return observations[name].transpose(..., "obs").values

    merged = {"error_std": means.total_weight**-0.5, "error_variance": 1 / means.total_weight}
    for name in dict.fromkeys(["value", "predicted", *binned, *_operator_inputs(observations)]):
        if name in observations.variables:
            merged[name] = means.of(with_obs_last(name))

    # Compass directions and positions on the sphere wrap round, so their plain means are replaced.
    is_direction = is_compass_direction(observations)[means.first_rows]
    if is_direction.any():
        for name in {"value", "predicted"} & merged.keys():
            merged[name] = np.where(is_direction, means.of_directions(with_obs_last(name)), merged[name])

    axes = position_columns(observations)
    geographic = [name for name in binned if axes.get(name) == "longitude"]
    geographic += [name for name in binned if axes.get(name) == "latitude"]
    if geographic:
        mean_position = means.on_sphere(*(observations[name].values for name in geographic))
        merged.update(zip(geographic, mean_position, strict=False))
    return merged


def _operator_inputs(observations: xr.Dataset) -> list[str]:
    """Return the other columns that H reads, which are merged with the value: kernels, priors, elevation."""
    names = []
    for name, variable in observations.variables.items():
        if "obs" not in variable.dims or variable.dtype.kind != "f":
            continue
        if variable.ndim > 1 or re.search("elev|prior", str(name)):
            names.append(str(name))
    return names


def _with_rows_appended(
    observations: xr.Dataset, copied_rows: np.ndarray, new_values: dict[str, np.ndarray]
) -> xr.Dataset:
    """Return the observations followed by copies of some rows, in which some columns take `new_values`."""
    count = observations.sizes["obs"]
    result = observations.drop_vars("obs", errors="ignore").isel(obs=np.append(np.arange(count), copied_rows))

    for name in new_values.keys() & set(observations.variables):
        # A column that was one scalar for all rows now needs an entry for each.
        variable = result[name].variable.set_dims({**result[name].sizes, "obs": result.sizes["obs"]})
        variable = variable.transpose(..., "obs")
        values = variable.values.astype(float) if variable.dtype.kind in "fiu" else variable.values.copy()
        values[..., count:] = new_values[name]
        result[name] = variable.copy(data=values).transpose(*result[name].dims, ...)
    return result
