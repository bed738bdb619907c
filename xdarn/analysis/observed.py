"""The first step of an analysis: read from the prior what the observation operator H needs.

The few state values that H reads are the *stencil*. If H is not linear, or was applied at other times than
the analysis's, its predictions take the stencil's place, and H on them is the identity. Later steps
therefore always see a linear H.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from xdarn.analysis.randomness import generator
from xdarn.core.local_whitening import LocalWhitener
from xdarn.core.members import split
from xdarn.errors import InputError
from xdarn.flags import Status
from xdarn.operators.network import BoundNetwork
from xdarn.operators.observing import Observing
from xdarn.state.space import Prior, StateSpace
from xdarn.state.support import Probe, State
from xdarn.state.transforms import Anamorphosis


@dataclass(eq=False)
class ObservedPrior:
    """A prior ensemble together with the observations of one analysis."""

    observing: Observing  # all the observations of the run
    rows: np.ndarray  # those of this analysis, whether used or not
    values: np.ndarray  # y at these rows, less any bias
    seed: int
    scales: Anamorphosis  # the transforms under which variables are updated
    prior: Prior
    network: BoundNetwork  # H on the stencil, R and the status of each row
    sample: np.ndarray  # the members on the stencil, (n, k)
    probe: Probe  # reads the inputs of H from the state at any later stage of the analysis
    function: Callable[[np.ndarray], np.ndarray] | None = None  # a nonlinear H, from those inputs

    def __post_init__(self) -> None:
        #: The mean, anomalies and variance of the stencil, as columns one value deep.
        self.moments = split(self.sample[:, None])

    @cached_property
    def rng(self) -> np.random.Generator:
        """This analysis's generator, made on first use: most analyses never draw, and seeding is slow."""
        rows = self.rows[self.network.used]
        return generator(self.seed, self.observing.values[rows], self.observing.times(rows))

    @property
    def transformed(self) -> list[str]:
        """The transformed variables that H reads. If there are any, H is not linear in what is updated."""
        if not self.scales.transforms:
            return []
        return list(self.scales.places(self.probe.support.columns))

    @property
    def observed_variables(self) -> frozenset[str]:
        """The state variables that a linear H reads, or whose values a nonlinear H is said to predict."""
        tiling = self.scales.tiling
        names = list(tiling.layout.variables)

        def find() -> frozenset[str]:
            numbers = np.unique(tiling.variable_numbers(self.network.support.columns))
            return frozenset(names[number] for number in numbers if number >= 0)

        return self.network.cached_across_errors("observed variables", find)

    def require_untransformed(self, method_name: str) -> None:
        """Refuse a method whose residual bound holds only if increments add to the observed variables."""
        if self.transformed:
            raise InputError(
                f"{self.observing.source}: {method_name} cannot hold its residual bound, since "
                f"{self.transformed[0]!r} is both observed and transformed; use ETKF or LETKF with "
                "nudging=ResidualNudging(climatology), or give limits in place of the transform"
            )

    def predictions(self) -> np.ndarray:
        """Return H of each member at each row, (member, row); NaN where there is no prediction."""
        return self.prior.with_absent(self.network.observer(self.sample))

    def stencil_for_mean(self, state: State) -> np.ndarray:
        """Return members on the stencil whose mean gives H of the mean of `state`.

        For a linear H these are the members themselves. Otherwise it is one member: H of the mean.
        """
        inputs = self.probe.read(state)
        if self.function is None:
            return inputs
        mean = split(inputs)[0]
        return self.function(mean[None])

    def residual(self, members: np.ndarray) -> np.ndarray:
        """Return R^-1/2 (y - H x) over the used rows, where x is the mean of `members` on the stencil."""
        observer = self.network.observer
        mean = members.sum(axis=0) / len(members)
        residual = observer.residual(self.values, observer(mean))
        if not math.isfinite(residual.dot(residual)):
            raise FloatingPointError("the analysis has overflowed")
        return residual

    def rounding_slack(self) -> float:
        """Return about the most that rounding the state to its own types can move the residual norm."""
        layout = self.prior.layout
        if layout.is_float64:
            return 0.0
        float_types = [field.dtype for field in layout.variables.values() if field.dtype.kind == "f"]
        precision = max((np.finfo(dtype).eps for dtype in float_types), default=0)
        magnitude = abs(self.network.operator) @ np.abs(self.sample).max(axis=0)
        return float(precision * np.max(magnitude / self.network.observer.whiten.error_std))

    def with_errors(self, error_std: np.ndarray, whitener: LocalWhitener | None = None) -> ObservedPrior:
        """Return a copy in which the rows have these errors, which a `whitener` may correlate."""
        return self._with_network(self.network.with_errors(error_std, whitener))

    def with_local_whitening(self) -> ObservedPrior:
        """Return a copy in which an `error_covariance` is whitened so that a local filter can taper it."""
        network = self.network
        used = network.used

        def make() -> BoundNetwork:
            assert network.covariance is not None
            whitener = LocalWhitener.of_covariance(
                network.error_std[used], network.covariance[np.ix_(used, used)]
            )
            return network.with_errors(network.error_std, whitener)

        return self._with_network(network.cached("local whitening", make))

    def with_bias(self, bias: np.ndarray) -> ObservedPrior:
        """Return a copy with this bias subtracted from the values."""
        other = copy.copy(self)
        other.values = self.values - bias
        return other

    def without(self, rejected: np.ndarray, reason: Status) -> ObservedPrior:
        """Return a copy in which the rows marked `rejected` are still scored, but not used."""
        return self._with_network(self.network.without_rows(rejected, reason))

    def _with_network(self, network: BoundNetwork) -> ObservedPrior:
        other = copy.copy(self)  # unlike `replace`, this keeps the generator where it was
        other.network = network
        return other


def observe(
    space: StateSpace,
    observing: Observing,
    state: np.ndarray | xr.Dataset,
    rows: np.ndarray,
    seed: int,
    predicted: np.ndarray | None = None,
) -> ObservedPrior:
    """Read the stencil of the observations at `rows` from a state, which is a flat array or a Dataset.

    `predicted` is H of each member at the observations' own times, if those differ from the state's.
    """
    network = observing.network(rows, None if isinstance(state, np.ndarray) else state)
    inputs = network.inputs or network.support
    prior, input_values = space.open(state, inputs.index, load=observing.loads_state)

    function = network.function
    if function is None:
        network, sample = _without_masked(network, input_values)
        if predicted is not None:
            network = network.at_other_times()
    elif predicted is None and not len(inputs.frozen):
        # H reads nothing of the state, as when the observations bring a column `predicted`.
        predicted = function(np.empty((prior.members, 0)))

    if predicted is not None:  # H cannot be applied again, so the predictions are updated like a state
        if len(predicted) != prior.members:
            raise InputError(
                f"{observing.source}: 'predicted' has {len(predicted)} members, "
                f"but the ensemble has {prior.members}"
            )
        network, sample = _without_masked(network, prior.present_in(predicted))
        probe = Probe(network.support, sample)
        function = None
    elif function is None:
        probe = Probe(network.support, sample)
    else:
        network, sample = _without_masked(network, function(input_values))
        probe = Probe(inputs, input_values)
        function = network.function

    return ObservedPrior(
        observing=observing,
        rows=rows,
        values=observing.values[rows],
        seed=seed,
        scales=space.scales,
        prior=prior,
        network=network,
        sample=sample,
        probe=probe,
        function=function,
    )


def _without_masked(network: BoundNetwork, sample: np.ndarray) -> tuple[BoundNetwork, np.ndarray]:
    """Drop from the network and the sample the stencil values that some member lacks, such as land."""
    if math.isfinite(np.vdot(sample, sample)):  # the quickest test that every value is finite
        return network, sample
    present = np.isfinite(sample).all(axis=0)
    return network.without_masked_values(~present), sample[:, present]
