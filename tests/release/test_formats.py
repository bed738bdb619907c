"""Files that a release wrote open, whole, in every later one."""

import json
import runpy
import shutil
from pathlib import Path

import pytest
import xarray as xr

import xdarn
from xdarn.version import FORMAT_VERSION

HERE = Path(__file__).parent
SAMPLES = runpy.run_path(HERE / "write_samples.py")


@pytest.fixture(params=range(1, FORMAT_VERSION + 1))
def folder(request, tmp_path):
    return shutil.copytree(HERE / f"format_{request.param}", tmp_path / "samples")


def test_every_variable_of_every_version_reads_as_it_was_written(folder):
    datasets = SAMPLES["opened"](folder)
    for key, variables in json.loads((folder / "contents.json").read_text()).items():
        assert {name: SAMPLES["contents"](datasets[key].variables[name]) for name in variables} == variables


def test_an_old_analysis_hands_on_its_inflation(folder):
    old = xdarn.Analysis.open(folder / "analysis")
    observations = xr.Dataset({"site": ("obs", [1]), "value": ("obs", [2.0]), "error_std": ("obs", [1.0])})
    filter = xdarn.LETKF(4, inflation=xdarn.AdaptiveInflation(drift=0))
    new = filter.assimilate(folder / "analysis" / "analysis.nc", observations, previous=folder / "analysis")
    xr.testing.assert_equal(new.diagnostics.inflation, old.diagnostics.inflation)


@pytest.mark.parametrize("kind", ["analysis", "twin", "sweep"])
def test_old_results_can_be_reported(folder, kind):
    assert "<h1>" in xdarn.write_report(folder / kind).read_text("utf-8")
