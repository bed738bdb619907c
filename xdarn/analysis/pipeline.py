"""The one pipeline that every analysis goes down: in memory or lazily, once or in a cycle.

All that is decided is decided on the stencil, the few state values that H touches. The state itself is then
changed patch by patch.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import xarray as xr

from xdarn.analysis.background import Background, predict
from xdarn.analysis.choosing import choose
from xdarn.analysis.departures import Choices, Departures, depart
from xdarn.analysis.hybrid_mean import HybridMean
from xdarn.analysis.left_out import predicted_without
from xdarn.analysis.leverage import Leverage, leverage_of
from xdarn.analysis.measure import Outcome, measure
from xdarn.analysis.observed import Observed, observe
from xdarn.analysis.parameters import averaged, with_parameters
from xdarn.analysis.screen import screen
from xdarn.analysis.setup import Learnt, Setup
from xdarn.analysis.stages import Analyse, Inflate
from xdarn.analysis.update import Applied, Transform
from xdarn.analysis.verdict import Bounds, Verdict
from xdarn.core.transform import random_rotation
from xdarn.flags import Status
from xdarn.state.space import NO_VALUES
from xdarn.state.support import State
from xdarn.threads import single_blas_thread


def analyse(
    setup: Setup,
    prior: np.ndarray | xr.Dataset,
    rows: np.ndarray,
    learnt: Learnt,
    predicted: np.ndarray | None = None,
    solve: Callable[[Setup, Departures, Inflate], tuple[State, Applied, Verdict | None]] | None = None,
) -> Outcome:
    """Analyse a flat or labelled state with the observations at `rows`.

    `predicted` is H of the state at the observations' own times, where those differ from its. `solve` stands
    in for `update`, where an analysis iterates.
    A state that has overflowed raises FloatingPointError or LinAlgError.
    """
    method = setup.method
    with single_blas_thread():
        observed = observe(setup.space, setup.observing, prior, rows, method.seed, predicted)
        factors = method.inflation._start(setup, learnt)
        inflate = (
            method.inflation._inflate(setup, observed, factors) if len(observed.network.used) else Inflate()
        )
        background = predict(observed, inflate)
        observed, notes = screen(setup, observed, background)
        observed, choices, learnt = choose(setup, observed, background, learnt)
        if not len(observed.network.used):
            return give_up(setup, observed, background, choices, {**factors, **learnt}, notes)
        departures = depart(observed, background, choices)
        if (informed := inflate.informed(departures)) is not inflate:
            inflate, background = informed, predict(observed, informed, background.forecast_variance)
            departures = depart(observed, background, choices)
        state, applied, own = (solve or update)(setup, departures, inflate)
        heard = predicted_without(setup, departures, own) if inflate.listens else None
        learnt, verdict = {**factors, **inflate.heard(departures, heard), **learnt}, own
        if method.nudging is not None:
            state, verdict = method.nudging._nudge(setup, departures, inflate, state)
        if setup.finish is not None:
            state = state.apply(setup.finish)
        as_updated = solve is None and len(state.stages) == 1
        left_out = leave_out(setup, departures, own, as_updated) if heard is None else heard
        found = {**background.diagnostics(observed, departures.innovation), **choices.found}
        return measure(setup, observed, found, state, applied, verdict, learnt, notes, left_out)


def update(setup: Setup, departures: Departures, inflate: Inflate) -> tuple[State, Applied, Verdict | None]:
    """Apply the filter's own update, which brings a verdict if it bounds the residual itself."""
    method, prior, members = setup.method, departures.observed.prior, len(departures.stencil)
    space, localisation = setup.space, departures.localisation
    if method.bounded and departures.observed.function is None:
        departures.observed.require_untransformed("ETKFRN")
    rule, relax = method.update(departures), method.relax
    if departures.choices.hybrid_weight:
        rule = HybridMean.of(rule, departures, space)
    if method.rotate and members > 2:
        relax = replace(relax, rotation=random_rotation(members, departures.rng))
    average = Transform(*averaged(rule, departures)) if method.parameters and localisation else None
    stage = with_parameters(Analyse(inflate, rule, relax, localisation), space.tiling, average)
    applied = Applied(
        rule,
        relax.rotation,
        localisation,
        setup.radii.vertical,
        members,
        prior.present,
        localisation and space.coordinates,
        method.transforms,
        method.parameters,
        average,
    )
    return prior.state.apply(space.scales.around(stage)), applied, getattr(rule, "verdict", None)


def leave_out(
    setup: Setup, departures: Departures, verdict: Verdict | None, as_updated: bool
) -> np.ndarray | Leverage | None:
    """The left-out predictions, if anyone will read them. A state still `as_updated` may show them itself."""
    if not setup.scored:
        return None
    leverage = leverage_of(setup, departures) if as_updated else None
    return leverage or predicted_without(setup, departures, verdict)


def give_up(
    setup: Setup,
    observed: Observed,
    background: Background,
    choices: Choices,
    learnt: Learnt,
    notes: list[str],
) -> Outcome:
    """The prior as it came, when no observation is usable."""
    reasons = ", ".join(Status(flag).name.lower() for flag in np.unique(observed.network.status)) or "no rows"
    note = (
        f"{setup.observing.source}: no observation is usable ({reasons}), so the prior comes back unchanged"
    )
    bounded = setup.method.bounded or setup.method.nudging is not None
    verdict = Verdict.untouched(Bounds(NO_VALUES, np.zeros(0), np.zeros(0))) if bounded else None
    found = {**background.diagnostics(observed), **choices.found}
    return measure(
        setup, observed, found, observed.prior.state, Applied(None), verdict, learnt, [*notes, note]
    )
