"""The step of an analysis that leaves out outliers, and tells of what cannot be what was meant."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from xdarn.analysis.background import Background
from xdarn.analysis.observed import Observed
from xdarn.analysis.outliers import ABSURD, IMPOSSIBLE, deviations, outliers
from xdarn.analysis.setup import Setup
from xdarn.flags import Status

_NAMED = 3
# A spread this small beside the values is round-off.
_NO_SPREAD = 1e-14


def screen(setup: Setup, observed: Observed, background: Background) -> tuple[Observed, list[str]]:
    """The observations without their outliers, and the warnings so far."""
    threshold, notes = setup.method.outlier_threshold, [*setup.notes, *observed.prior.notes]
    if threshold is not None and len(observed.network.used):
        seen = observed.network, observed.values, background.of_mean, background.variance
        far, doubts = outliers(*seen, threshold, climate=setup.space.climatology is not None)
        observed, notes = observed.without(far, Status.OUTLIER) if far.any() else observed, notes + doubts
    if not setup.synthetic and len(observed.network.used) and not _plainly_sound(observed, background):
        notes += (f"{setup.observing.source}: {doubt}" for doubt in _doubts(setup, observed, background))
    return observed, notes


def _plainly_sound(observed: Observed, background: Background) -> bool:
    """Whether sums over all rows already rule out every doubt, as they do in most small analyses."""
    if len(observed.network.used) < len(observed.values):
        return False
    departure, variance, mean = observed.values - background.of_mean, background.variance, background.mean
    squares = departure.dot(departure / (variance + observed.network.error_std**2))
    return squares < ABSURD**2 and variance[variance.argmin()] > _NO_SPREAD**2 * mean.dot(mean)


def _doubts(setup: Setup, observed: Observed, background: Background) -> Iterator[str]:
    network, layout, used = observed.network, setup.space.layout, observed.network.used
    climate = setup.space.climatology is not None
    off = deviations(network, observed.values, background.of_mean, background.variance, climate=climate)
    flat = background.variance[used] <= (_NO_SPREAD * background.mean[used]) ** 2
    for variable in np.unique(network.variable[used]) if flat.any() or off.max() > ABSURD else ():
        own = network.variable[used] == variable
        name = list(layout.variables)[variable] if variable >= 0 else None
        units = name and layout.template.variables[name].attrs.get("units")
        which, hint = f" of {name!r}" if name else "", f" (the state is in {units})" if units else ""
        if np.median(off[own]) > ABSURD:
            yield (
                f"observations{which} lie absurdly far from the background for their error and its spread; "
                f"check their units{hint}, and for undeclared fill values"
            )
        elif len(far := np.flatnonzero(own & (off > IMPOSSIBLE))):
            worst = far[np.argsort(-off[far], kind="stable")[:_NAMED]]
            told = "; ".join(_row(setup, observed, background, used[j], off[j]) for j in worst)
            learnt = "" if setup.method.learns_errors else "--errors learnt or "
            yield (
                f"{len(far)} observation(s){which} lie absurdly far from the background: {told}. Check for "
                f"undeclared fill values (--missing), or leave such rows out with {learnt}--outlier-threshold"
            )
        if flat[own].all() and setup.method.covariance is None:
            yield (
                f"the ensemble has no spread where observations{which} lie, so its members cannot be moved "
                "towards them; are they copies of one state? Perturb them, or use EnOI with a climatology"
            )


def _row(setup: Setup, observed: Observed, background: Background, j: int, off: float) -> str:
    observations, row = setup.observations, observed.rows[j]
    columns = (name for name in setup.observing.position_names if observations[name].dims == ("obs",))
    where = ", ".join(f"{name} {observations.variables[name].values[row]}" for name in columns)
    number = row if setup.row_numbers is None else setup.row_numbers[row]
    return (
        f"row {number}{f' ({where})' if where else ''} is {observed.values[j]:g} where "
        f"{background.of_mean[j]:.4g} is expected, {off:.0f} deviations off"
    )
