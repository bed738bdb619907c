"""`BMIModel` on two third-party models, a leaky bucket and Landlab, and on small ones written here."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from experiment_cases import assert_same_bits, observation_table

import xdarn
from xdarn import ETKF, InputError
from xdarn.models import BMIModel, ModelError

DAYS = pd.date_range("2020-01-01", periods=8)
RAIN = np.array([3.0, 0, 1, 5, 0, 0, 2, 1])
HEIGHT = "topographic__elevation"


def bucket_config(folder, leakiness=0.3):
    """Write the config and the forcing of a bucket that loses this share of its water each day."""
    rain = xr.Dataset({"pr": ("time", RAIN / 86400)}, {"time": DAYS, "lat": 50.0, "lon": 9.0})
    if not (folder / "rain.nc").exists():
        rain.to_netcdf(folder / "rain.nc")
    path = folder / f"bucket {leakiness}.json"
    path.write_text(json.dumps({"precipitation_file": str(folder / "rain.nc"), "leakiness": leakiness}))
    return path


def bucket(config, **options):
    component = pytest.importorskip("leakybucket.leakybucket_bmi").LeakyBucketBmi
    return BMIModel(component, config, **{"variables": ["storage"], "outputs": ["discharge"], **options})


def gauged(days=(2, 3, 6), values=(1.0, 0.6, 1.1)):
    """Return observations of the bucket's discharge."""
    count = len(days)
    return observation_table(
        time=DAYS[list(days)],
        value=list(values),
        error_std=[0.2] * count,
        variable=["discharge"] * count,
        lat=[50.0] * count,
        lon=[9.0] * count,
    )


def test_a_catchment_gives_the_kalman_filter_from_its_gauge(tmp_path):
    model = bucket(bucket_config(tmp_path), geographic=True)
    initial = model.initial(5, {"storage": 2.0})
    assert initial.time == DAYS[0]
    assert initial.discharge.units == "m d-1"
    assert initial.lat.item() == 50
    run = xdarn.cycle(ETKF(), model, initial, gauged())

    # The scalar Kalman filter for the storage, of which 70% stays each day.
    discharge_by_day = {2: 1.0, 3: 0.6, 6: 1.1}
    h = 0.3 / 0.7  # the day's discharge, from the storage that it leaves
    mean = initial.storage.mean().item()
    variance = initial.storage.var(ddof=1).item()
    expected = []
    for day in range(1, 7):
        mean = 0.7 * (mean + RAIN[day - 1])
        variance = 0.49 * variance
        if day in discharge_by_day:
            gain = variance * h / (h * h * variance + 0.04)
            mean = mean + gain * (discharge_by_day[day] - h * mean)
            variance = (1 - gain * h) * variance
            expected.append((mean, variance**0.5))

    moments = np.column_stack([run.mean.storage.values.ravel(), run.spread.storage.values.ravel()])
    np.testing.assert_allclose(moments, expected, rtol=1e-10)


def test_going_back_in_time_and_a_copy_begin_anew_with_the_right_forcing(tmp_path):
    model = bucket([bucket_config(tmp_path, k) for k in (0.3, 0.5)])
    initial = model.initial(2)
    days = DAYS.values
    for each in (model, model, pickle.loads(pickle.dumps(model))):
        np.testing.assert_allclose(each(initial, days[3], days[4]).storage.values.ravel(), [3.5, 2.5])


def test_a_run_resumes_with_new_instances_but_not_with_another_config(tmp_path, monkeypatch):
    config = bucket_config(tmp_path)
    model = bucket(config, geographic=True)
    initial = model.initial(4, {"storage": 2.0})
    output = tmp_path / "out"
    original_update = model.component.update

    def failing_update(bmi):
        if bmi.current_timestep >= 4:
            raise ZeroDivisionError
        original_update(bmi)

    with monkeypatch.context() as patch:
        patch.setattr(model.component, "update", failing_update)
        with pytest.raises(ModelError, match=r"member 0 failed.*ZeroDiv") as caught:
            xdarn.cycle(ETKF(), model, initial, gauged(), output=output)
    assert caught.value.run.mean.sizes["time"] == 2

    resumed = xdarn.cycle(ETKF(), bucket(config, geographic=True), initial, gauged(), output=output)
    assert_same_bits(resumed, xdarn.cycle(ETKF(), model, initial, gauged()))

    config.write_text(config.read_text().replace(": 0.3", ": 0.4"))
    with pytest.raises(InputError, match=r"bucket 0\.3\.json of model has changed"):
        xdarn.cycle(ETKF(), model, initial, gauged(), output=output)


def test_what_the_model_cannot_do_is_refused(tmp_path):
    config = bucket_config(tmp_path)
    days = DAYS.values
    hour = np.timedelta64(1, "h")
    model = bucket(config)
    initial = model.initial(2)
    for call, message in [
        (lambda: model(initial, days[0], days[1] + hour), "cannot stop at 2020-01-02T01"),
        (lambda: model(initial, days[0] - hour, days[1]), "not before its start"),
        (lambda: model(initial, days[2], days[1]), "cannot stop at 2020-01-02"),
        (lambda: model(initial, days[0], days[7] + 24 * hour), "after the model's end"),
        (lambda: bucket(config, outputs=[])(initial, days[0], days[1]), "name it in outputs"),
        (lambda: bucket(config, outputs=["dischrage"]).initial(2), "did you mean 'discharge'"),
        (lambda: bucket([config] * 3).initial(2), "2 members and 3 config"),
        (lambda: bucket(tmp_path / "none"), "does not exist"),
        (lambda: BMIModel(dict).initial(2), "is no BMI"),
        (lambda: BMIModel(dict, outputs=None), "must be a list of names"),
        (lambda: model.initial(2, 0.1), "spread must map"),
        (lambda: model.initial(2.5), "whole number"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


def test_a_hillslope_cycles_as_the_library_does_without_its_interface(tmp_path):
    landlab = pytest.importorskip("landlab")
    from landlab.bmi import wrap_as_bmi
    from landlab.components import LinearDiffuser

    grid = [
        [5, 7],
        {"xy_spacing": [2.0, 3.0]},
        {"fields": {"node": {HEIGHT: {"constant": [{"value": 1.0}]}}}},
    ]
    settings = {
        "linear_diffuser": {"linear_diffusivity": 0.2},
        "clock": {"start": 0, "stop": 50, "step": 1.0},
    }
    (tmp_path / "hill.yaml").write_text(json.dumps(settings | {"grid": {"RasterModelGrid": grid}}))
    model = BMIModel(wrap_as_bmi(LinearDiffuser), tmp_path / "hill.yaml")
    initial = model.initial(6, {HEIGHT: 1.0})
    assert list(initial.data_vars) == [HEIGHT]
    assert initial[HEIGHT].dims == ("member", "y", "x")
    assert (initial.x[-1], initial.y[-1]) == (12, 12)

    def direct(state, start, stop):
        for values in state[HEIGHT].values:
            raster = landlab.RasterModelGrid((5, 7), xy_spacing=(2.0, 3.0))
            height = raster.add_field(HEIGHT, values.ravel().copy(), at="node")
            diffuser = LinearDiffuser(raster, linear_diffusivity=0.2)
            for _ in range(round(stop - start)):
                diffuser.run_one_step(1.0)
            values[:] = height.reshape(5, 7)
        return state

    observed = observation_table(time=[2.0, 5], x=[4.0, 9], y=[6.0, 4], value=[2.0, 0], error_std=[0.3, 0.3])
    through_bmi = xdarn.cycle(ETKF(), model, initial, observed)
    without_bmi = xdarn.cycle(ETKF(), direct, initial, observed)
    xr.testing.assert_allclose(through_bmi.ensemble, without_bmi.ensemble, rtol=1e-12)


class Warming:
    """A BMI model in which each of six points warms by its own x in a step."""

    kind = "structured_quadrilateral"
    x = np.array([0.0, 1, 2, 0.5, 1.5, 2.5])
    y = np.repeat([10.0, 11], 3)

    def initialize(self, config):
        self.time = 0.0
        self.t = np.full(6, 280.0)

    def update(self):
        self.time += 0.1
        self.t = self.t + self.x

    def set_value(self, name, values):
        self.t = values

    def get_value(self, name, dest):
        return self.t

    def get_current_time(self):
        return self.time

    def __getattr__(self, method):
        """Supply the methods whose answers never change."""
        answers = {
            "get_output_var_names": ("t",),
            "get_time_step": 0.1,
            "get_var_type": "float64",
            "get_var_nbytes": 48,
            "get_var_units": "K",
            "get_var_grid": 0,
            "get_var_location": "node",
            "get_grid_type": self.kind,
            "get_grid_rank": 2,
            "get_grid_shape": (2, 3),
            "get_grid_x": self.x,
            "get_grid_y": self.y,
        }
        if method not in answers:
            raise AttributeError(method)
        return lambda *_: answers[method]


@pytest.mark.parametrize(("kind", "dims"), [("structured_quadrilateral", ("j", "i")), ("points", ("node",))])
def test_values_keep_their_places_in_any_order_and_units(kind, dims):
    model = BMIModel(type("Model", (Warming,), {"kind": kind}))
    initial = model.initial(2, {"t": 1.0})
    assert initial.t.dims == ("member", *dims)
    assert initial.y.values.ravel().tolist() == Warming.y.tolist()
    celsius = initial.assign(t=(initial.t - 273.15).assign_attrs(units="degC")).transpose()
    later = model(celsius, 0.0, 3.0)
    np.testing.assert_allclose(later.t, celsius.t + 30 * celsius.x)
    with pytest.raises(InputError, match="another grid"):
        model(initial.isel({dims[-1]: slice(None, None, -1)}), 0.0, 1.0)


def test_what_an_instance_hides_stays_with_its_member_in_a_subset():
    class Remembering:
        """Hands back the value that it was given one step before."""

        def initialize(self, config):
            self.time = 0.0
            self.shown = np.zeros(1)
            self.hidden = np.zeros(1)

        def update(self):
            self.time += 1
            self.shown, self.hidden = self.hidden, self.shown

        def get_current_time(self):
            return self.time

        def get_value(self, name, dest):
            dest[:] = self.shown

        def set_value(self, name, src):
            self.shown = src

        def get_var_type(self, name):
            return "float64"

        def get_var_nbytes(self, name):
            return 8

    model = BMIModel(Remembering, variables=["u"])
    later = model(xr.Dataset({"u": ("member", [1.0, 2.0, 3.0])}, {"member": list("abc")}), 0.0, 1.0)
    assert model(later.sel(member=["c", "b"]), 1.0, 2.0).u.values.tolist() == [3.0, 2.0]


class Reach:
    """Four stores of C's type float, of which the last is outside the domain."""

    def initialize(self, config):
        self.time = 0.0
        self.stores = np.array([3.0, 4.0, 5.0, -9999.0], "f4")

    def update(self):
        assert self.stores[-1] == -9999
        self.time += 1

    def get_value(self, name, dest):
        dest[:] = self.stores

    def set_value(self, name, values):
        self.stores[:] = values

    def get_grid_shape(self, grid, shape):
        shape[:] = 4

    def get_grid_x(self, grid, x):
        x[:] = np.arange(4)

    def get_current_time(self):
        return self.time

    def __getattr__(self, method):
        answers = {"get_var_type": "float", "get_var_nbytes": 16, "get_var_itemsize": 4, "finalize": None}
        answers |= {"get_var_grid": 0, "get_grid_type": "rectilinear", "get_grid_rank": 1}
        if method not in answers:
            raise AttributeError(method)
        return lambda *_: answers[method]


@pytest.mark.filterwarnings("ignore:.*-9999")
def test_a_models_own_type_name_and_fill_value_are_honoured():
    model = BMIModel(Reach, variables=["h"])
    initial = model.initial(6, spread={"h": 0.1})
    np.testing.assert_allclose(initial.h.mean("member"), [3, 4, 5, np.nan], atol=0.2)
    seen = observation_table(time=[1.0, 2.0], x=[2.4, 2.4], value=[5.0, 5.0], error_std=[1.0, 1.0])
    run = xdarn.cycle(ETKF(), model, initial, seen)
    np.testing.assert_allclose(run.diagnostics.background, 5.0, atol=0.2)
