"""What a filter's update is given: the innovations and the observed anomalies, whitened by R."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from xdarn.analysis.background import Background
from xdarn.analysis.observed import ObservedPrior
from xdarn.analysis.randomness import LocalRandomness
from xdarn.core.neighbours import Neighbours
from xdarn.core.points import Points
from xdarn.grids.localisation import Localisation, Radii
from xdarn.state.columns import Columns

if TYPE_CHECKING:
    from xdarn.analysis.error_model import ErrorModel
    from xdarn.analysis.stationary import StationaryError


@dataclass(frozen=True, eq=False)
class Nearby:
    """The observations that may reach a block of columns, as `LocalFilter.update_block` is given them.

    Iterating gives, for each column that some observation reaches, its index in the block and the
    `anomalies`, `innovation` and `weights` of those observations alone.

    Attributes
    ----------
    anomalies, innovation : numpy.ndarray
        As in `Departures`, for these q observations: (q, n) and (q,). They keep their order.
    taper : object
        The weights in the form that the compiled kernels search, without listing them.
    """

    anomalies: np.ndarray
    innovation: np.ndarray
    taper: Neighbours
    _rows: np.ndarray = field(repr=False)  # which of the used observations these are
    _columns: Columns = field(repr=False)
    _randomness: LocalRandomness = field(repr=False)

    @property
    def weights(self) -> sparse.csr_array:
        """The Gaspari-Cohn taper between each column and each observation: (columns, q), from 0 to 1."""
        return self.taper.matrix

    @property
    def noise(self) -> np.ndarray:
        """Standard normal draws, (q, n), with which to perturb the whitened observations.

        An observation has the same draws in every block that it reaches, whatever the chunks. The filter's
        `seed` and the observations fix them.
        """
        return self._randomness.observation_noise[self._rows]

    def rng(self, column: int) -> np.random.Generator:
        """Return a column's own random numbers, which are the same whatever the chunks.

        Parameters
        ----------
        column : int
            Its index in the block.

        Returns
        -------
        numpy.random.Generator
            A new one at each call, fixed by the filter's `seed`, the observations and the column.
        """
        return self._randomness.column_generator(int(self._columns.numbers[column]))

    def __iter__(self) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
        weights = self.weights.sorted_indices()
        reached = np.flatnonzero(np.diff(weights.indptr))
        for column in reached.tolist():
            entries = slice(weights.indptr[column], weights.indptr[column + 1])
            rows = weights.indices[entries]
            yield column, self.anomalies[rows], self.innovation[rows], weights.data[entries]


@dataclass(frozen=True, eq=False)
class Choices:
    """The settings of one analysis that may be chosen automatically, whether they were or not."""

    radii: Radii
    hybrid_weight: float = 0.0
    damping: Mapping[str, float] = field(default_factory=dict)  # by variable; 1 for those not named
    errors: ErrorModel | None = None  # the model of the innovations, if the analysis has one
    stationary: StationaryError | None = None  # if the mean is to be kriged too
    diagnostics: Mapping[str, object] = field(default_factory=dict)  # diagnostics of those that were chosen


@dataclass(eq=False)
class Departures:
    """The prior as the p usable observations see it, whitened by their errors. `Filter.update` is given it.

    Attributes
    ----------
    anomalies : numpy.ndarray
        Y = R^-1/2 H (members - mean) / sqrt(n - 1) after inflation, of shape (p, n).
    innovation : numpy.ndarray
        d = R^-1/2 (y - mean of H x), of shape (p,).
    """

    anomalies: np.ndarray
    innovation: np.ndarray
    observed: ObservedPrior
    background: Background
    choices: Choices
    stencil: np.ndarray  # the inflated anomalies of the k state values that H reads, (n, 1, k)
    columns: Columns  # where those values lie
    localisation: Localisation | None  # the observations' positions and radii

    @property
    def rng(self) -> np.random.Generator:
        """Random numbers that the filter's `seed` and these observations fix."""
        return self.observed.rng

    @property
    def near(self) -> Callable[[Columns], Nearby]:
        """Under a local filter, the function from the `columns` of an `Update` to their `Nearby`."""
        assert self.localisation is not None, "only a filter with a radius has nearby observations"
        observed = self.observed
        used = observed.network.observer.used
        randomness = LocalRandomness(
            seed=observed.seed,
            values=observed.observing.values[observed.rows[used]],
            times=observed.observing.times(observed.rows[used]),
            predicted=self.background.mean[used],
            members=len(self.stencil),
        )
        return _NearbyFinder(self.localisation, self.anomalies, self.innovation, randomness)


@dataclass(frozen=True, eq=False)
class _NearbyFinder:
    """Picks out the observations near a block. Unlike `Departures`, it is cheap to send to a worker."""

    localisation: Localisation
    anomalies: np.ndarray
    innovation: np.ndarray
    randomness: LocalRandomness

    def __call__(self, columns: Columns) -> Nearby:
        rows, taper = columns.near(self.localisation)
        return Nearby(
            anomalies=np.ascontiguousarray(self.anomalies[rows]),
            innovation=self.innovation[rows],
            taper=taper,
            _rows=rows,
            _columns=columns,
            _randomness=self.randomness,
        )


def departures_of(observed: ObservedPrior, background: Background, choices: Choices) -> Departures:
    """Return the departures of the used observations from the background, whitened by their errors."""
    network = observed.network
    observer = network.observer
    return Departures(
        anomalies=observer.whiten(background.anomalies.T[observer.used]),
        innovation=observer.residual(observed.values, background.mean),
        observed=observed,
        background=background,
        choices=choices,
        stencil=background.stencil,
        columns=network.support.columns,
        localisation=observed.observing.localisation(network, choices.radii),
    )


def columns_at(points: Points) -> Columns:
    """Return columns at points that are no part of the state, such as the nodes of a lattice."""
    return Columns(lambda: points, lambda: np.full(len(points), -1), None)
