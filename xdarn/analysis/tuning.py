"""The automatic radii and hybrid weight of one analysis: first suggested, then improved by cross-validation.

The ensemble's correlations suggest the radii, and the likelihood suggests the weight w in P + w B. But the
likelihood tapers the covariance, which raises its rank, and an LETKF has only as many directions as members.
So the filter may gain from more of the climatology than the likelihood asks for.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from xdarn.analysis.background import Background
from xdarn.analysis.departures import Choices, Departures
from xdarn.analysis.hybrid_mean import hybrid_departures
from xdarn.analysis.observed import ObservedPrior
from xdarn.analysis.setup import Setup
from xdarn.analysis.survey import Survey
from xdarn.estimation.cross_validation import local_increments
from xdarn.estimation.memory import ModelMemory
from xdarn.estimation.places import number_places, platform_groups, representatives
from xdarn.estimation.sampling import FITTED_ROWS
from xdarn.estimation.tuning import HYBRID, TunedSetting, TunedValue, TunedValues, cross_validated
from xdarn.grids.localisation import AUTO, Radii


def radii_of(setup: Setup, estimates: TunedValues) -> Radii:
    """Return the filter's radii with these estimates, by instrument, in the place of "auto"."""
    chosen: dict[str, dict[str, float | str]] = {direction: {} for direction in _automatic(setup)}
    for setting, estimate in estimates.items():
        if setting.name not in chosen:
            continue
        radius: float | str = estimate.rounded
        if setting.name == "horizontal" and setup.space.spherical:
            radius = f"{estimate.rounded / 1000:g} km"
        chosen[setting.name][setting.instrument] = radius
    return setup.radii._replace(**chosen)


def suggest_radii(
    setup: Setup, observed: ObservedPrior, background: Background, survey: Survey, memory: ModelMemory
) -> None:
    """Update each instrument's prior from the ensemble's correlations. A new instrument starts there."""
    network = observed.network
    instruments = np.array([channel.instrument for channel in setup.observing.channels])
    instrument = instruments[network.channel[network.used]]
    anomalies = background.anomalies.T[network.used]
    for name in _instruments(setup, observed):
        horizontal, vertical = survey.suggested_radii(anomalies, np.flatnonzero(instrument == name))
        for direction in _automatic(setup):
            suggested = horizontal if direction == "horizontal" else vertical
            setting = TunedSetting(direction, name)
            earlier = memory.tuned.get(setting, TunedValue(value=suggested, suggested=suggested))
            averaged = earlier.suggested**memory.retention * suggested ** (1 - memory.retention)
            memory.tuned[setting] = earlier._replace(suggested=averaged)


def cross_validate(setup: Setup, departures: Departures, memory: ModelMemory) -> Choices:
    """Return the choices with the radii and hybrid weight that best predict this analysis's observations.

    The estimates in the `memory` are improved too.
    """
    observed = departures.observed
    network = observed.network
    choices = departures.choices
    estimates = {
        TunedSetting(direction, name): memory.tuned[TunedSetting(direction, name)]
        for name in _instruments(setup, observed)
        for direction in _automatic(setup)
    }
    tunes_weight = setup.method.hybrid_weight == AUTO and setup.space.climatology is not None
    if tunes_weight:
        estimates[HYBRID] = memory.tuned.get(HYBRID, TunedValue(value=1.0, suggested=1.0))
    if not estimates:
        return choices

    rows, groups = _rows_and_groups(setup, observed)
    memory.places += len(np.unique(groups))

    # The whitened anomalies of the ensemble, followed by the climatology's, at weight 1 if that is tuned.
    at_unit_weight = replace(choices, hybrid_weight=1.0) if tunes_weight else choices
    hybrid = hybrid_departures(setup, replace(departures, choices=at_unit_weight))
    ensemble, climatology = np.hsplit(hybrid.anomalies, [len(departures.stencil)])
    d = hybrid.innovation

    ensemble_variance = np.vdot(ensemble, ensemble)
    climatology_variance = np.vdot(climatology, climatology)
    tunes_weight = tunes_weight and bool(climatology_variance)

    def weight_of(trial: TunedValues) -> float:
        """Return the likelihood's w, plus what adds f - 1 times the ensemble's variance to w B."""
        if not tunes_weight:
            return choices.hybrid_weight
        added = max(trial[HYBRID].rounded - 1, 0.0) * ensemble_variance / climatology_variance
        return float(f"{choices.hybrid_weight + added:.2g}")

    def anomalies_at(weight: float) -> np.ndarray:
        """Return a square root of P + w B, scaled to the variance that it has under the likelihood's w.

        More variance is inflation's to give. The climatology must earn its weight by its correlations.
        """
        Y = np.hstack([ensemble, math.sqrt(weight) * climatology]) if weight else ensemble
        wanted = ensemble_variance + choices.hybrid_weight * climatology_variance
        return Y * math.sqrt(wanted / (np.vdot(Y, Y) or 1.0))

    def residuals(trial: TunedValues) -> np.ndarray:
        localisation = setup.observing.localisation(network, radii_of(setup, trial))
        assert localisation is not None
        Y = anomalies_at(weight_of(trial)) if tunes_weight else hybrid.anomalies
        return d[rows] - local_increments(network, localisation, Y, d, root=Y, rows=rows, groups=groups)

    memory.tuned.update(cross_validated(estimates, residuals, network.channel[network.used[rows]]))
    return replace(choices, radii=radii_of(setup, memory.tuned), hybrid_weight=weight_of(memory.tuned))


def _rows_and_groups(setup: Setup, observed: ObservedPrior) -> tuple[np.ndarray, np.ndarray]:
    """Return the used rows that are to be predicted, and for every used row the group it is left out with."""
    network = observed.network
    channel = network.channel[network.used]
    place = network.cached_across_errors("places", lambda: number_places(network.points))
    rows = representatives(place, channel, observed.values[network.used], FITTED_ROWS // 2)

    # A profile is left out whole. So is a track if its correlated errors, which would flatter a small radius,
    # are not in the model; unless there are so few tracks that nothing would be left to predict from.
    if not setup.method.learns_errors:
        by_platform = platform_groups(place, setup.observing.platform[observed.rows[network.used]])
        if 2 * np.bincount(by_platform).max() < len(place):
            return rows, by_platform
    return rows, place


def radius_diagnostics(setup: Setup, observed: ObservedPrior, memory: ModelMemory) -> dict[str, object]:
    """Return the radii chosen for each row and for each variable; in km on the sphere, NaN if none was."""
    observing = setup.observing
    diagnostics: dict[str, object] = {}
    for direction in _automatic(setup):
        prefix = "" if direction == "horizontal" else "vertical_"
        unit = 1000 if direction == "horizontal" and setup.space.spherical else 1
        of_channel = np.full(len(observing.channels), np.nan)
        for number, channel in enumerate(observing.channels):
            setting = TunedSetting(direction, channel.instrument)
            if setting in memory.tuned:
                of_channel[number] = memory.tuned[setting].rounded / unit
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
