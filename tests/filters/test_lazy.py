"""Chunks, schedulers and workers change nothing but round-off."""

import threading

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from problems import MAY_BE_LOST, basin

import xdarn
from xdarn.analysis.stages import AnalysisStage
from xdarn.state import tiling

pytestmark = MAY_BE_LOST

ENSEMBLE, CLIMATOLOGY, OBSERVATIONS = basin(bias=2.0)
GUARDED = {"inflation": xdarn.AdaptiveInflation(initial=1.2), "nudging": xdarn.ResidualNudging(CLIMATOLOGY)}
FILTERS = {
    "etkf": xdarn.ETKF(
        inflation=xdarn.AdditiveInflation(CLIMATOLOGY), rotate=True, limits={"temp": (-0.2, 0.2)}
    ),
    "enkf": xdarn.EnKF(inflation=xdarn.AdaptiveInflation()),
    "letkf": xdarn.LETKF(6, **GUARDED),
    "layered": xdarn.LETKF(6, 20, rtps=0.5, **GUARDED),
    "partial": xdarn.LETKF(6, variables=["height"], **GUARDED),
    "eakf": xdarn.EAKF(6, nudging=xdarn.ResidualProjection()),
    "etkf-rn": xdarn.ETKFRN(CLIMATOLOGY.chunk(x=7), radius=6, interval="exact"),
    "enoi": xdarn.EnOI(CLIMATOLOGY),
}


def assert_same(found, expected):
    xr.testing.assert_allclose(found.ensemble, expected.ensemble, atol=1e-6)
    np.testing.assert_allclose(found.ensemble.height, expected.ensemble.height, atol=1e-9)
    xr.testing.assert_allclose(found.diagnostics, expected.diagnostics, atol=1e-6)
    assert found.diagnostics.dtypes == expected.diagnostics.dtypes


@pytest.mark.parametrize("name", FILTERS)
def test_chunks_and_patches_change_only_round_off(name, monkeypatch):
    expected = FILTERS[name].assimilate(ENSEMBLE, OBSERVATIONS)
    for chunks in ({"x": 11, "y": 9}, {"member": 1, "depth": 2}):
        lazy = FILTERS[name].assimilate(ENSEMBLE.chunk(chunks), OBSERVATIONS)
        assert lazy.ensemble.height.chunks and lazy.diagnostics.analysis.chunks
        assert_same(lazy.compute(), expected)
    monkeypatch.setattr(tiling, "_IN_MEMORY", (20_000, 20_000))
    monkeypatch.setattr(tiling, "_IN_MEMORY_IF_GLOBAL", (20_000, 20_000))
    assert_same(FILTERS[name].assimilate(ENSEMBLE, OBSERVATIONS), expected)


@pytest.mark.parametrize("name", ["enkf", "letkf", "etkf-rn"])
def test_the_order_of_observations_changes_only_round_off(name):
    expected = FILTERS[name].assimilate(ENSEMBLE, OBSERVATIONS).ensemble
    found = FILTERS[name].assimilate(ENSEMBLE, OBSERVATIONS.isel(obs=slice(None, None, -1))).ensemble
    np.testing.assert_allclose(found.height, expected.height, atol=1e-9)


@pytest.mark.parametrize("finish", ["write", "compute"])
def test_analysis_and_diagnostics_update_each_patch_once(finish, monkeypatch, tmp_path):
    patches, original, lock = [], AnalysisStage.__call__, threading.Lock()

    def counted(self, columns, *rest):
        with lock:
            patches.append(columns.patch)
        return original(self, columns, *rest)

    monkeypatch.setattr(AnalysisStage, "__call__", counted)
    analysis = xdarn.LETKF(6).assimilate(ENSEMBLE.chunk(x=10), OBSERVATIONS)
    assert "not yet computed" in repr(analysis) and not patches
    analysis.to_netcdf(tmp_path) if finish == "write" else analysis.compute()
    assert sorted(patches) == list(range(len(set(patches)))) and len(patches) >= 3


def test_a_cluster_that_loses_a_worker_writes_the_same_files(tmp_path):
    for k in range(ENSEMBLE.sizes["member"]):
        ENSEMBLE.isel(member=k).to_netcdf(tmp_path / f"member{k}.nc")
    filter = FILTERS["letkf"]
    with dask.config.set(scheduler="synchronous"):
        expected = filter.assimilate(str(tmp_path / "member*.nc"), OBSERVATIONS)

    def die_once(block, block_id=None):
        import os

        if block_id == (0, 1, 1) and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return block

    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, silence_logs=50
    )
    with cluster, Client(cluster):
        analysis = filter.assimilate(
            xdarn.open_ensemble(str(tmp_path / "member*.nc"), chunks={"x": 10, "y": 12}), OBSERVATIONS
        )
        height = analysis.ensemble.height
        height.data = height.data.map_blocks(die_once, meta=height.data._meta)
        analysis.to_netcdf(tmp_path / "out")
    assert (tmp_path / "died").exists()
    assert_same(xdarn.Analysis.open(tmp_path / "out"), expected)
