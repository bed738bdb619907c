"""Anamorphosis: updating a bounded variable on a scale without bounds, so that it keeps to its range.

A Kalman update can make rain negative, or an ice fraction exceed 1. So such a variable x is mapped to z, say
its logarithm, then updated there and mapped back. The maps are in `scales`. `Transformed` wraps any stage of
an analysis (see `columns`) in them.

A filter's one linear update of z is wrong in two cases. If x is observed, the observation is linear in x and
not in z. If members lie on a bound, z is far from Gaussian. Either can throw members far beyond all the data.
There a filter updates x itself, and then adjusts its distribution: see `for_kalman_update`.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from xdarn.errors import InputError, origin
from xdarn.state.columns import Columns, Stage, Tally
from xdarn.state.scales import BoundedScale, OwnScale, QuantileScale
from xdarn.state.tiling import Tiling

#: For each variable "log", "quantile", or a (lower, upper) pair of which one end may be None.
Transforms: TypeAlias = Mapping[str, str | tuple[float | None, float | None]]
Scale: TypeAlias = BoundedScale | QuantileScale | OwnScale


@dataclass(frozen=True, eq=False)
class Anamorphosis:
    """The `transforms` of a state's variables. A cell's scale depends on that cell's prior members alone.

    The methods take arrays (member, depth, column), as a `Stage` does, and change none of them. Values that
    are not part of the state, such as the results of a nonlinear H, are never transformed.
    """

    tiling: Tiling
    transforms: Transforms
    #: The flat positions in the state of columns that are single values. By default the columns say so.
    index: np.ndarray | None = None
    #: The variables that are observed, if these are the scales of a filter's Kalman update.
    observed: Collection[str] | None = None

    def __post_init__(self) -> None:
        for name in self.transforms:
            if self.tiling.layout.variables[name].dtype.kind != "f":
                raise InputError(f"{self._source}: {name!r} holds integers; a transform needs floating point")

    @property
    def _source(self) -> str:
        return origin(self.tiling.layout.template, "ensemble")

    def for_kalman_update(self, observed: Collection[str] | None) -> Anamorphosis:
        """Return the scales of a filter's update, given the variables that are `observed`.

        Those are updated on their `OwnScale`. So is every variable with the transform "quantile", and every
        cell that has a member on a bound. Parameters never are, since their least spread is given in z.
        """
        return replace(self, observed=observed) if self.transforms else self

    def scale(self, name: str, prior: np.ndarray) -> Scale:
        """Return the scale for some cells of one variable. Refuse a `prior` outside the transform's range."""
        transform = self.transforms[name]
        dtype = self.tiling.layout.variables[name].dtype
        lower, upper = _range_of(transform)

        # A value on a bound may have been rounded past it, by being stored in the variable's type.
        lowest = min(lower, float(dtype.type(lower)))
        highest = max(upper, float(dtype.type(upper)))
        outside = ((prior < lowest) | (prior > highest)) & np.isfinite(prior)
        if outside.any():
            raise InputError(
                f"{self._source}: {name!r} holds {prior[outside][0]:g}, but its transform {transform!r} is "
                f"for values from {lower:g} to {upper:g}; correct the prior, or give a range that holds it"
            )

        bounded = BoundedScale(prior, lower, upper, dtype)
        if self.observed is not None and name not in self.tiling.parameters:
            own = bounded.touches_bound() | (name in self.observed or transform == "quantile")
            if own.any():
                return OwnScale(bounded, own)
        return QuantileScale(prior) if transform == "quantile" else bounded

    def places(self, columns: Columns) -> dict[str, Any]:
        """Return, for each transformed variable that the columns hold, the index of its part of an array."""
        index = columns.index if self.index is None else self.index
        places: dict[str, Any] = {}
        for name in self.transforms:
            field = self.tiling.layout.variables[name]
            if columns.patch is not None:
                group = self.tiling.patches[columns.patch].group
                if field in group.fields:
                    places[name] = np.s_[..., group.depth_slices[group.fields.index(field)], :]
            elif index is not None:
                in_field = field.contains(index)
                if in_field.any():
                    places[name] = np.s_[..., in_field]
        return places

    def _places_and_scales(self, columns: Columns, prior: np.ndarray) -> Iterator[tuple[Any, Scale]]:
        for name, place in self.places(columns).items():
            yield place, self.scale(name, prior[place])

    def wrap(self, stage: Stage) -> Stage:
        """Return a stage that works on these scales; the `stage` itself if there are no transforms."""
        return Transformed(stage, self) if self.transforms else stage

    def with_transformed_climatology(self, columns: Columns, prior: np.ndarray) -> Columns:
        """Return the columns with their climatology, if they have one, on the scales of the `prior`."""
        read = columns.read_climatology
        if read is None or not self.places(columns):
            return columns

        def read_transformed() -> np.ndarray:
            members = read().copy()
            with np.errstate(all="ignore"):
                for place, scale in self._places_and_scales(columns, prior):
                    if isinstance(scale, QuantileScale):
                        members[place] = _stretched_climatology(members[place], scale, prior[place])
                    elif isinstance(scale, OwnScale):
                        bounded = _bounded_climatology(members[place], scale.bounded)
                        members[place] = np.where(scale.own, members[place], bounded)
                    else:
                        members[place] = _bounded_climatology(members[place], scale)
            return members

        return columns.with_climatology(read_transformed)

    def forward(self, columns: Columns, prior: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return `values` on the scales of the `prior`. Missing values stay missing."""
        z = values
        with np.errstate(all="ignore"):
            for place, scale in self._places_and_scales(columns, prior):
                if z is values:  # copied only if there is something to transform
                    z = values.copy()
                z[place] = np.where(np.isfinite(values[place]), scale.forward(values[place]), np.nan)
        return z

    def backward(self, columns: Columns, prior: np.ndarray, z: np.ndarray, before: np.ndarray) -> np.ndarray:
        """Return the values for `z`, which is an update of `forward(before)`.

        A value that the update did not move is taken from `before`, so that it gains no round-off.
        """
        values = z
        with np.errstate(all="ignore"):
            for place, scale in self._places_and_scales(columns, prior):
                if values is z:
                    values = z.copy()
                new_z = z[place]
                old_values = before[place]
                moved = np.isfinite(old_values) & (np.abs(new_z - scale.forward(old_values)) > 0)
                if isinstance(scale, OwnScale):  # which deals out all the members of a cell anew
                    moved |= scale.own & moved.any(axis=0)
                values[place] = np.where(moved, scale.backward(new_z, old_values), old_values)
        return values

    def shifted(
        self, columns: Columns, prior: np.ndarray, values: np.ndarray, steps: np.ndarray
    ) -> np.ndarray:
        """Return `values + steps`, where the steps are taken on the scales. `values` is broadcast to them."""
        if not self.transforms:
            return values + steps
        values = np.broadcast_to(values, steps.shape)
        z = self.forward(columns, prior, values)
        return self.backward(columns, prior, z + steps, values)


@dataclass(frozen=True, eq=False)
class Transformed:
    """A stage that transforms the variables, runs another `stage` on them, and transforms its result back."""

    stage: Stage
    anamorphosis: Anamorphosis

    def __call__(self, columns: Columns, prior: np.ndarray, current: np.ndarray, tally: Tally) -> np.ndarray:
        anamorphosis = self.anamorphosis
        prior_z = anamorphosis.forward(columns, prior, prior)
        current_z = prior_z if current is prior else anamorphosis.forward(columns, prior, current)
        updated_z = self.stage(
            anamorphosis.with_transformed_climatology(columns, prior), prior_z, current_z, tally
        )
        return anamorphosis.backward(columns, prior, updated_z, current)


def _range_of(transform: str | tuple[float | None, float | None]) -> tuple[float, float]:
    """Return the least and greatest value that a transform is for. Either may be infinite."""
    if isinstance(transform, str):  # "log" and "quantile"
        return 0, math.inf
    lower, upper = transform
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def _stretched_climatology(climatology: np.ndarray, scale: QuantileScale, prior: np.ndarray) -> np.ndarray:
    """Return a climatology multiplied by the factor by which a quantile scale changes the prior's spread.

    It is not mapped value by value, because the members' quantiles say nothing of values far outside them.
    """
    stretch = scale.forward(prior).std(axis=0) / prior.std(axis=0)
    return climatology * np.where(np.isfinite(stretch), stretch, 0.0)


def _bounded_climatology(climatology: np.ndarray, scale: BoundedScale) -> np.ndarray:
    """Return a climatology on a bounded scale, which is used up by this. A value beyond a bound is on it.

    The result is 0, and so moves nothing, in a cell whose prior members all lie on a variable's only bound.
    Nothing there says how large a step off the bound would be.
    """
    can_move: np.ndarray | bool = True
    if not scale.has_two_bounds:
        can_move = (np.abs(scale.prior - scale.only_bound) > 0).any(axis=0)
    scale.prior = climatology  # so that its members on a bound take their margins from its other members
    return np.where(np.isfinite(climatology), scale.forward(climatology) * can_move, np.nan)
