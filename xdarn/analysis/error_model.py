"""Fitting the statistical model of the innovations to one analysis, and giving its observations the result.

The mathematics is in `xdarn.estimation`. This file builds the model from the filter's settings and from what
earlier analyses learnt, and turns the fit into a bias to subtract, outliers to reject, and an R.

A *stationary* error is background error that the members lack, with a correlation that depends on distance
alone. Its `Profile` is its relative size by level. A *channel* is one variable of one instrument, and an
*anchor* is a channel that is taken as unbiased. The `Survey` is a sample of the prior.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from xdarn.analysis.background import Background
from xdarn.analysis.instrument_bias import bias_prior, choose_anchors
from xdarn.analysis.observed import ObservedPrior
from xdarn.analysis.setup import Setup
from xdarn.analysis.survey import Survey
from xdarn.core.local_whitening import LocalWhitener
from xdarn.core.points import Points
from xdarn.errors import InputError
from xdarn.estimation.bias import BiasEstimate
from xdarn.estimation.components import Component, Shape, StatedCorrelation, Taper, correlated_components
from xdarn.estimation.interpolation import HorizontalInterpolation
from xdarn.estimation.kriging import Profile
from xdarn.estimation.likelihood import fit_variances
from xdarn.estimation.memory import ChannelRecord, ModelMemory
from xdarn.estimation.model import Block, InnovationModel
from xdarn.estimation.places import number_places
from xdarn.estimation.prior import VariancePrior
from xdarn.estimation.robust import LEAST_WEIGHT
from xdarn.estimation.rows import Rows, euclidean
from xdarn.estimation.sampling import FULL_SIZES, BlockSizes, compact_blocks, sampled_blocks
from xdarn.estimation.screening import screen_rows
from xdarn.estimation.vecchia import inverse_root
from xdarn.flags import Status
from xdarn.grids.localisation import Radii
from xdarn.observations.instruments import Channel

#: The LETKF tapers R^-1, which is to taper each observation's anomalies by the root of the taper. The root
#: of a bell-shaped taper is sqrt(2) times as wide, and so is the taper on the covariance that acts alike.
COVARIANCE_WIDENING = 2**0.5


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """The model of one analysis's innovations, on the rows that are used."""

    model: InnovationModel
    rows: Rows
    weight: np.ndarray  # below 1 for a likely gross error
    profiles: Mapping[str, Profile]  # of the variables that can have a stationary error

    @property
    def added_variance(self) -> np.ndarray:
        """What the weights add to the diagonal of the model's R."""
        variance = self.model.error_variance(self.rows.channel, self.rows.stated_std)
        return variance / self.weight - variance

    def with_stated_errors(self) -> ErrorModel:
        """Return the same model of the background, with the errors as the user gave them, at full weight."""
        return replace(self, model=self.model.with_stated_errors(), weight=np.ones(len(self.rows)))


def stated_model(setup: Setup, observed: ObservedPrior, background: Background, radii: Radii) -> ErrorModel:
    """Return the model as the user states it: the ensemble's covariance, and the errors that were given."""
    rows = _rows(setup, observed, background, {})
    model = _model(setup, observed, radii, {Component(Shape.ENSEMBLE): 1.0}).with_stated_errors()
    return ErrorModel(model=model, rows=rows, weight=np.ones(len(rows)), profiles={})


def fitted_model(
    setup: Setup,
    observed: ObservedPrior,
    background: Background,
    radii: Radii,
    survey: Survey,
    memory: ModelMemory,
    *,
    with_bias: bool,
    sizes: BlockSizes = FULL_SIZES,
) -> tuple[ErrorModel, np.ndarray]:
    """Return the fitted model and each row's bias. The fit goes on from the `memory`, and updates it."""
    observing = setup.observing
    network = observed.network
    if network.covariance is not None and (setup.method.learns_errors or setup.method.bias is not None):
        raise InputError(
            f"{observing.source}: errors and biases cannot be learnt beside the correlated ones in "
            "'error_covariance'; give error_std or error_variance, or keep the stated errors"
        )

    present = {observing.channels[number]: number for number in np.unique(network.channel[network.used])}
    profiles = {}
    if observing.interpolates and observing.has_positions:
        variables = dict.fromkeys(channel.variable for channel in present)
        profiles = {name: survey.profile(name) for name in variables if survey.can_be_kriged(name)}
    rows = _rows(setup, observed, background, profiles)
    _record_channels(rows, present, memory)
    _add_new_components(setup, rows, present, profiles, survey, memory)
    model = _model(setup, observed, radii, memory.variances)

    bias = BiasEstimate.none(len(rows))
    if with_bias:
        choose_anchors(setup, memory)
        bias, design = bias_prior(setup, observed, memory)

    # The variances are fitted to a sample of the rows, and all the rows are then screened for gross errors.
    # With few rows the same blocks serve both. With many, each is dropped as soon as it has been screened.
    blocks = (Block(rows, index, model) for index in compact_blocks(rows, sizes))
    if len(rows) <= sizes.fitted_rows:
        blocks = fitted_blocks = list(blocks)  # type: ignore[assignment]
    else:
        fitted_blocks = [Block(rows, index, model) for index in sampled_blocks(rows, sizes)]
    stated_variance = {channel: record.stated_std**2 for channel, record in memory.channels.items()}
    lone = [channel for channel, record in memory.channels.items() if not record.has_company]
    prior = VariancePrior(model.components, stated_variance, lone=lone, analyses=memory.length)
    fit = fit_variances(model, memory.evidence, fitted_blocks, bias, prior)
    weight, bias = screen_rows(fit.model, blocks, bias, len(rows))

    memory.variances = dict(zip(model.components, fit.model.variances.tolist(), strict=True))
    memory.evidence = fit.evidence
    for term, value, std in zip(bias.terms, bias.values.tolist(), bias.std.tolist(), strict=True):
        memory.bias[term] = memory.bias[term]._replace(value=value, std=std)

    # `design` has a column for each term of the bias. A term within its standard error of 0 is not applied.
    row_bias = design @ bias.to_apply() if bias.terms else np.zeros(len(observed.rows))
    rows = replace(rows, innovation=rows.innovation - row_bias[network.used])
    return ErrorModel(model=fit.model, rows=rows, weight=weight, profiles=profiles), row_bias


def with_errors_of(errors: ErrorModel, observed: ObservedPrior) -> tuple[ObservedPrior, ErrorModel]:
    """Return the observations under a model's R and without its outliers, and the model on the rows left."""
    network = observed.network
    variance = errors.model.error_variance(network.channel, network.error_std)
    variance[network.used] /= errors.weight

    is_kept = errors.weight >= LEAST_WEIGHT
    if not is_kept.all():
        rejected = np.zeros(len(observed.rows), dtype=bool)
        rejected[network.used] = ~is_kept
        observed = observed.without(rejected, Status.OUTLIER)
        errors = replace(errors, rows=errors.rows.take(is_kept), weight=errors.weight[is_kept])

    error_std = np.sqrt(variance)
    whitener = None
    if len(errors.rows) and any(map(errors.model.is_correlated, errors.model.channels)):
        matrix = inverse_root(errors.model, errors.rows, errors.added_variance)
        whitener = LocalWhitener(error_std[observed.network.used], matrix)
    return observed.with_errors(error_std, whitener), errors


def taper_of(setup: Setup, observed: ObservedPrior, radii: Radii) -> Taper:
    """Return the one taper on the model's covariances that stands for the filter's radii."""
    localisation = setup.observing.localisation(observed.network, radii)
    if localisation is None:
        return Taper()
    vertical = math.inf if localisation.vertical_radius is None else localisation.vertical_radius
    geometric_means = [float(np.exp(np.log(radius).mean())) for radius in (localisation.radius, vertical)]
    return Taper(*(COVARIANCE_WIDENING * radius for radius in geometric_means))


def _model(
    setup: Setup, observed: ObservedPrior, radii: Radii, variances: Mapping[Component, float]
) -> InnovationModel:
    stated_correlations = {}
    for channel in setup.observing.channels:
        stated = setup.observing.setting_for(channel, setup.method.error_correlation)
        if stated is not None:
            stated_correlations[channel] = StatedCorrelation(
                length=setup.space.length(stated.get("length"), vertical=False),
                vertical_length=setup.space.length(stated.get("vertical_length"), vertical=True),
                share=stated.get("share", 1.0),
            )
    return InnovationModel(
        components=list(variances),
        variances=np.array(list(variances.values())),
        channels=setup.observing.channels,
        taper=taper_of(setup, observed, radii),
        stated_correlations=stated_correlations,
    )


def _rows(
    setup: Setup, observed: ObservedPrior, background: Background, profiles: Mapping[str, Profile]
) -> Rows:
    """Return the used rows as the model sees them."""
    observing = setup.observing
    network = observed.network
    used = network.used
    count = len(used)
    channel = network.channel[used]

    points = Points(np.zeros((count, 1)), np.zeros(1))
    place = np.arange(count)
    if observing.has_positions:
        points = network.points
        # Rows at one position share a number. It is cached for as long as the same positions are observed.
        place = network.cached_across_errors("places", lambda: number_places(points))
    level = observing.levels(observed.rows[used]) if points.level is None else points.level

    variables = [each.variable for each in observing.channels]
    variable = np.array([variables.index(name) for name in variables])[channel]
    stationary_std = np.zeros(count)
    for name, profile in profiles.items():
        of_variable = np.flatnonzero(variable == variables.index(name))
        stationary_std[of_variable] = profile.at(points.take(of_variable))

    interpolation = None
    if profiles:
        interpolation = network.cached_across_errors(
            "horizontal interpolation",
            lambda: HorizontalInterpolation.of(network.operator, euclidean(network.support.columns.points)),
        )

    has_climatology = setup.space.climatology is not None
    return Rows(
        innovation=(observed.values - background.mean)[used],
        ensemble=background.anomalies.T[used],
        climatology=network.observed_climatology_anomalies() if has_climatology else np.zeros((count, 0)),
        stated_std=network.error_std[used],
        channel=channel,
        variable=variable,
        platform=observing.platform[observed.rows[used]],
        place=place,
        xyz=np.nan_to_num(euclidean(points).xyz),
        level=level,
        stationary_std=stationary_std,
        interpolation=interpolation,
    )


def _record_channels(rows: Rows, present: Mapping[Channel, int], memory: ModelMemory) -> None:
    """Bring the running averages of the channels that are `present` up to date."""
    for channel, number in present.items():
        of_channel = rows.channel == number
        count = int(of_channel.sum())
        earlier = memory.channels.get(channel, ChannelRecord(0.0, 0.0, 0.0))
        share = count / (earlier.rows + count)
        variance_now = np.mean(rows.stated_std[of_channel] ** 2)
        stated_variance = (1 - share) * earlier.stated_std**2 + share * variance_now
        # The running mean is of each analysis's median, since gross errors have not been found yet.
        departure = (1 - share) * earlier.mean_departure + share * np.median(rows.innovation[of_channel])
        of_variable = rows.variable == rows.variable[of_channel][0]
        # A channel has company if another instrument, or a second platform, observes its variable.
        has_company = of_variable.sum() > count or np.ptp(rows.platform[of_channel]) > 0
        memory.channels[channel] = earlier._replace(
            rows=earlier.rows + count,
            stated_std=math.sqrt(stated_variance),
            mean_departure=float(departure),
            has_company=bool(earlier.has_company or has_company),
        )


def _add_new_components(
    setup: Setup,
    rows: Rows,
    present: Mapping[Channel, int],
    profiles: Mapping[str, Profile],
    survey: Survey,
    memory: ModelMemory,
) -> None:
    """Give the memory the components that it lacks for these rows. They start as the user stated them."""
    wanted = {Component(Shape.ENSEMBLE): 1.0}
    if setup.space.climatology is not None:
        wanted[Component(Shape.CLIMATOLOGY)] = 0.0

    # A denser network than any before adds shorter lengths.
    for name in profiles:
        of_variable = np.isin(rows.channel, [n for channel, n in present.items() if channel.variable == name])
        wanted |= dict.fromkeys(survey.stationary_components(name, rows.xyz[of_variable]), 0.0)

    has_correlated = {c.channel for c in memory.variances if c.shape is Shape.CORRELATED}
    for channel, number in present.items():
        wanted[Component(Shape.STATED, *channel)] = 1.0
        wanted[Component(Shape.REPRESENTATION, *channel)] = 0.0
        is_stated = setup.observing.setting_for(channel, setup.method.error_correlation) is not None
        if not is_stated and channel not in has_correlated:
            wanted |= dict.fromkeys(correlated_components(channel, rows.take(rows.channel == number)), 0.0)

    new = {component: variance for component, variance in wanted.items() if component not in memory.variances}
    if new:
        memory.add_components(new)
