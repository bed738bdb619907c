"""The safeguard under a radius that holds too many observations for one solve."""

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import xdarn
from xdarn.core.preconditioner import InverseFactor, compact_order
from xdarn.nudging import two_scales

pytestmark = pytest.mark.filterwarnings("ignore:.*bears no relation")  # the ensemble is meant to be lost

SIDE = 36
OBSERVED_UP_TO = 26  # in x
RADIUS = 80.0


def case(smoothing, count=600):
    """Return a truth, a climatology, an ensemble that has lost the truth, and observations of the west."""
    rng = np.random.default_rng(3)
    fields = ndimage.gaussian_filter(rng.normal(size=(30, 72, 72)), (0, smoothing, smoothing), mode="wrap")
    fields = 2 * fields[:, :SIDE, :SIDE] / fields.std()
    axis = np.arange(float(SIDE))

    def states(values):
        return xr.Dataset({"t": (("member", "y", "x"), values)}, {"y": axis, "x": axis})

    y = rng.uniform(0, SIDE - 1, count)
    x = rng.uniform(0, OBSERVED_UP_TO, count)
    value = ndimage.map_coordinates(fields[0], [y, x], order=1) + 0.5 * rng.normal(size=count)
    columns = {"x": x, "y": y, "value": value, "error_std": np.full(count, 0.5)}
    observations = xr.Dataset({name: ("obs", column) for name, column in columns.items()})
    return fields[0], states(fields[2:22]), states(fields[1] + 0.01 * fields[22:]), observations


def analysis_mean(climatology, prior, observations, operator=None, **settings):
    nudging = xdarn.ResidualNudging(climatology, **settings)
    options = {} if operator is None else {"operator": operator}
    analysis = xdarn.LETKF(RADIUS, nudging=nudging).assimilate(prior, observations, **options)
    assert analysis.diagnostics.nudging_status == 1
    return analysis.ensemble.t.mean("member").values


def residual_over_root_p(mean, observations):
    predicted = ndimage.map_coordinates(mean, [observations.y, observations.x], order=1)
    return float(np.sqrt((((observations.value - predicted) / observations.error_std) ** 2).mean()))


@pytest.mark.parametrize("region_size", [40, None])
@pytest.mark.parametrize(("smoothing", "lower", "upper"), [(0, 0.0, 0.9), (0, 0.0, 1.5), (8, 1.5, 2.0)])
def test_the_bounds_hold_for_the_mean_that_is_returned(smoothing, lower, upper, region_size):
    _, climatology, prior, observations = case(smoothing)
    prior = prior + 12  # a lower bound can be met only where the background lies beyond it
    bounds = {"beta_lower": lower, "beta_upper": upper, "region_size": region_size}
    mean = analysis_mean(climatology, prior, observations, **bounds)
    assert lower <= residual_over_root_p(mean, observations) <= upper


def test_two_passes_are_nearly_as_accurate_as_one_and_reach_as_far(monkeypatch):
    truth, climatology, prior, observations = case(smoothing=8)
    in_two = analysis_mean(climatology, prior, observations, beta_upper=1.8) - truth
    monkeypatch.setattr(two_scales, "_MOST_POSITIONS_IN_REACH", np.inf)
    in_one = analysis_mean(climatology, prior, observations, beta_upper=1.8) - truth

    assert not np.allclose(in_one, in_two)
    for part in np.s_[:, :OBSERVED_UP_TO], np.s_[:, -2:]:
        assert np.linalg.norm(in_two[part]) < 1.5 * np.linalg.norm(in_one[part])


def test_neither_chunks_nor_the_order_of_rows_matter():
    _, climatology, prior, observations = case(smoothing=2)
    expected = analysis_mean(climatology, prior, observations, beta_upper=1.5)
    reversed_rows = observations.isel(obs=slice(None, None, -1))
    found = analysis_mean(climatology, prior.chunk(x=20), reversed_rows, beta_upper=1.5)
    np.testing.assert_allclose(found, expected, atol=1e-8)


def test_the_bound_holds_under_a_function_as_operator():
    _, climatology, prior, observations = case(smoothing=2)

    def interpolate(state):
        return state.t.interp(x=observations.x, y=observations.y)

    mean = analysis_mean(climatology, prior, observations, interpolate, beta_upper=1.5)
    assert residual_over_root_p(mean, observations) <= 1.5


def test_a_preconditioner_that_is_updated_equals_a_new_one():
    rng = np.random.default_rng(0)
    places = rng.uniform(0, 4, (200, 3))
    places = places[compact_order(places, np.zeros(200))]
    Z = rng.normal(size=(200, 5))
    gamma = np.where(np.arange(200) % 50 == 0, 0.25, 1.0)

    updated = InverseFactor(Z, places)
    updated.under(np.ones(200))
    expected = InverseFactor(Z, places).under(gamma)
    np.testing.assert_array_equal(updated.under(gamma).toarray(), expected.toarray())
