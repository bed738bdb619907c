"""Cycled, the safeguard costs nothing and keeps a filter on track: the study in examples, in brief."""

from dataclasses import replace

import pytest

import xdarn
from xdarn import LETKF, Network
from xdarn.models import Lorenz96


@pytest.fixture(scope="module")
def twin():
    climatology = xdarn.model_climatology(Lorenz96())
    filter = LETKF(8, inflation=xdarn.AdaptiveInflation(), nudging=xdarn.ResidualNudging(climatology))
    return xdarn.Twin(
        filter, Lorenz96(), cycles=250, window=0.2, burn_in=50, network=Network(0.5), climatology=climatology
    )


def runs(twin, seeds=3, **over):
    return xdarn.sweep(
        twin, {key.replace("__", "."): [value] for key, value in over.items()}, seeds, workers=1
    )


def test_it_is_as_accurate_as_a_tuned_filter_when_all_is_well(twin):
    guarded, tuned = runs(twin), runs(replace(twin, filter=LETKF(8, inflation=1.1)))
    assert guarded.rmse_analysis.median() < 1.05 * tuned.rmse_analysis.median()
    assert guarded.nudged_fraction.max() < 0.02


def test_it_stays_on_track_where_adaptive_inflation_alone_is_lost(twin):
    guarded, alone = (
        runs(twin, members=5, filter__radius=20, filter__nudging=n) for n in (twin.filter.nudging, None)
    )
    assert not guarded.diverged.any() and not guarded.upper_violations.any()
    assert guarded.rmse_analysis.max() < 2 and not (alone.rmse_analysis < 3.6).any()


def test_it_stays_on_track_under_a_cubic_operator(twin):
    cubic = replace(twin, cycles=100, network=Network(0.5, function=lambda x: x**3 / 5))
    guarded, plain = runs(cubic, 2), runs(replace(cubic, filter=xdarn.ETKF()), 2)
    assert not guarded.unflagged_violations.any()
    assert (guarded.rmse_analysis < 2).all() and not (plain.rmse_analysis < 3.6).any()
