"""The step of an analysis in which the observations choose whatever settings are left to them.

In order: the ensemble suggests radii; the model of the innovations is fitted, which gives the errors, the
bias and the background covariance; cross-validation improves the radii and the hybrid weight; and the
ensemble gives the damping.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from xdarn.analysis.background import Background
from xdarn.analysis.damping import estimate_damping
from xdarn.analysis.departures import Choices, departures_of
from xdarn.analysis.error_model import ErrorModel, fitted_model, stated_model, with_errors_of
from xdarn.analysis.method import Learnt
from xdarn.analysis.migration import memory_of_version_1_1
from xdarn.analysis.observed import ObservedPrior
from xdarn.analysis.setup import Setup
from xdarn.analysis.stationary import StationaryError
from xdarn.analysis.survey import Survey
from xdarn.analysis.tuning import cross_validate, radii_of, radius_diagnostics, suggest_radii
from xdarn.errors import InputError
from xdarn.estimation.components import Shape
from xdarn.estimation.damping import damping_factors
from xdarn.estimation.memory import ModelMemory
from xdarn.grids.localisation import AUTO


def choose(
    setup: Setup, observed: ObservedPrior, background: Background, learnt: Learnt
) -> tuple[ObservedPrior, Choices, Learnt]:
    """Return the observations under the errors that are to be used, the settings, and what was learnt.

    `learnt` is what the analysis before handed on.
    """
    method = setup.method
    choices = Choices(
        radii=setup.radii,
        hybrid_weight=0.0 if method.hybrid_weight == AUTO else float(method.hybrid_weight),
        damping=method.damping if isinstance(method.damping, Mapping) else {},
    )
    if not method.chooses:
        observed, errors = _with_stated_correlations(setup, observed, background, choices)
        if errors is not None or choices.damping:
            choices = replace(choices, errors=errors, diagnostics=_damping_diagnostics(setup, choices))
        return observed, choices, {}

    memory = _memory(setup, learnt)
    stated = observed
    bias = np.zeros(len(observed.rows))
    weight = np.ones(len(observed.rows))
    if len(observed.network.used):
        memory.fade()
        survey = Survey(setup, observed)
        if AUTO in setup.radii:
            suggest_radii(setup, observed, background, survey, memory)
        choices = replace(choices, radii=radii_of(setup, memory.tuned))

        if method.fits_model:
            errors, bias = fitted_model(
                setup, observed, background, choices.radii, survey, memory, with_bias=method.bias is not None
            )
            if not method.learns_errors:
                errors = errors.with_stated_errors()
            weight[observed.network.used] = errors.weight
            observed = observed.with_bias(bias)
            if observed.network.covariance is None:
                observed, errors = with_errors_of(errors, observed)
            choices = _with_background_model(setup, observed, errors, choices)
        else:
            observed, errors = _with_stated_correlations(setup, observed, background, choices)
            choices = replace(choices, errors=errors)

        if AUTO in (*setup.radii, method.hybrid_weight) and setup.radii.given:
            choices = cross_validate(setup, departures_of(observed, background, choices), memory)
        if method.damping == AUTO:
            estimate_damping(setup, departures_of(observed, background, choices), survey, memory)
        memory.analyses += 1

    if method.damping == AUTO:
        choices = replace(choices, damping=damping_factors(memory.slopes))
    choices = replace(choices, radii=radii_of(setup, memory.tuned))

    diagnostics = {
        **radius_diagnostics(setup, observed, memory),
        **_damping_diagnostics(setup, choices),
        "groups_left_out": memory.places,
    }
    if method.hybrid_weight == AUTO and setup.space.climatology is not None:
        diagnostics["hybrid_weight"] = choices.hybrid_weight
    if method.bias is not None:
        diagnostics |= _bias_diagnostics(setup, observed, bias, memory)
    if method.learns_errors:
        diagnostics |= _error_diagnostics(setup, stated, observed, weight, choices.errors)
    return observed, replace(choices, diagnostics=diagnostics), memory.to_arrays()


def _memory(setup: Setup, learnt: Learnt) -> ModelMemory:
    if "evidence" in learnt and "analyses_learnt_from" not in learnt:
        return memory_of_version_1_1(setup, learnt["evidence"])
    return ModelMemory.from_arrays(learnt)


def _with_stated_correlations(
    setup: Setup, observed: ObservedPrior, background: Background, choices: Choices
) -> tuple[ObservedPrior, ErrorModel | None]:
    """Return the observations under the correlations that the user states, and their model, if any."""
    method = setup.method
    network = observed.network
    has_matrix = network.covariance is not None
    if not len(network.used) or not (method.error_correlation or (has_matrix and method.tapers_errors)):
        return observed, None
    errors = stated_model(setup, observed, background, choices.radii)
    if not has_matrix:
        return with_errors_of(errors, observed)
    if method.error_correlation:
        raise InputError(
            f"{setup.observing.source}: has an 'error_covariance', so error_correlation cannot be given too"
        )
    return observed.with_local_whitening(), errors


def _with_background_model(
    setup: Setup, observed: ObservedPrior, errors: ErrorModel, choices: Choices
) -> Choices:
    """Return the choices with the fitted model, and the parts of its background that are to be used."""
    method = setup.method
    choices = replace(choices, errors=errors)
    if method.hybrid_weight != AUTO:
        return choices
    model = errors.model
    choices = replace(choices, hybrid_weight=float(f"{model.total(Shape.CLIMATOLOGY):.2g}"))
    is_kriged = any(component.variable in errors.profiles for component, _ in model.terms(Shape.STATIONARY))
    if is_kriged:
        choices = replace(choices, stationary=StationaryError(errors, observed))
    return choices


def _damping_diagnostics(setup: Setup, choices: Choices) -> dict[str, object]:
    if not setup.method.damping:
        return {}
    return {
        f"damping_{name}": float(choices.damping.get(name, 1.0)) for name in setup.space.updated_variables
    }


def _bias_diagnostics(
    setup: Setup, observed: ObservedPrior, bias: np.ndarray, memory: ModelMemory
) -> dict[str, object]:
    channels = setup.observing.channels
    is_anchor = [channel in memory.channels and memory.channels[channel].is_anchor for channel in channels]
    return {"bias": bias, "anchor": np.array(is_anchor, dtype=np.int32)[observed.network.channel]}


def _error_diagnostics(
    setup: Setup,
    stated: ObservedPrior,
    observed: ObservedPrior,
    weight: np.ndarray,
    errors: ErrorModel | None,
) -> dict[str, object]:
    """Return each row's errors as stated and as learnt, and each variable's error of representation."""
    network = stated.network
    correlated_variance = np.zeros(len(weight))
    if errors is not None:
        correlated_variance = errors.model.correlated_variance(network.channel, network.error_std)
    diagnostics: dict[str, object] = {
        "error_std": observed.network.error_std,
        "error_std_stated": network.error_std,
        "error_std_correlated": np.sqrt(correlated_variance),
        "weight": weight,
    }

    added = (observed.network.error_std**2 * weight - network.error_std**2)[network.used]
    for ending, is_of_variable in setup.observing.channels_by_variable.items():
        of_variable = added[is_of_variable[network.channel[network.used]]]
        representation = math.sqrt(max(of_variable.mean(), 0.0)) if len(of_variable) else math.nan
        diagnostics[f"representation_error{ending}"] = representation
    return diagnostics
