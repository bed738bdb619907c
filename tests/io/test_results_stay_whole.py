"""Results are never stale, mixed or short, and a misplaced background does not pass without a word."""

import errno
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xdarn

PRIOR = xr.Dataset({"u": (("member", "x"), np.random.default_rng(0).normal(size=(5, 3)), {"units": "m"})})
TABLE = pd.DataFrame({"time": [1.0, 2.0, 3.0], "x": 1.0, "value": 0.5, "error_std": 1.0})


def drift(ensemble, start, stop):
    if stop > 2:
        raise KeyboardInterrupt
    return ensemble + 1


def still(ensemble, start, stop):
    return ensemble


def interrupted(folder):
    with pytest.raises(KeyboardInterrupt):
        xdarn.cycle(xdarn.ETKF(), drift, PRIOR, TABLE, output=folder, checkpoint_seconds=0)
    return sorted(folder.glob("checkpoint/part-*"))


def test_attributes_count_as_data_but_remarks_do_not(tmp_path):
    xdarn.cycle(xdarn.ETKF(), still, PRIOR, TABLE, output=tmp_path)
    xdarn.cycle(xdarn.ETKF(), still, PRIOR.assign_attrs(history="made again"), TABLE, output=tmp_path)
    with pytest.raises(xdarn.InputError, match='u:units was "m" and is now "ft"'):
        xdarn.cycle(
            xdarn.ETKF(), still, PRIOR.assign(u=PRIOR.u.assign_attrs(units="ft")), TABLE, output=tmp_path
        )


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (lambda part: (part / "spread.nc").unlink(), r"part-0+.spread\.nc is missing"),
        (lambda part: (part / "mean.nc").write_bytes(b"CDF"), r"part-0+.mean\.nc is damaged"),
        (lambda part: part.rename(part.with_name("gone")), r"part-0+ is missing"),
        (lambda part: (part.parent / "settings.json").write_text("{"), r"settings\.json is damaged"),
    ],
)
def test_a_lost_or_damaged_file_of_a_checkpoint_is_named(tmp_path, harm, message):
    harm(interrupted(tmp_path)[0])
    with pytest.raises(xdarn.InputError, match=message):
        xdarn.cycle(xdarn.ETKF(), drift, PRIOR, TABLE, output=tmp_path)


def test_a_run_goes_on_with_a_changed_model_if_the_user_says_so(tmp_path):
    interrupted(tmp_path)
    with pytest.raises(xdarn.InputError, match=r"create the empty file .*accept-changes"):
        xdarn.cycle(xdarn.ETKF(), still, PRIOR, TABLE, output=tmp_path)
    (tmp_path / "checkpoint" / "accept-changes").touch()
    with pytest.raises(xdarn.InputError, match=r"filter\.inflation"):
        xdarn.cycle(xdarn.ETKF(inflation=2), still, PRIOR, TABLE, output=tmp_path)
    with pytest.warns(xdarn.XdarnWarning, match="was resumed although model was"):
        run = xdarn.cycle(xdarn.ETKF(), still, PRIOR, TABLE, output=tmp_path)

    expected = xdarn.cycle(xdarn.ETKF(), lambda members, start, stop: members + (stop <= 2), PRIOR, TABLE)
    np.testing.assert_allclose(run.mean.u, expected.mean.u)
    assert "mended" in json.loads(run.mean.xdarn_settings)


def test_each_kind_of_result_replaces_the_whole_of_another_and_nothing_else(tmp_path):
    def files():
        return {path.relative_to(tmp_path).as_posix() for path in tmp_path.rglob("*.nc")} - {"truth.nc"}

    analysis = xdarn.ETKF().assimilate(PRIOR, TABLE[:1].drop(columns="time"))
    xdarn.cycle(xdarn.ETKF(), still, PRIOR, TABLE, output=tmp_path)
    of_run = files()
    PRIOR.to_netcdf(tmp_path / "truth.nc")  # the user's own
    analysis.to_netcdf(tmp_path, restart=True, overwrite=True)
    assert {name for name in files() if "/" not in name} == {"analysis.nc", "diagnostics.nc"}
    assert (tmp_path / "truth.nc").exists()
    xdarn.cycle(xdarn.ETKF(), still, PRIOR, TABLE, output=tmp_path, overwrite=True)
    assert files() == of_run


def test_a_run_goes_on_where_the_file_system_has_no_locks(tmp_path, monkeypatch):
    def unsupported(*arguments):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.flock", unsupported)
    assert xdarn.cycle(xdarn.ETKF(), still, PRIOR, TABLE, output=tmp_path).mean.sizes["time"] == 3


@pytest.mark.parametrize("errors", ["stated", "learnt"])
def test_a_mirrored_background_is_told_of_even_if_errors_are_learnt(errors):
    rng = np.random.default_rng(1)
    x = np.arange(60.0)
    truth = 10 * np.sin(x / 9.4)
    ensemble = xr.Dataset({"u": (("member", "x"), truth + rng.normal(size=(8, 60)))}, {"x": x})
    table = pd.DataFrame({"x": x, "value": truth + rng.normal(size=60), "error_std": 1.0})
    table.loc[:2, "value"] = 12.0  # a few that are wrong draw no such warning
    xdarn.ETKF(errors=errors).assimilate(ensemble, table)
    with pytest.warns(
        xdarn.XdarnWarning, match="'u' bears no relation to its observations: they correlate by -0.9"
    ):
        xdarn.ETKF(errors=errors).assimilate(ensemble.assign_coords(x=x[::-1]), table)


@pytest.mark.parametrize("chunks", [None, {"x": 2}, {"x": 5}])
@pytest.mark.filterwarnings("ignore:.*undeclared fill")
def test_fill_values_are_decided_for_the_whole_variable(chunks):
    real = [998.0, 998.1, 998.2, 998.3, 998.4, 998.5, 999.9, 999.9, 999.9, -9999.0]
    kelvin = [280.0, 281.0, 282.0, 283.0, 284.0, 0, 0, 0, 0, 0]
    fields = {"rho": (("member", "x"), [real] * 2), "t": (("member", "x"), [kelvin] * 2, {"units": "K"})}
    opened = xdarn.open_ensemble(xr.Dataset(fields), chunks=chunks)
    assert opened.isnull().sum().compute().to_dataarray().values.tolist() == [2, 10]
