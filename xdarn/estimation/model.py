"""The model of the innovations' covariance, S = sum of theta_k K_k, evaluated among a few hundred rows.

A *row* is one observation, a *channel* one variable of one instrument, and a *platform* one float, station or
satellite pass. `components` has the shapes K. The "variance" theta of most is a plain factor. Only those of
the stationary and the representation error are in the variable's own units, squared.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xdarn.core.covariance import level_coupling
from xdarn.estimation.components import (
    BACKGROUND_SHAPES,
    OBSERVATION_SHAPES,
    Component,
    Shape,
    StatedCorrelation,
    Taper,
    correlation,
    error_shape,
    stationary_shape,
)
from xdarn.estimation.rows import Pairs, Rows
from xdarn.observations.instruments import Channel


@dataclass(frozen=True, eq=False)
class InnovationModel:
    """The components of S and their variances, with what it takes to evaluate them."""

    components: Sequence[Component]
    variances: np.ndarray  # theta, one for each component
    channels: Sequence[Channel]  # what `Rows.channel` indexes
    taper: Taper
    stated_correlations: Mapping[Channel, StatedCorrelation] = field(default_factory=dict)

    def terms(self, *shapes: Shape) -> Iterator[tuple[Component, float]]:
        """Yield the components of these shapes whose variance is above zero, each with that variance."""
        for component, variance in zip(self.components, self.variances.tolist(), strict=True):
            if variance > 0 and component.shape in shapes:
                yield component, variance

    def total(self, shape: Shape) -> float:
        """Return the sum of the variances of one shape."""
        return sum(variance for _, variance in self.terms(shape))

    def error_variance(self, channel: np.ndarray, stated_std: np.ndarray) -> np.ndarray:
        """Return the diagonal of R for rows of these channels. One that is not modelled is as stated."""
        is_modelled = {component.channel for component in self.components if component.shape is Shape.STATED}
        factor = self._by_channel(Shape.STATED, Shape.CORRELATED)
        factor[[each not in is_modelled for each in self.channels]] = 1.0
        return factor[channel] * stated_std**2 + self._by_channel(Shape.REPRESENTATION)[channel]

    def correlated_variance(self, channel: np.ndarray, stated_std: np.ndarray) -> np.ndarray:
        """Return the part of the diagonal of R that is correlated within a platform."""
        stated_share = [
            self.stated_correlations.get(each, StatedCorrelation(share=0.0)).share for each in self.channels
        ]
        factor = self._by_channel(Shape.CORRELATED) + self._by_channel(Shape.STATED) * stated_share
        return factor[channel] * stated_std**2

    def _by_channel(self, *shapes: Shape) -> np.ndarray:
        """Return the sum of the variances of these shapes for each channel."""
        totals = dict.fromkeys(self.channels, 0.0)
        for component, variance in self.terms(*shapes):
            if component.channel in totals:
                totals[component.channel] += variance
        return np.array(list(totals.values()))

    def with_stated_errors(self) -> InnovationModel:
        """Return the same background with every channel's errors as the user gave them."""
        variances = dict(self.terms(*BACKGROUND_SHAPES))
        variances |= {Component(Shape.STATED, *channel): 1.0 for channel in self.channels}
        return self._with(variances)

    def with_background(self, ensemble: float, climatology: float, *, stationary: bool) -> InnovationModel:
        """Return the same errors with these background weights, with or without the stationary part."""
        variances = dict(self.terms(*OBSERVATION_SHAPES))
        variances |= {Component(Shape.ENSEMBLE): ensemble, Component(Shape.CLIMATOLOGY): climatology}
        if stationary:
            variances.update(self.terms(Shape.STATIONARY))
        return self._with(variances)

    def _with(self, variances: Mapping[Component, float]) -> InnovationModel:
        return replace(self, components=list(variances), variances=np.array(list(variances.values())))

    def is_correlated(self, channel: Channel) -> bool:
        """Return whether a channel's errors are correlated, as stated or as learnt."""
        learnt = any(component.channel == channel for component, _ in self.terms(Shape.CORRELATED))
        return learnt or channel in self.stated_correlations


class Term(NamedTuple):
    """One component's K within a block. It is zero outside the rows that it concerns."""

    rows: slice
    matrix: np.ndarray  # square, or only the diagonal

    def add_to(self, total: np.ndarray, variance: float) -> None:
        """Add variance * K to a matrix over the whole block, in place."""
        part = total[self.rows, self.rows]
        if self.matrix.ndim == 1:
            part = np.einsum("ii->i", part)
        part += variance * self.matrix

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """Return K times the columns of `vectors`, at the rows that it concerns."""
        if self.matrix.ndim == 1:
            return self.matrix[:, None] * vectors[self.rows]
        return self.matrix @ vectors[self.rows]

    def trace_with(self, symmetric: np.ndarray) -> float:
        """Return the trace of K times a symmetric matrix over the whole block."""
        part = symmetric[self.rows, self.rows]
        if self.matrix.ndim == 1:
            return float(part.diagonal() @ self.matrix)
        return float(np.einsum("ij,ij->", part, self.matrix))


class Block:
    """Some rows, sorted by channel, among which the model is held as dense matrices.

    Different blocks are treated as independent. That makes the cost linear in the observations.
    """

    def __init__(self, all_rows: Rows, index: np.ndarray, model: InnovationModel) -> None:
        self.index = index  # of these rows among all
        self.rows = all_rows.take(index)
        self._model = model
        self._terms: dict[Component, Term | None] = {}
        self._pairs: dict[tuple[int, int], Pairs] = {}

        starts = np.searchsorted(self.rows.channel, np.arange(len(model.channels) + 1)).tolist()
        #: The rows of each channel and of each variable that the block has.
        self.of_channel: dict[Channel, slice] = {}
        self.of_variable: dict[str, slice] = {}
        for channel, start, stop in zip(model.channels, starts, starts[1:], strict=False):
            if start < stop:
                self.of_channel[channel] = slice(start, stop)
                first = self.of_variable.get(channel.variable, slice(start, stop)).start
                self.of_variable[channel.variable] = slice(first, stop)

    def __len__(self) -> int:
        return len(self.index)

    def pairs(self, rows: slice) -> Pairs:
        """Return the distances among a stretch of the rows, which several components share."""
        return self._pairs.setdefault((rows.start, rows.stop), Pairs(self.rows, rows))

    def term(self, component: Component) -> Term | None:
        """Return a component's K, or None if it concerns none of these rows."""
        if component not in self._terms:
            self._terms[component] = self._evaluate(component)
        return self._terms[component]

    def covariance(self, model: InnovationModel, *shapes: Shape) -> np.ndarray:
        """Return S under the model's variances, or only its part of these `shapes`."""
        total = np.zeros((len(self), len(self)))
        for component, variance in model.terms(*(shapes or Shape)):
            term = self.term(component)
            if term is not None:
                term.add_to(total, variance)
        return total

    def scaled_distance(self, rows: slice) -> np.ndarray:
        """Return one distance between every two rows, by which to tell a row's nearest neighbours.

        With both radii, it combines the horizontal and the vertical one, each over its radius. Otherwise it
        is the horizontal distance.
        """
        pairs = self.pairs(rows)
        taper = self._model.taper
        if taper.horizontal == np.inf or taper.vertical == np.inf:
            return pairs.distance
        return np.hypot(pairs.distance / taper.horizontal, pairs.vertical_distance / taper.vertical)

    @cached_property
    def localisation(self) -> np.ndarray | float:
        """The taper between every two rows."""
        pairs = self.pairs(slice(0, len(self)))
        horizontal, vertical = self._model.taper
        taper = correlation(pairs, horizontal, vertical)
        is_flat = np.isnan(self.rows.level)
        if vertical == np.inf or is_flat.all() or not is_flat.any():
            return taper
        # A field without levels, such as sea level, bears on every level. A vertical factor of 1 would make
        # the taper indefinite, so `level_coupling` gives the smaller one that keeps it valid.
        coupled = level_coupling(self.rows.level, vertical) * correlation(pairs, horizontal, np.inf)
        return np.where(is_flat[:, None] != is_flat, coupled, taper)

    def _evaluate(self, component: Component) -> Term | None:
        if component.shape in (Shape.ENSEMBLE, Shape.CLIMATOLOGY):
            root = self.rows.ensemble if component.shape is Shape.ENSEMBLE else self.rows.climatology
            return Term(slice(0, len(self)), (root @ root.T) * self.localisation)

        if component.shape is Shape.STATIONARY:
            rows = self.of_variable.get(component.variable)
            if rows is None:
                return None
            return Term(rows, stationary_shape(component, self.pairs(rows), self._model.taper))

        rows = self.of_channel.get(component.channel)
        if rows is None:
            return None
        stated = self._model.stated_correlations.get(component.channel)
        return Term(rows, error_shape(component, self.pairs(rows), stated))
