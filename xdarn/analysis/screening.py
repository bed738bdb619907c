"""The step of an analysis that rejects outliers, and warns of innovations that point to a user's mistake."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from xdarn.analysis.background import Background
from xdarn.analysis.observed import ObservedPrior
from xdarn.analysis.outliers import ABSURD, IMPOSSIBLE, find_outliers, normalised_innovations
from xdarn.analysis.pattern_check import FEWEST_ROWS, unrelated_pattern
from xdarn.analysis.setup import Setup
from xdarn.flags import Status

# A warning lists this many of the worst rows.
_ROWS_LISTED = 3
# A spread this small, relative to the values, is round-off.
_NO_SPREAD = 1e-14


def screen(setup: Setup, observed: ObservedPrior, background: Background) -> tuple[ObservedPrior, list[str]]:
    """Return the observations without their outliers, and all the warnings of this analysis so far."""
    notes = [*setup.notes, *observed.prior.notes]

    threshold = setup.method.outlier_threshold
    if threshold is not None and len(observed.network.used):
        rejected, warnings = find_outliers(
            observed.network,
            observed.values,
            background.of_mean,
            background.variance,
            threshold,
            has_climatology=setup.space.climatology is not None,
        )
        notes += warnings
        if rejected.any():
            observed = observed.without(rejected, Status.OUTLIER)

    if not setup.synthetic and len(observed.network.used) and not _plainly_sound(observed, background):
        for problem in _likely_mistakes(setup, observed, background):
            notes.append(f"{setup.observing.source}: {problem}")
    if not setup.synthetic and len(observed.network.used) >= FEWEST_ROWS:
        notes += _unrelated_patterns(setup, observed, background)
    return observed, notes


def _unrelated_patterns(setup: Setup, observed: ObservedPrior, background: Background) -> Iterator[str]:
    """Yield a warning for each variable whose background bears no relation to its observations."""
    network = observed.network
    variable = network.variable[network.used]
    for number in np.unique(variable[variable >= 0]).tolist():
        rows = network.used[variable == number]
        innovation_variance = background.variance[rows] + network.error_std[rows] ** 2
        correlation = unrelated_pattern(observed.values[rows], background.of_mean[rows], innovation_variance)
        if correlation is not None:
            yield (
                f"{setup.observing.source}: the background of {setup.observing.state_names[number]!r} bears "
                f"no relation to its observations: they correlate by {correlation.found:.2f}, where its "
                f"spread and their errors promise {correlation.expected:.2f}. Positions, times or units may "
                "be misread (see `xdarn inspect`), or the filter has lost track"
            )


def _plainly_sound(observed: ObservedPrior, background: Background) -> bool:
    """Return whether two sums already rule out every mistake, as they do in most small analyses."""
    if len(observed.network.used) < len(observed.values):
        return False
    innovation = observed.values - background.of_mean
    variance = background.variance
    chi_square = innovation.dot(innovation / (variance + observed.network.error_std**2))
    has_spread = variance[variance.argmin()] > _NO_SPREAD**2 * background.mean.dot(background.mean)
    return chi_square < ABSURD**2 and has_spread


def _likely_mistakes(setup: Setup, observed: ObservedPrior, background: Background) -> Iterator[str]:
    """Yield a warning for each observed variable with absurd innovations, or with no ensemble spread."""
    network = observed.network
    used = network.used
    layout = setup.space.layout
    deviations = normalised_innovations(
        network,
        observed.values,
        background.of_mean,
        background.variance,
        has_climatology=setup.space.climatology is not None,
    )
    no_spread = background.variance[used] <= (_NO_SPREAD * background.mean[used]) ** 2
    if not (no_spread.any() or deviations.max() > ABSURD):
        return

    for variable in np.unique(network.variable[used]):
        of_variable = network.variable[used] == variable
        of_name = ""
        units_hint = ""
        if variable >= 0:
            name = list(layout.variables)[variable]
            of_name = f" of {name!r}"
            if units := layout.template.variables[name].attrs.get("units"):
                units_hint = f" (the state is in {units})"

        impossible = np.flatnonzero(of_variable & (deviations > IMPOSSIBLE))
        if np.median(deviations[of_variable]) > ABSURD:
            yield (
                f"observations{of_name} lie absurdly far from the background for their error and its spread; "
                f"check their units{units_hint}, and for undeclared fill values"
            )
        elif len(impossible):
            worst = impossible[np.argsort(-deviations[impossible], kind="stable")[:_ROWS_LISTED]]
            listed = "; ".join(
                _describe_row(setup, observed, background, used[j], deviations[j]) for j in worst
            )
            flags = "--outlier-threshold"
            if not setup.method.learns_errors:
                flags = f"--errors learnt or {flags}"
            yield (
                f"{len(impossible)} observation(s){of_name} lie absurdly far from the background: {listed}. "
                f"Check for undeclared fill values (--missing), or leave such rows out with {flags}"
            )

        if no_spread[of_variable].all() and setup.method.fixed_weights is None:
            yield (
                f"the ensemble has no spread where observations{of_name} lie, so its members cannot be moved "
                "towards them; are they copies of one state? Perturb them, or use EnOI with a climatology"
            )


def _describe_row(
    setup: Setup, observed: ObservedPrior, background: Background, index: int, deviations: float
) -> str:
    """Return the number, position and value of one of this analysis's rows, as the user knows them."""
    observations = setup.observations
    row = observed.rows[index]
    number = row if setup.row_numbers is None else setup.row_numbers[row]
    position = ", ".join(
        f"{name} {observations.variables[name].values[row]}"
        for name in setup.observing.position_names
        if observations[name].dims == ("obs",)
    )
    where = f" ({position})" if position else ""
    return (
        f"row {number}{where} is {observed.values[index]:g} where "
        f"{background.of_mean[index]:.4g} is expected, {deviations:.0f} deviations off"
    )
