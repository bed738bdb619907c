"""The particle batch smoother: the particle filter's weights, over a whole record at once."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xdarn.core.particles import (
    PLACES_REPORTED,
    effective_size,
    log_likelihoods,
    member_residuals,
    resample,
    weights_of,
)
from xdarn.core.points import Points
from xdarn.errors import InputError, warn
from xdarn.grids.localisation import Localisation
from xdarn.settings import settings
from xdarn.smoothers.base import NormBounds, Smoother
from xdarn.smoothers.fitting import Fitting
from xdarn.smoothers.parameters import Parameters
from xdarn.smoothers.updates import SmootherStep
from xdarn.state.columns import Columns
from xdarn.state.support import spread_indices

#: With fewer effective members than this, the posterior's spread cannot be trusted.
_FEWEST_EFFECTIVE = 5.0


@settings
class ParticleBatchSmoother(Smoother):
    """The particle batch smoother: the members are resampled by their likelihood over the whole record. ::

        w ~ exp(-|R^-1/2 (y - g(x))|^2 / 2)

    Margulis, Girotto, Cortés and Durand (2015), doi:10.1175/JHM-D-14-0177.1. Every member of the result is
    one of the prior's, so nothing is assumed of the model and no bound can be broken. But it takes many
    members: see `effective_sample_size` in the diagnostics. With a `radius`, each place has weights of its
    own, from R^-1 tapered by distance. Iterations, perturbations and residual bounds do not apply.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xdarn
    >>> prior = xr.Dataset({"ice": ("member", np.random.default_rng(0).uniform(size=1000))})
    >>> observations = xr.Dataset({"value": ("obs", [0.25]), "error_std": 0.02})
    >>> smoother = xdarn.ParticleBatchSmoother()
    >>> analysis = smoother.assimilate(prior, observations, lambda x: x.ice.values[:, None] ** 2)
    >>> round(analysis.ensemble.ice.mean().item(), 1)
    0.5
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.by_correlation:
            raise self._refuse("by_correlation", "False, since weights belong to a place; give a radius")

    @property
    def _bounds_its_residual(self) -> bool:
        return False

    @property
    def _advice_on_poor_fit(self) -> str:
        return "use more members, or ESMDA"

    def _check(self, parameters: Parameters) -> None:
        super()._check(parameters)
        if not self._radii.given:
            return
        if parameters.space.unplaced_warnings():
            raise InputError("ParticleBatchSmoother with a radius needs a position for every variable")
        if parameters.network.observer.whiten.correlated:
            raise InputError("ParticleBatchSmoother with a radius cannot use an 'error_covariance'")

    def _fit(self, fitting: Fitting, bounds: NormBounds) -> float:
        prior = fitting.current
        localisation = fitting.parameters.observing.localisation(fitting.network, self._radii)
        resampling = _Resampling(prior.Y, prior.mean_residual, localisation, offset=fitting.rng.random())

        size = resampling.effective_size()
        fitting.scalars["effective_sample_size"] = size
        if size < _FEWEST_EFFECTIVE:
            warn(
                f"{fitting.parameters.observing.source}: the effective sample size is {size:.1f} of "
                f"{len(prior.alive)} members, too few to show the uncertainty; use more members, or ESMDA"
            )
        fitting.accept(fitting.try_step(SmootherStep(resampling, prior.alive)))
        return 1.0


@dataclass(frozen=True, eq=False)
class _Resampling:
    """The increments that turn each member into the one that takes its place. Y and d are whitened."""

    Y: np.ndarray
    d: np.ndarray
    localisation: Localisation | None
    offset: float

    def __call__(self, columns: Columns, members: np.ndarray) -> np.ndarray:
        if self.localisation is None:
            return members[self._parents(log_likelihoods(self.Y, self.d))] - members
        increments = np.zeros(members.shape)
        for column, log_likelihood in self._local_likelihoods(columns.points).items():
            increments[..., column] = members[self._parents(log_likelihood), :, column] - members[..., column]
        return increments

    def effective_size(self) -> float:
        if self.localisation is None:
            return effective_size(log_likelihoods(self.Y, self.d))
        places = self.localisation.sources
        at_places = self._local_likelihoods(places.take(spread_indices(len(places), PLACES_REPORTED)))
        return float(np.mean([effective_size(each) for each in at_places.values()]))

    def _parents(self, log_likelihood: np.ndarray) -> np.ndarray:
        return resample(weights_of(log_likelihood), self.offset)

    def _local_likelihoods(self, points: Points) -> dict[int, np.ndarray]:
        """Return the members' log likelihoods at each of the `points` that some observation reaches."""
        assert self.localisation is not None
        nearby, neighbours = self.localisation.near(points)
        residuals = member_residuals(self.Y[nearby], self.d[nearby])
        by_point = -(neighbours.matrix @ residuals**2) / 2
        return {int(point): by_point[point] for point in np.flatnonzero(neighbours.reached)}
