"""The stationary background error, against the dense Kalman gain of the model that the diagnostics report."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from instrument_cases import SIZE, on_ring, rmse
from problems import MAY_BE_LOST, smooth

import xdarn
from xdarn.core.taper import gaspari_cohn

pytestmark = MAY_BE_LOST

AUTOMATIC = xdarn.LETKF("auto", errors="learnt", inflation=xdarn.AdaptiveInflation())


def rough_truth_and_smooth_members(seed, count=200, members=6):
    """No member has the truth's small scales."""
    rng = np.random.default_rng(seed)
    truth = smooth(rng, 1, SIZE, scale=3.0) + smooth(rng, 1, SIZE, scale=25.0)
    ensemble = on_ring(t=smooth(rng, members, SIZE, scale=25.0))
    x = rng.choice(SIZE, count, replace=count > SIZE)
    table = pd.DataFrame({"x": x, "value": truth[0, x] + rng.normal(0, 0.2, count), "error_std": 0.2})
    return on_ring(t=truth).isel(member=0), ensemble, table


def kriged(ensemble, table, C, error_std):
    x, mean = table.x.values, ensemble.t.mean("member").values
    return mean + C[:, x] @ np.linalg.solve(C[np.ix_(x, x)] + np.diag(error_std**2), table.value - mean[x])


@pytest.mark.parametrize("seed", range(3))
def test_a_poor_ensemble_does_as_well_as_kriging_with_the_true_covariance(seed):
    truth, ensemble, table = rough_truth_and_smooth_members(seed)
    apart = np.abs(np.arange(SIZE)[:, None] - np.arange(SIZE))
    apart = np.minimum(apart, SIZE - apart)
    C = np.exp(-((apart / 6) ** 2)) + np.exp(-((apart / 50) ** 2))
    best = np.sqrt(np.mean((kriged(ensemble, table, C, table.error_std) - truth.t.values) ** 2))
    assert rmse(AUTOMATIC.assimilate(ensemble, table).ensemble, truth) < 1.15 * best
    assert rmse(xdarn.LETKF("auto").assimilate(ensemble, table).ensemble, truth) > 1.3 * best


@pytest.mark.filterwarnings("ignore:.*no spread")
def test_without_spread_the_mean_is_the_kriging_of_the_reported_model():
    _, ensemble, table = rough_truth_and_smooth_members(0)
    copies = ensemble.isel(member=[0, 0, 0])
    found = AUTOMATIC.assimilate(copies, table)
    model = found.diagnostics[["component_shape", "component_length", "component_variance"]].to_dataframe()
    model = model[model.component_shape == "stationary"]
    chord = SIZE / np.pi * np.abs(np.sin(np.pi * (np.arange(SIZE)[:, None] - np.arange(SIZE)) / SIZE))
    C = sum(row.component_variance * gaspari_cohn(chord, row.component_length) for row in model.itertuples())
    expected = kriged(copies, table, C, found.diagnostics.error_std.values)
    # Long correlations are interpolated from a lattice, to about a percent.
    np.testing.assert_allclose(found.ensemble.t.mean("member"), expected, atol=0.01 * expected.std())


def test_the_spread_holds_what_kriging_leaves_over():
    ratios = []
    for seed in range(4):
        truth, ensemble, table = rough_truth_and_smooth_members(seed, count=100)
        found = AUTOMATIC.assimilate(ensemble, table).ensemble
        ratios.append(float(np.sqrt(found.t.var("member", ddof=1).mean())) / rmse(found, truth))
    assert 0.7 < np.mean(ratios) < 1.4


def test_many_rows_to_a_cell_and_gross_errors_among_them():
    truth, ensemble, table = rough_truth_and_smooth_members(5, count=4000)
    table.loc[:119, "value"] += np.tile([3.0, -3.0], 60)
    found = AUTOMATIC.assimilate(ensemble.chunk(x=110), table.assign(error_std=0.05)).compute()
    is_rejected = found.diagnostics.status.values == 12
    assert is_rejected[:120].mean() > 0.9 and not is_rejected[120:].any()
    assert np.median(found.diagnostics.error_std) == pytest.approx(0.2, rel=0.1)
    assert rmse(found.ensemble, truth) < 0.05


def test_observations_before_the_analysis_time_are_kriged_too():
    _, ensemble, table = rough_truth_and_smooth_members(6)
    timed = table.assign(time=np.where(table.index % 2, 0.5, 1.0))
    run = xdarn.cycle(AUTOMATIC, lambda e, a, b: e, ensemble, timed, 0.0, times=[1.0])
    xr.testing.assert_allclose(run.ensemble, AUTOMATIC.assimilate(ensemble, table).ensemble, atol=1e-5)


@pytest.mark.filterwarnings("ignore:.*too few observations")
def test_the_radius_and_error_that_version_1_1_learnt_are_taken_over():
    folder = Path(__file__).parents[1] / "release" / "format_2" / "automatic"
    old = xdarn.Analysis.open(folder)
    old.diagnostics.evidence[-2:, 0] = [2400, 300]  # as if it had learnt from 300 analyses
    one = xr.Dataset({"site": ("obs", [1.0]), "value": ("obs", [2.0]), "error_std": ("obs", [1.0])})
    new = AUTOMATIC.assimilate(old.ensemble, one, previous=old).diagnostics
    assert new.radius_x.item() == pytest.approx(old.diagnostics.radius_x.item(), rel=0.2)
    assert new.representation_error_x.item() == pytest.approx(
        old.diagnostics.representation_error_x.item(), rel=0.3
    )
    with pytest.raises(xdarn.InputError, match="other state variables"):
        AUTOMATIC.assimilate(old.ensemble.rename(x="y"), one, previous=folder)
