"""The ensemble Kalman smoother and the iterative one, against dense formulas."""

from functools import partial
from typing import NamedTuple

import cftime
import numpy as np
import pytest
import scipy.optimize
import xarray as xr
from cf_check import assert_cf
from experiment_cases import (
    MATRIX,
    SIZE,
    assert_same_bits,
    ensemble,
    linear,
    observation_table,
    observations,
    persistence,
    twin,
)

import xdarn
from xdarn import EAKF, ETKF, LETKF, IEnKS, InputError, XdarnWarning
from xdarn.cycling import batch, schedule
from xdarn.experiments import twin as twin_module
from xdarn.experiments.config import Experiment
from xdarn.state import tiling

#: The analysis times of `observations()`.
TIMES = [1, 2, 4, 5, 8]
EVERYWHERE = 1e7  # a radius whose taper is 1 to round-off


class ForwardStep(NamedTuple):
    """What the backward pass of the smoother needs from one step of the Kalman filter."""

    previous_mean: np.ndarray
    previous_P: np.ndarray
    forecast_mean: np.ndarray
    forecast_P: np.ndarray
    smoother_gain: np.ndarray


def rauch_tung_striebel(initial, observed, until, inflation=1.0, noise=0.0):
    """Return the exact mean and variance at each whole time, given the observations up to `until`."""
    M = MATRIX
    mean = initial.u.values.mean(axis=0)
    P = np.cov(initial.u.values.T)

    forward = []
    for time in range(1, until + 1):
        now = observed.isel(obs=observed.time.values == time)
        factor = inflation if now.sizes["obs"] else 1.0
        forecast_mean = M @ mean
        forecast_P = factor * M @ P @ M.T + noise * np.eye(SIZE)
        smoother_gain = np.sqrt(factor) * P @ M.T @ np.linalg.inv(forecast_P)
        forward.append(
            ForwardStep(
                previous_mean=mean,
                previous_P=P,
                forecast_mean=forecast_mean,
                forecast_P=forecast_P,
                smoother_gain=smoother_gain,
            )
        )

        H = np.eye(SIZE)[now.x.values.astype(int)]
        R = np.diag(now.error_std.values**2)
        K = forecast_P @ H.T @ np.linalg.inv(H @ forecast_P @ H.T + R)
        mean = forecast_mean + K @ (now.value.values - H @ forecast_mean)
        P = forecast_P - K @ H @ forecast_P

    smoothed = {until: (mean, np.diag(P))}
    for time, step in reversed(list(enumerate(forward))):
        G = step.smoother_gain
        mean = step.previous_mean + G @ (mean - step.forecast_mean)
        P = step.previous_P + G @ (P - step.forecast_P) @ G.T
        smoothed[time] = (mean, np.diag(P))
    return smoothed


def assert_smoothed(run, lag, times=TIMES, initial=None, atol=1e-9, **exact_options):
    """Assert that `run` has the exact filter's moments, and the exact smoother's with this `lag`."""
    if initial is None:
        initial = ensemble()

    def assert_exact(mean, spread, later_analyses):
        for k, time in enumerate(times):
            until = times[min(k + later_analyses, len(times) - 1)]
            exact = rauch_tung_striebel(initial, observations(), until, **exact_options)
            exact_mean, exact_variance = exact[time]
            np.testing.assert_allclose(mean.u[k], exact_mean, atol=atol, rtol=0)
            np.testing.assert_allclose(spread.u[k] ** 2, exact_variance, atol=atol, rtol=0)
        assert mean.sizes["time"] == spread.sizes["time"] == len(times)

    assert_exact(run.mean, run.spread, later_analyses=0)
    assert_exact(run.smoothed_mean, run.smoothed_spread, later_analyses=lag)
    xr.testing.assert_identical(run.smoothed_mean.time, run.mean.time)
    xr.testing.assert_identical(run.smoothed_spread.isel(time=-1), run.spread.isel(time=-1))


@pytest.mark.parametrize(
    ("filter", "lag"),
    [
        (ETKF(), 0),
        (ETKF(), 1),
        (ETKF(rotate=True), 3),
        (EAKF(), 2),
        (LETKF(EVERYWHERE, rotate=True), 2),
        (EAKF(EVERYWHERE), 50),
    ],
)
def test_a_lag_gives_the_kalman_smoother(filter, lag):
    assert_smoothed(xdarn.cycle(filter, linear, ensemble(), observations(), lag=lag), lag)


def test_inflation_is_a_growth_of_the_forecast_that_earlier_ensembles_do_not_share():
    run = xdarn.cycle(ETKF(inflation=1.5), linear, ensemble(), observations(), lag=2)
    assert_smoothed(run, 2, inflation=1.5)


def test_the_stochastic_smoother_of_a_noisy_model_is_kalman_s_to_sampling_error():
    def noisy(state, start, stop):
        for time in range(int(start), int(stop)):
            state = linear(state, 0.0, 1.0)
            state["u"] += 0.5 * np.random.default_rng([7, time]).normal(size=state.u.shape)
        return state

    initial = ensemble(600)
    sampling_error = 5 / 600**0.5
    run = xdarn.cycle(xdarn.EnKF(), noisy, initial, observations(), lag=2)
    assert_smoothed(run, 2, initial=initial, noise=0.25, atol=sampling_error)
    assert abs(run.smoothed_mean.u - run.mean.u).max() > sampling_error


@pytest.mark.parametrize("filter", [ETKF(rotate=True), LETKF(EVERYWHERE)])
@pytest.mark.parametrize(("ienks_lag", "lag"), [(1, None), (3, None), (3, 1), (2, 4)])
def test_the_iterative_smoother_of_a_linear_model_is_kalman_s(filter, ienks_lag, lag):
    run = xdarn.cycle(
        filter,
        linear,
        ensemble(),
        observations(),
        step=IEnKS(lag=ienks_lag, iterations=3, tolerance=0),
        lag=lag,
    )
    assert_smoothed(run, ienks_lag if lag is None else lag)
    assert run.diagnostics.iterations.values.tolist() == [3] * 5


@pytest.mark.parametrize("step", [None, IEnKS(lag=2)])
def test_windows_may_hold_observations_at_several_times_or_none(step):
    with pytest.warns(XdarnWarning, match="no observation is usable"):
        run = xdarn.cycle(ETKF(), linear, ensemble(), observations(), times=[2, 3, 6, 7, 8], step=step, lag=2)
    assert_smoothed(run, 2, [2, 3, 6, 7, 8])
    if step is not None:
        assert run.diagnostics.iterations.values.tolist() == [4, 0, 4, 0, 4]


@pytest.mark.parametrize(
    "filter", [ETKF(inflation=1.4), ETKF(inflation=xdarn.AdaptiveInflation(initial=1.2), outlier_threshold=1)]
)
def test_on_a_linear_model_iterating_changes_no_diagnostic(filter):
    plain = xdarn.cycle(filter, linear, ensemble(), observations(), window=4)
    iterated = xdarn.cycle(filter, linear, ensemble(), observations(), window=4, step=IEnKS())
    xr.testing.assert_allclose(iterated.diagnostics.drop_vars("iterations"), plain.diagnostics, atol=1e-9)


def test_a_local_smoother_of_a_state_that_stays_put_gives_each_time_a_later_analysis():
    run = xdarn.cycle(LETKF(2.5, rotate=True), persistence, ensemble(), observations(), lag=2)
    np.testing.assert_allclose(run.smoothed_mean.u, run.mean.u[[2, 3, 4, 4, 4]], atol=1e-12)
    np.testing.assert_allclose(run.smoothed_spread.u, run.spread.u[[2, 3, 4, 4, 4]], atol=1e-12)


@pytest.mark.parametrize(
    "step", [None, IEnKS(lag=2, iterations=1), IEnKS(lag=2, iterations=1, velocity={"lon": 90 / 86400})]
)
def test_a_globe_of_several_variables_in_many_patches_is_smoothed_like_its_analyses(step, monkeypatch):
    def model(state, start, stop):  # carried east by one cell a day, or not at all
        return state.roll(lon=1) if step and step.velocity else state

    monkeypatch.setattr(tiling, "_IN_MEMORY", (64, 64))
    monkeypatch.setattr(tiling, "_IN_MEMORY_IF_GLOBAL", (64, 64))
    rng = np.random.default_rng(3)
    days = xr.date_range("2001-01-01", periods=4).values
    initial = xr.Dataset(
        {
            "t": (("lon", "member", "level", "lat"), rng.normal(size=(4, 5, 2, 3))),
            "ice": (("member", "lat", "lon"), rng.normal(size=(5, 3, 4))),
        },
        {"lat": [-40.0, 0, 40], "lon": [0.0, 90, 180, 270], "time": days[0]},
    )
    observed = observation_table(lat=[10.0, -20, 30], lon=[20.0, 300, 50], time=days[1:], value=[1.0, -1, 2])
    observed = observed.assign(variable="ice", error_std=0.5)

    smoother = xdarn.cycle(LETKF("9000 km"), model, initial, observed, step=step, lag=2)
    first_smoothed = smoother.smoothed_mean.isel(time=0, drop=True)
    last_analysis = xdarn.cycle(LETKF("9000 km"), model, initial, observed).mean.isel(time=-1, drop=True)
    xr.testing.assert_allclose(model(model(first_smoothed, 0, 1), 1, 2), last_analysis)


def test_a_run_that_overflows_is_smoothed_as_far_as_it_got():
    def model(state, start, stop):
        return linear(state, start, stop) * (1e200 if stop == 5 else 1)

    with pytest.warns(XdarnWarning, match="overflowed at cycle 3"):
        run = xdarn.cycle(ETKF(), model, ensemble(), observations(), lag=2)
    assert_smoothed(run, 2, [1, 2, 4])


def test_one_local_step_is_the_letkf():
    cycle = partial(xdarn.cycle, LETKF(2.5, rtps=0.3), persistence, ensemble(), observations())
    np.testing.assert_allclose(cycle().ensemble.u, cycle(step=IEnKS(iterations=1)).ensemble.u, atol=1e-12)


@pytest.mark.parametrize("ienks_lag", [1, 2])
def test_with_the_flow_s_velocity_one_local_step_is_the_letkf_of_a_state_that_is_carried_along(ienks_lag):
    def advection(state, start, stop):
        return state.roll(x=round(stop - start))

    initial = ensemble().assign_coords(x=ensemble().x.assign_attrs(modulo=SIZE))
    cycle = partial(xdarn.cycle, LETKF(1.8), advection, initial, observations(), lag=0)
    plain = cycle().mean.u
    following = cycle(step=IEnKS(lag=ienks_lag, iterations=1, velocity={"x": 1})).mean.u
    static = cycle(step=IEnKS(lag=ienks_lag, iterations=1)).mean.u
    np.testing.assert_allclose(following, plain, atol=1e-12)
    assert abs(static - plain).max() > 0.1


@pytest.mark.filterwarnings("ignore:.*absurdly far")
@pytest.mark.parametrize("filter", [ETKF(), LETKF(EVERYWHERE)])
@pytest.mark.parametrize("times", [None, [3.0]])
def test_iterating_finds_the_mode_under_a_nonlinear_model_and_operator(filter, times):
    def model(state, start, stop):
        for _ in range(round(stop - start)):
            state = state + 0.3 * np.sin(state)
        return state

    initial = 0.5 + 1e-3 * ensemble()  # so narrow that the members' regression is the derivative
    mean = initial.u.values.mean(axis=0)
    P_root = np.linalg.cholesky(np.cov(initial.u.values.T))
    value = model(mean + 0.3, 0, 2) ** 3
    observed = observation_table(time=[2.0] * SIZE, x=initial.x.values, value=value, error_std=[3e-3] * SIZE)

    def residuals(z):
        """Of the 4D-Var cost function, for the initial state mean + P_root z."""
        misfit = value - model(mean + P_root @ z, 0, 2) ** 3
        return np.concatenate([z, misfit / 3e-3])

    best = scipy.optimize.least_squares(residuals, np.zeros(SIZE), ftol=1e-14)
    analysis_time = 2 if times is None else 3
    mode = model(mean + P_root @ best.x, 0, analysis_time)

    cycle = partial(
        xdarn.cycle, filter, model, initial, observed, times=times, operator=lambda state: state.u**3
    )
    plain = cycle()
    iterated = cycle(step=IEnKS(iterations=30))
    assert abs(plain.mean.u - mode).max() > 0.02
    assert abs(iterated.mean.u - mode).max() < 1e-3
    assert 2 < iterated.diagnostics.iterations.item() < 30
    xr.testing.assert_equal(iterated.diagnostics.background, plain.diagnostics.background)


@pytest.mark.filterwarnings("ignore:.*absurdly far")
def test_iterating_stops_where_the_operator_is_no_longer_defined():
    initial = 2 + 0.3 * ensemble()
    observed = observation_table(time=[1.0], value=[-3.0], error_std=[0.1])
    with np.errstate(invalid="ignore"):
        run = xdarn.cycle(
            ETKF(),
            persistence,
            initial,
            observed,
            operator=lambda state: np.log(state.u[:, :1]),
            step=IEnKS(lag=1, iterations=2),
        )
    assert run.diagnostics.iterations.item() == 1
    assert np.isfinite(run.mean.u).all()


@pytest.mark.filterwarnings("ignore:.*member")
@pytest.mark.parametrize("step", [None, IEnKS(lag=2, iterations=4)])
@pytest.mark.parametrize("chunked", [False, True])
def test_masks_missing_members_and_dates_change_nothing(step, chunked):
    def model(state, start, stop):
        assert state.time.item() == start
        state = state.compute()
        state["u"][:, :SIZE] = linear(state.isel(x=slice(SIZE)), start, stop).u
        return state.chunk(x=2) if chunked else state

    dates = xr.date_range("2001-02-30", periods=9, freq="h", calendar="360_day", use_cftime=True)
    initial = ensemble().pad(member=(1, 0)).reindex(x=np.arange(SIZE + 1.0)).assign_coords(time=dates[0])
    observed = observations().assign(time=("obs", dates[observations().time.values.astype(int)]))
    run = xdarn.cycle(LETKF(3), model, initial, observed, step=step, lag=3)
    plain = xdarn.cycle(LETKF(3), linear, ensemble(), observations(), step=step, lag=3)
    assert run.smoothed_mean.time[0].item() == cftime.Datetime360Day(2001, 2, 30, 1)
    for name in ("mean", "smoothed_mean", "smoothed_spread"):
        np.testing.assert_allclose(getattr(run, name).u[:, :SIZE], getattr(plain, name).u, atol=1e-10)
        assert getattr(run, name).u[:, SIZE].isnull().all()


@pytest.mark.parametrize("step", [None, IEnKS(lag=2)])
def test_smoothed_members_keep_to_the_limits(step):
    initial = abs(ensemble())
    observed = observations().assign(value=lambda table: table.value - 2)
    free = xdarn.cycle(ETKF(), persistence, initial, observed, step=step, lag=3)
    limited = xdarn.cycle(ETKF(limits={"u": (0, None)}), persistence, initial, observed, step=step, lag=3)
    assert free.smoothed_mean.u.min() < 0 <= limited.smoothed_mean.u.min()


def test_a_lag_leaves_the_filter_s_own_results_bit_for_bit():
    filter = LETKF(4, inflation=xdarn.AdaptiveInflation(), rotate=True, rtpp=0.2)
    plain = twin(filter).run()
    lagged = twin(filter, lag=3).run()
    xr.testing.assert_identical(lagged.mean, plain.mean)
    xr.testing.assert_equal(lagged.diagnostics[list(plain.diagnostics)], plain.diagnostics)
    assert plain.smoothed_mean is None
    assert "rmse_smoothed" not in plain.summary


@pytest.mark.parametrize("lag", [1, 3])
def test_the_safeguard_holds_an_iterated_analysis_and_the_run_goes_on_from_it(lag):
    def summary(nudging):
        return twin(ETKF(nudging=nudging), members=3, cycles=60, step=IEnKS(lag, iterations=3)).run().summary

    climatology = xdarn.model_climatology(twin().model, steps=2000)
    free = summary(None)
    nudged = summary(xdarn.ResidualNudging(climatology, beta_upper=1.2))
    assert nudged["nudged_fraction"] > 0
    assert nudged["upper_violations"] == 0
    assert nudged["rmse_background"] < 0.7 * free["rmse_background"]


@pytest.mark.parametrize("step", [None, IEnKS(lag=3, iterations=2)])
@pytest.mark.parametrize("interrupted_at", [2.0, 5.0, 8.0])
def test_a_stopped_run_is_a_shorter_one_and_resumes_to_the_same_bits(
    step, interrupted_at, tmp_path, monkeypatch
):
    def cycle(model, observed, **options):
        return xdarn.cycle(LETKF(3, rotate=True), model, ensemble(), observed, step=step, lag=2, **options)

    class Fragile:
        broken = True

        def __getstate__(self):  # mending it does not make it another model
            return {}

        def __call__(self, state, start, stop):
            if stop == interrupted_at and self.broken:
                raise KeyboardInterrupt
            return linear(state, start, stop)

    observed = observations()
    whole = cycle(linear, observed)

    model = Fragile()
    monkeypatch.setattr(schedule, "LEG_ROWS", 4)
    checkpoint_seconds = 30 if interrupted_at == 5 else 0  # parts of several cycles, or of one each
    with pytest.raises(KeyboardInterrupt):
        cycle(model, observed, output=tmp_path, checkpoint_seconds=checkpoint_seconds)
    shorter = cycle(linear, observed.isel(obs=observed.time.values < interrupted_at))
    xr.testing.assert_equal(xdarn.Run.open(tmp_path).smoothed_mean, shorter.smoothed_mean)

    model.broken = False
    assert_same_bits(cycle(model, observed, output=tmp_path), whole)


@pytest.mark.parametrize("settings", [{"lag": 5}, {"step": IEnKS(lag=4, iterations=2), "average": "steps"}])
def test_a_twin_scores_the_smoothed_means_however_it_is_cut(settings, tmp_path, monkeypatch):
    experiment = twin(burn_in=2, **settings)
    whole = experiment.run()
    errors = np.sqrt(((whole.smoothed_mean.x - whole.truth.x) ** 2).mean("site"))
    np.testing.assert_allclose(whole.diagnostics.rmse_smoothed, errors)
    assert whole.summary["rmse_smoothed"] == pytest.approx(errors[2:].mean().item())
    assert "smoothed" in repr(whole)
    monkeypatch.setattr(twin_module, "_MAX_LEG_VALUES", 12 * 4)
    monkeypatch.setattr(batch, "BATCH_CYCLES", 3)
    assert_same_bits(experiment.run(), whole)
    assert_same_bits(experiment.run(output=tmp_path / "streamed"), whole)
    assert xdarn.sweep(experiment).rmse_smoothed.item() == whole.summary["rmse_smoothed"]
    whole.to_netcdf(tmp_path / "saved")
    assert_same_bits(xdarn.Run.open(tmp_path / "saved"), whole)
    if "step" in settings:
        assert_cf(tmp_path / "streamed" / "smoothed_spread.nc")


def test_the_steps_between_analyses_are_scored_by_the_first_forecast():
    plain = twin(cycles=1, average="steps").run()
    iterated = twin(cycles=1, average="steps", step=IEnKS()).run()
    xr.testing.assert_equal(iterated.diagnostics.rmse_forecast, plain.diagnostics.rmse_forecast)


def test_a_toml_file_sweeps_lags_and_iterations(tmp_path):
    (tmp_path / "e.toml").write_text(
        """
        filter = {name = "etkf", inflation = 1.2}
        model = {name = "lorenz63"}
        twin = {members = 6, cycles = 80, burn_in = 20, window = 0.3, step = {name = "ienks"}}
        over = {lag = [0, 2], step.iterations = [1, 5]}
        """
    )
    result = Experiment(tmp_path / "e.toml").run().squeeze()
    xr.testing.assert_equal(result.rmse_smoothed.sel(lag=0), result.rmse_analysis.sel(lag=0))
    assert (result.rmse_smoothed.sel(lag=2) < result.rmse_analysis.sel(lag=2)).all()
    assert (result.rmse_analysis.diff("iterations") < 0).all()


def test_a_toml_file_smooths_a_cycle_on_files(tmp_path):
    model = xdarn.models.Lorenz96(size=SIZE)
    observed = observations().rename(x="site").assign(time=lambda table: table.time / 10)
    model.initial(5).to_netcdf(tmp_path / "first.nc")
    observed.to_netcdf(tmp_path / "observations.nc")
    (tmp_path / "e.toml").write_text(
        """
        filter = {name = "etkf"}
        model = {name = "lorenz96", size = 4}
        ensemble = {path = "first.nc"}
        observations = {path = "observations.nc"}
        cycle = {lag = 3, step = {name = "ienks", lag = 2}}
        """
    )
    direct = xdarn.cycle(ETKF(), model, model.initial(5), observed, lag=3, step=IEnKS(lag=2))
    xr.testing.assert_equal(Experiment(tmp_path / "e.toml").run().smoothed_mean, direct.smoothed_mean)


@pytest.mark.parametrize(
    ("filter", "settings", "message"),
    [
        (ETKF(), {"lag": -1}, "lag counts analyses"),
        (ETKF(), {"lag": "6h"}, "lag counts analyses"),
        (ETKF(), {"lag": True}, "lag counts analyses"),
        (ETKF(), {"step": IEnKS}, "step must be a Step"),
        (xdarn.EnOI(ensemble()), {"lag": 1}, "covariance between times"),
        (xdarn.EnKF(), {"step": IEnKS()}, "ETKF or LETKF"),
        (ETKF(), {"step": IEnKS(velocity={"x": 1})}, "needs a filter with a radius"),
        (LETKF(2), {"step": IEnKS(velocity={"y": 1})}, "'y', which is no position"),
        (ETKF(variables=["u"]), {"step": IEnKS()}, "no `variables`"),
    ],
)
def test_what_cannot_be_smoothed_is_refused(filter, settings, message):
    with pytest.raises(InputError, match=message):
        xdarn.cycle(filter, linear, ensemble(), observations(), **settings)


def test_ienks_runs_an_automatic_filter_without_its_default_kriging_and_damping():
    def final_mean(**settings):
        filter = xdarn.LETKF("auto", errors="learnt", **settings)
        twin = xdarn.Twin(filter, xdarn.models.Lorenz96(size=12), members=8, cycles=3, step=xdarn.IEnKS())
        return twin.run().mean.x.values[-1]

    np.testing.assert_array_equal(final_mean(), final_mean(hybrid_weight=0, damping="none"))
