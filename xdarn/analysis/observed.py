"""The first step of an analysis: reading from the prior what H needs. Only here does the form of H matter."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from xdarn.analysis.randomness import generator
from xdarn.core.members import split
from xdarn.errors import InputError
from xdarn.flags import Status
from xdarn.operators.network import BoundNetwork
from xdarn.operators.observing import Observing
from xdarn.state.space import Prior, StateSpace
from xdarn.state.support import Probe, State
from xdarn.state.transforms import Anamorphosis


@dataclass(eq=False)
class Observed:
    """A prior, the observations at `rows`, and the members' values on the stencil, `sample`.

    `probe` follows through the analysis what the stencil is made from. That is the stencil itself, unless
    H is a `function` of it.
    """

    observing: Observing
    rows: np.ndarray
    values: np.ndarray
    seed: int
    scales: Anamorphosis
    prior: Prior
    network: BoundNetwork
    sample: np.ndarray
    probe: Probe
    function: Callable[[np.ndarray], np.ndarray] | None = None

    def __post_init__(self) -> None:
        #: The mean, anomalies and variance of the stencil, as columns one value deep.
        self.moments = split(self.sample[:, None])

    @cached_property
    def rng(self) -> np.random.Generator:
        """Made when first called for: most analyses never draw, and seeding is slow."""
        used = self.network.used
        return generator(self.seed, self.values[used], self.observing.times(self.rows[used]))

    @property
    def transformed(self) -> list[str]:
        """The transformed variables that H reads. If there are any, H is not linear in what is updated."""
        return list(self.scales.places(self.probe.support.columns)) if self.scales.transforms else []

    def require_untransformed(self, by: str) -> None:
        """Refuse a method whose bound rests on adding an increment to what is observed."""
        if self.transformed:
            raise InputError(
                f"{self.observing.source}: {by} cannot hold its residual bound, since "
                f"{self.transformed[0]!r} is both observed and transformed; use ETKF or LETKF with "
                "nudging=ResidualNudging(climatology), or give limits in place of the transform"
            )

    def predictions(self) -> np.ndarray:
        """H of each member at each row; NaN where there is none."""
        return self.prior.with_absent(self.network.observer(self.sample))

    def of_mean(self, state: State) -> np.ndarray:
        """Members on the stencil whose mean gives H of the mean of `state`."""
        values = self.probe.read(state)
        return values if self.function is None else self.function(split(values)[0][None])

    def residual(self, members: np.ndarray) -> np.ndarray:
        """R^-1/2 (y - H x) over the rows that are used, for the mean of some members on the stencil."""
        observer = self.network.observer
        residual = observer.residual(self.values, observer(members.sum(axis=0) / len(members)))
        if not math.isfinite(residual.dot(residual)):
            raise FloatingPointError("the analysis has overflowed")
        return residual

    def rounding(self) -> float:
        """About the most that rounding to the state's floating-point types moves the residual norm."""
        if self.prior.layout.exact:
            return 0.0
        types = [one.dtype for one in self.prior.layout.variables.values() if one.dtype.kind == "f"]
        size = abs(self.network.operator) @ np.abs(self.sample).max(axis=0)
        precision = max((np.finfo(dtype).eps for dtype in types), default=0)
        return float(precision * np.max(size / self.network.observer.whiten.error_std))

    def _on(self, network: BoundNetwork) -> Observed:
        """The same under other errors or statuses. Random numbers go on where they were."""
        other = copy.copy(self)
        other.network = network
        return other

    def with_errors(self, variance: np.ndarray) -> Observed:
        """The same with these error variances for the rows that are used."""
        error_std = self.network.error_std.copy()
        if np.array_equal(error_std[self.network.used] ** 2, variance):
            return self
        error_std[self.network.used] = np.sqrt(variance)
        return self._on(self.network.with_errors(error_std))

    def without(self, rows: np.ndarray, reason: Status) -> Observed:
        """The same with the masked `rows` scored but not used."""
        return self._on(self.network.without_rows(rows, reason))


def observe(
    space: StateSpace,
    observing: Observing,
    state: np.ndarray | xr.Dataset,
    rows: np.ndarray,
    seed: int,
    predicted: np.ndarray | None = None,
) -> Observed:
    """Observe a flat or labelled state. `predicted` is H of it at the rows' own times, if those differ."""
    network = observing.network(rows, None if isinstance(state, np.ndarray) else state)
    inputs = network.inputs or network.support
    prior, sample = space.open(state, inputs.index, load=observing.loads_state)
    given = observing, rows, observing.values[rows], seed, space.scales, prior
    if (function := network.function) is None:
        network, sample = _drained(network, sample)
        network = network if predicted is None else network.at_other_times()
    elif predicted is None and len(inputs.frozen):
        network, stencil = _drained(network, function(sample))
        return Observed(*given, network, stencil, Probe(inputs, sample), network.function)
    elif predicted is None:  # H needs nothing of the state, so cannot be applied to the analysis
        predicted = function(np.empty((prior.members, 0)))
    if predicted is not None:
        if len(predicted) != prior.members:
            raise InputError(
                f"{observing.source}: 'predicted' has {len(predicted)} members, "
                f"but the ensemble has {prior.members}"
            )
        network, sample = _drained(network, prior.present_in(predicted))
    return Observed(*given, network, sample, Probe(network.support, sample))


def _drained(network: BoundNetwork, sample: np.ndarray) -> tuple[BoundNetwork, np.ndarray]:
    """Both without the stencil values that some member lacks."""
    if math.isfinite(np.vdot(sample, sample)):
        return network, sample
    wet = np.isfinite(sample).all(axis=0)
    return network.without_stencil(~wet), sample[:, wet]
