"""Two BMI models of other people's making, and a small one for the grids that they lack."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from experiment_cases import assert_same_bits

import xdarn
from xdarn import ETKF, InputError
from xdarn.models import BMIModel, ModelError

DAYS = pd.date_range("2020-01-01", periods=8)
RAIN = np.array([3.0, 0, 1, 5, 0, 0, 2, 1])
HEIGHT = "topographic__elevation"


def bucket_config(folder, leakiness=0.3):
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
    columns = {"time": DAYS[list(days)], "value": list(values), "error_std": [0.2] * len(days)}
    columns |= {"variable": ["discharge"] * len(days), "lat": [50.0] * len(days), "lon": [9.0] * len(days)}
    return xr.Dataset({name: ("obs", column) for name, column in columns.items()})


def test_a_catchment_gives_the_kalman_filter_from_its_gauge(tmp_path):
    model = bucket(bucket_config(tmp_path), geographic=True)
    first = model.initial(5, {"storage": 2.0})
    assert first.time == DAYS[0] and first.discharge.units == "m d-1" and first.lat.item() == 50
    run = xdarn.cycle(ETKF(), model, first, gauged())
    mean, variance, expected = first.storage.mean().item(), first.storage.var(ddof=1).item(), []
    for day in range(1, 7):
        mean, variance = 0.7 * (mean + RAIN[day - 1]), 0.49 * variance
        if seen := {2: 1.0, 3: 0.6, 6: 1.1}.get(day):
            h = 0.3 / 0.7  # the day's discharge, from the storage that it leaves
            gain = variance * h / (h * h * variance + 0.04)
            mean, variance = mean + gain * (seen - h * mean), (1 - gain * h) * variance
            expected.append((mean, variance**0.5))
    found = np.column_stack([run.mean.storage.values.ravel(), run.spread.storage.values.ravel()])
    np.testing.assert_allclose(found, expected, rtol=1e-10)


def test_going_back_in_time_and_a_copy_begin_anew_with_the_right_forcing(tmp_path):
    model = bucket([bucket_config(tmp_path, k) for k in (0.3, 0.5)])
    first, days = model.initial(2), DAYS.values
    for each in (model, model, pickle.loads(pickle.dumps(model))):
        np.testing.assert_allclose(each(first, days[3], days[4]).storage.values.ravel(), [3.5, 2.5])


def test_a_run_resumes_with_new_instances_but_not_with_another_config(tmp_path, monkeypatch):
    config = bucket_config(tmp_path)
    model, update = bucket(config, geographic=True), bucket(config).component.update
    given = model.initial(4, {"storage": 2.0}), gauged()
    with (
        monkeypatch.context() as patch,
        pytest.raises(ModelError, match=r"member 0 failed.*ZeroDiv") as caught,
    ):
        patch.setattr(model.component, "update", lambda s: update(s) if s.current_timestep < 4 else 1 / 0)
        xdarn.cycle(ETKF(), model, *given, output=tmp_path / "out")
    assert caught.value.run.mean.sizes["time"] == 2
    resumed = xdarn.cycle(ETKF(), bucket(config, geographic=True), *given, output=tmp_path / "out")
    assert_same_bits(resumed, xdarn.cycle(ETKF(), model, *given))
    config.write_text(config.read_text().replace(": 0.3", ": 0.4"))
    with pytest.raises(InputError, match=r"bucket 0\.3\.json of model has changed"):
        xdarn.cycle(ETKF(), model, *given, output=tmp_path / "out")


def test_what_the_model_cannot_do_is_refused(tmp_path):
    config, days, hour = bucket_config(tmp_path), DAYS.values, np.timedelta64(1, "h")
    model = bucket(config)
    first = model.initial(2)
    for call, message in [
        (lambda: model(first, days[0], days[1] + hour), "cannot stop at 2020-01-02T01"),
        (lambda: model(first, days[0] - hour, days[1]), "not before its start"),
        (lambda: model(first, days[2], days[1]), "cannot stop at 2020-01-02"),
        (lambda: model(first, days[0], days[7] + 24 * hour), "after the model's end"),
        (lambda: bucket(config, outputs=[])(first, days[0], days[1]), "name it in outputs"),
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
    first = model.initial(6, {HEIGHT: 1.0})
    assert list(first.data_vars) == [HEIGHT] and first[HEIGHT].dims == ("member", "y", "x")
    assert (first.x[-1], first.y[-1]) == (12, 12)

    def direct(state, start, stop):
        for values in state[HEIGHT].values:
            raster = landlab.RasterModelGrid((5, 7), xy_spacing=(2.0, 3.0))
            height = raster.add_field(HEIGHT, values.ravel().copy(), at="node")
            diffuser = LinearDiffuser(raster, linear_diffusivity=0.2)
            for _ in range(round(stop - start)):
                diffuser.run_one_step(1.0)
            values[:] = height.reshape(5, 7)
        return state

    columns = {"time": [2.0, 5], "x": [4.0, 9], "y": [6.0, 4], "value": [2.0, 0], "error_std": [0.3, 0.3]}
    seen = xr.Dataset({name: ("obs", column) for name, column in columns.items()})
    ours, theirs = (xdarn.cycle(ETKF(), each, first, seen) for each in (model, direct))
    xr.testing.assert_allclose(ours.ensemble, theirs.ensemble, rtol=1e-12)


class Warming:
    """Each of six points warms by its own x in a step."""

    kind, location = "structured_quadrilateral", "node"
    x, y = np.array([0.0, 1, 2, 0.5, 1.5, 2.5]), np.repeat([10.0, 11], 3)

    def initialize(self, config):
        self.time, self.t = 0.0, np.full(6, 280.0)

    def update(self):
        self.time, self.t = self.time + 0.1, self.t + self.x

    def set_value(self, name, values):
        self.t = values

    get_current_time = lambda self: self.time  # noqa: E731
    get_value = lambda self, name, dest: self.t  # noqa: E731

    def __getattr__(self, method):
        answers = {"var_type": "float64", "var_nbytes": 48, "var_units": "K", "var_grid": 0, "grid_rank": 2}
        answers |= {"grid_type": self.kind, "var_location": self.location, "grid_shape": (2, 3)}
        answers |= {"grid_x": self.x, "grid_y": self.y, "output_var_names": ("t",), "time_step": 0.1}
        if method[4:] not in answers:
            raise AttributeError(method)
        return lambda *_: answers[method[4:]]


@pytest.mark.parametrize(("kind", "dims"), [("structured_quadrilateral", ("j", "i")), ("points", ("node",))])
def test_values_keep_their_places_in_any_order_and_units(kind, dims):
    model = BMIModel(type("Model", (Warming,), {"kind": kind}))
    first = model.initial(2, {"t": 1.0})
    assert first.t.dims == ("member", *dims) and first.y.values.ravel().tolist() == Warming.y.tolist()
    celsius = first.assign(t=(first.t - 273.15).assign_attrs(units="degC")).transpose()
    later = model(celsius, 0.0, 3.0)
    np.testing.assert_allclose(later.t, celsius.t + 30 * celsius.x)
    with pytest.raises(InputError, match="another grid"):
        model(first.isel({dims[-1]: slice(None, None, -1)}), 0.0, 1.0)


def test_what_an_instance_hides_stays_with_its_member_in_a_subset():
    class Remembering:
        """Hands back the value that it was given one step before."""

        def initialize(self, config):
            self.time, self.shown, self.hidden = 0.0, np.zeros(1), np.zeros(1)

        def update(self):
            self.time, self.shown, self.hidden = self.time + 1, self.hidden, self.shown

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
