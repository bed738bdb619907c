"""What a filter's update is given: the prior as the observations see it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy import sparse

from xdarn.analysis.background import Background
from xdarn.analysis.observed import Observed
from xdarn.core.neighbours import Neighbours
from xdarn.core.points import Points
from xdarn.grids.localisation import Localisation, Radii
from xdarn.state.columns import Columns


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

    @property
    def weights(self) -> sparse.csr_array:
        """The Gaspari-Cohn taper between each column and each observation: (columns, q), from 0 to 1."""
        return self.taper.matrix

    def __iter__(self) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
        weights = self.weights.sorted_indices()
        for column in np.flatnonzero(np.diff(weights.indptr)).tolist():
            entries = slice(*weights.indptr[column : column + 2])
            rows = weights.indices[entries]
            yield column, self.anomalies[rows], self.innovation[rows], weights.data[entries]


@dataclass(frozen=True, eq=False)
class Choices:
    """The settings of one analysis, given or chosen, and the diagnostics that tell of those chosen."""

    radii: Radii
    hybrid_weight: float = 0.0
    found: Mapping[str, object] = field(default_factory=dict)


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
    observed: Observed
    background: Background
    choices: Choices
    stencil: np.ndarray  # the inflated anomalies of the stencil, (n, 1, k)
    columns: Columns  # of the stencil
    localisation: Localisation | None

    @property
    def rng(self) -> np.random.Generator:
        """Random numbers that the filter's `seed` and these observations fix."""
        return self.observed.rng

    @property
    def near(self) -> Callable[[Columns], Nearby]:
        """Under a local filter, the function from the `columns` of an `Update` to their `Nearby`."""
        assert self.localisation is not None, "only a filter with a radius has nearby observations"
        return partial(_near, self.localisation, self.anomalies, self.innovation)


def depart(observed: Observed, background: Background, choices: Choices) -> Departures:
    """Whiten the rows that are used by their errors."""
    network, observer = observed.network, observed.network.observer
    return Departures(
        observer.whiten(background.anomalies.T[observer.used]),
        observer.residual(observed.values, background.mean),
        observed,
        background,
        choices,
        background.stencil,
        network.support.columns,
        observed.observing.localisation(network, choices.radii),
    )


def at_nodes(nodes: Points) -> Columns:
    """Points of a lattice, as columns that are no part of the state."""
    return Columns(lambda: nodes, lambda: np.full(len(nodes), -1), None)


def _near(localisation: Localisation, Y: np.ndarray, d: np.ndarray, columns: Columns) -> Nearby:
    index, taper = columns.near(localisation)
    return Nearby(np.ascontiguousarray(Y[index]), d[index], taper)
