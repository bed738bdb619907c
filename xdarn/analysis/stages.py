"""The stages of an analysis that touch every state value."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from xdarn.analysis.departures import Departures
from xdarn.core.members import combine, join, split, sum_of_squares
from xdarn.grids.localisation import Localisation
from xdarn.state.columns import Columns, Tally
from xdarn.state.tiling import Tiling

#: Takes prior anomalies (member, depth, column) to the mean's increment and the new anomalies.
Rule = Callable[[Columns, np.ndarray], tuple[np.ndarray, np.ndarray]]


class Inflate:
    """Takes columns, their anomalies and their variance to the inflated anomalies; here, to the same."""

    #: Whether it has a use for left-out predictions.
    listens = False
    #: The factor on the covariance, if that is one number everywhere.
    factor: float | None = None

    def __call__(self, columns: Columns, anomalies: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return anomalies

    def informed(self, departures: Departures) -> Inflate:
        """The inflation to use, having seen the departures under this one."""
        return self

    def heard(self, departures: Departures, left_out: np.ndarray | None) -> dict[str, np.ndarray]:
        """What the left-out predictions hand to the next analysis."""
        return {}

    def learn(self, columns: Columns) -> Tally:
        """What a patch hands to the next analysis."""
        return {}


@dataclass(frozen=True, eq=False)
class Relax:
    """What is done to the anomalies after the update, in the order of the fields."""

    rtpp: float = 0.0
    rtps: float = 0.0
    inflation: float = 1.0
    rotation: np.ndarray | None = None

    def __call__(self, prior: np.ndarray, posterior: np.ndarray) -> np.ndarray:
        if self.rtpp:
            posterior = (1 - self.rtpp) * posterior + self.rtpp * prior
        if self.rtps:
            ratio = np.sqrt(sum_of_squares(prior) / np.maximum(sum_of_squares(posterior), 1e-300))
            posterior = posterior * (1 + self.rtps * (ratio - 1))
        if self.inflation != 1:
            posterior = posterior * math.sqrt(self.inflation)
        return posterior if self.rotation is None else combine(self.rotation, posterior)


@dataclass(eq=False)
class Analyse:
    """Inflate, update and relax. Cells masked, without spread or out of reach keep their anomalies."""

    inflate: Inflate
    update: Rule
    relax: Relax
    localisation: Localisation | None
    takes_single = True

    @property
    def ignores_climatology(self) -> bool:
        fixed = type(self.inflate) is Inflate or self.inflate.factor is not None
        return fixed and getattr(self.update, "_ignores_climatology", False)

    def __call__(self, columns: Columns, prior: np.ndarray, current: np.ndarray, tally: Tally) -> np.ndarray:
        mean, anomalies, variance = split(prior)
        inflated = self.inflate(columns, anomalies, variance)
        # An update may work in place, and relaxation still needs the prior.
        increment, posterior = self.update(
            columns, inflated.copy() if self.relax.rtpp or self.relax.rtps else inflated
        )
        result = join(self.relax(inflated, posterior), mean + increment, prior.dtype)
        moving = (
            variance if self.localisation is None else variance * columns.near(self.localisation)[1].reached
        )
        if np.count_nonzero(moving) < moving.size:
            kept = moving == 0
            np.copyto(result, prior, where=kept)
            moved = kept & ~np.isnan(mean) & (np.abs(increment) > 0)
            result[:, moved] += increment[moved]
        if columns.patch is not None:
            tally.update(self.inflate.learn(columns))
        return result


@dataclass(frozen=True, eq=False)
class Finish:
    """Keep what the analysis changed within its physical limits, and round it to its variable's type."""

    tiling: Tiling
    limits: Mapping[str, tuple[float | None, float | None]]
    takes_single = ignores_climatology = True

    @property
    def only_rounds(self) -> bool:
        return not self.limits

    def __call__(self, columns: Columns, prior: np.ndarray, current: np.ndarray, tally: Tally) -> np.ndarray:
        if columns.patch is None:
            return current
        group = self.tiling.patches[columns.patch].group
        if all(field.dtype == current.dtype and field.name not in self.limits for field in group.fields):
            return current
        result = current.copy()
        for field, rows in zip(group.fields, group.rows, strict=True):
            values = result[:, rows]
            if field.name in self.limits:
                lower, upper = (
                    _inside(limit, field.dtype, side)
                    for limit, side in zip(self.limits[field.name], (1, -1), strict=True)
                )
                outside = ((values < lower) | (values > upper)) & (values != prior[:, rows])
                np.clip(values, lower, upper, out=values, where=outside)
                tally[limited_name(field.name)] = int(outside.sum())
            values[...] = field.cast(values)
        return result


def limited_name(variable: str) -> str:
    """The diagnostic that counts a variable's values that were moved back to a limit."""
    return f"values_limited_{variable}"


def _inside(limit: float | None, dtype: np.dtype, side: int) -> float:
    """The value of this type nearest to `limit` on its allowed `side`."""
    if limit is None or math.isinf(limit):
        return -side * math.inf
    if dtype.kind != "f":
        return side * math.ceil(side * limit)
    rounded = dtype.type(limit)
    return float(rounded if side * (float(rounded) - limit) >= 0 else np.nextafter(rounded, side * math.inf))
