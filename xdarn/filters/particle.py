"""The particle filter, global or local. Its arithmetic is in `xdarn.core.particles`."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from xdarn.analysis.departures import Departures, Nearby, columns_at
from xdarn.analysis.labels import PARTICLE_DIAGNOSTICS
from xdarn.analysis.method import Algorithm
from xdarn.analysis.update import ReportingUpdate, Update
from xdarn.core.members import split
from xdarn.core.particles import (
    PLACES_REPORTED,
    ParticleAnalysis,
    ParticleDraws,
    effective_size,
    log_likelihoods,
    particle_share,
)
from xdarn.filters.local import LocalFilter
from xdarn.grids.localisation import Radius
from xdarn.settings import kinds, setting, settings
from xdarn.state.columns import Columns
from xdarn.state.support import spread_indices

#: With fewer effective members than this, the weights are said to have collapsed.
_COLLAPSED = 2.0


@settings
class ParticleFilter(LocalFilter):
    """A particle filter, for priors with several modes or a strongly nonlinear H. It needs no tuning. ::

        w ~ exp(-share |R^-1/2 (y - H x)|^2 / 2)

    The members are resampled by these weights, and each copy is then moved a little, in the direction of a
    neighbour. `share` is 1 unless that would leave fewer than 20 effective members, or half of a smaller
    ensemble. It is then lowered, and an ETKF assimilates the rest of the likelihood. So the filter is exact
    for large ensembles, and falls back on the ETKF where particles would collapse.

    With a `radius`, each column has weights of its own, from R^-1 tapered by distance. The diagnostics have
    `effective_sample_size`, for the whole likelihood, and `particle_share`; under a radius these are means
    over the observed places. A copy may move out of a variable's range, unless it has `limits` or
    `transforms`.

    Examples
    --------
    An observation of the square leaves two modes, where a Kalman filter would learn nothing:

    >>> import numpy as np, xarray as xr, xdarn
    >>> prior = xr.Dataset({"u": ("member", np.random.default_rng(0).normal(0, 2, 2000))})
    >>> seen = xr.Dataset({"value": ("obs", [4.0]), "error_std": 0.5})
    >>> u = xdarn.ParticleFilter().assimilate(prior, seen, lambda x: x.u.values[:, None] ** 2).ensemble.u
    >>> round(abs(u).mean().item())
    2
    """

    radius: Radius = setting(kinds.LENGTHS, default=None)

    _algorithm: ClassVar[Algorithm] = Algorithm.PARTICLE

    def update(self, departures: Departures) -> Update:
        Y = departures.anomalies
        d = departures.innovation
        draws = ParticleDraws.of(departures.rng, Y.shape[1])
        source = departures.observed.observing.source

        if departures.localisation is None:
            analysis = ParticleAnalysis.of(Y, d, draws, _inputs_of_nonlinear_operator(departures))
            diagnostics, notes = _report([log_likelihoods(Y, d)], source)
            return _GlobalParticles(diagnostics=diagnostics, notes=notes, analysis=analysis)

        places = departures.localisation.sources
        sample = columns_at(places.take(spread_indices(len(places), PLACES_REPORTED)))
        at_places = [log_likelihoods(Y, d) for _, Y, d in _tapered(departures.near(sample))]
        diagnostics, notes = _report(at_places, source)
        return _LocalParticles(diagnostics=diagnostics, notes=notes, near=departures.near, draws=draws)

    def _hybrid_weight(self) -> float | str | None:
        return self.hybrid_weight or 0.0


def _inputs_of_nonlinear_operator(departures: Departures) -> np.ndarray | None:
    """Return what a nonlinear H reads, (n, k), standardised. It tells modes apart that predict the same."""
    observed = departures.observed
    if observed.function is None:
        return None
    _, anomalies, variance = split(observed.probe.prior)
    varies = variance > 0
    return anomalies[:, varies] / np.sqrt(variance[varies]) if varies.any() else None


def _tapered(nearby: Nearby) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Yield each column that observations reach, with their Y and d under its tapered R^-1."""
    for column, Y, d, taper in nearby:
        root = np.sqrt(taper)
        yield column, root[:, None] * Y, root * d


def _report(log_likelihoods_by_place: list[np.ndarray], source: str) -> tuple[dict[str, float], list[str]]:
    """Return the diagnostics of the weights, and the warning if they have collapsed."""
    if not log_likelihoods_by_place:
        return dict.fromkeys(PARTICLE_DIAGNOSTICS, math.nan), []
    size = float(np.mean([effective_size(each) for each in log_likelihoods_by_place]))
    share = float(np.mean([particle_share(each) for each in log_likelihoods_by_place]))
    notes = []
    if size < _COLLAPSED:
        notes.append(
            f"{source}: the effective sample size is below {_COLLAPSED:g}, so much of the update "
            "was left to the ETKF; use more members or a smaller radius, or check the errors"
        )
    return {"effective_sample_size": size, "particle_share": share}, notes


def _as_increment_and_anomalies(members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    increment = members.mean(axis=0)
    return increment, members - increment


@dataclass(frozen=True, eq=False)
class _GlobalParticles(ReportingUpdate):
    """One particle analysis for the whole state."""

    analysis: ParticleAnalysis
    _ignores_climatology = True

    def __call__(self, columns: Columns, anomalies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        members = self.analysis(anomalies.reshape(len(anomalies), -1))
        return _as_increment_and_anomalies(members.reshape(anomalies.shape))


@dataclass(frozen=True, eq=False)
class _LocalParticles(ReportingUpdate):
    """A particle analysis for each column."""

    near: Callable[[Columns], Nearby]
    draws: ParticleDraws
    _ignores_climatology = True

    def __call__(self, columns: Columns, anomalies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        members = anomalies.copy()
        for column, Y, d in _tapered(self.near(columns)):
            members[:, :, column] = ParticleAnalysis.of(Y, d, self.draws)(anomalies[:, :, column])
        return _as_increment_and_anomalies(members)
