"""The automatic localisation radii of one analysis: first from the ensemble, then by cross-validation."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import numpy as np

from xdarn.analysis.background import Background
from xdarn.analysis.observed import ObservedPrior
from xdarn.analysis.setup import Setup
from xdarn.analysis.survey import Survey
from xdarn.estimation.cross_validation import local_increments
from xdarn.estimation.memory import ModelMemory
from xdarn.estimation.places import number_places, platform_groups, representatives
from xdarn.estimation.radius import RadiusEstimate, cross_validated
from xdarn.estimation.sampling import FITTED_ROWS
from xdarn.grids.localisation import AUTO, Radii


def radii_of(setup: Setup, estimates: Iterable[RadiusEstimate]) -> Radii:
    """Return the filter's radii with these estimates, by instrument, in the place of "auto"."""
    chosen: dict[str, dict[str, float | str]] = {"horizontal": {}, "vertical": {}}
    for estimate in estimates:
        radius: float | str = estimate.rounded
        if estimate.direction == "horizontal" and setup.space.spherical:
            radius = f"{estimate.rounded / 1000:g} km"
        chosen[estimate.direction][estimate.instrument] = radius
    return setup.radii._replace(**{direction: chosen[direction] for direction in _automatic(setup)})


def suggest_radii(
    setup: Setup, observed: ObservedPrior, background: Background, survey: Survey, memory: ModelMemory
) -> None:
    """Update each instrument's prior from the ensemble's correlations. A new instrument starts there."""
    network = observed.network
    instrument = np.array([channel.instrument for channel in setup.observing.channels])[
        network.channel[network.used]
    ]
    anomalies = background.anomalies.T[network.used]
    for name in _instruments(setup, observed):
        horizontal, vertical = survey.suggested_radii(anomalies, np.flatnonzero(instrument == name))
        for direction in _automatic(setup):
            suggested = horizontal if direction == "horizontal" else vertical
            earlier = memory.radii.get(
                (name, direction), RadiusEstimate(name, direction, suggested, suggested)
            )
            averaged = earlier.suggested_radius**memory.retention * suggested ** (1 - memory.retention)
            memory.radii[name, direction] = earlier._replace(suggested_radius=averaged)


def cross_validate_radii(
    setup: Setup, observed: ObservedPrior, Y: np.ndarray, d: np.ndarray, memory: ModelMemory
) -> None:
    """Improve the radii in the `memory` by how well they predict this analysis's observations.

    Y and d are the whitened anomalies and innovations that will move the mean.
    """
    network = observed.network
    channel = network.channel[network.used]
    place = network.cached_across_errors("places", lambda: number_places(network.points))
    rows = representatives(place, channel, observed.values[network.used], FITTED_ROWS // 2)

    # A profile is left out whole. So is a track if its correlated errors, which would flatter a small radius,
    # are not in the model; unless there are so few tracks that nothing would be left to predict from.
    groups = place
    if not setup.method.learns_errors:
        by_platform = platform_groups(place, setup.observing.platform[observed.rows[network.used]])
        if 2 * np.bincount(by_platform).max() < len(place):
            groups = by_platform
    memory.places += len(np.unique(groups))

    def residuals(estimates: Sequence[RadiusEstimate]) -> np.ndarray:
        localisation = setup.observing.localisation(network, radii_of(setup, estimates))
        assert localisation is not None
        return d[rows] - local_increments(network, localisation, Y, d, root=Y, rows=rows, groups=groups)

    keys = [(name, direction) for name in _instruments(setup, observed) for direction in _automatic(setup)]
    improved = cross_validated([memory.radii[key] for key in keys], residuals, channel[rows])
    memory.radii.update(zip(keys, improved, strict=True))


def radius_diagnostics(setup: Setup, observed: ObservedPrior, memory: ModelMemory) -> dict[str, object]:
    """Return the radii chosen for each row and for each variable; in km on the sphere, NaN if none was."""
    observing = setup.observing
    diagnostics: dict[str, object] = {}
    for direction in _automatic(setup):
        prefix = "" if direction == "horizontal" else "vertical_"
        unit = 1000 if direction == "horizontal" and setup.space.spherical else 1
        of_channel = np.full(len(observing.channels), np.nan)
        for number, channel in enumerate(observing.channels):
            if (channel.instrument, direction) in memory.radii:
                of_channel[number] = memory.radii[channel.instrument, direction].rounded / unit
        diagnostics[f"{prefix}localisation_radius"] = of_channel[observed.network.channel]

        # A variable that several instruments observe is given the geometric mean of their radii.
        for ending, is_of_variable in observing.channels_by_variable.items():
            radii = of_channel[is_of_variable & np.isfinite(of_channel)]
            mean = float(f"{np.exp(np.log(radii).mean()):.3g}") if len(radii) else math.nan
            diagnostics[f"{prefix}radius{ending}"] = mean
    return diagnostics


def _automatic(setup: Setup) -> list[str]:
    """Return the directions in which the radius is to be chosen."""
    return [direction for direction, radius in setup.radii._asdict().items() if radius == AUTO]


def _instruments(setup: Setup, observed: ObservedPrior) -> list[str]:
    """Return the instruments that have used rows in this analysis."""
    present = np.unique(observed.network.channel[observed.network.used])
    return sorted({setup.observing.channels[number].instrument for number in present})
