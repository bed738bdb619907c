"""`cycle` against the exact Kalman filter of a linear model: times, operators, files and bad input."""

import datetime
import tracemalloc

import cftime
import numpy as np
import pytest
import xarray as xr
from cf_check import assert_cf
from experiment_cases import MATRIX, SIZE, assert_same_bits, ensemble, linear, observations, persistence, twin

import xdarn
from xdarn import ETKF, InputError, XdarnWarning
from xdarn.cycling import run as run_module
from xdarn.cycling import schedule
from xdarn.experiments import twin as twin_module
from xdarn.flags import Status


def kalman_filter(initial, observed):
    """Return the exact analysis mean and covariance at each whole time, as two lists."""
    mean = initial.u.values.mean(axis=0)
    P = np.cov(initial.u.values.T)
    means = []
    covariances = []
    for time in range(int(observed.time.max()) + 1):
        if time > 0:
            mean = MATRIX @ mean
            P = MATRIX @ P @ MATRIX.T

        now = observed.isel(obs=observed.time.values == time)
        H = np.eye(SIZE)[now.x.values.astype(int)]
        R = np.diag(now.error_std.values**2)
        K = P @ H.T @ np.linalg.inv(H @ P @ H.T + R)
        mean = mean + K @ (now.value.values - H @ mean)
        P = P - K @ H @ P

        means.append(mean)
        covariances.append(P)
    return means, covariances


def assert_kalman(run, observed, times):
    """Assert that the analyses of `run`, at `times`, are those of the Kalman filter for `observed`."""
    means, covariances = kalman_filter(ensemble(), observed)
    np.testing.assert_allclose(run.mean.u, [means[t] for t in times], atol=1e-9, rtol=0)
    np.testing.assert_allclose(run.spread.u**2, [np.diag(covariances[t]) for t in times], atol=1e-9, rtol=0)
    np.testing.assert_allclose(np.cov(run.ensemble.u.values.T), covariances[times[-1]], atol=1e-9, rtol=0)


def test_etkf_on_a_linear_model_is_the_kalman_filter_for_rows_in_any_order():
    shuffled = observations().isel(obs=np.random.default_rng(0).permutation(9))
    run = xdarn.cycle(ETKF(), linear, ensemble(), shuffled, start=0.0)
    assert run.mean.time.values.tolist() == [1, 2, 4, 5, 8]
    assert_kalman(run, shuffled, [1, 2, 4, 5, 8])
    np.testing.assert_array_equal(run.diagnostics.value, shuffled.value.values[run.diagnostics.row])
    np.testing.assert_array_equal(
        run.diagnostics.time.values[run.diagnostics.cycle], run.diagnostics.obs_time
    )


def test_a_window_compares_each_observation_at_its_own_time():
    run = xdarn.cycle(ETKF(), linear, ensemble(), observations(), window=4)
    assert_kalman(run, observations(), [4, 8])


def test_an_empty_window_passes_the_forecast_on():
    with pytest.warns(XdarnWarning, match="no observation is usable"):
        run = xdarn.cycle(ETKF(), linear, ensemble(), observations(), window=1)
    assert_kalman(run, observations(), range(1, 9))
    assert run.diagnostics.observations_used.values.tolist() == [2, 1, 0, 3, 1, 0, 0, 2]


def test_observations_at_the_start_need_no_forecast():
    observed = observations([0, 0, 1])
    assert_kalman(xdarn.cycle(ETKF(), linear, ensemble(), observed), observed, [0, 1])


def test_slots_round_the_times():
    ragged = observations().assign(time=lambda table: table.time + np.linspace(-0.3, 0.3, 9))
    assert_kalman(xdarn.cycle(ETKF(), linear, ensemble(), ragged, slot=1), observations(), [1, 2, 4, 5, 8])


def test_observations_in_no_window_are_listed_and_left_out():
    observed = observations([-1, 1, 2, np.nan, 4, 9])
    with pytest.warns(XdarnWarning, match="4 of 6 observations"):
        run = xdarn.cycle(ETKF(), linear, ensemble(), observed, times=[2, 4], window=0.5)
    outside = run.diagnostics.row[run.diagnostics.status == Status.OUTSIDE_WINDOW]
    assert sorted(outside.values) == [0, 1, 3, 5]
    assert_kalman(run, observed.isel(obs=[2, 4]), [2, 4])


@pytest.mark.parametrize("form", ["matrix", "function"])
def test_an_operator_may_span_the_whole_run(form, monkeypatch):
    monkeypatch.setattr(schedule, "LEG_ROWS", 3)
    observed = observations().isel(obs=slice(None, None, -1))
    H = np.eye(SIZE)[observed.x.values.astype(int)]
    operator = H if form == "matrix" else lambda state: state.u.values @ H.T
    run = xdarn.cycle(ETKF(), linear, ensemble(), observed.drop_vars("x"), operator=operator)
    assert_kalman(run, observed, [1, 2, 4, 5, 8])


def test_an_operator_may_be_that_of_one_time_even_with_rows_before_the_start():
    observed = observations([-1, -1, 1, 1, 2, 2]).assign(x=("obs", [0.0, 3.0] * 3))
    with pytest.warns(XdarnWarning, match="2 of 6"):
        run = xdarn.cycle(ETKF(), linear, ensemble(), observed.drop_vars("x"), operator=np.eye(SIZE)[[0, 3]])
    assert_kalman(run, observed, [1, 2])


@pytest.mark.parametrize("start", [np.datetime64("2024-02-28T22"), cftime.Datetime360Day(2001, 2, 30, 22)])
def test_dates_keep_their_calendar_through_files(start, tmp_path):
    hour = np.timedelta64(1, "h") if isinstance(start, np.datetime64) else datetime.timedelta(hours=1)
    dated = observations().assign(time=("obs", [start + int(t) * hour for t in observations().time.values]))
    initial = ensemble().assign_coords(time=start)
    options = {"window": "4h", "output": tmp_path, "checkpoint_seconds": 0, "keep_ensembles": True}
    run = xdarn.cycle(ETKF(), linear, initial, dated, **options)
    assert_kalman(run, observations(), [4, 8])
    assert list(run.mean.time.values) == [start + 4 * hour, start + 8 * hour]
    assert run.ensemble.time.values[()] == start + 8 * hour
    assert list(run.diagnostics.obs_time.values) == list(dated.time.values)
    np.testing.assert_array_equal(run.ensembles.u[-1], run.ensemble.u)
    for path in tmp_path.iterdir():
        assert_cf(path)


def test_csv_dates_are_read_in_the_models_calendar(tmp_path):
    (tmp_path / "o.csv").write_text("time,x,value,error_std\n2001-03-01 01:00,1,0.5,1\n")
    spans = []

    def model(state, start, stop):
        spans.append(stop - start)
        return state

    xdarn.cycle(ETKF(), model, ensemble(), tmp_path / "o.csv", start=cftime.Datetime360Day(2001, 2, 28))
    assert spans == [datetime.timedelta(days=3, hours=1)]  # February has 30 days


def test_the_array_path_gives_the_bits_of_the_dataset_path():
    model = xdarn.models.Lorenz96(size=SIZE)

    def wrapped(state, start, stop):  # not known to be built in, so it is run on Datasets
        return model(state, start, stop)

    observed = observations().rename(x="site").assign(time=lambda table: (0.05 * table.time).astype("f4"))
    on_arrays = xdarn.cycle(ETKF(), model, model.initial(5), observed)
    on_datasets = xdarn.cycle(ETKF(), wrapped, model.initial(5), observed)
    assert_same_bits(on_arrays, on_datasets)


def test_a_lazy_ensemble_gives_the_same_run():
    def lazy_model(state, start, stop):
        return linear(state, start, stop).chunk(x=2)

    run = xdarn.cycle(ETKF(), lazy_model, ensemble().chunk(x=2), observations([1, 2]))
    assert_kalman(run, observations([1, 2]), [1, 2])


def test_a_model_that_works_in_place_leaves_the_input_alone():
    def in_place(state, start, stop):
        state.u.values += 1
        return state

    initial = ensemble()
    xdarn.cycle(ETKF(), in_place, initial, observations())
    xr.testing.assert_identical(initial, ensemble())


def test_masked_cells_stay_masked_and_types_are_kept():
    initial = ensemble().astype("f4").where(ensemble().x != 3)
    run = xdarn.cycle(ETKF(), persistence, initial, observations().assign(x=lambda table: table.x % 3))
    assert run.mean.u.isnull().values.tolist() == [[False, False, False, True]] * 5
    assert run.mean.u.dtype == run.ensemble.u.dtype == np.float32


def test_enoi_cycles_a_single_state():
    state = ensemble().isel(member=0)
    run = xdarn.cycle(xdarn.EnOI(ensemble()), persistence, state, observations([1]))
    once = xdarn.EnOI(ensemble()).assimilate(state, observations([1])).ensemble
    np.testing.assert_allclose(run.mean.u[0], once.u)


def test_an_overflow_ends_the_run_and_is_recorded(tmp_path):
    def unstable(state, start, stop):
        return state * np.inf if stop > 4 else state

    with pytest.warns(XdarnWarning, match="overflowed at cycle 3"):
        xdarn.cycle(ETKF(), unstable, ensemble(), observations(), output=tmp_path)
    run = xdarn.Run.open(tmp_path)
    assert run.diverged_cycle == 3
    assert run.mean.sizes["time"] == 3
    assert "overflowed" in repr(run)


@pytest.mark.parametrize("max_loaded_bytes", [0, 2**22])
def test_a_saved_run_loads_back_at_once_or_lazily(max_loaded_bytes, tmp_path, monkeypatch):
    monkeypatch.setattr(run_module, "_MAX_LOADED_BYTES", max_loaded_bytes)
    run = twin().run(keep_ensembles=True)
    run.to_netcdf(tmp_path)
    assert_same_bits(xdarn.Run.open(tmp_path), run)
    assert repr(xdarn.Run.open(tmp_path)) == repr(run)
    for path in tmp_path.iterdir():
        assert_cf(path)
    with pytest.raises(InputError, match="already exists"):
        run.to_netcdf(tmp_path)


def test_streaming_keeps_memory_flat(tmp_path, monkeypatch):
    monkeypatch.setattr(twin_module, "_MAX_LEG_VALUES", 2 * 4000)
    monkeypatch.setattr(run_module, "_MAX_LOADED_BYTES", 0)
    peaks = []
    for cycles in (1, 4, 12):  # the first run only pays for what is done once
        large = xdarn.Twin(ETKF(), xdarn.models.Lorenz96(4000), members=3, cycles=cycles, spin_up=0)
        tracemalloc.start()
        large.run(output=tmp_path / str(cycles))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.25 * peaks[1]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"observations": observations().drop_vars("time")}, "needs `time`"),
        ({"start": "2020-01-01"}, "must be dates"),
        ({"start": 9.0}, "nothing is observed"),
        ({"times": [2, 1]}, "increasing"),
        ({"window": 0}, "positive length"),
        ({"window": 1e-9}, "over the limit"),
        ({"filter": ETKF}, "must be a filter"),
        ({"model": lambda state, *_: state.u}, "must return an ensemble Dataset"),
        ({"model": lambda state, *_: state.isel(x=[0])}, "changed the form"),
        ({"observations": observations().assign(error_std=-1.0)}, "error_std"),
    ],
)
def test_bad_input_is_refused_and_writes_nothing(changes, message, tmp_path):
    arguments = {"filter": ETKF(), "model": linear, "ensemble": ensemble(), "observations": observations()}
    with pytest.raises(InputError, match=message):
        xdarn.cycle(**arguments | changes, output=tmp_path / "out")
    assert not list(tmp_path.iterdir())


def test_calendars_are_never_mixed():
    dated = observations([1]).assign(time=("obs", [cftime.DatetimeNoLeap(2000, 3, 1)]))
    with pytest.raises(InputError, match="noleap calendar but start is in 360_day"):
        xdarn.cycle(ETKF(), linear, ensemble(), dated, cftime.Datetime360Day(2000, 1, 1))


def test_output_never_replaces_an_input(tmp_path):
    ensemble().to_netcdf(tmp_path / "analysis.nc")
    with pytest.raises(InputError, match="is an input"):
        xdarn.cycle(ETKF(), linear, tmp_path / "analysis.nc", observations(), output=tmp_path, overwrite=True)
