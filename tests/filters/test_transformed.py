"""Filters that update some variables on a transformed scale."""

import numpy as np
import pytest
import xarray as xr
from problems import on_ring, ring, smooth
from scipy.special import expit, logit

import xdarn
from xdarn import InputError
from xdarn.flags import NudgingStatus

P = ring(count=12, bias=2.0)
SEEN = P.observations.assign(variable=("obs", ["u"] * 12))
CLIMATE = P.climatology.assign(z=0.7 * P.climatology.u.roll(site=1))
PRIOR = P.ensemble.assign(z=0.7 * P.ensemble.u.roll(site=1))
SCALES = {"log": ("log", np.exp, np.log), "range": ((0, 1), expit, logit)}


def bent(ensemble, function):
    return ensemble.assign(z=function(ensemble.z))


def guarded(climate, **settings):
    return {"inflation": xdarn.AdaptiveInflation(), "nudging": xdarn.ResidualNudging(climate, **settings)}


FILTERS = {
    "etkf": lambda c, **s: xdarn.ETKF(inflation=1.2, rtps=0.5, rotate=True, **s),
    "enkf": lambda c, **s: xdarn.EnKF(inflation=xdarn.AdditiveInflation(c), **s),
    "eakf": lambda c, **s: xdarn.EAKF(6, nudging=xdarn.ResidualProjection(0.3), **s),
    "hybrid": lambda c, **s: xdarn.LETKF(6, hybrid_weight=0.5, **guarded(c, beta_upper=0.3), **s),
    "auto": lambda c, **s: xdarn.LETKF("auto", errors="learnt", **guarded(c), **s),
    "etkfrn": lambda c, **s: xdarn.ETKFRN(c, radius=8, **s),
    "enoi": lambda c, **s: xdarn.EnOI(c, **s),
}


@pytest.mark.filterwarnings("ignore:.*too few observations")
@pytest.mark.parametrize(("name", "scale"), [*zip(FILTERS, [*SCALES] * 4, strict=False)])
def test_an_unobserved_variable_is_analysed_as_its_transform_would_be(name, scale):
    given, backward, forward = SCALES[scale]
    # Limits, even open ones, hold adaptive inflation back as a transform does.
    expected = FILTERS[name](CLIMATE, limits={"z": (None, None)}).assimilate(PRIOR, SEEN).ensemble
    filter = FILTERS[name](bent(CLIMATE, backward), transforms={"z": given})
    for prior in (PRIOR, PRIOR.chunk(site=15)):
        found = filter.assimilate(bent(prior, backward), SEEN).ensemble
        xr.testing.assert_allclose(bent(found, forward), expected, atol=1e-8)


def rain(transform, seed=0):
    """Amounts that are observed on half a ring, and lie far from what is observed."""
    rng = np.random.default_rng(seed)
    shape = {"log": np.exp, (0, 1): expit, "quantile": lambda z: np.maximum(z + 1, 0)}[transform]
    truth, site = smooth(rng, 1, 60)[0], np.arange(0, 30, 3)
    prior = shape(0.5 * smooth(rng, 12, 60) + 0.3 * truth - 0.3)
    columns = {"site": site, "value": shape(truth)[site], "error_std": np.full(10, 0.03)}
    seen = xr.Dataset({name: ("obs", column) for name, column in columns.items()})
    return on_ring(prior), on_ring(shape(smooth(rng, 50, 60))), seen


@pytest.mark.parametrize(("transform", "beta"), [("log", 0.1), ((0, 1), 0.3), ("quantile", 0.2)])
def test_the_safeguard_holds_its_bound_on_a_transformed_variable_that_is_observed(transform, beta):
    # Under seed 0 the quantile filter fits all that the safeguard could, which leaves it nothing to do.
    prior, climate, seen = rain(transform, seed=int(transform == "quantile"))
    filter = xdarn.LETKF(5, transforms={"u": transform}, **guarded(climate, beta_upper=beta))
    analysis = filter.assimilate(prior, seen)
    u = analysis.ensemble.u
    assert analysis.diagnostics.nudging_status == NudgingStatus.NUDGED
    assert np.linalg.norm((u.mean("member").values[seen.site] - seen.value) / 0.03) <= beta * np.sqrt(10)
    assert u.min() >= 0 and (transform != (0, 1) or u.max() < 1)
    assert u[:, 35:52].equals(prior.u[:, 35:52])
    xr.testing.assert_allclose(filter.assimilate(prior.chunk(site=25), seen).ensemble.u, u, atol=1e-7)


def test_what_cannot_be_right_is_refused_with_the_way_out():
    prior, climate, seen = rain("log")
    log = {"transforms": {"u": "log"}}
    for filter in (xdarn.ETKFRN(climate, **log), xdarn.ETKF(nudging=xdarn.ResidualProjection(), **log)):
        with pytest.raises(InputError, match=r"'u' is both observed and transformed; use .*ResidualNudging"):
            filter.assimilate(prior, seen)
    with pytest.raises(InputError, match="use LETKF or ETKF"):
        xdarn.EnOI(climate, transforms={"u": "quantile"})
    with pytest.raises(InputError, match="transforms names 'v'"):
        xdarn.ETKF(transforms={"v": "log"}).assimilate(prior, seen)
    with pytest.raises(InputError, match="'u' holds -"):
        xdarn.ETKF(**log).assimilate(prior - 1, seen)


def test_the_climatology_moves_an_observed_cell_that_is_zero_in_every_member():
    prior, climate, seen = rain("log")
    prior.u[:, 4] = 0.0
    u = xdarn.EnOI(climate, 6, transforms={"u": "log"}).assimilate(prior, seen).ensemble.u
    assert (u[:, 4] > 0).all() and (u[:, 5] != prior.u[:, 5]).all()


@pytest.mark.parametrize("radius", [None, 6])
@pytest.mark.parametrize("smoother", [{"lag": 2}, {"step": xdarn.IEnKS(lag=2, iterations=2)}])
def test_smoothers_update_earlier_times_on_the_same_scale(radius, smoother):
    def run(backward, forward, **settings):
        def model(ensemble, start, stop):
            return ensemble.assign(u=0.9 * ensemble.u + 0.2 * forward(ensemble.z))

        filter = xdarn.LETKF(radius, **settings) if radius else xdarn.ETKF(**settings)
        seen = SEEN.assign(time=("obs", np.arange(12) % 3 + 1.0))
        return xdarn.cycle(filter, model, bent(PRIOR, backward), seen, start=0.0, **smoother)

    plain, logged = run(np.positive, np.positive), run(np.exp, np.log, transforms={"z": "log"})
    xr.testing.assert_allclose(logged.smoothed_mean.u, plain.smoothed_mean.u, atol=1e-8)
    # The mean of a skewed variable lies a little above the exponential of the mean of its logarithm.
    gap = np.log(logged.smoothed_mean.z) - plain.smoothed_mean.z
    np.testing.assert_allclose(gap, plain.smoothed_spread.z**2 / 2 * 0.9, rtol=0.4)


def test_an_update_keeps_the_transform_for_another_ensemble():
    prior = bent(PRIOR, np.exp)
    analysis = xdarn.LETKF(6, transforms={"z": "log"}).assimilate(prior, SEEN)
    xr.testing.assert_allclose(analysis.update.apply(prior[["z"]]).z, analysis.ensemble.z)
