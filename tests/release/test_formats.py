"""Files that a release wrote open, whole, in every later one."""

import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from problems import MAY_BE_LOST

import xdarn
from xdarn.version import FORMAT_VERSION

pytestmark = MAY_BE_LOST

HERE = Path(__file__).parent
SAMPLES = runpy.run_path(HERE / "write_samples.py")


@pytest.fixture(params=range(1, FORMAT_VERSION + 1))
def folder(request, tmp_path):
    return shutil.copytree(HERE / f"format_{request.param}", tmp_path / "samples")


#: For tests of the automatic filter, which format 1 does not know.
since_format_2 = pytest.mark.parametrize("folder", range(2, FORMAT_VERSION + 1), indirect=True)


def test_every_variable_of_every_version_reads_as_it_was_written(folder):
    datasets = SAMPLES["opened"](folder)
    for key, variables in json.loads((folder / "contents.json").read_text()).items():
        assert {name: SAMPLES["contents"](datasets[key].variables[name]) for name in variables} == variables


def test_an_old_analysis_hands_on_its_inflation(folder):
    old = xdarn.Analysis.open(folder / "analysis")
    observations = xr.Dataset({"site": ("obs", [1]), "value": ("obs", [2.0]), "error_std": ("obs", [1.0])})
    filter = xdarn.LETKF(4, inflation=xdarn.AdaptiveInflation(drift=0))
    new = filter.assimilate(folder / "analysis" / "analysis.nc", observations, previous=folder / "analysis")
    # Only the factors are compared, since formats 1 and 2 do not record where the columns lie.
    xr.testing.assert_equal(new.diagnostics.inflation.variable, old.diagnostics.inflation.variable)


@since_format_2
def test_an_old_automatic_analysis_hands_on_its_radius_and_errors(folder):
    old = xdarn.Analysis.open(folder / "automatic")
    observations = SAMPLES["understated_observations"]([0.0]).drop_vars("time")
    filter = SAMPLES["automatic_filter"](folder)

    new = filter.assimilate(old.ensemble, observations, previous=folder / "automatic").diagnostics
    afresh = filter.assimilate(old.ensemble, observations).diagnostics

    assert new.analyses_learnt_from == 2
    for name in ("radius_x", "representation_error_x"):
        assert abs(new[name] - old.diagnostics[name]) < abs(afresh[name] - old.diagnostics[name])


@since_format_2
def test_an_old_checkpoint_of_the_automatic_filter_resumes(folder):
    before = xdarn.Run.open(folder / "unfinished_automatic").diagnostics.load()
    assert before.sizes["time"] == 3

    after = SAMPLES["cycle_automatically"](folder).diagnostics

    assert after.sizes["time"] == 5
    earlier_cycles = after.isel(time=slice(3), obs=slice(before.sizes["obs"]))
    for name in before.variables:
        xr.testing.assert_equal(earlier_cycles.variables[name], before.variables[name])
    for name in ("radius_x", "representation_error_x"):
        np.testing.assert_allclose(after[name][3], before[name][2], rtol=0.25)
    assert after.groups_left_out[3] > before.groups_left_out[0]  # they would be equal if learning began again
    assert after.anchor.isin([0, 1]).all()  # format 2 has no such flag
    assert "<h1>" in xdarn.write_report(folder / "unfinished_automatic").read_text("utf-8")


@pytest.mark.parametrize("folder", [2], indirect=True)
def test_a_run_begun_before_instruments_were_read_resumes_without_them(folder):
    with pytest.warns(xdarn.XdarnWarning, match="did not read the observations' instruments"):
        run = SAMPLES["cycle_automatically"](folder, instrument=("obs", ["buoy"] * 120))
    assert run.diagnostics.sizes["time"] == 5
    assert "instrument" not in run.diagnostics


@pytest.mark.parametrize("folder", [3], indirect=True)
def test_a_later_run_refuses_instruments_that_it_was_not_begun_with(folder):
    with pytest.raises(xdarn.InputError, match=r"other settings: .*observations\.instrument"):
        SAMPLES["cycle_automatically"](folder, instrument=("obs", ["buoy"] * 120))


@pytest.mark.parametrize("kind", ["analysis", "twin", "sweep"])
def test_old_results_can_be_reported(folder, kind):
    assert "<h1>" in xdarn.write_report(folder / kind).read_text("utf-8")
