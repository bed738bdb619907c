"""The stages of an analysis that touch every value of the state.

A stage is called on one block of columns at a time, with arrays of shape (member, depth, column). A column
holds all the values at one position. See `xdarn.state.columns.Stage` for the protocol.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass

import numpy as np

from xdarn.analysis.departures import Departures
from xdarn.core.members import combine, join, split, sum_of_squares
from xdarn.grids.localisation import Localisation
from xdarn.state.columns import Columns, Tally
from xdarn.state.layout import Field
from xdarn.state.limits import Limits
from xdarn.state.tiling import Patch, Tiling

#: Takes some columns and their prior anomalies to the increment of the mean and the new anomalies.
UpdateRule = Callable[[Columns, np.ndarray], tuple[np.ndarray, np.ndarray]]


class PriorInflation:
    """The inflation of the prior in one analysis. This base class leaves the anomalies as they are."""

    #: The factor on the covariance, if that is one number everywhere.
    factor: float | None = None

    @property
    def is_adaptive(self) -> bool:
        """Whether the factor is learnt from the innovations."""
        return False

    @property
    def needs_cross_validation(self) -> bool:
        """Whether `learnt_from_cross_validation` has a use for leave-one-out predictions."""
        return False

    def __call__(self, columns: Columns, anomalies: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Return the inflated anomalies. `variance` is that of `anomalies`, (depth, column)."""
        return anomalies

    def estimated_from(self, departures: Departures) -> PriorInflation:
        """Return the inflation to use, given the departures under this one. An adaptive one changes."""
        return self

    def learnt_from_cross_validation(
        self, departures: Departures, predicted: np.ndarray | None
    ) -> dict[str, np.ndarray]:
        """Return what the leave-one-out predictions of the used observations teach the next analysis."""
        return {}

    def updated_factors(self, columns: Columns) -> Tally:
        """Return the adaptive factors at these columns for the next analysis."""
        return {}


@dataclass(frozen=True, eq=False)
class Relaxation:
    """What is done to the anomalies after the update, in the order of the fields."""

    rtpp: float = 0.0  # relaxation to the prior perturbations
    rtps: float = 0.0  # relaxation to the prior spread
    inflation: float = 1.0  # a factor on the analysis covariance
    rotation: np.ndarray | None = None  # mixes the members, and keeps their mean and covariance

    @property
    def needs_prior(self) -> bool:
        return bool(self.rtpp or self.rtps)

    def __call__(self, prior: np.ndarray, posterior: np.ndarray) -> np.ndarray:
        return self.rotated(self.relaxed(prior, posterior))

    def relaxed(self, prior: np.ndarray, posterior: np.ndarray) -> np.ndarray:
        if self.rtpp:
            posterior = (1 - self.rtpp) * posterior + self.rtpp * prior
        if self.rtps:
            spread_ratio = np.sqrt(sum_of_squares(prior) / np.maximum(sum_of_squares(posterior), 1e-300))
            posterior = posterior * (1 + self.rtps * (spread_ratio - 1))
        if self.inflation != 1:
            posterior = posterior * math.sqrt(self.inflation)
        return posterior

    def rotated(self, anomalies: np.ndarray) -> np.ndarray:
        return anomalies if self.rotation is None else combine(self.rotation, anomalies)


def _of_each_value(
    tiling: Tiling, columns: Columns, by_variable: Mapping[str, float], default: float
) -> np.ndarray:
    """Return the entry of each value's variable, or else the `default`, to broadcast to (depth, column)."""
    by_number = [by_variable.get(name, default) for name in tiling.layout.variables]
    return np.array([*by_number, default])[tiling.variable_numbers(columns)]


@dataclass(frozen=True, eq=False)
class Damping:
    """The share of an analysis's change that each variable takes."""

    tiling: Tiling
    factors: Mapping[str, float]  # 1 for a variable that is not named

    @classmethod
    def of(cls, tiling: Tiling, factors: Mapping[str, float]) -> Damping | None:
        """Return the damping, or None if it would change nothing."""
        return cls(tiling, factors) if any(factor != 1 for factor in factors.values()) else None

    def at(self, columns: Columns) -> np.ndarray:
        """Return the factor of each value, to broadcast to (depth, column)."""
        return _of_each_value(self.tiling, columns, self.factors, default=1.0)


@dataclass(frozen=True, eq=False)
class SpreadLimit:
    """Holds the analysis spread of some variables to that of their forecast, before its inflation."""

    tiling: Tiling
    names: Collection[str]

    def __call__(self, columns: Columns, posterior: np.ndarray, forecast: np.ndarray) -> np.ndarray:
        """Return the `posterior` anomalies, narrowed where they are wider than those of the `forecast`."""
        is_limited = _of_each_value(self.tiling, columns, dict.fromkeys(self.names, True), default=False)
        tiny = np.finfo(forecast.dtype).tiny
        ratio = sum_of_squares(forecast) / np.maximum(sum_of_squares(posterior), tiny)
        return posterior * np.sqrt(np.where(is_limited, np.minimum(ratio, 1), 1))


@dataclass(eq=False)
class AnalysisStage:
    """The main stage: inflate the prior, apply the filter's update, then relax and damp the result."""

    inflate: PriorInflation
    update: UpdateRule
    relax: Relaxation
    localisation: Localisation | None
    damping: Damping | None = None
    spread_limit: SpreadLimit | None = None
    #: The stage accepts float32 members, so they need not be converted first.
    takes_single = True

    @property
    def ignores_climatology(self) -> bool:
        """Whether the stage can run without the climatology being read."""
        inflation_is_fixed = type(self.inflate) is PriorInflation or self.inflate.factor is not None
        # A rule may be any function, and only the package's own declare this.
        return inflation_is_fixed and getattr(self.update, "_ignores_climatology", False)

    def __call__(self, columns: Columns, prior: np.ndarray, current: np.ndarray, tally: Tally) -> np.ndarray:
        mean, anomalies, variance = split(prior)
        inflated = self.inflate(columns, anomalies, variance)

        needs_prior = self.relax.needs_prior or self.damping is not None or self.spread_limit is not None
        to_update = inflated.copy() if needs_prior else inflated  # an update may work in place
        increment, posterior = self.update(columns, to_update)
        if self.spread_limit is not None:
            posterior = self.spread_limit(columns, posterior, anomalies)
        posterior = self.relax.relaxed(inflated, posterior)

        # Values that are masked, have no spread or lie out of reach keep their members bit for bit, and are
        # not inflated. A climatological covariance may still move their mean.
        active = variance  # zero wherever the members are to be kept
        if self.damping is not None:
            # The inflation is damped too, or a variable that is never narrowed would spread without end.
            factor = self.damping.at(columns)
            increment = factor * increment
            posterior = anomalies + factor * (posterior - anomalies)
            if self.relax.rotation is None:  # a rotation must reach every variable, or their members part
                active = active * factor
        result = join(self.relax.rotated(posterior), mean + increment, prior.dtype)

        if self.localisation is not None:
            _, neighbours = columns.near(self.localisation)
            active = active * neighbours.reached
        if np.count_nonzero(active) < active.size:
            inactive = active == 0
            np.copyto(result, prior, where=inactive)
            shifted = inactive & ~np.isnan(mean) & (np.abs(increment) > 0)
            result[:, shifted] += increment[shifted]

        if columns.patch is not None:  # the state itself, rather than a trial on the values that H reads
            tally.update(self.inflate.updated_factors(columns))
        return result


@dataclass(frozen=True, eq=False)
class LimitAndRound:
    """The last stage: keep what the analysis changed within its limits, and round to each variable's type."""

    tiling: Tiling
    limits: Limits  # as `limits_on_grid` returns them
    takes_single = True
    ignores_climatology = True

    @property
    def only_rounds(self) -> bool:
        return not self.limits

    def __call__(self, columns: Columns, prior: np.ndarray, current: np.ndarray, tally: Tally) -> np.ndarray:
        if columns.patch is None:
            return current
        patch = self.tiling.patches[columns.patch]
        group = patch.group
        if all(field.dtype == current.dtype and field.name not in self.limits for field in group.fields):
            return current

        result = current.copy()
        for field, depths in zip(group.fields, group.depth_slices, strict=True):
            values = result[:, depths]
            if field.name in self.limits:
                lower, upper = (_on_patch(limit, field, patch) for limit in self.limits[field.name])
                lower = _representable_limit(lower, field.dtype, inwards=+1)
                upper = _representable_limit(upper, field.dtype, inwards=-1)
                changed = values != prior[:, depths]
                outside = changed & ((values < lower) | (values > upper))
                np.clip(values, lower, upper, out=values, where=outside)
                tally[limited_name(field.name)] = int(outside.sum())
            values[...] = field.cast(values)
        return result


def limited_name(variable: str) -> str:
    """Return the name of the diagnostic that counts a variable's values that were moved back to a limit."""
    return f"values_limited_{variable}"


def _on_patch(limit: np.ndarray | float, field: Field, patch: Patch) -> np.ndarray | float:
    """Return a variable's limit on (depth, column) of a patch, if it varies in space."""
    if not np.ndim(limit):
        return limit
    parts = [
        patch.part_of(number, np.broadcast_to(limit if other is field else 0.0, (1, *other.shape)))
        for number, other in enumerate(patch.group.fields)
    ]
    return patch.pack(parts)[0, patch.group.depth_slices[patch.group.fields.index(field)]]


def _representable_limit(limit: np.ndarray | float, dtype: np.dtype, inwards: int) -> np.ndarray:
    """Return the allowed value of this type that is nearest to `limit`, so that rounding cannot cross it.

    `inwards` is +1 for a lower limit and -1 for an upper one.
    """
    limit = np.asarray(limit, dtype=float)
    if dtype.kind != "f":
        return inwards * np.ceil(inwards * limit)
    rounded = limit.astype(dtype)
    is_outside = inwards * rounded.astype(float) < inwards * limit
    return np.where(is_outside, np.nextafter(rounded, inwards * math.inf), rounded).astype(float)
