"""Left-out predictions that are read off the analysis, against those that are made one by one."""

import numpy as np
import pytest
from problems import basin, ring

import xdarn
from xdarn.analysis import pipeline


class Timid(xdarn.LETKF):
    def update_block(self, anomalies, nearby):
        increment, new = super().update_block(anomalies, nearby)
        return increment / 2, new


def on_ring(seed=0, **given):
    p = ring(seed, **{"between": False, **given})
    return p.ensemble, p.observations


def in_basin():
    ensemble, _, observations = basin(count=40)
    return ensemble.astype(float), observations


CLIMATE = ring().climatology
READ_OFF = {
    "global": (xdarn.ETKF(inflation=1.2, posterior_inflation=1.3, rotate=True), on_ring(between=True)),
    "local": (xdarn.LETKF(7, inflation=xdarn.AdaptiveInflation(), posterior_inflation=1.1), on_ring(1)),
    "additive": (xdarn.LETKF(7, inflation=xdarn.AdditiveInflation(CLIMATE)), on_ring(2, count=30)),
    "not nudged": (xdarn.LETKF(7, nudging=xdarn.ResidualNudging(CLIMATE, 1e3)), on_ring(3)),
    "outliers": (xdarn.ETKF(outlier_threshold=1), on_ring(4, bias=1.0)),
    "land": (xdarn.ETKF(), in_basin()),
}
MADE = {
    "between": (xdarn.LETKF(7), on_ring(between=True)),
    "between levels": (xdarn.LETKF(6, vertical_radius=50), in_basin()),
    "sharp": (xdarn.ETKF(), on_ring(error=1e-4)),
    "correlated": (xdarn.ETKF(), on_ring(correlated=True)),
    "relaxed": (xdarn.ETKF(rtpp=0.5), on_ring()),
    "limited": (xdarn.ETKF(limits={"u": (0, None)}), on_ring()),
    "nudged": (xdarn.LETKF(7, nudging=xdarn.ResidualNudging(CLIMATE)), on_ring(bias=5.0, spread=0.05)),
    "interpolated": (xdarn.LETKF(12, weight_spacing=0.5), on_ring()),
}


@pytest.mark.parametrize("name", READ_OFF | MADE)
def test_both_ways_agree(name, monkeypatch):
    filter, given = (READ_OFF | MADE)[name]
    calls, make = [], pipeline.leave_one_out_predictions
    monkeypatch.setattr(pipeline, "leave_one_out_predictions", lambda *a: calls.append(1) or make(*a))
    found = filter.assimilate(*given).diagnostics.analysis_left_out
    assert bool(calls) == (name in MADE and name != "nudged")  # the safeguard makes its own for every row
    monkeypatch.setattr(pipeline, "leverage_of", lambda *_: None)
    np.testing.assert_allclose(found, filter.assimilate(*given).diagnostics.analysis_left_out, atol=1e-10)


def test_a_filter_with_its_own_update_is_not_credited_with_its_parents_predictions():
    assert Timid(7).assimilate(*on_ring()).diagnostics.analysis_left_out.isnull().all()
