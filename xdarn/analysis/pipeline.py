"""The one pipeline that every analysis goes down: in memory or lazily, once or in a cycle.

Every decision is made on the stencil, the few state values that H reads. The state itself is then changed
block by block, by applying stages to it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import xarray as xr

from xdarn.analysis.background import Background, background_of
from xdarn.analysis.choosing import choose
from xdarn.analysis.departures import Choices, Departures, departures_of
from xdarn.analysis.hybrid_mean import HybridMean
from xdarn.analysis.labels import PARTICLE_DIAGNOSTICS
from xdarn.analysis.leave_one_out import leave_one_out_predictions, leave_platform_out_predictions
from xdarn.analysis.leverage import Leverage, leverage_of
from xdarn.analysis.measure import Outcome, measure
from xdarn.analysis.method import Algorithm, Learnt
from xdarn.analysis.observed import ObservedPrior, observe
from xdarn.analysis.parameters import spatial_average, with_parameters
from xdarn.analysis.residual_bounds import NudgingResult, ResidualBounds
from xdarn.analysis.screening import screen
from xdarn.analysis.setup import Setup
from xdarn.analysis.stages import AnalysisStage, Damping, PriorInflation, SpreadLimit
from xdarn.analysis.update import AppliedUpdate, BoundedUpdate, ReportingUpdate
from xdarn.core.transform import random_rotation
from xdarn.flags import Status
from xdarn.state.space import NO_VALUES
from xdarn.state.support import State
from xdarn.threads import single_blas_thread

#: The state after a filter's update, that update, and its residual bounds if it holds any by itself.
Updated = tuple[State, AppliedUpdate, NudgingResult | None]


def analyse(
    setup: Setup,
    prior: np.ndarray | xr.Dataset,
    rows: np.ndarray,
    learnt: Learnt,
    predicted: np.ndarray | None = None,
    solve: Callable[[Setup, Departures, PriorInflation], Updated] | None = None,
) -> Outcome:
    """Analyse a prior, given as a flat array or a Dataset, with the observations at `rows`.

    `learnt` is what the analysis before handed on. `predicted` is H of each member at the observations' own
    times, if those differ from the prior's. `solve` takes the place of `update` in an iterative filter.
    A state that has overflowed raises FloatingPointError or LinAlgError.
    """
    method = setup.method
    with single_blas_thread():
        observed = observe(setup.space, setup.observing, prior, rows, method.seed, predicted)

        # The background is the prior under the inflation that earlier analyses arrived at.
        to_carry = dict(method.inflation._starting_values(setup, learnt))
        if len(observed.network.used):
            inflate = method.inflation._for_analysis(setup, observed, to_carry)
        else:
            inflate = PriorInflation()
        background = background_of(observed, inflate)

        observed, notes = screen(setup, observed, background)
        # Whatever is left to the observations is chosen here: errors, biases, radii, hybrid weight, damping.
        observed, choices, learnt_by_choosing = choose(setup, observed, background, learnt)
        to_carry.update(learnt_by_choosing)
        if not len(observed.network.used):
            return _unchanged_prior(setup, observed, background, choices, to_carry, notes)

        # Adaptive inflation reacts to these very innovations, and the background is then made again.
        departures = departures_of(observed, background, choices)
        revised = inflate.estimated_from(departures)
        if revised is not inflate:
            inflate = revised
            background = background_of(observed, inflate, background.forecast_variance)
            departures = departures_of(observed, background, choices)

        state, applied, bounded_by_filter = (solve or update)(setup, departures, inflate)

        leave_one_out: np.ndarray | Leverage | None = None
        if inflate.needs_cross_validation:
            leave_one_out = leave_one_out_predictions(setup, departures, bounded_by_filter)
            to_carry.update(inflate.learnt_from_cross_validation(departures, leave_one_out))

        nudging = bounded_by_filter
        if method.nudging is not None:
            state, nudging = method.nudging._nudge(setup, departures, inflate, state)
        if setup.finish is not None:
            state = state.apply(setup.finish)

        diagnostics = {**background.diagnostics(observed, departures.innovation), **choices.diagnostics}
        if applied.report is not None:
            diagnostics.update(applied.report.diagnostics)
            notes = [*notes, *applied.report.notes]
        if method.algorithm in (Algorithm.CUSTOM, Algorithm.PARTICLE) or not setup.scored:
            leave_one_out = None  # the closed forms are those of a Kalman update
        else:
            changes = [stage for stage in state.stages if not getattr(stage, "only_rounds", False)]
            only_updated = solve is None and len(changes) == 1
            if leave_one_out is None and only_updated:
                # After a plain Kalman update they follow from the leverages diag(H K), which is cheaper.
                leave_one_out = leverage_of(setup, departures)
            redone = None if nudging is None else nudging.predictions
            if redone is not None and len(redone.rows) == len(departures.innovation):
                leave_one_out = redone.predicted  # the safeguard's would replace all of the filter's
            if leave_one_out is None:
                leave_one_out = leave_one_out_predictions(setup, departures, bounded_by_filter)

        without_platform = None
        if leave_one_out is not None and setup.observing.names_platforms:
            without_platform = leave_platform_out_predictions(setup, departures, bounded_by_filter)

        return measure(
            setup,
            observed,
            state,
            diagnostics=diagnostics,
            update=applied,
            nudging=nudging,
            learnt=to_carry,
            notes=notes,
            leave_one_out=leave_one_out,
            without_platform=without_platform,
        )


def update(setup: Setup, departures: Departures, inflate: PriorInflation) -> Updated:
    """Ask the filter for its update, and apply that to the prior."""
    method = setup.method
    space = setup.space
    prior = departures.observed.prior
    localisation = departures.localisation
    choices = departures.choices
    members = len(departures.stencil)
    if method.bounds_its_residual and departures.observed.function is None:
        # The paper's filter solves for its bound in closed form, which a transformed variable would break.
        departures.observed.require_untransformed("ETKFRN")

    rule = method.update(departures)
    bounds = rule.nudging if isinstance(rule, BoundedUpdate) else None
    report = rule if isinstance(rule, ReportingUpdate) else None
    if choices.hybrid_weight or choices.stationary is not None:
        rule = HybridMean.of(rule, departures, setup)

    relax = method.relax
    if method.rotate and members > 2:
        relax = replace(relax, rotation=random_rotation(members, departures.rng))

    parameter_rule = None
    if method.parameters and localisation is not None:
        parameter_rule = spatial_average(rule, departures)

    stage = AnalysisStage(
        inflate=inflate,
        update=rule,
        relax=relax,
        localisation=localisation,
        damping=Damping.of(space.tiling, choices.damping),
        spread_limit=_spread_limit(setup, departures.observed, inflate),
    )
    # `wrap` makes the stage work on the scales of any `transforms`.
    observed_variables = None
    if method.transforms and method.algorithm is not Algorithm.PARTICLE:
        observed_variables = departures.observed.observed_variables
    scales = space.scales.for_kalman_update(observed_variables)
    state = prior.state.apply(scales.wrap(with_parameters(stage, space.tiling, parameter_rule)))
    if choices.stationary is not None:
        state = state.apply(choices.stationary.kriging_stage(state))

    applied = AppliedUpdate(
        rule=rule,
        rotation=relax.rotation,
        localisation=localisation,
        vertical_radius=setup.radii.vertical,
        members=members,
        present=prior.present,
        coordinates=None if localisation is None else space.coordinates,
        transforms=method.transforms,
        observed_variables=observed_variables,
        parameters=method.parameters,
        average=parameter_rule,
        damping=choices.damping,
        report=report,
    )
    return state, applied, bounds


def _spread_limit(setup: Setup, observed: ObservedPrior, inflate: PriorInflation) -> SpreadLimit | None:
    """Return the limit on the bounded variables that adaptive inflation could grow without end, if any."""
    method = setup.method
    if not (inflate.is_adaptive and (setup.limits or method.transforms)):
        return None
    names = {*setup.limits, *method.transforms} - observed.observed_variables - set(method.parameters)
    return SpreadLimit(setup.space.tiling, names) if names else None


def _unchanged_prior(
    setup: Setup,
    observed: ObservedPrior,
    background: Background,
    choices: Choices,
    learnt: Learnt,
    notes: list[str],
) -> Outcome:
    """Return the prior as the analysis, with a warning. This is for when no observation is usable."""
    reasons = ", ".join(Status(flag).name.lower() for flag in np.unique(observed.network.status))
    note = (
        f"{setup.observing.source}: no observation is usable ({reasons or 'no rows'}), so the prior comes "
        "back unchanged"
    )
    nudging = None
    if setup.method.bounds_its_residual or setup.method.nudging is not None:
        nudging = NudgingResult.idle(ResidualBounds(region=NO_VALUES, lower=np.zeros(0), upper=np.zeros(0)))
    diagnostics = {**background.diagnostics(observed), **choices.diagnostics}
    if setup.method.algorithm is Algorithm.PARTICLE:
        diagnostics.update(dict.fromkeys(PARTICLE_DIAGNOSTICS, np.nan))
    return measure(
        setup,
        observed,
        observed.prior.state,
        diagnostics=diagnostics,
        update=AppliedUpdate(None),
        nudging=nudging,
        learnt=learnt,
        notes=[*notes, note],
    )
